"""Checks what the settings ask of the tracker and of robust MPC, and gathers what the buses need for them."""

import numpy as np

from slsdist.control.laws import MAX_RICCATI_STATES
from slsdist.control.patches.local_models import Tracking
from slsdist.control.settings import ControllerSettings
from slsdist.design.robust_mpc import robust_tracking
from slsdist.errors import InputError
from slsdist.records.directory import TRACKER
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.simulation import EXTERNAL
from slsdist.settings.tables import from_plain
from slsdist.synthesis.adoption import as_tracker, reach_of
from slsdist.synthesis.files import load_response
from slsdist.synthesis.responses import FirResponse, Response
from slsdist.systems.specification import per_input, per_state


def check_methods(scenario: Scenario, config: Config, *, own_tracker: bool) -> None:
    """Refuse a method that would have no effect, and one whose promise another setting would silently break."""
    law = config.law
    mpc = config.mpc
    sls = config.sls
    sensors = scenario.system.sensors
    robust = mpc.disturbance_max is not None
    network = config.network.settings(config.seed)
    refused = {
        "Robust MPC is for layered and dlmpc.": robust and not (law.distributed and law.plans),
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
        "Robust MPC needs a bound on every disturbance, and simulation.sensor_noise and simulation.dither are normal "
        "noise, which has none. Remove them, or mpc.disturbance_max.": robust and _is_noisy(scenario, config),
        "Robust MPC guarantees nothing on a plant that is not its model: ANDES, or the errors or nonlinear model of "
        "[simulation]. Remove that, or mpc.disturbance_max.": robust and _is_another_plant(scenario, config),
        f"mpc.terminal_set has no effect on '{config.controller}', which makes no plan.": mpc.terminal_set
        and not law.plans,
        f"'{config.controller}' has no tracker. Use layered or sls.": (own_tracker or sls.method == "anti-windup")
        and not (law.tracks or robust),
        "Your own tracker goes with no outage, network delay or other sls.method. Remove that.": own_tracker
        and (scenario.outages or sls.method not in ("auto", "fir") or network.delays),
        "The estimator allows for neither outages nor mpc.offset_free. Remove those, or the sensors.": sensors
        and (scenario.outages or mpc.offset_free),
        f"A centralized estimator takes at most {MAX_RICCATI_STATES:,} states. Use a distributed controller.": sensors
        and not law.distributed
        and scenario.system.n > MAX_RICCATI_STATES,
    }
    for message in (message for message, applies in refused.items() if applies):
        raise InputError(message)


def _is_noisy(scenario: Scenario, config: Config) -> bool:
    noise = per_state(from_plain(config.simulation.sensor_noise), "simulation.sensor_noise", scenario.system)
    dither = per_input(from_plain(config.simulation.dither), "simulation.dither", scenario.system)
    return bool(noise.any() or dither.any())


def _is_another_plant(scenario: Scenario, config: Config) -> bool:
    """For a plant of the user's own, the user vouches that mpc.disturbance_max covers the difference."""
    table = config.simulation
    return table.model != EXTERNAL and (table.model != "linear" or table.has_errors or scenario.study is not None)


def tracking_for(scenario: Scenario, config: Config, given: Response | None) -> tuple[Config, Tracking]:
    """The configuration is changed to fit the tracker, and to name the copy of a user's own in a run's directory."""
    response = None
    if given is not None or config.sls.response is not None:
        config, response = _adopted(scenario, config, given or load_response(config.sls.response or ""))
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
