"""Chooses the model that plans are made with, the planner, the tracker, and how often to plan.

Each verdict rests on patches alone, and compares costs, so the user's units play no part.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.control.patches.sharing import shared_rows
from slsdist.control.settings import ControllerSettings, law_of
from slsdist.design.features import LINK_DELAY, LOSS, PERIOD, PLAN_DELAY, Use
from slsdist.design.loads import loads_are_local
from slsdist.design.survey import CLOSE, DEAR, FIR_HORIZONS, PatchSurvey, cost_ratio
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.systems.modes import UNSTABLE
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

NONLINEAR_ACCURACY = 2e-3  # a plan keeps some error of its linearization, which finer solving cannot mend
SECONDARY_ACCURACY = 2e-3  # likewise for the model of real turbines
ANTI_WINDUP_STRETCH = 4  # its horizon over that of the linear response
HUB_PATCH = 16  # buses, up to which a patch is cheap
HUB_SAVING = 5.0  # the factor by which one hop must cut the work
MAX_LOCALITY = 12  # a search for a locality gives up here


def with_model(scenario: Scenario, config: Config, *, own_tracker: bool) -> tuple[Config, list[str]]:
    """The model that plans are made with, and what follows for the planner and the schedule; with the reasons."""
    law = config.law
    mpc = config.mpc
    if not law.plans:
        return config, []
    nonlinear = bool(scenario.system.formulas) or config.plans_nonlinearly(scenario.grid is not None)
    if mpc.model == "nonlinear" and not nonlinear:
        raise InputError('mpc.model is "nonlinear", and this plant is linear. Remove it, or use System.from_casadi.')
    delay = scenario.specification.longest_delay
    if mpc.tail is not None and delay >= mpc.plan_steps:
        raise InputError(f"An input takes {delay} steps to act, which is beyond a plan. Raise mpc.horizon.")
    if sum(mpc.blocks or ()) > mpc.horizon:
        raise InputError(f"mpc.blocks adds up to more than the horizon of {mpc.horizon} steps. Shorten the blocks.")
    settled: dict[str, Any] = {"model": "nonlinear"} if nonlinear else {}
    if nonlinear and "accuracy" not in mpc.model_fields_set:
        settled["accuracy"] = NONLINEAR_ACCURACY
    reasons = ["Each plan linearizes the nonlinear model along the last one."] if nonlinear else []
    secondary = law.distributed and scenario.study is not None and scenario.study.secondary is not None
    if secondary and "accuracy" not in mpc.model_fields_set:
        settled["accuracy"] = SECONDARY_ACCURACY
    beyond_tracker = "the model is nonlinear" if nonlinear else "inputs are delayed" if delay else ""
    obstacles = {
        beyond_tracker: beyond_tracker,
        "inputs are held in blocks": mpc.blocks,
        "the prices dwarf the weights": scenario.specification.nearly_linear,
        "the setpoints mostly ramp at their limits, and responses are slow to find that": secondary,
    }
    if law.distributed and mpc.method == "auto" and (found := [why for why, applies in obstacles.items() if applies]):
        settled["method"] = "consensus"
        reasons.append(f"The planner is 'consensus', because {found[0]}.")
    config = config.changed("mpc", **settled)
    why = beyond_tracker or _why_alarms_go_unanswered(config) or _unseen_by_tracker(scenario, config, own_tracker)
    if law.is_layered and mpc.period is None and why:
        config = config.changed("mpc", period=1)
        reasons.append(f"A plan is made at every step, because {why}.")
    elif law.is_layered and config.plan_period > 1 and (why := _why_alarms_go_unanswered(config)):
        reasons.append(f"No plan is made between periods, because {why}.")
    if config.sls.model == "auto" and nonlinear and _suits_nonlinear_tracker(Use(scenario, config)):
        config = config.changed("sls", model="nonlinear")
        reasons.append("The tracker allows for the nonlinear model.")
    return config, reasons


def _why_alarms_go_unanswered(config: Config) -> str | None:
    """Robust plans need no alarms, since they leave the tracker all the room that it can need."""
    settings = config.controller_settings()
    if settings.mpc.replan == "period" or settings.robust or not (obstacle := settings.obstacle_to_revisions):
        return None
    return f"{obstacle}, which a local revision cannot allow for"


def _unseen_by_tracker(scenario: Scenario, config: Config, own_tracker: bool) -> str | None:
    """What the tracker would get wrong between plans. But a tube covers it, and whoever sets a tracker up wants it."""
    settings = config.controller_settings()
    asked_for = config.sls.model_fields_set or {"replan", "replan_gap"} & config.mpc.model_fields_set
    if own_tracker or asked_for or settings.robust or settings.network.delays or settings.topologies:
        return None
    s = scenario.specification
    unseen = {
        "constraints on states": s.has_state_constraints,
        "limits on rates": np.isfinite(s.input_rate).any(),
        "costs of changing an input": s.input_change.nnz,
        "prices": s.has_prices,
        "bounds that vary": s.bounds_vary,
        "previews and forecasts": scenario.preview or scenario.forecast is not None,
        "loads that a bus cannot cancel alone": config.mpc.offset_free and not loads_are_local(scenario, config),
    }
    return next((f"the tracker cannot allow for {what}" for what, found in unseen.items() if found), None)


def _suits_nonlinear_tracker(use: Use) -> bool:
    """It needs the neighbours' present states at every step, and has nothing to do if each step has a new plan."""
    acts = PERIOD.is_used(use) or (use.config.law.tracks and PLAN_DELAY.is_used(use))
    return bool(acts) and not (LOSS.is_used(use) or LINK_DELAY.is_used(use))


@dataclass(frozen=True)
class Choice:
    """Settings with no "auto" left in them; why, for the summary; and what the user must be warned of."""

    settings: ControllerSettings
    reasons: list[str]
    warnings: list[str]


def with_cheap_locality(scenario: Scenario, config: Config) -> tuple[Config, list[str]]:
    """At two hops, each neighbour of a hub has all the others in its patch. A patch's work is cubic in its size."""
    if "locality" in config.model_fields_set or not config.law.distributed or config.law.is_users:
        return config, []
    system = scenario.system
    if scenario.study and scenario.study.secondary and config.law.plans and config.controller_settings().period == 1:
        reason = (
            "The locality is 1, because machines have many states and neighbours: wider patches only slow the plans."
        )
        return config.model_copy(update={"locality": 1}), [reason]
    near = system.communication + sp.eye_array(len(system))
    narrow = near @ np.ones(len(system))
    # A patch of two hops holds at least that of its largest neighbour.
    wide = np.ravel((near @ sp.diags_array(narrow)).max(axis=1).toarray())
    if np.mean(wide**3) < max(HUB_PATCH**3, HUB_SAVING * np.mean(narrow**3)):
        return config, []
    hub = system.ids[int(narrow.argmax())]
    reason = f"The locality is 1, because at 2 the neighbours of subsystem {hub} would all be in each other's patches."
    return config.model_copy(update={"locality": 1}), [reason]


def choose(system: System, specification: Specification, settings: ControllerSettings) -> Choice:
    law = law_of(settings.controller)
    open_planner = law.distributed and law.plans and settings.mpc.method == "auto"
    if not (open_planner or law.tracks or settings.robust):
        return Choice(settings, [], [])
    survey = PatchSurvey(system, specification, settings)
    reasons = []
    if open_planner:
        to_go = "the cost-to-go has terms between buses" * settings.mpc.cost_to_go
        shared = "many buses share a limit" * bool(shared_rows(system, specification.linear, settings).any())
        obstacle = shared or to_go or _large_forces(specification) or survey.obstacle_to_responses()
        settings = replace(settings, mpc=replace(settings.mpc, method="consensus" if obstacle else "responses"))
        why = obstacle or "each bus can keep its response inside its patch at little cost"
        reasons.append(f"The planner is '{settings.mpc.method}', because {why}.")
    if settings.optimizes_response or not (law.tracks or settings.robust):
        return Choice(settings, reasons, [])
    tracking = _with_tracker(survey, settings)
    return replace(tracking, reasons=reasons + tracking.reasons)


def _large_forces(s: Specification) -> str | None:
    """A hard constraint must outweigh any penalty, and ADMM on responses is slow to build up such a force."""
    has_penalties = np.isfinite(s.state_penalty).any() or np.isfinite(s.linear.penalty).any()
    return "hard constraints must prevail over soft ones" if has_penalties and s.has_hard_state_constraints else None


def _with_tracker(survey: PatchSurvey, settings: ControllerSettings) -> Choice:
    """Settles the tracker, and with it the period of the plans."""
    law = law_of(settings.controller)
    method, horizon, why = _tracker(survey, settings)
    settings = replace(settings, sls=replace(settings.sls, method=method, horizon=horizon))
    what = f"a localized response of {horizon} steps" if method != "lqr" else "each patch's LQR gain"
    reasons = [f"The tracker is {what}, because {why}."] if why else []
    radius = survey.lqr_radius() if method == "lqr" else 0.0
    unstable = radius > UNSTABLE
    mpc = settings.mpc
    if why and law.tracks and law.plans and mpc.period is None:
        if unstable and not mpc.delay:
            mpc = replace(mpc, period=1)
            reasons.append(
                "A plan is made at every step, because that tracker would not stabilize the plant between plans: its "
                f"closed loop has a spectral radius of {radius:.4g}."
            )
        elif method == "lqr" or 2 * horizon > mpc.visible_steps:
            mpc = replace(mpc, period=max(1, mpc.plan_period // 4))
            reasons.append(
                f"A plan is made every {mpc.period} steps, because the last steps of a finite-horizon plan "
                "are a poor guide for a plant that settles so slowly."
            )
    # A plan starts from the measured state, so with one at every step the tracker has no error to act on.
    tracker_acts = not law.plans or mpc.plan_period > 1 or mpc.delay > 0
    warning = (
        f"The tracker does not stabilize the plant: its closed loop has a spectral radius of {radius:.4g}. "
        "Raise the locality, or use dlmpc, which needs no tracker; `slsdist check` shows what is enough."
    )
    return Choice(replace(settings, mpc=mpc), reasons, [warning] if unstable and tracker_acts else [])


def choose_for_all(
    plants: Sequence[tuple[System, Specification]], settings: ControllerSettings, *, may_widen: bool = False
) -> Choice:
    """For a plant and what outages leave of it. If `may_widen`, the locality grows until the tracker is stable."""
    first = _common_choice(plants, settings)
    if not (first.warnings and may_widen and settings.sls.method == "auto"):
        return first
    for locality in range(settings.locality + 1, MAX_LOCALITY + 1):
        try:
            wider = _common_choice(plants, replace(settings, locality=locality))
        except InputError:  # the patches have grown beyond their limit
            break
        if not wider.warnings:
            why = f"The locality is {locality}, because with a smaller one the tracker would not stabilize the plant."
            return replace(wider, reasons=[why, *wider.reasons])
    return first


def _common_choice(plants: Sequence[tuple[System, Specification]], settings: ControllerSettings) -> Choice:
    """The methods do not change during a run, so they must suit each plant."""
    choices = [choose(*plant, settings) for plant in plants]
    chosen = choices[0]
    for other in choices[1:]:
        ours = chosen.settings
        theirs = other.settings
        mpc = replace(ours.mpc, method="consensus") if theirs.mpc.method == "consensus" else ours.mpc
        if theirs.mpc.plan_period < mpc.plan_period:
            mpc = replace(mpc, period=theirs.mpc.period)
        sls = max(ours.sls, theirs.sls, key=lambda each: (each.method == "lqr", each.horizon or 0))
        reasons = chosen.reasons
        if (mpc, sls) != (ours.mpc, ours.sls):
            reasons = [f"After an outage: {why}" for why in other.reasons]
        warnings = [f"After an outage: {text}" for text in other.warnings if text not in chosen.warnings]
        chosen = Choice(replace(ours, mpc=mpc, sls=sls), reasons, [*chosen.warnings, *warnings])
    if chosen.settings.sls.method == "lqr" and settings.sls.method == "auto":
        # A plant that would have had a localized response now has the gains too, and they must hold it.
        forced = [plant for plant, own in zip(plants, choices, strict=True) if own.settings.sls.method != "lqr"]
        unchecked = (choose(*plant, chosen.settings).warnings for plant in forced)
        chosen = replace(chosen, warnings=chosen.warnings + [text for texts in unchecked for text in texts])
    return chosen


def _tracker(survey: PatchSurvey, settings: ControllerSettings) -> tuple[str, int, str]:
    """The method, its horizon, and the reason if it was a choice."""
    sls = settings.sls
    if sls.method == "lqr":
        return "lqr", 1, ""
    if sls.method == "anti-windup":  # a gentle response needs time
        return sls.method, sls.horizon or ANTI_WINDUP_STRETCH * survey.best_fir()[0], ""
    if sls.horizon is not None or sls.robust:  # these belong to the localized response, so they ask for it
        return "fir", sls.horizon or FIR_HORIZONS[0], ""
    horizon, costs = survey.best_fir()
    if sls.dropouts or settings.topologies:
        return "fir", horizon, "only such responses are made ahead for dropouts and topologies"
    if costs is None:
        why = f"no response of up to {horizon} steps stays inside every patch"
        why += " at these delays" * settings.network.delays
        return ("fir", horizon, "") if sls.method == "fir" or settings.robust else ("lqr", 1, why)
    if settings.robust:
        return "fir", horizon, "that bounds the worst case"
    if settings.network.delays:
        return "fir", horizon, "it can be made for the delays"
    if sls.method == "fir" or cost_ratio(costs, survey.unrestricted_costs()) <= CLOSE:
        return "fir", horizon, "a longer one would gain little"
    # Whoever asks for the bottom layer alone wants SLS, with its guarantee, unless that is really dear.
    allowed = CLOSE**2 if law_of(settings.controller).plans else DEAR
    no_gain = "neither a longer one nor the patches' LQR gains would gain much"
    # The localized response is always safe. Only before the gains are chosen must those of every bus be checked.
    if (ratio := survey.fir_over_lqr_in_windows(horizon)) is not None and ratio <= allowed:
        return "fir", horizon, no_gain
    if survey.lqr_radius() > UNSTABLE:
        return "fir", horizon, "the patches' LQR gains would not stabilize the plant"
    if (ratio := cost_ratio(costs, survey.lqr_costs())) <= allowed:
        return "fir", horizon, no_gain
    return "lqr", 1, f"a localized response would cost {ratio:.3g} times as much"
