"""What slsdist finds out about the machines that it runs on, and what it keeps when one of them fails."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from slsdist.workers.host import processes
from tests.support import cli, events, finish, free_port, spawn, summary, wait_for


@pytest.mark.slow
def test_two_agents_on_one_machine_are_one_host():
    port = free_port()
    coordinator = spawn(
        "coordinator", "--mesh", "2x2", "--nodes", 2, "--interface", "127.0.0.1", "--ports", port, "--out", "run"
    )
    renamed = [os.environ | {"SLURMD_NODENAME": name} for name in "ab"]
    workers = [spawn("worker", "--join", f"127.0.0.1:{port}", env=environment) for environment in renamed]
    errors, *_ = map(finish, [coordinator, *workers])
    result = summary("run")
    assert (result["hosts"], result["agents"], result["cross_host_share"]) == (1, 2, 0)
    assert result["bytes_between_workers"] > 0 and "2 host agents are on 1 machine" in result["warnings"][0] in errors


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system cannot pin a process")
@pytest.mark.slow
def test_cores_are_counted_by_affinity():
    def pin():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

    sweep = ["--buses", 4, "--no-baselines", "--repeats", 1, "--json"]
    assert json.loads(cli("bench", *sweep, preexec_fn=pin).stdout)["machine"]["cores"] == 1


def test_a_system_like_macos(monkeypatch):
    """No /proc, no affinity, a hidden ceiling on descriptors, and a limit on processes that leaves threads out."""

    def set_limit(_, wanted):
        if wanted[0] > 4_096:
            raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(processes, "PROC", Path("absent"))
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", set_limit)
    assert processes.usable_cores() == os.cpu_count() and processes.machine_id() == os.uname().nodename
    assert 3_000 < processes.spare_descriptors() < 4_096
    processes.ensure_threads(100)


@pytest.mark.slow
def test_a_hub_that_would_run_out_of_descriptors_is_named():
    """Its 40 neighbours need 120 of the 128, which are plenty for the coordinator and for any other bus."""
    A = 0.5 * np.eye(41)
    A[0, 1:] = A[1:, 0] = 0.01
    np.savez("star.npz", A=A, B=np.eye(41), state_sizes=1)
    run = "run", "--set=plant.file=star.npz", "--controller=sls", "--set=locality=1", "--set=steps=3"
    said = cli(*run, status=1, prefix=("prlimit", "--nofile=128")).stderr
    assert "The worker of bus 0, with 40 peers" in said and "ulimit -n" in said and "Restarting" not in said
    cli(*run, prefix=("prlimit", "--nofile=176"))


def test_every_blas_is_held_to_one_thread_before_numpy_loads():
    code = """import os, sys
sys.addaudithook(lambda event, what: event == "import" and what[0] == "numpy" and print(os.environ[sys.argv[1]]))
import slsdist.workers.agent"""
    name = "VECLIB_MAXIMUM_THREADS"
    assert subprocess.check_output([sys.executable, "-c", code, name], env=os.environ | {name: "8"}) == b"1\n"


@pytest.mark.parametrize("use", ["runpy.run_module('slsdist', run_name='__main__')", "slsdist.run", "slsdist.load_run"])
def test_windows_is_told_what_to_do(use):
    code = f"import runpy, sys, slsdist; sys.platform = 'win32'; sys.modules['fcntl'] = None; {use}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 1 and "WSL" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("number", "logged"), [(signal.SIGUSR1, "ZeroDivisionError"), (signal.SIGSEGV, "Segmentation fault")]
)
@pytest.mark.slow
def test_the_traceback_of_the_only_agent_is_logged(number, logged):
    Path("sitecustomize.py").write_text("import signal\nsignal.signal(signal.SIGUSR1, lambda *_: 1 / 0)\n")
    arguments = ["--mesh", "2x2", "--set", "steps=100000", "--max-restarts", 0, "--out", "run"]
    process = spawn("run", *arguments, env=os.environ | {"PYTHONPATH": os.getcwd()})
    wait_for(lambda: events("run", "coordinator", "ready"))
    psutil.Process(events("run", "coordinator", "hosts")[0]["agents"][0]["pid"]).send_signal(number)
    finish(process, 1)
    (output,) = events("run", "coordinator", "output")
    assert logged in output["text"] and "agent.py" in output["text"]
