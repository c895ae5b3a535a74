"""Runs the command as a user would, and measures its processes from outside."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil


def run(*arguments: str, sample_every: float | None = None) -> dict:
    """The run's summary, with these added.

    seconds: from start to exit. final: the size of the last state.
    coordinator_cpu, cpu: in seconds, of the command's own process from its imports on, and of all processes.
    total_pss, worker_pss: the peak in MiB, in all and of each worker, if it is sampled.
    """
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile() as said:
        command = [sys.executable, "-m", "slsdist", "run", *arguments, "--out", out]
        began = time.perf_counter()
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=said)
        memory = _sampled(process, Path(out), sample_every) if sample_every else {}
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # its times can be read until it is reaped
        seconds = time.perf_counter() - began
        user, system, *children = process.cpu_times()[:4]
        if process.wait() not in (0, 3):
            said.seek(0)
            sys.exit(said.read().decode())
        with np.load(Path(out) / "trajectory.npz") as trajectory:
            final = float(np.abs(trajectory["x"][-1]).max())
        summary = json.loads((Path(out) / "summary.json").read_text())
    times = {"seconds": seconds, "coordinator_cpu": user + system, "cpu": user + system + sum(children)}
    return summary | times | memory | {"final": final}


def _sampled(process: psutil.Popen, out: Path, pause: float) -> dict:
    total = 0.0
    workers = {}
    log = out / "logs" / "coordinator.jsonl"
    while process.status() != psutil.STATUS_ZOMBIE:
        with contextlib.suppress(psutil.Error, OSError):
            ready = log.exists() and '"ready"' in log.read_text()  # until all have forked, they share with fewer
            sizes = {p.pid: p.memory_full_info().pss / 2**20 for p in [process, *process.children(recursive=True)]}
            total = max(total, sum(sizes.values()))
            if ready and len(sizes) - 2 >= len(workers):
                others = {process.pid, *(agent.pid for agent in process.children())}
                workers |= {pid: max(size, workers.get(pid, 0)) for pid, size in sizes.items() if pid not in others}
        due = time.monotonic() + pause
        while time.monotonic() < due and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.05)
    return {"total_pss": total, "worker_pss": list(workers.values())}
