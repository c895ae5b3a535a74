"""Secondary control against AGC.

Usage: python -m benchmarks.secondary [CASE...], such as kundur or npcc; or python -m benchmarks.secondary refine
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import itertools
import sys

import numpy as np
import scipy.optimize

import slsdist
from benchmarks.machines import CASES, CONFIG
from slsdist.arrays import Floats
from slsdist.launch.comparing import attempt, best_agc
from slsdist.machines.events import total_load
from slsdist.machines.loading import find_case
from slsdist.machines.simulator import Simulator
from slsdist.settings.controller import AgcTable

LOAD_STEP = 0.02
REFINING_RUNS = 45


def study(case: str, event: str, storage_seconds: int) -> slsdist.Scenario:
    load = total_load(Simulator(find_case(case, None, skip_unsupported=False)))
    events = {"kind": "load", "mw": LOAD_STEP * load} if event == "load" else event
    settings = {"andes.secondary": True, "andes.events": events, "andes.storage_seconds": storage_seconds}
    return slsdist.andes_scenario(case, settings=settings)


def row(case: str, event: str, storage_seconds: int) -> list[str]:
    """The costs of agc, the best agc and layered, the ratio of the last two, and how layered ends."""
    scenario = study(case, event, storage_seconds)
    default = attempt(scenario, CONFIG, "agc")
    best, gains = best_agc(scenario, CONFIG, default)
    ours = attempt(scenario, CONFIG, "layered")
    print(gains, ours.summary["warnings"], f"{ours.summary['wall_seconds']:.0f} s", file=sys.stderr)
    found = ours.summary["machines"]
    assert scenario.study
    energy = ours.x[:, scenario.study.layout.energy_states].sum(axis=1)
    return [
        f"{scenario.steps * scenario.study.dt:g}",
        *(f"{run.cost:.4g}" if run.status == "completed" else run.status for run in (default, best, ours)),
        f"{ours.cost / best.cost:.2f}",
        f"{1e3 * abs(found['final_hz'] - scenario.study.hz):.3f}",
        f"{found['dispatch_error_percent']:.2f}",
        f"{100 * abs(energy[-1]) / np.abs(energy).max():.0f}",
    ]


def refine() -> None:
    """What Nelder and Mead's method gains over `best_agc`, in the first third of Kundur's load step."""
    scenario = study(CASES[0], "load", 1800)
    _, gains = best_agc(scenario, CONFIG, attempt(scenario, CONFIG, "agc"))
    shortened = scenario.replace(steps=scenario.steps // 3)

    def cost(exponents: Floats) -> float:
        scaled = {name: gain * 2**exponent for (name, gain), exponent in zip(gains.items(), exponents, strict=True)}
        run = attempt(shortened, CONFIG.model_copy(update={"agc": AgcTable(**scaled)}), "agc")
        return run.cost if run.status == "completed" else np.inf

    start = np.zeros(len(gains))
    options = {"maxfev": REFINING_RUNS, "initial_simplex": np.vstack([start, np.eye(len(gains))])}
    found = scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    print(f"cost over that of the best agc: {found.fun / cost(start):.3f}")


def table(names: list[str]) -> None:
    chosen = [case for case in CASES if not names or case.partition("/")[0] in names]
    for case, event, seconds in itertools.product(chosen, ("load", "generator"), (6, 1800)):
        print(
            "|", " | ".join([case.partition("/")[0], event, str(seconds), *row(case, event, seconds)]), "|", flush=True
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["refine"]:
        refine()
    else:
        table(sys.argv[1:])
