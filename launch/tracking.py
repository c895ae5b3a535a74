"""Checks what the settings ask of the tracker and of robust MPC, and gathers what the buses need for them."""

import dataclasses

import numpy as np

from slsdist.control.baselines import Lqr
from slsdist.control.local_models import Tracking
from slsdist.control.settings import ControllerSettings
from slsdist.errors import InputError
from slsdist.records.directory import TRACKER
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.tables import from_plain
from slsdist.synthesis.adoption import as_tracker, reach_of
from slsdist.synthesis.demands import disturbance_bounds
from slsdist.synthesis.files import load_response
from slsdist.synthesis.responses import Response


def check_methods(scenario: Scenario, config: Config, *, own_tracker: bool) -> None:
    """Refuse a method that would have no effect, and one whose promise another setting would silently break."""
    law, mpc, sls, sensors = config.law, config.mpc, config.sls, scenario.system.sensors
    robust, network = mpc.disturbance_max is not None, config.network.settings(config.seed)
    refused = {
        "Robust MPC is for layered and dlmpc.": robust and not (law.distributed() and law.plans()),
        "Robust MPC needs an exact linear response: leave sls.method and sls.robust out.": robust
        and (sls.method in ("lqr", "anti-windup") or sls.robust),
        "Robust MPC guarantees nothing with sensors, loss, late plans or mpc.offset_free. Remove one of them.": robust
        and (
            sensors
            or network.loses
            or mpc.delay
            or config.realtime.paced
            or config.realtime.deadline
            or mpc.offset_free
        ),
        f"mpc.terminal_set has no effect on '{config.controller}', which makes no plan.": mpc.terminal_set
        and not law.plans(),
        f"'{config.controller}' has no tracker. Use layered or sls.": (own_tracker or sls.method == "anti-windup")
        and not (law.tracks or robust),
        "Your own tracker goes with no outage, network delay or other sls.method. Remove that.": own_tracker
        and (scenario.outages or sls.method not in ("auto", "fir") or network.delays),
        "The estimator allows for neither outages nor mpc.offset_free. Remove those, or the sensors.": sensors
        and (scenario.outages or mpc.offset_free),
        f"A centralized estimator takes at most {Lqr.max_states:,} states. Use a distributed controller.": sensors
        and not law.distributed()
        and scenario.system.n > Lqr.max_states,
    }
    for message in (message for message, applies in refused.items() if applies):
        raise InputError(message)


def tracking_for(scenario: Scenario, config: Config, given: Response | None) -> tuple[Config, Tracking]:
    """The configuration is changed to fit the user's tracker, and to name the copy of it in a run's directory."""
    system, bound = scenario.system, config.mpc.disturbance_max
    most = np.zeros(system.n) if bound is None else disturbance_bounds(from_plain(bound), system)
    if given is None and config.sls.response is None:
        return config, Tracking(None, most)
    response = as_tracker(
        given or load_response(config.sls.response or ""), system, scenario.specification.sizes().units
    )
    hops, chosen = reach_of(response, system), config.locality if "locality" in config.model_fields_set else "auto"
    if hops is None or (chosen != "auto" and hops > int(chosen)):
        reach = "joins subsystems that cannot talk" if hops is None else f"reaches {hops} hops, beyond the locality"
        raise InputError(f"The tracker {reach}. Synthesize it with a smaller locality, or leave this run's out.")
    if bound is not None and not dataclasses.replace(response, system=system).is_achievable(1e-6):
        raise InputError("Robust MPC needs a tracker that is exact for this plant, and this one has a residual.")
    sls = config.sls.model_copy(update={"method": "fir", "horizon": len(response.phi_x), "response": TRACKER})
    locality = max(hops, ControllerSettings.locality) if chosen == "auto" else chosen
    return config.model_copy(update={"sls": sls, "locality": locality}), Tracking(response, most)
