"""Builds the C kernels. All metadata is in pyproject.toml."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_clib import build_clib

# Contracting a*b + c would make results depend on the processor.
WINDOWS = sys.platform == "win32"
COMMON = (
    ["/std:c11", "/fp:precise"]
    if WINDOWS
    else ["-g0", "-std=c11", "-ffp-contract=off", "-Wall", "-Wextra"]
)
# Flags that must come last to take effect, as for a sanitizer build.
LAST = os.environ.get("ADAPTRAND_CFLAGS", "").split()
HEADERS = [header.as_posix() for header in sorted(Path("csrc").glob("*.h"))]

kernels = {
    "sources": [source.as_posix() for source in sorted(Path("csrc").glob("*.c"))],
    "obj_deps": {"": HEADERS},
    "cflags": [*COMMON, *(["/O2"] if WINDOWS else ["-O3", "-fPIC", "-fvisibility=hidden"]), *LAST],
}
# The wrappers only pass arrays on, and optimising Cython's long output would take most of the time.
wrappers = [
    Extension(
        f"adaptrand._kernels.{source.stem}",
        sources=[source.as_posix()],
        depends=HEADERS + kernels["sources"],
        include_dirs=["csrc"],
        extra_compile_args=[*COMMON, "/O1" if WINDOWS else "-Og", *LAST],
    )
    for source in sorted(Path("src/adaptrand/_kernels").glob("*.pyx"))
]


class BuildInParallel(build_clib):
    """Setuptools compiles a library's files one at a time."""

    def build_libraries(self, libraries: list[Any]) -> None:
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(1 if WINDOWS else os.cpu_count()) as pool:
                found = pool.map(lambda source: compile_files([source], **options), sources)
                return [name for objects in found for name in objects]

        self.compiler.compile = compile_each
        super().build_libraries(libraries)


setup(
    cmdclass={"build_clib": BuildInParallel},
    libraries=[("adaptrand_kernels", kernels)],
    ext_modules=cythonize(wrappers, build_dir="build/cython", language_level=3),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
