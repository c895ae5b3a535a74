"""Draws docs/images/speed.png: a cold plan against tuned OSQP, as the mesh grows.

Usage, from the repository's root: python -m benchmarks.speed [BUSES,BUSES,...]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

BUSES = "4,16,64,256,1024,4096"
LABELS = {1: "one core", 2: "two cores"}


def measured(buses: str) -> list[dict]:
    with tempfile.TemporaryDirectory() as out:
        sweep = "--buses", buses, "--seeds", "0,1,2", "--processes", "1,2", "--out", out
        subprocess.run([sys.executable, "-m", "slsdist", "bench", *sweep], check=True, stdout=sys.stderr)
        return json.loads(Path(out, "results.json").read_text())["points"]


def main(buses: str = BUSES) -> None:
    rows = measured(buses)
    sizes = sorted({row["buses"] for row in rows})
    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    print("buses", *sizes, sep=" | ")
    for processes, label in LABELS.items():
        points = [[row for row in rows if (row["buses"], row["processes"]) == (size, processes)] for size in sizes]
        ratios = [median(row["osqp_seconds"] / row["plan_seconds"] for row in seeds) for seeds in points]
        axes.loglog(sizes, ratios, "o-", label=f"slsdist on {label}")
        print(f"over OSQP, on {label}", *(f"{ratio:.2g}" for ratio in ratios), sep=" | ")
    for key, scale, name in (("plan_seconds", 1e3, "ms, on two"), ("cpu_per_bus", 1e6, "CPU a bus, µs")):
        print(name, *(f"{scale * median(row[key] for row in seeds):.3g}" for seeds in points), sep=" | ")
    axes.axhline(1, color="black", linestyle="--", label="tuned OSQP, which uses one core")
    axes.set(xlabel="buses", ylabel="speed of a cold plan, over OSQP's")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "speed.png", dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
