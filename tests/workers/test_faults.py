"""After each fault, the trajectory has the bits of a clean run."""

import contextlib
import os
import resource
import signal
import sys
import time
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import slsdist
from slsdist.launch.launchers.local import LocalLauncher
from slsdist.workers.host import worker
from slsdist.workers.host.processes import WAITING, WorkerProcesses, WorkerStatus
from slsdist.workers.runtime.coordinator_socket import FaultDetector, Host
from slsdist.workers.wire.messages import HostHeartbeat, WorkerHeartbeat
from tests.support import (
    arrays,
    assert_nothing_left,
    cli,
    events,
    finish,
    is_running,
    slow_but,
    spawn,
    summary,
    wait_for,
)

# Long plans, so that a kill lands inside one; or none after step 0, so that it lands in tracking.
SETTINGS = {
    "admm": {"steps": 31, "mpc.iterations": 400, "mpc.accuracy": 1e-300, "mpc.replan": "period"},
    "tracking": {"steps": 250, "setpoints.changes": 0, "noise.scale": 2.0},
    "dlmpc": {"steps": 45, "controller": "dlmpc", "mpc.iterations": 8, "mpc.accuracy": 1.0},
    "sls": {"steps": 500, "controller": "sls"},
}


@cache
def clean(case):
    shaping = {k: v for k, v in SETTINGS[case].items() if k.startswith(("steps", "setpoints", "noise"))}
    rest = {k: v for k, v in SETTINGS[case].items() if k not in shaping}
    with warnings.catch_warnings(action="ignore"):
        return slsdist.run(slsdist.mesh_scenario(2, 3, settings=shaping), processes=0, settings=rest)


def start(case, *more):
    assignments = [f"--set={key}={value}" for key, value in SETTINGS[case].items()]
    process = spawn("run", "--mesh", "2x3", "--out", "run", *assignments, *more)
    if case == "admm":
        wait_for(lambda: events("run", "coordinator", "setpoint"))
        time.sleep(0.05)
    else:
        journal = Path("run/journal.bin")  # rows of 3 n + m + 1 numbers
        wait_for(lambda: journal.exists() and journal.stat().st_size > 8 * 43 * (15 if case == "dlmpc" else 50))
    return process


def worker_pid(bus=4):
    return events("run", bus, "start")[-1]["pid"]


def assert_recovered(case):
    x, u = arrays("run")
    assert u.tobytes() == clean(case).u.tobytes() and x.tobytes() == clean(case).x.tobytes()
    assert [p["step"] for p in summary("run")["plans"]] == [p["step"] for p in clean(case).summary["plans"]]
    assert_nothing_left("run")


@pytest.mark.parametrize("case", slow_but(SETTINGS, "tracking"))
def test_a_killed_worker(case):
    process = start(case)
    os.kill(worker_pid(), signal.SIGKILL)
    finish(process)
    assert_recovered(case)
    (fault,), (restart,) = events("run", "coordinator", "fault"), events("run", "coordinator", "restart")
    assert fault["buses"] == [4] and summary("run")["restarts"] == 1 and events("run", 4, "fault")
    for bus in range(6):  # each step is logged once, be it before the fault or in the replay
        assert [line["step"] for line in events("run", bus, "step")] == list(range(SETTINGS[case]["steps"]))
    assert restart["step"] >= 10 and fault["step"] - restart["step"] <= 20
    if case == "admm":
        assert fault["step"] in (10, 30)


def stop_the_agent(process):
    def agents():
        found = []
        for child in psutil.Process(process.pid).children():
            with contextlib.suppress(psutil.NoSuchProcess):  # some imports run a short command of their own
                found += [child] * ("slsdist.workers.agent" in child.cmdline())
        return found

    wait_for(agents)
    (agent,) = agents()
    agent.suspend()
    return agent


@pytest.mark.slow
def test_an_agent_that_is_stopped_before_it_joins_is_replaced():
    process = spawn("run", "--mesh", "2x2", "--out", "run", "--set", "runtime.timeout=2")
    agent = stop_the_agent(process)
    finish(process)
    assert summary("run")["status"] == "completed" and summary("run")["restarts"] >= 1 and not is_running(agent.pid)


@pytest.mark.slow
def test_a_stopped_agent_does_not_outlive_its_coordinator():
    agent = stop_the_agent(process := spawn("run", "--mesh", "2x2", "--out", "run"))
    process.kill()
    process.communicate()
    wait_for(lambda: not is_running(agent.pid), timeout=10)


@pytest.mark.slow
def test_a_stopped_worker():
    process = start("dlmpc", "--set", "runtime.timeout=2")
    os.kill(worker_pid(), signal.SIGSTOP)
    assert "bus 4" in finish(process) and "stopped" in events("run", "coordinator", "fault")[0]["cause"]
    assert_recovered("dlmpc")


@pytest.mark.slow
def test_a_slow_worker_is_waited_for():
    process = start("dlmpc", "--set", "runtime.timeout=3", "--set", "steps=80")
    pid = worker_pid()
    for _ in range(4):  # slower in all than the timeout, but never silent for that long
        os.kill(pid, signal.SIGSTOP)
        time.sleep(1.0)
        os.kill(pid, signal.SIGCONT)
        time.sleep(0.05)
    finish(process)
    assert summary("run")["restarts"] == 0


@pytest.mark.slow
def test_a_killed_agent():
    process = start("dlmpc")
    os.kill(events("run", "coordinator", "hosts")[0]["agents"][0]["pid"], signal.SIGKILL)
    finish(process)
    assert summary("run")["restarts"] == 1
    assert_recovered("dlmpc")


@pytest.mark.parametrize(
    ("case", "number"),
    [
        ("admm", signal.SIGKILL),
        pytest.param("dlmpc", signal.SIGKILL, marks=pytest.mark.slow),
        pytest.param("sls", signal.SIGTERM, marks=pytest.mark.slow),
    ],
)
def test_a_killed_coordinator_is_resumed(case, number):
    process = start(case)
    process.send_signal(number)
    process.communicate()
    assert_nothing_left("run")
    with open("run/journal.bin", "ab") as journal, open("run/logs/bus-0.jsonl", "a") as log:
        journal.write(bytes(500))  # what a crash in the middle of a write leaves
        log.write('{"time": 17')
    assert slsdist.load_run("run").status == ("crashed" if number == signal.SIGKILL else "interrupted")
    cli("resume", "run", "--processes", 2)
    assert_recovered(case)
    assert events("run", "coordinator", "ready")[-1]["step"] >= 10
    assert "already finished" in cli("resume", "run").stderr


@pytest.mark.slow
def test_restarts_run_out():
    process = start("sls", "--max-restarts", 1, "--set", "steps=5000", "--set", "setpoints.changes=1")
    assert "still going" in cli("resume", "run", status=2).stderr
    os.kill(worker_pid(), signal.SIGKILL)
    wait_for(lambda: len(events("run", 2, "start")) == 2)
    os.kill(worker_pid(2), signal.SIGKILL)
    errors = finish(process, 1)
    assert "bus 2" in errors and "no restart is left" in errors and summary("run")["restarts"] == 1


@pytest.mark.slow
def test_too_few_descriptors_are_found_before_starting():
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))

    assert "ulimit -n" in cli("run", "--mesh", "8x8", status=1, preexec_fn=limit).stderr
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("states", "silent", "verdict"),
    [
        (("working", "waiting"), 0.0, None),
        (("working", "waiting"), 11.0, "bus 7 .* hung"),
        (("idle", "waiting"), 0.0, "from bus 7"),
    ],
)
def test_slow_hung_and_cut_off_are_told_apart(states, silent, verdict):
    detector = FaultDetector([(7,), (8,)], timeout=10.0)
    heartbeats = [WorkerHeartbeat(0, 1, states[0], 5, [], silent, 0), WorkerHeartbeat(1, 2, states[1], 5, [0], 0.0, 0)]
    for now in (0.0, 100.0):
        detector.hosts["a"] = Host(b"", HostHeartbeat("a", "here", 3, heartbeats, ""), epoch=1, heard=now)
        fault = detector.diagnose(1, now, [0, 1])
    if verdict is None:
        assert fault is None
    else:
        with pytest.raises(Exception, match=verdict):
            raise fault


def test_writing_logs_while_waiting_is_progress_and_no_broken_connection():
    status = WorkerStatus(memoryview(bytearray(800)).cast("q"))
    link = SimpleNamespace(show_progress=status.advance)
    sink = worker._sink(link, SimpleNamespace(are_reachable=lambda: True, append=lambda lines: None))
    status.mark(WAITING)
    detector = FaultDetector([(7,)], timeout=10.0)

    def diagnosed(now):
        _, state, progress, _ = status.read()
        heartbeat = HostHeartbeat("a", "here", 3, [WorkerHeartbeat(0, 1, state, progress, [], 0.0, 0)], "")
        detector.hosts["a"] = Host(b"", heartbeat, epoch=1, heard=now)
        return detector.diagnose(1, now, [0])

    assert diagnosed(0.0) is None
    sink({7: b"a line"})
    assert diagnosed(100.0) is None and "a connection is broken" in str(diagnosed(200.0))


def test_an_agent_that_is_warming_up_outlasts_a_short_timeout():
    detector = FaultDetector([(7,)], timeout=1.0)
    detector.hosts["a"] = Host(b"", HostHeartbeat("a", "here", 3, [], ""), epoch=0, heard=0.0)
    assert detector.diagnose(1, 0.0, [0]) is None and detector.diagnose(1, 3.0, [0]) is None
    assert "has not been heard for 4 s" in str(detector.diagnose(1, 4.5, [0]))


@pytest.mark.parametrize(
    ("epoch", "workers"), [(1, []), (0, [WorkerHeartbeat(0, 1, "idle", 5, [], 0.0, 0)])], ids=["start", "restart"]
)
def test_an_agent_gets_time_to_fork_its_workers_and_no_more(epoch, workers):
    detector = FaultDetector([(bus,) for bus in range(1000)], timeout=10.0)
    detector.assigned(1, {"a": 1000})
    detector.hosts["a"] = Host(b"", HostHeartbeat("a", "here", 3, workers, ""), epoch=epoch, heard=0.0)
    assert detector.diagnose(1, 0.0, [0]) is None and detector.diagnose(1, 59.0, [0]) is None
    assert "has not been heard for 60 s" in str(detector.diagnose(1, 61.0, [0]))

    forked = [WorkerHeartbeat(0, 2, "working", 1, [], 0.0, 0)]
    detector.hosts["a"] = Host(b"", HostHeartbeat("a", "here", 3, forked, ""), epoch=1, heard=100.0)
    assert "has not been heard for 10 s" in str(detector.diagnose(1, 111.0, [0]))


def test_the_time_that_it_takes_to_fork_the_others_is_not_a_workers_silence(monkeypatch):
    forked = []

    def slow_fork():
        pid = os.posix_spawnp("sleep", ["sleep", "60"], os.environ)
        time.sleep(0.2)
        forked.append(time.monotonic())
        return pid

    monkeypatch.setattr(os, "fork", slow_fork)
    workers = WorkerProcesses()
    try:
        workers.fork([0, 1], work=None)
        silences = [heartbeat.silent for heartbeat in workers.heartbeats()]
        assert 0 < min(silences) <= max(silences) <= time.monotonic() - forked[-1]
    finally:
        workers.end()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a spawning parent as waiting for the disk")
def test_a_worker_that_waits_for_the_disk_is_at_work(monkeypatch):
    # Until the pipe has a writer, the parent sleeps in the kernel, in the state of a process whose disk is slow.
    os.mkfifo("pipe")
    blocked = "import os; os.posix_spawnp('true', ['true'], {}, file_actions=[(os.POSIX_SPAWN_OPEN, 0, 'pipe', 0, 0)])"
    pid = os.posix_spawn(sys.executable, [sys.executable, "-c", blocked], os.environ)
    monkeypatch.setattr(os, "fork", lambda: pid)
    workers = WorkerProcesses()
    try:
        workers.fork([0], work=None)
        workers._children[0].status.mark(WAITING)
        wait_for(lambda: psutil.Process(pid).children())
        time.sleep(0.7)
        workers.heartbeats()  # which sees the CPU time that it took to start
        (heartbeat,) = workers.heartbeats()
        assert (heartbeat.state, heartbeat.silent) == ("working", 0)
    finally:
        os.close(os.open("pipe", os.O_RDWR))
        workers.end()


@pytest.mark.slow
def test_an_agent_that_speaks_up_while_it_is_dismissed_does_not_take_the_place_of_the_next(monkeypatch):
    start_as_usual = LocalLauncher.start

    def start_stopped(launcher, endpoint):
        monkeypatch.setattr(LocalLauncher, "start", start_as_usual)
        launcher.start(endpoint)
        agent = psutil.Process(launcher._process.pid)
        agent.suspend()

        def stop_after_its_heartbeats(grace):
            del launcher.stop
            agent.resume()
            launcher.stop(grace=3.0)

        launcher.stop = stop_after_its_heartbeats

    monkeypatch.setattr(LocalLauncher, "start", start_stopped)
    with warnings.catch_warnings(action="ignore"):
        run = slsdist.run(slsdist.mesh_scenario(2, 2), processes=1, settings={"runtime.timeout": 2})
    assert run.status == "completed" and run.summary["restarts"] == 1
