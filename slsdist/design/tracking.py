"""Gathers what the buses need for a user's own tracker, and for robust MPC."""

import numpy as np

from slsdist.control.patches.local_models import Tracking
from slsdist.control.settings import ControllerSettings
from slsdist.design.robust_mpc import robust_tracking
from slsdist.errors import InputError
from slsdist.records.directory import TRACKER
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.synthesis.files import load_response
from slsdist.synthesis.responses import FirResponse, Response
from slsdist.synthesis.trackers import as_tracker, reach_of


def tracking_for(scenario: Scenario, config: Config, given: Response | None) -> tuple[Config, Tracking]:
    """The configuration is changed to fit the tracker, and to name the copy of a user's own in a run's directory."""
    response = None
    if given is not None or config.sls.response is not None:
        config, response = _adopted(scenario, config, given or load_response(config.sls.response or ""))
    if config.mpc.noise_max is not None and (config.mpc.disturbance_max is None or scenario.system.sensors is None):
        raise InputError("mpc.noise_max is for robust MPC with sensors. Remove it, or give both of those.")
    if config.mpc.disturbance_max is None:
        return config, Tracking(response, np.zeros(scenario.system.n))
    return robust_tracking(scenario, config, response)


def _adopted(scenario: Scenario, config: Config, given: Response) -> tuple[Config, FirResponse]:
    system = scenario.system
    response = as_tracker(given, system, scenario.specification.sizes().units)
    hops = reach_of(response, system)
    chosen = config.locality if "locality" in config.model_fields_set else "auto"
    if hops is None or (chosen != "auto" and hops > int(chosen)):
        reach = "joins subsystems that cannot talk" if hops is None else f"reaches {hops} hops, beyond the locality"
        raise InputError(f"The tracker {reach}. Synthesize it with a smaller locality, or leave this run's out.")
    sls = config.sls.model_copy(update={"method": "fir", "horizon": len(response.phi_x), "response": TRACKER})
    locality = max(hops, ControllerSettings.locality) if chosen == "auto" else chosen
    return config.model_copy(update={"sls": sls, "locality": locality}), response
