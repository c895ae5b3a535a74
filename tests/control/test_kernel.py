"""The C kernel as each compiler builds it, and what happens when it will not load."""

import ast
import shutil
import subprocess
from importlib.machinery import ModuleSpec
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.control.mpc.admm import kernel
from tests.support import ROOT, plan_once

SOURCE = ROOT / "slsdist" / "control" / "mpc" / "admm" / "_kernel.c"


def build(compiler, name, *extra):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    keywords = [node for node in ast.walk(ast.parse((ROOT / "setup.py").read_text())) if isinstance(node, ast.keyword)]
    (flags,) = [ast.literal_eval(node.value) for node in keywords if node.arg == "extra_compile_args"]
    path = str(Path(name).absolute())
    subprocess.run([compiler, *flags, *extra, "-shared", "-fPIC", SOURCE, "-o", path], check=True)
    return path


def load(path, monkeypatch):
    monkeypatch.setattr(kernel, "find_spec", lambda name: path and ModuleSpec(name, None, origin=path))
    return kernel._load()


@pytest.mark.slow
def test_gcc_and_clang_give_the_same_bits_with_and_without_avx2(monkeypatch):
    scenario = slsdist.mesh_scenario(4, 4, settings={"grid.u_max": 4.0})
    paths = [
        build("gcc", "gcc.so"),
        build("clang", "clang.so"),
        build("clang", "plain.so", "-O0", "-D__builtin_cpu_supports(feature)=0"),
    ]
    plans = []
    for path in [None, *paths]:
        library, warning = load(path, monkeypatch)
        assert warning is None and (library is None) == (path is None)
        monkeypatch.setattr(kernel, "KERNEL", library)
        plans.append(plan_once(scenario, -scenario.setpoints[10], **{"mpc.iterations": 16})[1])
    lapack, *compiled = plans
    assert np.abs(lapack).max() > 1 and len({plan.tobytes() for plan in compiled}) == 1
    np.testing.assert_allclose(compiled[0], lapack, atol=1e-8)


def test_a_kernel_that_lacks_a_function_is_not_used(monkeypatch):
    library, warning = load(build("cc", "partial.so", "-O0", "-Dslsdist_project=renamed"), monkeypatch)
    assert library is None and "slsdist_project" in warning and "LAPACK" in warning


def test_a_damaged_kernel_is_not_used(monkeypatch):
    Path("damaged.so").write_text("not a library")
    library, warning = load(str(Path("damaged.so").absolute()), monkeypatch)
    assert library is None and "damaged.so" in warning and "Install slsdist again" in warning
