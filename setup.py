"""Builds the C kernels. All metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Each Cython module in src/adaptrand/_kernels, with the C files that it wraps.
KERNELS = {
    "enumeration": ["half_table.c", "split.c", "sweep.c"],
    "listed": ["listed.c"],
    "moments": ["moments.c"],
    "running_linear": ["running_linear.c"],
    "running_mean": ["running_mean.c"],
}

# Contracting a*b + c would make results depend on the processor.
FLAGS = (
    ["/O2", "/std:c11", "/fp:precise"]
    if sys.platform == "win32"
    else ["-O3", "-g0", "-std=c11", "-ffp-contract=off", "-Wall", "-Wextra"]
)
# Flags that must come last to take effect, as for a sanitizer build.
FLAGS += os.environ.get("ADAPTRAND_CFLAGS", "").split()

extensions = [
    Extension(
        f"adaptrand._kernels.{name}",
        sources=[f"src/adaptrand/_kernels/{name}.pyx", *(f"csrc/{file}" for file in files)],
        depends=[header.as_posix() for header in sorted(Path("csrc").glob("*.h"))],
        include_dirs=["csrc"],
        extra_compile_args=FLAGS,
    )
    for name, files in KERNELS.items()
]

setup(
    ext_modules=cythonize(extensions, build_dir="build/cython", language_level=3),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
