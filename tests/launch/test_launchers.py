import shlex
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import slsdist
from slsdist.launch.cli.inputs import Cluster
from slsdist.launch.launchers.local import LocalLauncher
from slsdist.launch.launchers.network import read_hostfile
from slsdist.workers.runtime.process_backend import place
from tests.support import cli

AWKWARD = "--comment=it's $(touch pwned); a b"
LOOPBACK = {"interface": "127.0.0.1"}


@pytest.fixture(autouse=True)
def _outside_an_allocation(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)


def test_a_dry_run_prints_the_command_and_writes_nothing():
    arguments = ["--launcher", "mpi", "--hosts", "a,b,c", "--interface", "127.0.0.1", f"--engine-arg={AWKWARD}"]
    words = shlex.split(cli("run", *arguments, "--dry-run").stdout)
    assert words[0].endswith("mpiexec") and words[1] == AWKWARD and "a,b,c" in words
    assert not list(Path().iterdir())


def test_the_batch_script_keeps_text_as_text():
    options = {"nodes": 3, "partition": "grid", "account": "lab", "time": "1:00:00", "engine_args": [AWKWARD]}
    preview = Cluster("slurm", **options, **LOOPBACK, python="/my python; touch pwned").build().preview()
    fake = 'sbatch() { printf "%s\\n" "$@"; sed "s/^exec srun/printf \'%s\\\\\\\\n\'/" | sh; }\n'
    arguments = subprocess.check_output(["sh", "-c", fake + preview], text=True).splitlines()
    assert AWKWARD in arguments and "/my python; touch pwned" in arguments and not Path("pwned").exists()
    assert {"--nodes=3", "--partition=grid", "--account=lab", "--time=1:00:00"} <= set(arguments)


@pytest.mark.parametrize(
    ("argument", "whole_nodes"),
    [
        *((word, False) for word in ("-s", "-vs", "--oversubscribe", "--oversub", "-c4", "--cpus-per-task=4")),
        *((word, True) for word in ("--switches=1", "-S2", "-Jsc", "--exclude=a", "--overcommit", "--comment=-s")),
    ],
)
def test_a_batch_job_takes_whole_nodes_unless_the_user_shares_them(argument, whole_nodes):
    command = Cluster("slurm", nodes=2, engine_args=[argument], **LOOPBACK).build().preview().splitlines()[0].split()
    assert argument in command and ("--exclusive" in command) == whole_nodes


@pytest.mark.parametrize(("argument", "overlaps"), [("--exclusive", False), ("--exclude=a", True)])
def test_srun_is_not_asked_both_to_overlap_and_to_be_exclusive(argument, overlaps, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    command = Cluster("slurm", nodes=2, engine_args=[argument], **LOOPBACK).build().preview().split()
    assert ("--overlap" in command) == overlaps


def test_inside_an_allocation_srun_takes_all_its_nodes(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "5")
    assert Cluster("slurm", **LOOPBACK).build().preview().startswith("srun --nodes=5 --ntasks=5")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hosts": "a,b"}, "--launcher mpi"),
        ({"launcher": "slrum"}, "Did you mean 'slurm'"),
        ({"launcher": "mpi"}, "--hosts"),
        ({"launcher": "mpi", "hosts": "a,-oProxyCommand=x"}, "not a host name"),
        ({"launcher": "slurm", **LOOPBACK}, "--nodes"),
        ({"launcher": "slurm", "nodes": 1, "account": "a\nrm", **LOOPBACK}, "--account"),
        ({"launcher": "manual", "ports": "9-1"}, "range of ports"),
        ({"launcher": "manual", "interface": "nowhere0"}, "no IPv4 interface"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(slsdist.InputError, match=message):
        Cluster(**options).build()


def test_host_files_of_each_dialect():
    Path("hosts").write_text("# rack 1\r\na:4\r\n\r\nb slots=8 max_slots=8\r\nc  # spare\r\nc\r\n", encoding="utf-16")
    assert read_hostfile(Path("hosts")) == ["a", "b", "c"]


@given(processes=st.integers(1, 40), hosts=st.integers(1, 5), rows=st.integers(1, 6))
def test_every_process_and_host_gets_buses(processes, hosts, rows):
    graph = slsdist.mesh_scenario(rows, 6, settings={"setpoints.changes": 0}).system.communication
    placement, groups = place(graph, processes, hosts), min(processes, 6 * rows)
    assert set(placement.group_of_bus) == set(range(groups)) and set(placement.hosts) == set(range(min(hosts, groups)))


def test_placement_keeps_neighbours_together():
    system = slsdist.mesh_scenario(24, 24, settings={"setpoints.changes": 0}).system
    placement = place(system.communication, 12, 3)
    first, second = placement.group_of_bus[system.links.T]
    assert np.mean(first != second) < 0.12 and np.mean(placement.hosts[first] != placement.hosts[second]) < 0.04
    assert np.bincount(placement.group_of_bus).max() <= 1.1 * 48


def test_an_agent_that_was_started_early_ends_if_no_run_follows():
    before = set(psutil.Process().children())
    launcher = LocalLauncher()
    launcher.warm_up()
    (agent,) = set(psutil.Process().children()) - before
    del launcher
    assert not agent.is_running()
