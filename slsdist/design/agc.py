"""Tunes the gains of `agc` that the user leaves open, on one machine that stands for all."""

from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.settings import AgcSettings
from slsdist.control.stages.baselines import recharge_power, setpoint_ramp, storage_power
from slsdist.machines.model import OFF_DISPATCH
from slsdist.machines.stations import lag_shares
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.controller import AgcTable
from slsdist.systems.machine_layout import FREQUENCY, SETPOINT

SECONDS = 30.0
STRONGEST_DROOP = 0.5  # the share of its machine's frequency error that storage may cancel in one step
DROOPS = 2.0 ** -np.arange(8)  # of the strongest
PROPORTIONALS = np.array([0.0, 0.25, 0.5, 1.0, 2.0, 4.0])
INTEGRALS = np.array([0.025, 0.05, 0.1, 0.2, 0.4, 0.8])  # per second
MARGIN = 1.02  # the gentlest gains are taken that cost at most this many times the least


def with_agc_gains(scenario: Scenario, config: Config) -> tuple[Config, list[str]]:
    """And the reason, if any was tuned."""
    given = config.controller_settings().agc
    if None not in vars(given).values():
        return config, []
    gains = _tuned(scenario, given)
    reason = (
        f"The gains are agc.droop = {gains.droop:g}, agc.proportional = {gains.proportional:g} and agc.integral = "
        f"{gains.integral:g}, because they answer a load step of {OFF_DISPATCH:.0%} well on a model with one frequency."
    )
    return config.model_copy(update={"agc": AgcTable(**vars(gains))}), [reason]


def _tuned(scenario: Scenario, given: AgcSettings) -> AgcSettings:
    """For a load step of the size that the cost is scaled by, with the ramps and the storage's limits."""
    study = scenario.study
    assert study is not None
    rating = np.bincount([unit.machine for unit in study.storage], study.of_storage("mw"), len(study.inertia))
    fastest = (rating / study.inertia).max() * (study.dt + 2 * study.storage_lag)
    choices = {
        "droop": STRONGEST_DROOP / fastest * DROOPS if fastest else np.zeros(1),
        "proportional": PROPORTIONALS,
        "integral": INTEGRALS,
    }
    choices |= {name: np.array([gain]) for name, gain in vars(given).items() if name in choices and gain is not None}
    droop, proportional, integral = (each.ravel() for each in np.meshgrid(*choices.values()))
    costs = _costs(scenario, droop, proportional, integral, given.bias)
    good = np.flatnonzero(costs <= MARGIN * costs.min())
    best = good[np.lexsort((droop[good], integral[good], proportional[good]))[0]]
    chosen = {"droop": droop[best], "proportional": proportional[best], "integral": integral[best]}
    return replace(given, **{name: float(f"{gain:.3g}") for name, gain in chosen.items() if vars(given)[name] is None})


def _costs(scenario: Scenario, droop: Floats, proportional: Floats, integral_gain: Floats, bias: float) -> Floats:
    """Each row of the arrays below is one tuning. The machines share a frequency, and each keeps its own turbine."""
    study = scenario.study
    assert study is not None and study.secondary is not None
    dt = study.dt
    layout = study.layout
    ramp, gain, share = map(study.of_generators, ("ramp", "droop", "fast_share"))
    fast, slow = (np.exp(-dt / study.of_generators(name)) for name in ("fast_seconds", "slow_seconds"))
    power, capacity, charge = map(study.of_storage, ("mw", "mwh", "charge"))
    kept, mean = lag_shares(study.storage_lag, dt)
    Q = scenario.specification.Q.diagonal()
    R = scenario.specification.R.diagonal()
    load = OFF_DISPATCH * study.secondary.load
    participation = ramp / ramp.sum()
    gains = proportional[:, None], integral_gain[:, None]
    frequency = np.zeros((len(droop), 1))
    mechanical, slow_power, setpoint, integral = np.zeros((4, len(droop), len(ramp)))
    energy, lagging = np.zeros((2, len(droop), len(power)))
    costs = np.zeros(len(droop))
    for _ in range(round(SECONDS / dt)):
        surplus = mechanical.sum(axis=1, keepdims=True) + recharge_power(energy).sum(axis=1, keepdims=True) - load
        error = (surplus + bias * gain.sum() * frequency) * participation
        moved, integral = setpoint_ramp(gains, error, integral, setpoint - load * participation, ramp, dt)
        asked = storage_power(droop[:, None], power, frequency, energy).clip(-power, power)
        asked = asked.clip((energy - (1 - charge) * capacity) * 3600 / dt, (energy + charge * capacity) * 3600 / dt)
        stored = asked + mean * (lagging - asked)
        lagging = asked + kept * (lagging - asked)
        energy = energy - stored * dt / 3600
        setpoint = setpoint + dt * moved
        demand = setpoint - gain * frequency
        accelerating = mechanical.sum(axis=1, keepdims=True) + stored.sum(axis=1, keepdims=True) - load
        frequency = frequency + dt / sum(study.inertia) * accelerating
        mechanical = fast * mechanical + (1 - fast) * (share * demand + slow_power)
        slow_power = slow * slow_power + (1 - slow) * (1 - share) * demand
        costs += Q[layout.states(FREQUENCY)].sum() * frequency[:, 0] ** 2 + energy**2 @ Q[layout.energy_states]
        costs += (setpoint - load * participation) ** 2 @ Q[layout.states(SETPOINT)]
        costs += asked**2 @ R[layout.storage_inputs] + moved**2 @ R[layout.ramp_inputs]
    return costs
