"""Runs over three hosts, under each launcher and through faults in the network."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.algorithms import samples
from tests.cluster import mpis
from tests.cluster.testbed import ADDRESSES, HOSTS
from tests.support import assert_nothing_left, assert_same_bits, cli, events, finish, spawn, summary, wait_for

pytestmark = pytest.mark.cluster

GRID = ["--mesh", "8x8"]
SMALL = ["--mesh", "4x4", "--controller", "dlmpc", "--set", "steps=60", "--set", "mpc.iterations=20"]
QUICK = ["--processes", 6, "--set", "runtime.timeout=3", "--set", "runtime.join_timeout=15"]


def reference(factory, arguments):
    directory = factory.mktemp("reference")
    cli("run", *arguments, "--processes", 0, "--out", directory)
    return directory


@pytest.fixture(scope="module")
def local_grid(tmp_path_factory):
    return reference(tmp_path_factory, GRID)


@pytest.fixture(scope="module")
def local_small(tmp_path_factory):
    return reference(tmp_path_factory, SMALL)


def engine(bed, name):
    if name in mpis.MPIEXEC:
        extra = mpis.through(name, bed.remote_shell)
        return ["--launcher", "mpi", "--hosts", ",".join(HOSTS), *(f"--engine-arg={word}" for word in extra)]
    batch = ["--nodes", 3, "--partition", "grid", "--account", "lab", "--time", "0:10:00"]
    return ["--launcher", "slurm", *(batch if name == "sbatch" else [])]


def head(bed, name):
    """The prefix that runs a command on the head node, with the named MPI or inside an allocation."""
    if name in mpis.MPIEXEC:
        return [*bed.on("head"), *mpis.on_path(name, Path.cwd())]
    return [*bed.on("head"), *(["salloc", "--nodes=3", "--cpus-per-task=1", "--ntasks=6"] if name == "srun" else [])]


def launch(bed, name, *arguments):
    """Start a run in ./run. Returns the coordinator's process, and any workers that were started by hand."""
    if name == "hand":
        join = ["worker", "--join", ADDRESSES["head"], "--ports", "50000-50099"]
        workers = [spawn(*join, prefix=bed.on(host)) for host in HOSTS[:2]]
        coordinator = spawn("coordinator", *arguments, "--nodes", 3, "--out", "run", prefix=bed.on("head"))
        wait_for(lambda: events("run", "coordinator", "listening"))
        return coordinator, [*workers, spawn(*join, prefix=bed.on(HOSTS[2]))]
    wait_for(bed.slurm_is_idle)
    return spawn("run", *arguments, *engine(bed, name), "--out", "run", prefix=head(bed, name)), []


def under_way():
    wait_for(lambda: len(events("run", "coordinator", "plan")) > 12)


@pytest.mark.parametrize("name", [*mpis.MPIEXEC, "srun", "sbatch", "hand"])
def test_64_buses_on_three_hosts_match_the_local_run(bed, local_grid, name, monkeypatch):
    Path("run").mkdir()
    monkeypatch.setenv("TESTBED_HIDDEN", os.path.abspath("run"))
    coordinator, workers = launch(bed, name, *GRID)
    for process in (coordinator, *workers):
        finish(process)
    assert_same_bits("run", local_grid)
    starts = [events("run", bus, "start")[0] for bus in range(64)]
    assert len({start["pid"] for start in starts}) == 64
    assert all(19 <= [start["host"] for start in starts].count(host) <= 24 for host in HOSTS)
    assert all(len(events("run", bus, "step")) == 40 for bus in range(64))
    assert summary("run")["hosts"] == 3 and not summary("run")["warnings"]
    cores = len(os.sched_getaffinity(0))
    assert [agent["cores"] for agent in events("run", "coordinator", "hosts")[0]["agents"]] == [cores] * 3
    assert 0 < summary("run")["cross_host_share"] < 0.25  # a random placement gives 2/3
    assert_nothing_left("run")
    assert not list(Path("state").rglob("*.*"))


@pytest.mark.parametrize("name", [*mpis.MPIEXEC, "srun", "sbatch"])
def test_a_killed_agent_is_replaced(bed, local_small, name):
    coordinator, _ = launch(bed, name, *SMALL, *QUICK)
    under_way()
    (agent,) = (agent for agent in events("run", "coordinator", "hosts")[0]["agents"] if agent["host"] == "node2")
    os.kill(agent["pid"], signal.SIGKILL)
    finish(coordinator)
    assert_same_bits("run", local_small)
    assert summary("run")["restarts"] == 1 and "node2" in events("run", "coordinator", "fault")[0]["cause"]
    assert_nothing_left("run")


@pytest.mark.parametrize("name", ["mpich", "sbatch"])
def test_a_users_algorithm_runs_on_three_hosts_and_survives_a_killed_worker(bed, name):
    shutil.copy(samples.__file__, "mine.py")
    settings = ["steps=300", "grid.dt=0.05", "setpoints.changes=0", "network.loss=0.1", "algorithm.damping=0.7"]
    arguments = ["--mesh", "3x3", "--controller", "mine:Restless", *(f"--set={setting}" for setting in settings)]
    cli("run", *arguments, "--processes", 0, "--out", "local")
    coordinator, _ = launch(bed, name, *arguments)
    wait_for(lambda: len(events("run", 4, "pull")) > 25)
    os.kill(events("run", 4, "start")[0]["pid"], signal.SIGKILL)
    finish(coordinator)
    assert_same_bits("run", "local")
    assert (summary("run")["hosts"], summary("run")["restarts"]) == (3, 1)


@pytest.mark.parametrize(("seconds", "restarts"), [(1, 0), (5, 1)])
def test_a_link_cut_for_a_few_seconds_changes_nothing(bed, local_small, seconds, restarts):
    coordinator, _ = launch(bed, "mpich", *SMALL, *QUICK)
    under_way()
    with bed.cut("node3"):
        time.sleep(seconds)
    finish(coordinator)
    assert_same_bits("run", local_small)
    assert summary("run")["restarts"] == restarts
    assert_nothing_left("run", timeout=15)


def test_frames_lost_with_a_connection_are_noticed(bed, local_small):
    coordinator, workers = launch(bed, "hand", *SMALL, *QUICK)
    under_way()
    with bed.resetting("node2"):
        time.sleep(0.5)
    for process in (coordinator, *workers):
        finish(process)
    assert "a connection is broken" in events("run", "coordinator", "fault")[0]["cause"]
    assert_same_bits("run", local_small)


def test_a_lasting_partition_ends_in_time_and_can_be_resumed(bed, local_small):
    coordinator, _ = launch(bed, "mpich", *SMALL, *QUICK)
    under_way()
    with bed.cut("node1"):
        errors = finish(coordinator, 1, timeout=3 + 15 + 10)
        assert_nothing_left("run", timeout=15)
    assert "node1" in errors and "slsdist resume" in errors and summary("run")["status"] == "failed"
    assert "mpi launcher" in cli("resume", "run", prefix=head(bed, "mpich")).stderr
    assert_same_bits("run", local_small)


def test_a_partition_between_two_hosts_uses_up_the_restarts(bed):
    coordinator, workers = launch(bed, "hand", *SMALL, *QUICK, "--max-restarts", 1)
    under_way()
    with bed.cut("node1", only_from="node2"), bed.cut("node3", only_from="node2"):
        errors = finish(coordinator, 1, timeout=40)
    assert re.search(r"worker of buses .* on host node\d.* a connection is broken", errors)
    for process in workers:
        finish(process)


def test_remote_workers_leave_when_the_coordinator_is_killed(bed, local_small):
    coordinator, _ = launch(bed, "mpich", *SMALL, *QUICK)
    under_way()
    coordinator.kill()
    coordinator.communicate()
    assert_nothing_left("run", timeout=3 * 3 + 5)
    cli("resume", "run", prefix=head(bed, "mpich"))
    assert_same_bits("run", local_small)


@pytest.mark.parametrize("name", mpis.MPIEXEC)
def test_the_hosts_import_from_the_users_python_path(bed, name, monkeypatch):
    Path("modules").mkdir()
    Path("modules/sitecustomize.py").write_text("import os\nopen(f'{__file__}.{os.uname().nodename}', 'w').close()\n")
    monkeypatch.setenv("PYTHONPATH", "modules")
    monkeypatch.setenv("SLURMD_NODENAME", "head")  # as inside a batch script
    finish(launch(bed, name, "--mesh", "2x2")[0])
    assert all(Path(f"modules/sitecustomize.py.{host}").exists() for host in HOSTS)
    assert [agent["host"] for agent in events("run", "coordinator", "hosts")[0]["agents"]] == list(HOSTS)


@pytest.mark.parametrize("name", ["srun", "sbatch"])
def test_slurms_variables_change_neither_the_job_nor_its_cores(bed, name, monkeypatch):
    # Slurm 22.05 reads SRUN_CPUS_PER_TASK as 23.11 reads SLURM_CPUS_PER_TASK.
    variables = {
        "SBATCH_PARTITION": "closed",
        "SBATCH_ACCOUNT": "x",
        "SBATCH_TIMELIMIT": "7",
        "SRUN_CPUS_PER_TASK": "1",
    }
    for variable, value in variables.items():
        monkeypatch.setenv(variable, value)
    coordinator, _ = launch(bed, name, *SMALL, *QUICK)
    under_way()
    step, job = (
        bed.ask("head", "scontrol", "show", "step"),
        bed.ask("head", "squeue", "--noheader", "--format=%P %a %l"),
    )
    finish(coordinator)
    assert " CPUs=6 " in step
    assert name == "srun" or job.split() == ["grid", "lab", "10:00"]


def test_a_job_that_slurm_refuses_is_reported(bed):
    arguments = ["run", *SMALL, "--launcher", "slurm", "--nodes", 2, "--partition", "absent"]
    assert "invalid partition" in cli(*arguments, prefix=bed.on("head"), status=1).stderr.lower()


def test_ctrl_c_cancels_a_queued_job(bed):
    filtered = os.environ | {"SQUEUE_PARTITION": "closed", "SCANCEL_PARTITION": "closed"}
    arguments = ["--launcher", "slurm", "--nodes", 2, "--engine-arg=--hold", "--set", "runtime.join_timeout=1"]
    process = spawn("run", *SMALL, *arguments, prefix=bed.on("head"), env=filtered)
    wait_for(lambda: bed.ask("head", "squeue", "--noheader"))
    time.sleep(4)  # time in the queue does not count against the join timeout
    process.send_signal(signal.SIGINT)
    assert "is pending (JobHeld" in finish(process, 130)
    assert not bed.ask("head", "squeue", "--noheader")


def test_a_full_disk_is_a_clear_error_and_the_run_can_be_resumed(local_small):
    Path("disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=300k", "none", "disk"], check=True)
    try:
        assert "the disk is full" in cli("run", *SMALL, "--processes", 2, "--out", "disk/run", status=1).stderr
        subprocess.run(["mount", "-o", "remount,size=20m", "disk"], check=True)
        assert_nothing_left("disk/run")
        cli("resume", "disk/run")
        assert_same_bits("disk/run", local_small)
    finally:
        subprocess.run(["umount", "disk"], check=True)


def test_a_benchmark_sweeps_the_number_of_hosts(bed):
    sweep = ["--buses", 16, "--host-counts", "1,3", "--weak", "--no-baselines", "--repeats", 1, "--json"]
    one, three = json.loads(cli("bench", *sweep, *engine(bed, "mpich"), prefix=head(bed, "mpich")).stdout)["points"]
    assert [(p["buses"], p["workers"], p["hosts_used"]) for p in (one, three)] == [(32, 2, 1), (96, 6, 3)]
    assert one["cross_host_share"] == 0 < three["cross_host_share"]
