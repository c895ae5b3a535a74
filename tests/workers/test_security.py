"""Clients with and without the key, against runs that these tests start on loopback."""

import contextlib
import dataclasses
import os
import stat
from pathlib import Path

import psutil
import pytest
import zmq

from slsdist.workers.wire.frames import Heads
from slsdist.workers.wire.messages import Failure, HostHeartbeat, encode
from slsdist.workers.wire.transport import Keys, Transport
from tests.support import assert_same_bits, cli, events, finish, free_port, run_pids, spawn, summary, wait_for

RUN = ["--mesh", "2x2", "--controller", "sls", "--set", "steps=1000"]


def listening(pids):
    connections = [c for pid in pids for c in psutil.Process(pid).net_connections("inet")]
    return [f"tcp://{c.laddr.ip}:{c.laddr.port}" for c in connections if c.status == psutil.CONN_LISTEN]


@pytest.fixture
def held_run():
    """A run over TCP with its workers ready, which cannot end before `release` because one is stopped."""
    port = free_port()
    worker = spawn("worker", "--join", f"127.0.0.1:{port}")
    coordinator = spawn(
        "coordinator", *RUN, "--interface", "127.0.0.1", "--ports", port, "--set", "runtime.timeout=60", "--out", "run"
    )
    wait_for(lambda: events("run", "coordinator", "ready"))
    brake = psutil.Process(events("run", 0, "start")[0]["pid"])
    brake.suspend()
    key_file = Path(f"state/slsdist/port-{port}.key")

    def release():
        brake.resume()
        for process in (coordinator, worker):
            finish(process)
        cli("run", *RUN, "--processes", 0, "--out", "clean")
        assert_same_bits("run", "clean")
        assert summary("run")["restarts"] == 0 and not key_file.exists()

    yield f"tcp://127.0.0.1:{port}", listening(run_pids("run")), key_file, release
    for process in (coordinator, worker):
        process.kill()


@pytest.mark.slow
def test_a_client_without_the_key_can_neither_join_read_nor_alter(held_run):
    endpoint, inboxes, key_file, release = held_run
    keys, stranger = Keys.load(key_file), Keys.generate()
    knows_the_server = dataclasses.replace(stranger, server_public=keys.server_public)
    assert len(inboxes) == 4
    answered = []
    for credentials in (None, stranger, knows_the_server, keys):
        with Transport(credentials) as transport:
            control = transport.connect(zmq.DEALER, endpoint, b"agent-new")
            forged = [(control, encode(keys.run, 1, -1, HostHeartbeat("new", "elsewhere", 1, [], "")))]
            if credentials is not keys:
                forged.append((control, encode(keys.run, 1, 0, Failure("forged", 1))))
                for push in [transport.connect(zmq.PUSH, inbox) for inbox in inboxes]:
                    forged += [(push, Heads(keys.run, 1).write(1, number) + bytes(16)) for number in range(300)]
            for target, data in forged:
                with contextlib.suppress(zmq.Again):  # the connection has been refused already
                    target.send(data)
            answered.append(bool(control.poll(5_000 if credentials is keys else 600)))
    assert answered == [False, False, False, True]

    assert stat.S_IMODE(key_file.stat().st_mode) == 0o600
    processes = [psutil.Process(pid) for pid in run_pids("run")]
    visible = repr([(process.cmdline(), process.environ()) for process in processes]).encode()
    release()
    visible += b"".join(path.read_bytes() for path in Path("run").rglob("*") if path.is_file())
    assert keys.client_secret not in visible and keys.server_secret not in visible
    reasons = {event["reason"] for event in events("run", "coordinator", "dropped_message")}
    assert reasons == {"foreign: a client without this run's key tried to connect"}


@pytest.mark.slow
def test_stale_malformed_and_foreign_messages_are_dropped_and_logged(held_run):
    endpoint, inboxes, key_file, release = held_run
    keys = Keys.load(key_file)
    senders = [("other", 1, 0), (keys.run, 0, 0), (keys.run, 1, 99)]
    messages = [encode(*sender, Failure("forged", 1)) for sender in senders]
    frames = [Heads(run, epoch).write(sender, 1) + bytes(16) for run, epoch, sender in senders]
    with Transport(keys) as transport:
        targets = [(transport.connect(zmq.PUSH, at), frames) for at in inboxes]
        for target, junk in [(transport.connect(zmq.DEALER, endpoint), messages), *targets]:
            for data in (b"\xc1", *junk):
                target.send(data)
        wait_for(lambda: len(events("run", "coordinator", "dropped_message")) >= 4)
        release()
    dropped = events("run", "coordinator", "dropped_message")
    for worker in (None, 0, 1, 2, 3):
        kinds = [event["reason"].partition(":")[0] for event in dropped if event.get("worker") == worker]
        assert kinds == ["malformed", "foreign", "stale", "foreign"]


@pytest.mark.slow
def test_a_local_run_listens_only_in_a_private_directory():
    process = spawn("run", *RUN, "--set", "steps=5000", "--set", "setpoints.changes=1", "--out", "run")
    wait_for(lambda: events("run", "coordinator", "ready"))
    assert not listening({process.pid, *run_pids("run")})
    directory = Path(events("run", "coordinator", "listening")[0]["endpoint"].removeprefix("ipc://")).parent
    assert stat.S_IMODE(directory.stat().st_mode) == 0o700 and len(list(directory.iterdir())) == 5
    process.terminate()
    finish(process, 130)


@pytest.mark.slow
def test_a_worker_with_the_wrong_key_gives_up_and_says_so(held_run):
    endpoint, _, _, release = held_run
    Keys.generate().save(Path("old.key"))
    assert "key of this run" in cli("worker", "--join", endpoint, "--key-file", "old.key", "--wait", 1, status=1).stderr
    release()


def test_a_key_file_that_others_can_read_is_refused():
    Keys.generate().save(Path("run.key"))
    os.chmod("run.key", 0o644)
    assert "chmod 600" in cli("worker", "--join", f"127.0.0.1:{free_port()}", "--key-file", "run.key", status=2).stderr
