"""Builds the C kernels. All metadata is in pyproject.toml."""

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
    else ["-O3", "-std=c11", "-ffp-contract=off", "-Wall", "-Wextra"]
)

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

setup(ext_modules=cythonize(extensions, build_dir="build/cython", language_level=3))
