"""Whole runs of the command, with the memory of all its processes sampled from outside.

Usage: python benchmarks/closed_loop.py {processes,large,commands,online,logging}
"""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil


def run(*arguments: str, sample_every: float | None = None) -> dict:
    """The run's summary, seconds and final state's size, and the peak PSS in MiB in all and of each worker."""
    total = 0.0
    workers = {}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "slsdist", "run", *arguments, "--out", out]
        began = time.perf_counter()
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        log = Path(out) / "logs" / "coordinator.jsonl"
        while sample_every and process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                ready = '"ready"' in log.read_text()  # until all have forked, they share with fewer
                sizes = {p.pid: p.memory_full_info().pss / 2**20 for p in [process, *process.children(recursive=True)]}
                total = max(total, sum(sizes.values()))
                if ready and process.poll() is None and len(sizes) - 2 >= len(workers):
                    others = {process.pid, *(agent.pid for agent in process.children())}
                    workers |= {pid: max(size, workers.get(pid, 0)) for pid, size in sizes.items() if pid not in others}
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(sample_every)
        process.wait()
        seconds = time.perf_counter() - began
        with np.load(Path(out) / "trajectory.npz") as trajectory:
            final = float(np.abs(trajectory["x"][-1]).max())
        summary = json.loads((Path(out) / "summary.json").read_text())
    return summary | {"seconds": seconds, "final": final, "total_pss": total, "worker_pss": list(workers.values())}


def describe(s: dict) -> None:
    print(
        f"{s['buses']} buses, {s['processes']} workers: {s['status']}, {s['restarts']} restarts, "
        f"largest final state {s['final']:.2f}; {s['wall_seconds']:.0f} s, of which start {s['start_seconds']:.0f} s; "
        f"coordinator CPU {s['coordinator_cpu_seconds']:.1f} s; PSS {s['total_pss']:.0f} MiB in all, "
        f"per worker median {statistics.median(s['worker_pss']):.1f} and worst {max(s['worker_pss']):.1f} MiB"
    )


def processes() -> None:
    describe(run("--mesh", "32x32", sample_every=10))


def large() -> None:
    """The smallest grid runs first and last, to show how far the machine's speed has drifted."""
    for mesh, pause in (("32x32", 0.2), ("100x100", 0.5), ("250x400", 1), ("32x32", 0.2)):
        s = run("--mesh", mesh, "--processes", "2", sample_every=pause)
        describe(s)
        parts = {part: 1e3 * s[f"{part}_cpu_seconds"] / s["buses"] for part in ("synthesis", "online", "coordinator")}
        print(f"  CPU per bus {sum(parts.values()):.2f} ms:", ", ".join(f"{k} {v:.2f}" for k, v in parts.items()))
        print("  iterations of the plans:", [plan["iterations"] for plan in s["plans"]], flush=True)


def commands() -> None:
    ratios = []
    for seed in "01234":
        central, dlmpc = (run("--controller", name, "--seed", seed)["seconds"] for name in ("central-mpc", "dlmpc"))
        ratios.append(dlmpc / central)
        print(f"seed {seed}: central-mpc {central:.1f} s, dlmpc on 25 processes {dlmpc:.1f} s")
    print(f"median ratio {statistics.median(ratios):.1f}")


def online() -> None:
    for where in ([], ["--processes", "0"]):
        layered, dlmpc = (run("--controller", name, *where)["online_cpu_seconds"] for name in ("layered", "dlmpc"))
        print(f"{where or 'one per bus'}: layered {layered:.2f} s, dlmpc {dlmpc:.2f} s, ratio {dlmpc / layered:.1f}")


def logging() -> None:
    """Timed inside the run: the difference between two runs is far smaller than the machine's noise."""
    for where in ([], ["--mesh", "32x32", "--processes", "2"]):
        s = run(*where)
        rest = s["synthesis_cpu_seconds"] + s["online_cpu_seconds"] + s["coordinator_cpu_seconds"]
        print(f"{where or 'paper'}: logging takes {s['logging_cpu_seconds'] / rest:.1%} of the run's CPU time")


if __name__ == "__main__":
    choices = {f.__name__: f for f in (processes, large, commands, online, logging)}
    if len(sys.argv) != 2 or sys.argv[1] not in choices:
        sys.exit(__doc__)
    choices[sys.argv[1]]()
