"""A model of plan time on a cluster, fitted to the results on one machine. Its output is a projection.

Usage: python benchmarks/projection.py SCALING/results.json PROCESSES/results.json
"""

import json
import sys
from operator import itemgetter
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

# Assumed, not measured: a round trip's share of latency, and what one worker gets of the network.
LATENCY_SECONDS = 50e-6
BYTES_PER_SECOND = 1.25e9 / 32
PEERS = 6
CLUSTERS = [(100_000, 64), (100_000, 256), (1_000_000, 256), (1_000_000, 1_024), (1_000_000, 4_096)]


def fit(points: list[dict], terms: list, target) -> np.ndarray:
    """Non-negative least squares on relative errors."""
    rows = np.array([[term(p) / target(p) for term in terms] for p in points])
    scale = rows.max(axis=0)
    return nnls(rows / scale, np.ones(len(points)))[0] / scale


def main(*paths: str) -> None:
    points = [p for path in paths for p in json.loads(Path(path).read_text())["points"]]
    points = [p for p in points if (p["locality"], p["horizon"], p["row_step"], p["budget"]) == (2, 20, "osqp", 40)]
    packed = [p for p in points if p["processes"]]
    buses = itemgetter("buses")
    workers = itemgetter("workers")

    def frames(p: dict) -> float:
        return p["frames_per_bus"] * p["buses"]

    def cpu(p: dict) -> float:
        return p["cpu_per_bus"] * p["buses"]

    per_bus, per_frame = fit(points, [buses, frames], cpu)
    errors = [abs((per_bus * buses(p) + per_frame * frames(p)) / cpu(p) - 1) for p in points]
    hub_per_bus, hub_per_worker = fit(points, [buses, workers], lambda p: p["coordinator_cpu_seconds"])
    (briefing,) = fit([p for p in packed if p["buses"] >= 1_024], [buses], lambda p: p["coordinator_setup_cpu_seconds"])
    # A worker's traffic follows the length of its border. The most divided grid has the most typical borders.
    divided = max(packed, key=workers)
    border = divided["bytes_per_bus"] * (divided["buses"] / divided["workers"]) ** 0.5
    rounds = divided["rounds"]
    print(f"worker: {per_bus * 1e3:.2f} ms a bus, {per_frame * 1e6:.0f} us a frame; {len(points)} points")
    print(f"error of that fit: median {np.median(errors):.0%}, worst {max(errors):.0%}")
    print(f"coordinator: {hub_per_bus * 1e6:.2f} us a bus, {hub_per_worker * 1e6:.0f} us a worker a step")
    print(f"briefing: {briefing * 1e3:.2f} ms a bus; border: {border / 1e3:.0f} kB x sqrt(buses a worker)\n")
    print("| buses | workers | computing, s | messages, s | coordinator, s | plan, s | one-off set-up, s |")
    print("|---|---|---|---|---|---|---|")
    for count, cores in CLUSTERS:
        computing = per_bus * count / cores
        messages = rounds * (LATENCY_SECONDS + PEERS * per_frame) + border * (count / cores) ** 0.5 / BYTES_PER_SECOND
        hub = hub_per_bus * count + hub_per_worker * cores
        parts = " | ".join(f"{part:.2f}" for part in (computing, messages, hub, computing + messages + hub))
        print(f"| {count:,} | {cores:,} | {parts} | {briefing * count:.0f} |")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
