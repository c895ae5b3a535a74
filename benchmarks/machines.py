"""The tables on real machines. Usage: python benchmarks/machines.py modes|events|energy [CASE...]"""

# ruff: noqa: E402
from slsdist.platforms import use_one_blas_thread

use_one_blas_thread(override=False)

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg

import slsdist
from slsdist.launch.comparing import best_droop, outcome
from slsdist.machines.loading import listening
from slsdist.machines.simulator import Simulator
from slsdist.settings.files import load_config

CASES = ["kundur/kundur_full.xlsx", "ieee39/ieee39_full.xlsx", "npcc/npcc.xlsx", "wecc/wecc_full.xlsx"]
CONFIG = load_config(None, {"processes": 0, "runtime.log_level": "warning"})


def andes_modes(scenario: slsdist.Scenario) -> list[float]:
    """In Hz: the eigenvalues in which the rotors have at least half the participation, damped less than 50%."""
    assert scenario.study
    andes = Simulator(scenario.study.case).andes
    with listening():
        andes.EIG.run()
    rates, left, right = scipy.linalg.eig(np.array(andes.EIG.As), left=True)
    share = np.abs(left * right) / np.abs(left * right).sum(axis=0)
    rotors = share[[name.startswith(("omega GEN", "delta GEN")) for name in andes.EIG.x_name]].sum(axis=0)
    return sorted(rates.imag[(rates.imag > 0.5) & (rotors > 0.5) & (-rates.real < 0.5 * abs(rates))] / (2 * np.pi))


def model_modes(scenario: slsdist.Scenario) -> list[float]:
    assert scenario.study
    rates = np.log(np.linalg.eigvals(scenario.system.A.toarray()) + 0j) / scenario.study.dt
    return sorted(rates.imag[(rates.imag > 0.5) & (-rates.real < 0.5 * abs(rates))] / (2 * np.pi))


def modes(case: str) -> Iterator[list[str]]:
    scenario = slsdist.andes_scenario(case)
    yield [", ".join(f"{hz:.2f}" for hz in found(scenario)[:3]) for found in (andes_modes, model_modes)]


def costs(scenario: slsdist.Scenario, *names: str) -> list[str]:
    rows = [best_droop(scenario, CONFIG) if name == "best" else outcome(scenario, CONFIG, name) for name in names]
    return [f"{row['cost']:.4g}" if row["status"] == "completed" else row["status"] for row in rows]


def events(case: str) -> Iterator[list[str]]:
    for kind in ("load", "fault", "line", "generator"):
        scenario = slsdist.andes_scenario(case, settings={"andes.events": kind, "andes.seconds": 5})
        yield [kind, *costs(scenario, "none", "droop", "best", "central-mpc", "dlmpc", "layered")]


def energy(case: str) -> Iterator[list[str]]:
    scenario = slsdist.andes_scenario(case, settings={"andes.storage_seconds": 2})
    yield costs(scenario, "none", "best", "central-mpc", "dlmpc", "layered")


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        for row in {"modes": modes, "events": events, "energy": energy}[sys.argv[1]](name):
            print("|", " | ".join([Path(name).stem, *row]), "|", flush=True)
