"""The controller's model of the machines, with its cost and constraints. docs/machines.md has the equations.

Every state is one that a machine measures for itself. The electrical power is a state in its own right, so a change of
load or a lost line shows in the next measurement, and needs no estimator.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats
from slsdist.machines.linearization import Sensitivities
from slsdist.machines.study import ANGLE, ELECTRICAL, FREQUENCY, MECHANICAL, Study
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System

RADIANS_PER_STEP = 0.7  # by which a usual machine's own swing may advance
FASTEST = 3.2  # the largest (angular frequency times dt) squared; at 4 the discretization is unstable
BAND_PENALTY = 100.0  # per step, for all machines beyond the band by `full_power_hz`
ENERGY_PENALTY = 30.0  # for an overdraft of one step at full power, in costs of such a step


def machine_system(
    study: Study, laplacian: Floats, found: Sensitivities, damping: Floats, names: Sequence[str]
) -> System:
    """`damping` is each machine's own, in MW/Hz."""
    dt = study.dt
    n = int(study.state_sizes.sum())
    signals = sp.eye_array(n + len(study.storage), format="csr")
    angle, frequency, electrical, mechanical = (
        signals[study.states(k)] for k in (ANGLE, FREQUENCY, ELECTRICAL, MECHANICAL)
    )
    energy = signals[study.energy_states]
    power = signals[n:]
    stiffness = laplacian + np.diag(found.anchoring)
    per_inertia = sp.diags_array(dt / _stable_inertia(np.array(study.inertia), stiffness, dt))
    kept = np.where(found.governor_gain > 0, np.exp(-dt / found.governor_seconds), 1.0)

    next_electrical = electrical + sp.csr_array(2 * np.pi * dt * stiffness) @ frequency
    accelerating = (
        mechanical + study.storage_of_machines @ power - next_electrical - sp.diags_array(damping) @ frequency
    )
    next_frequency = frequency + per_inertia @ accelerating
    following = {
        ANGLE: angle + np.pi * dt * (frequency + next_frequency),
        FREQUENCY: next_frequency,
        ELECTRICAL: next_electrical,
        MECHANICAL: sp.diags_array(kept) @ mechanical - sp.diags_array((1 - kept) * found.governor_gain) @ frequency,
    }
    order = np.concatenate([*map(study.states, following), study.energy_states])
    rows = sp.vstack([*following.values(), energy - dt / 3600 * power], format="csr")[np.argsort(order)]
    ids = range(1, len(names) + 1)
    return System(rows[:, :n], rows[:, n:], study.state_sizes, study.input_sizes, ids=ids, names=names)


def default_step(synchronizing: Floats, inertia: Floats) -> float:
    """1/16 s, or a shorter power of two if the machines with three quarters of the inertia need that."""
    rates = np.sqrt(2 * np.pi * np.abs(synchronizing.diagonal()) / inertia)
    usual = float(np.quantile(rates, 0.75, weights=inertia, method="inverted_cdf"))
    return float(2.0 ** -np.clip(np.ceil(np.log2(max(usual, 1.0) / RADIANS_PER_STEP)), 4, 9))


def _stable_inertia(inertia: Floats, stiffness: Floats, dt: float) -> Floats:
    """A machine that swings too fast for the step is made heavier, which leaves the slow swings nearly as they are."""
    scale = np.sqrt(2 * np.pi * dt**2 / inertia)
    if np.linalg.eigvalsh(stiffness * np.outer(scale, scale))[-1] <= FASTEST / 2:
        return inertia
    return np.maximum(inertia, 8 * np.pi * dt**2 * stiffness.diagonal() / FASTEST)


def machine_cost(study: Study, full_power_hz: float) -> Cost:
    """All machines off by `full_power_hz` cost 1 a step, and so does all storage at full power."""
    weights = np.zeros(study.state_sizes.sum())
    power = study.of_storage("mw")
    weights[study.states(FREQUENCY)] = study.weights / full_power_hz**2
    return Cost(Q=weights, R=1 / (power * power.sum()) if len(power) else 1.0)


def machine_constraints(study: Study, steps: int, band: float | None, full_power_hz: float) -> Constraints:
    """Limits on stored energy are soft, since the plant enforces them; one that the run cannot reach is left out."""
    power, capacity, charge = map(study.of_storage, ("mw", "mwh", "charge"))
    upper, penalty = np.full((2, study.state_sizes.sum()), np.inf)
    lower = -upper
    energy = study.energy_states
    reach = power * steps * study.dt / 3600
    lower[energy] = np.where(charge * capacity < reach, -charge * capacity, -np.inf)
    upper[energy] = np.where((1 - charge) * capacity < reach, (1 - charge) * capacity, np.inf)
    penalty[energy] = ENERGY_PENALTY / (power.sum() * study.dt / 3600) if len(power) else 1.0
    if band is not None:
        frequency = study.states(FREQUENCY)
        lower[frequency] = -band
        upper[frequency] = band
        penalty[frequency] = BAND_PENALTY * study.weights / full_power_hz
    if np.isinf(lower).all() and np.isinf(upper).all():
        return Constraints(input_max=power if len(power) else np.inf)
    return Constraints(
        input_max=power if len(power) else np.inf, state_min=lower, state_max=upper, state_penalty=penalty
    )
