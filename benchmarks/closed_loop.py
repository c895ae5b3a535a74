"""Whole runs of the command, with the memory of all its processes sampled from outside.

Usage, from the repository's root: python -m benchmarks.closed_loop {processes,large [MESH...],commands,online}
"""

import statistics
import sys

from benchmarks.commands import run


def describe(s: dict) -> None:
    sizes = s["worker_pss"]
    each = f"median {statistics.median(sizes):.1f} and worst {max(sizes):.1f} MiB" if sizes else "too brief to sample"
    print(
        f"{s['buses']} buses, {s['processes']} workers: {s['status']}, {s['restarts']} restarts, "
        f"largest final state {s['final']:.2f}; {s['wall_seconds']:.0f} s, of which start {s['start_seconds']:.0f} s; "
        f"coordinator CPU {s['coordinator_cpu_seconds']:.1f} s; PSS {s['total_pss']:.0f} MiB in all, "
        f"per worker {each}"
    )


def processes() -> None:
    describe(run("--mesh", "32x32", sample_every=10))


def large(*meshes: str) -> None:
    for mesh in meshes or ("32x32", "100x100", "250x400"):
        s = run("--mesh", mesh, "--processes", "2", sample_every=0.5 if mesh == "32x32" else 2)
        describe(s)
        per_bus = f"{1e3 * s['cpu'] / s['buses']:.2f} ms of CPU and {s['total_pss'] * 2**20 / 1e3 / s['buses']:.0f} kB"
        print(f"  {s['seconds']:.0f} s from start to exit; a bus takes {per_bus}", flush=True)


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


if __name__ == "__main__":
    choices = {f.__name__: f for f in (processes, large, commands, online)}
    if len(sys.argv) < 2 or sys.argv[1] not in choices:
        sys.exit(__doc__)
    choices[sys.argv[1]](*sys.argv[2:])
