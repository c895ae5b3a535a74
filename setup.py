"""Only the part in C is declared here; the rest is in pyproject.toml."""

import os
import platform
import shlex
import shutil
import sys
import sysconfig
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

# A machine with no C compiler borrows Zig's for the build.
has_compiler = shutil.which((os.environ.get("CC") or sysconfig.get_config_var("CC")).split()[0])
if not has_compiler:
    os.environ["CC"] = f"{shlex.quote(sys.executable)} -m ziglang cc -mcpu=baseline"
    os.environ["LDSHARED"] = f"{os.environ['CC']} -shared"

setup(
    setup_requires=[] if has_compiler else ["ziglang"],
    ext_modules=libraries,
    cffi_modules=[f"{SOURCE}/describe.py:interface"],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
