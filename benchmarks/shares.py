"""What of a run is not local: the coordinator's share, and the growth of a bus's work with the grid.

Usage, from the repository's root: python -m benchmarks.shares {noise,steps [MESH...],whole [MESH],workers}
"""

import sys
from statistics import median

from benchmarks.commands import run

SHORT = 40  # steps
LONG = 400


def noise() -> None:
    """Noise that saturates inputs, so that alarms are raised. The sizes take turns, as the machine's speed drifts."""
    noisy = ["--seed", "77", "--set", "steps=100", "--set", "setpoints.changes=0", "--set", "noise.scale=3.5"]
    ratios = []
    for _ in range(3):
        small, large = (run("--mesh", mesh, "--processes", "2", *noisy) for mesh in ("16x16", "64x64"))
        ratios.append(large["online_cpu_seconds"] / large["buses"] / (small["online_cpu_seconds"] / small["buses"]))
    for s in (small, large):
        planned = sum(plan.get("buses", s["buses"]) for plan in s["plans"]) / s["buses"]
        print(f"{s['buses']} buses: {s['event_plans']} revisions, {planned:.2f} plans a bus")
    print(f"online CPU time a bus, large over small: {median(ratios):.2f}")


def _mesh(mesh: str, steps: int, workers: int = 2) -> dict:
    return run("--mesh", mesh, "--processes", str(workers), "--set", f"steps={steps}")


def steps(*meshes: str) -> None:
    for mesh in meshes or ("64x64", "100x100"):
        short, long = (_mesh(mesh, count) for count in (SHORT, LONG))
        added, running = (
            (long[key] - short[key]) / (long["cpu"] - short["cpu"])
            for key in ("coordinator_cpu", "coordinator_cpu_seconds")
        )
        _describe(long)
        print(f"  of what the steps after the first {SHORT} add: the coordinator {added:.1%},", end=" ")
        print(f"or {running:.1%} without making the scenario and its OPF", flush=True)


def whole(mesh: str = "250x400") -> None:
    _describe(_mesh(mesh, LONG))


def _describe(s: dict) -> None:
    coordinator, logs = (s[key] / s["cpu"] for key in ("coordinator_cpu", "logging_cpu_seconds"))
    print(f"{s['buses']} buses, {s['steps']} steps, {s['status']}: {s['seconds']:.0f} s, {s['cpu']:.0f} s of CPU time;")
    print(f"  of that the coordinator {coordinator:.1%} and the logs {logs:.1%}")


def workers() -> None:
    one, two = (_mesh("100x100", LONG, count) for count in (1, 2))
    print(f"one worker {one['seconds']:.0f} s, two {two['seconds']:.0f} s: {one['seconds'] / two['seconds']:.2f} times")
    print(f"CPU time {one['cpu']:.0f} s and {two['cpu']:.0f} s")


if __name__ == "__main__":
    choices = {f.__name__: f for f in (noise, steps, whole, workers)}
    if len(sys.argv) < 2 or sys.argv[1] not in choices:
        sys.exit(__doc__)
    choices[sys.argv[1]](*sys.argv[2:])
