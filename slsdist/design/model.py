"""Settles which model plans are made with, and what follows from that for the planner and the schedule."""

from typing import Any

from slsdist.control.laws import Planning
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config

ONE_QP_ACCURACY = 2e-3  # a plan from one QP keeps the error of its linearization, which finer solving cannot mend


def plans_nonlinearly(scenario: Scenario, config: Config) -> bool:
    return config.law.plans and (bool(scenario.system.formulas) or config.plans_nonlinearly(scenario.grid is not None))


def with_model(scenario: Scenario, config: Config) -> tuple[Config, list[str]]:
    """With the reasons for what was chosen."""
    law = config.law
    mpc = config.mpc
    if not law.plans:
        return config, []
    nonlinear = plans_nonlinearly(scenario, config)
    if mpc.model == "nonlinear" and not nonlinear:
        raise InputError('mpc.model is "nonlinear", and this plant is linear. Remove it, or use System.from_casadi.')
    delay = scenario.specification.longest_delay
    if mpc.tail is not None and delay >= mpc.plan_steps:
        raise InputError(f"An input takes {delay} steps to act, which is beyond a plan. Raise mpc.horizon.")
    if sum(mpc.blocks or ()) > mpc.horizon:
        raise InputError(f"mpc.blocks adds up to more than the horizon of {mpc.horizon} steps. Shorten the blocks.")
    settled: dict[str, Any] = {"model": "nonlinear"} if nonlinear else {}
    if nonlinear and mpc.qps == 1 and "accuracy" not in mpc.model_fields_set:
        settled["accuracy"] = ONE_QP_ACCURACY
    reasons = ["Each plan linearizes the nonlinear model along the last one."] if nonlinear else []
    beyond_tracker = "the model is nonlinear" if nonlinear else "inputs are delayed" if delay else ""
    obstacles = {
        beyond_tracker: beyond_tracker,
        "inputs are held in blocks": mpc.blocks,
        "the prices dwarf the weights": scenario.specification.nearly_linear,
    }
    if law.distributed and mpc.method == "auto" and (found := [why for why, applies in obstacles.items() if applies]):
        settled["method"] = "consensus"
        reasons.append(f"The planner is 'consensus', because {found[0]}.")
    if law.planning is Planning.PERIODIC and mpc.period is None and beyond_tracker:
        settled["period"] = 1
        reasons.append(f"A plan is made at every step, because {beyond_tracker}, which the tracker ignores.")
    return config.model_copy(update={"mpc": mpc.model_copy(update=settled)}), reasons
