"""Only the optional parts in C are declared here; the rest is in pyproject.toml."""

from setuptools import Extension, setup

# No fused multiply-add, so that hosts with different processors compute the same bits.
kernel = Extension(
    "slsdist.control.mpc.admm._kernel",
    ["slsdist/control/mpc/admm/_kernel.c"],
    extra_compile_args=["-O3", "-ffp-contract=off"],
    optional=True,
)
weave = Extension("slsdist.io._weave", ["slsdist/io/_weave.c"], optional=True)

setup(ext_modules=[kernel, weave])
