"""The Slurm launcher against stand-ins for Slurm's commands. tests/cluster runs it against the real ones."""

import os
import signal
import time
from pathlib import Path

import pytest

from slsdist.launch.launchers import slurm
from tests.support import cli, finish, spawn, summary, wait_for

RUN = ["run", "--mesh", "2x2", "--launcher", "slurm", "--nodes", 1, "--interface", "127.0.0.1", "--out", "run"]


@pytest.fixture
def command(monkeypatch):
    """Puts a shell script on the PATH. Each call of it is noted in a file of its name."""
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}:{os.environ['PATH']}")
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)

    def install(name, body=""):
        Path("bin", name).write_text(f'#!/bin/sh\necho "$@" >>"{Path(name).resolve()}"\n{body}\n')
        Path("bin", name).chmod(0o755)

    install("scancel")
    install("srun", 'while [ "${1#--}" != "$1" ]; do shift; done; env >srun.env; exec "$@"')
    return install


@pytest.mark.parametrize(
    "squeue",
    ["exit 1", "true", '[ -n "$SQUEUE_PARTITION" ] || echo "PENDING|Priority"'],
    ids=["fails", "mute", "filtered"],
)
@pytest.mark.slow
def test_a_job_is_queued_until_slurm_says_otherwise(command, monkeypatch, squeue):
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    command("sbatch", "echo 41; sleep 5; exec sh")
    command("squeue", squeue)
    errors = cli(*RUN, "--set", "runtime.join_timeout=4").stderr
    assert summary("run")["status"] == "completed"
    assert errors.count("Slurm job 41 is pending (Priority)" if "PENDING" in squeue else "job 41 is in the queue") == 1


@pytest.mark.slow
def test_a_job_on_another_cluster_is_asked_for_and_cancelled_there(command):
    command("sbatch", "echo '41;far'; exec sleep 60")
    command("squeue", "echo 'CLUSTER: far'; echo 'PENDING|Resources'")
    process = spawn(*RUN)
    wait_for(Path("squeue").exists)
    process.send_signal(signal.SIGINT)
    finish(process, 130)
    assert "--clusters=far" in Path("squeue").read_text() and Path("scancel").read_text() == "--clusters=far 41\n"


@pytest.mark.slow
def test_a_job_that_cannot_be_cancelled_is_named(command):
    command("sbatch", "echo 41; exec sleep 60")
    command("squeue", "exit 1")
    command("scancel", "exit 1")
    process = spawn(*RUN)
    wait_for(Path("squeue").exists)
    process.send_signal(signal.SIGINT)
    assert "Run: scancel 41" in finish(process, 130)


def test_polling_backs_off(monkeypatch):
    clock, asked = [0.0], []
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(slurm.SlurmJob, "state", lambda _: asked.append(clock[0]) or ("PENDING", "Resources"))
    watch = slurm.QueueWatch(slurm.SlurmJob("1", None))
    for clock[0] in range(3_600):
        assert watch.reason() == "Slurm job 1 is pending (Resources)"
    assert asked[1] == 2 and asked[-1] - asked[-2] == 60 and len(asked) < 75


@pytest.mark.slow
@pytest.mark.parametrize("allocated", [False, True])
def test_srun_does_not_inherit_the_cpus_of_one_task(command, monkeypatch, allocated):
    per_task = {"SLURM_CPUS_PER_TASK": "1", "SRUN_CPUS_PER_TASK": "1", "SLURM_TRES_PER_TASK": "cpu:1"}
    command("sbatch", "echo 41; " + " ".join(map("=".join, per_task.items())) + " exec sh")
    command("squeue", "echo 'COMPLETED|None'")
    for name, value in (per_task | {"SLURM_JOB_ID": "41"} if allocated else {}).items():
        monkeypatch.setenv(name, value)
    cli(*RUN)
    assert "PATH=" in Path("srun.env").read_text() and "_PER_TASK" not in Path("srun.env").read_text()
