"""The tables on real machines. Usage: python benchmarks/machines.py modes|events|energy [CASE...]"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

import slsdist
from slsdist.arrays import Floats
from slsdist.launch.comparing import attempt, best_droop
from slsdist.machines.loading import listening
from slsdist.machines.simulator import Simulator
from slsdist.settings.files import load_config
from slsdist.systems.machine_layout import FREQUENCY

CASES = ["kundur/kundur_full.xlsx", "ieee39/ieee39_full.xlsx", "npcc/npcc.xlsx", "wecc/wecc_full.xlsx"]
CONFIG = load_config(None, {"processes": 0, "runtime.log_level": "warning"})


def swing_modes(rates: Any, speeds: Any, weights: Floats) -> list[float]:
    """In Hz: the modes, damped less than 50%, in which machines move against each other rather than together."""
    together = np.abs(weights @ speeds) ** 2 / (weights @ np.abs(speeds) ** 2 + 1e-300)
    return sorted(rates.imag[(rates.imag > 0.5) & (together < 0.5) & (-rates.real < 0.5 * abs(rates))] / (2 * np.pi))


def andes_modes(scenario: slsdist.Scenario) -> list[float]:
    """Only those in which the rotors have at least half the participation; the others are the controls' own."""
    assert scenario.study
    simulator = Simulator(scenario.study.case)
    with listening():
        simulator.andes.EIG.run()
    names = list(simulator.andes.EIG.x_name)
    angles, speeds = (
        [names.index(simulator.andes.dae.x_name[k]) for k in simulator.addresses[state]] for state in ("delta", "omega")
    )
    rates, left, right = scipy.linalg.eig(np.array(simulator.andes.EIG.As), left=True)
    rotors = np.abs(left * right)[angles + speeds].sum(axis=0) > 0.5 * np.abs(left * right).sum(axis=0)
    return swing_modes(rates[rotors], right[speeds][:, rotors], scenario.study.weights)


def model_modes(scenario: slsdist.Scenario) -> list[float]:
    study = scenario.study
    assert study
    poles, shapes = np.linalg.eig(scenario.system.A.toarray())
    return swing_modes(np.log(poles + 0j) / study.dt, shapes[study.states(FREQUENCY)], study.weights)


def modes(case: str) -> Iterator[list[str]]:
    scenario = slsdist.andes_scenario(case)
    yield [", ".join(f"{hz:.2f}" for hz in found(scenario)[:3]) for found in (andes_modes, model_modes)]


def costs(scenario: slsdist.Scenario, *names: str) -> list[str]:
    runs = [best_droop(scenario, CONFIG)[0] if name == "best" else attempt(scenario, CONFIG, name) for name in names]
    return [f"{run.cost:.4g}" if run.status == "completed" else run.status for run in runs]


def events(case: str) -> Iterator[list[str]]:
    for kind in ("load", "fault", "line"):
        scenario = slsdist.andes_scenario(case, settings={"andes.events": kind, "andes.seconds": 5})
        yield [kind, *costs(scenario, "none", "droop", "best", "central-mpc", "dlmpc", "layered")]


def energy(case: str) -> Iterator[list[str]]:
    scenario = slsdist.andes_scenario(case, settings={"andes.storage_seconds": 2})
    yield costs(scenario, "none", "best", "central-mpc", "dlmpc", "layered")


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        for row in {"modes": modes, "events": events, "energy": energy}[sys.argv[1]](name):
            print("|", " | ".join([Path(name).stem, *row]), "|", flush=True)
