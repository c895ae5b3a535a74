"""Runs several controllers on one scenario, and tunes the baselines in hindsight, for `slsdist compare`."""

import itertools
from collections.abc import Sequence
from typing import Any

from slsdist.control.algorithms.naming import class_named, takes
from slsdist.control.settings import check_fits, law_of
from slsdist.design import features
from slsdist.design.agc import with_agc_gains
from slsdist.design.features import suits
from slsdist.errors import ConvergenceError, InputError, SlsdistError
from slsdist.launch.api import execute
from slsdist.launch.launchers.local import LocalLauncher
from slsdist.launch.session import Session
from slsdist.records.run import Run
from slsdist.scenarios.generate import build_scenario
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.controller import AgcTable, DroopTable, NetworkTable, SlsTable

FIRST_GAIN = 0.125
GAINS = (2**-10, 2.0)
AGC_RANGES = {"bias": (1.0, 4096.0), "proportional": (0.125, 32.0), "integral": (0.003, 6.4), "droop": (1.0, 1e4)}
SEARCHED_SHARE = 1 / 3  # of the time after the last event; nearly all of a run's cost falls within it
FINALISTS = 2
WORTHWHILE = 0.995  # of the best cost so far


def for_controller(config: Config, name: str) -> Config:
    """Without the settings that cannot touch it. So a centralized baseline has perfect links, and no delay."""
    config = config.model_copy(update={"controller": name}).meaning(())
    law = config.law
    network = config.network
    mpc = config.mpc
    if not suits(features.LINK_DELAY, law):
        network = network.model_copy(update={"delay": 0.0, "actuation_delay": 0})
    if not suits(features.LOSS, law):
        network = NetworkTable()
    config = config.changed(
        "mpc",
        delay=mpc.delay * (law.distributed and suits(features.PLAN_DELAY, law)),
        blocks=mpc.blocks if suits(features.BLOCKS, law) else None,
        model=mpc.model if suits(features.NONLINEAR_PLANS, law) else "auto",
        terminal_set=mpc.terminal_set and suits(features.TERMINAL_SET, law),
        disturbance_max=mpc.disturbance_max if suits(features.ROBUST_MPC, law) else None,
        noise_max=mpc.noise_max if suits(features.ROBUST_MPC, law) else None,
    )
    if not suits(features.OFFSET_FREE, law):  # elsewhere it must stay unset, to be chosen as for a run
        config = config.changed("mpc", offset_free=False)
    config = config.changed("simulation", rehearse=False)  # a comparison shows harm by itself
    sls = config.sls if suits(features.OWN_TRACKER, law, robust=config.mpc.disturbance_max is not None) else SlsTable()
    algorithm = {key: value for key, value in config.algorithm.items() if _takes(name, key)}
    return config.model_copy(update={"network": network, "sls": sls, "algorithm": algorithm})


def check_arguments(config: Config, names: Sequence[str]) -> None:
    """Each algorithm is given the arguments that it has. One that none of them has is a mistake."""
    for key in config.algorithm:
        if not any(_takes(name, key) for name in names):
            raise InputError(
                f"algorithm.{key} is not an argument of any controller that is compared. Correct it, or add the "
                "algorithm with --also."
            )


def _takes(controller: str, key: str) -> bool:
    return law_of(controller).is_users and takes(class_named(controller), key)


def attempt(scenario: Scenario, config: Config, name: str) -> Run:
    try:
        return execute(Session(scenario, for_controller(config, name), LocalLauncher()))
    except SlsdistError as error:
        # Under a poor controller, ANDES may fail where it would not under a good one.
        if not (isinstance(error, ConvergenceError) or (scenario.study and error.run and len(error.run.u))):
            raise
        failed: Run = error.run
        return failed


def outcome(run: Run) -> dict[str, Any]:
    summary = run.summary
    return {
        "status": summary["status"],
        "cost": summary["cost"],
        "online_solves": len(summary["plans"]),
        "inaccurate_plans": sum(not plan["accurate"] for plan in summary["plans"]),
        "online_cpu_seconds": summary["online_cpu_seconds"],
    } | {key: summary[key] for key in ("machines",) if key in summary}


def run_trial(config: Config, names: Sequence[str]) -> dict[str, Any]:
    scenario = build_scenario(config)
    for name in names:
        check_fits(name, scenario.system)
    for feature in (features.FORMULAS, features.INPUT_DELAY, features.PRICES):
        if "lqr" in names and feature.is_used(features.Use(scenario, config)):
            raise InputError(
                f"The paper's table is relative to LQR, which cannot allow for {feature.label.strip('`')}. Compare "
                "with centralized MPC alone, as in --sweep locality=1,2."
            )
    return {"seed": config.seed} | {name: outcome(attempt(scenario, config, name)) for name in names}


def best_droop(scenario: Scenario, config: Config) -> tuple[Run, float | None]:
    """Droop with hindsight: its own tuning, or the one gain that costs least on this very scenario and plant."""
    tried: dict[float | None, Run] = {}

    def rank(gain: float | None) -> tuple[bool, float]:
        if gain not in tried:
            tried[gain] = attempt(scenario, config.model_copy(update={"droop": DroopTable(gain=gain)}), "droop")
        return _rank(tried[gain])

    best = FIRST_GAIN
    for factor in (2.0, 0.5, 2**0.5, 2**-0.5):
        while GAINS[0] <= (gain := float(f"{best * factor:.3g}")) <= GAINS[1] and rank(gain) < rank(best):
            best = gain
    chosen = min((best, None), key=rank)
    return tried[chosen], chosen


def best_agc(scenario: Scenario, config: Config, default: Run) -> tuple[Run, dict[str, float]]:
    """AGC with hindsight, and its gains. `default` is its run without. A gain that the user has set stays.

    Each gain in turn is multiplied or divided for as long as that pays, first by 4 and then by 2. That is judged on the
    first part of the run, and the best few are then run in full.
    """
    study = scenario.study
    assert study is not None
    times = [event.time + (event.duration or 0.0) for event in study.events]
    last = max([*times, *(study.profile.times if study.profile else ())], default=scenario.steps * study.dt) / study.dt
    shortened = scenario.replace(steps=min(scenario.steps, round(last + SEARCHED_SHARE * (scenario.steps - last))))
    first = with_agc_gains(scenario, config)[0].agc
    tried: dict[AgcTable, tuple[bool, float]] = {}

    def run_with(gains: AgcTable, on: Scenario) -> Run:
        return attempt(on, config.model_copy(update={"agc": gains}), "agc")

    def rank(gains: AgcTable, share: float = 1.0) -> tuple[bool, float]:
        if gains not in tried:
            tried[gains] = _rank(run_with(gains, shortened))
        return tried[gains][0], share * tried[gains][1]

    best = first
    given = config.agc.model_fields_set
    free = [name for name in AGC_RANGES if name not in given and (study.storage or name != "droop")]
    for factor, name in itertools.product((4.0, 2.0), free):
        for step in (factor, 1 / factor):
            start = best
            while rank(trial := _scaled(best, name, step)) < rank(best, WORTHWHILE):
                best = trial
            if best is not start:
                break
    finalists = [gains for gains in sorted(tried, key=rank)[:FINALISTS] if gains != first]
    runs = {first: default} | {gains: run_with(gains, scenario) for gains in finalists}
    best = min(runs, key=lambda gains: _rank(runs[gains]))
    return runs[best], best.model_dump()


def _scaled(gains: AgcTable, name: str, factor: float) -> AgcTable:
    """Within its range. A gain of zero counts as the least of that."""
    least, most = AGC_RANGES[name]
    gain = getattr(gains, name)
    if gain <= least and factor < 1:
        return gains
    return gains.model_copy(update={name: float(f"{min(max(max(gain, least) * factor, least), most):.3g}")})


def _rank(run: Run) -> tuple[bool, float]:
    return run.status != "completed", run.cost
