"""Only the optional part in C is declared here; the rest is in pyproject.toml."""

from setuptools import Extension, setup

# No fused multiply-add, so that hosts with different processors compute the same bits.
kernel = Extension(
    "slsdist.control.mpc.admm._kernel",
    ["slsdist/control/mpc/admm/_kernel.c"],
    extra_compile_args=["-O3", "-ffp-contract=off"],
    optional=True,
)

setup(ext_modules=[kernel])
