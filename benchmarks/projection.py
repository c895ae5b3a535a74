"""Projects the speed of a run on a cluster from its serial share on one machine. Its output is no measurement.

Usage, from the repository's root: python -m benchmarks.projection [MESH]
"""

import sys

from benchmarks.commands import run

STEPS = 400
CORES = (8, 32, 128, 512)


def main(mesh: str = "100x100") -> None:
    """The workers' CPU time is taken to divide evenly, the coordinator's to add to that, and the network to be free."""
    s = run("--mesh", mesh, "--processes", "2", "--set", f"steps={STEPS}")
    serial = s["coordinator_cpu"] / s["cpu"]
    print(f"{s['buses']:,} buses for {STEPS} steps: the coordinator takes {serial:.1%} of the CPU time")
    for cores in CORES:
        print(f"projected for {cores} cores: {1 / (serial + (1 - serial) / cores):.1f} times as fast as one")


if __name__ == "__main__":
    main(*sys.argv[1:])
