"""This tree side by side with another checkout of slsdist, each with its own default settings.

Usage, from the repository's root: python -m benchmarks.against OTHER [WORKLOAD...]
Build the other one's compiled part first, with `python setup.py build_ext --inplace` there.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

REPEATS = 3
ONE_POINT = "--seeds 77 --no-baselines --repeats 15"
WORKLOADS = {
    "case-study": "run",
    "dlmpc": "run --controller dlmpc",
    "dlmpc-in-caller": "run --controller dlmpc --processes 0",
    "central-mpc": "run --controller central-mpc",
    "tracking": "run --mesh 5x5 --set steps=400 --set setpoints.changes=0",
    "platoon": "run platoon",
    "large": "run --mesh 32x32 --processes 2",
    "noisy": "run --mesh 16x16 --processes 2 --seed 77 --set steps=100 --set setpoints.changes=0 --set noise.scale=3.5",
    "plan-25": f"bench --buses 25 {ONE_POINT}",
    "plan-256": f"bench --buses 256 {ONE_POINT}",
    "plan-1024": f"bench --buses 1024 {ONE_POINT}",
}


def measure(tree: Path, workload: str) -> dict[str, float]:
    """Wall and CPU seconds: of a whole run, or of the plan that a benchmark times."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "slsdist", *workload.split(), "--out", "out"]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(tree)}, capture_output=True, check=True)
        wall = time.perf_counter() - began
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        if workload.startswith("bench"):
            point = json.loads(Path(folder, "out", "results.json").read_text())["points"][0]
            return {"wall": point["plan_seconds"], "cpu": point["cpu_per_bus"] * point["buses"]}
    return {"wall": wall, "cpu": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}


def main(other: str, *names: str) -> None:
    print("| workload | the other's seconds | time, ours over its | CPU time, ours over its |\n|---|---|---|---|")
    trees = Path.cwd(), Path(other).resolve()
    for name in names or WORKLOADS:
        pairs = [[measure(tree, WORKLOADS[name]) for tree in trees] for _ in range(REPEATS)]
        wall, cpu = (median(ours[key] / theirs[key] for ours, theirs in pairs) for key in ("wall", "cpu"))
        seconds = median(theirs["wall"] for _, theirs in pairs)
        print(f"| {name} | {seconds:.3g} | {wall:.2f} | {cpu:.2f} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= WORKLOADS.keys():
        sys.exit(f"{__doc__}Workloads: {', '.join(WORKLOADS)}")
    main(*sys.argv[1:])
