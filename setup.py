"""Only the part in C is declared here; the rest is in pyproject.toml."""

import platform
from pathlib import Path

from setuptools import Extension, setup

PACKAGE = "slsdist.compiled"
SOURCE = Path("slsdist/compiled")
# No fused multiply-add, so that hosts with different processors compute the same bits.
FLAGS = ["-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
BUILDS = {"_plain": [], "_avx2": ["-mavx2"]} if platform.machine() == "x86_64" else {"_plain": []}

# These are plain libraries, which cffi opens. They need no Python headers, and suit every version of Python.
libraries = [
    Extension(
        f"{PACKAGE}.{name}",
        sorted(map(str, SOURCE.glob("*.c"))),
        depends=sorted(map(str, SOURCE.glob("*.h"))),
        extra_compile_args=[*FLAGS, *flags],
        libraries=["m"],
        py_limited_api=True,
    )
    for name, flags in BUILDS.items()
]

setup(
    ext_modules=libraries,
    cffi_modules=[f"{SOURCE}/describe.py:interface"],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
