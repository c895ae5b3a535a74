"""Finds the settings that have no effect on the controller that was chosen."""

from operator import attrgetter

from slsdist.control.laws import Feedback
from slsdist.errors import listing
from slsdist.settings.config import Config


def idle_settings(config: Config, *, nonlinear: bool = False, sensed: bool = False) -> list[str]:
    """A warning for each cause. They are no error, since one set of settings may serve several controllers.

    One that only repeats the default misleads nobody.
    """
    warnings = []
    left = set(config.meant_for_controller)
    defaults = Config()
    for situation, keys in _idle_keys(config, nonlinear, sensed):
        if found := sorted(
            key for key in left.intersection(keys) if attrgetter(key)(config) != attrgetter(key)(defaults)
        ):
            left.difference_update(found)
            verb, them = ("has", "it") if len(found) == 1 else ("have", "them")
            warnings.append(f"{listing(found, len(found))} {verb} no effect {situation}. Remove {them}.")
    return warnings


def _idle_keys(config: Config, nonlinear: bool, sensed: bool) -> list[tuple[str, list[str]]]:
    """Each situation that applies, with the keys that do nothing in it."""
    law = config.law
    mpc = config.mpc
    has_patches = law.distributed and (law.plans or law.tracks)
    has_admm = law.distributed and law.plans
    robust = mpc.disturbance_max is not None
    has_tracker = law.tracks or robust
    needs = [
        (law.plans, "mpc.horizon mpc.tail mpc.cost_to_go mpc.terminal_steps realtime.deadline"),
        (has_admm, "mpc.method mpc.tolerance mpc.accuracy mpc.row_step"),
        (has_patches, "mpc.period mpc.iterations mpc.max_iterations"),
        (law.is_layered, "mpc.replan mpc.replan_gap"),
        (law.tracks, "sls.switching"),
        (has_tracker, "sls.method sls.horizon sls.robust"),
        (law.distributed, "locality estimator.reach estimator.boundary"),
        (law.feedback is Feedback.DROOP, "droop.gain"),
        (law.feedback is Feedback.AGC, "agc.droop agc.proportional agc.integral agc.bias"),
    ]
    unused = [key for met, keys in needs if not met for key in keys.split()]
    for_kalman = ["estimator.reach", "estimator.boundary"]
    situations = [
        (True, f"on '{config.controller}'", unused),
        (not mpc.terminal_set, "without mpc.terminal_set", ["mpc.terminal_steps"]),
        (mpc.replan == "period", 'with mpc.replan = "period"', ["mpc.replan_gap"]),
        (config.sls.method == "lqr", 'with sls.method = "lqr"', ["sls.horizon", "sls.robust"]),
        (robust and mpc.tube == "optimized", 'with mpc.tube = "optimized"', ["sls.method", "sls.horizon"]),
        (not nonlinear, "without a nonlinear plan", ["mpc.qps", "mpc.first_qps"]),
        (not sensed, "without sensors", for_kalman),
        (config.estimator.method == "localized", "on the localized estimator", for_kalman),
        (not config.sls.adaptive, "without sls.adaptive", ["sls.uncertainty", "sls.disturbance_max"]),
        (not config.switching.topologies, "without switching.topologies", ["sls.switching"]),
        (not config.network.loss, "without network.loss", ["network.burst"]),
    ]
    return [(situation, keys) for applies, situation, keys in situations if applies]
