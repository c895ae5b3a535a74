"""The controller's model of the machines, with its cost and constraints. docs/machines.md has the equations.

Every state is one that a machine measures for itself. The electrical power is a state in its own right, so a change of
load or a lost line shows in the next measurement, and needs no estimator.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.csgraph import minimum_spanning_tree

from slsdist.arrays import Bools, Floats, Ints, Sparse
from slsdist.machines.linearization import Sensitivities
from slsdist.machines.stations import lag_shares
from slsdist.machines.study import Study, inertia_shares
from slsdist.systems.machine_layout import ANGLE, ELECTRICAL, FREQUENCY, MECHANICAL, RECHARGE_SECONDS, SETPOINT, SLOW
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System

PER_MACHINE = 2.5  # couplings on average
MOST_NEIGHBOURS = 7  # of one machine, unless the spanning tree has more
SLOW_EMPHASIS = 0.25  # a mode's weight is its squared frequency to minus this power
ROUNDS = 12  # of adding couplings
NEGLIGIBLE = 1e-6

RADIANS_PER_STEP = 0.7  # by which a usual machine's own swing may advance
FASTEST = 3.2  # the largest (angular frequency times dt) squared; at 4 the discretization is unstable

BAND_PENALTY = 100.0  # per step, for all machines beyond the band by `full_power_hz`
ENERGY_PENALTY = 30.0  # for an overdraft of one step at full power, in costs of such a step
TAKEOVER_SECONDS = 10.0  # in which governors answer a change of load
OFF_DISPATCH = 0.02  # of the load: setpoints that are this far from the dispatch in all cost SETPOINT_COST a step
SETPOINT_COST = 0.01
RAMP_COST = 1e-3  # a step, for all setpoints at their full ramp
LIMIT_PENALTY = 1.0  # a step, for a setpoint beyond its limit by one second of everyone's ramp


def sparse_laplacian(synchronizing: Floats, inertia: Floats) -> Floats:
    """Thins the couplings between machines, which join every pair, to a sparse graph with the same slow swings.

    Keeping only each machine's strongest couplings would slow the swings between areas by half, since those rest on
    many weak ones. So the couplings are chosen and weighted by least squares on the relative error of the swing modes.

    The result is (N, N), symmetric, with rows that sum to zero. Machines that were coupled at all stay connected.
    """
    full = -(synchronizing + synchronizing.T) / 2
    np.fill_diagonal(full, 0.0)
    couplings = np.maximum(full, 0.0)  # losses make a few of them negative
    relative = couplings / np.sqrt(np.outer(inertia, inertia))
    possible = relative > NEGLIGIBLE * relative.max()
    couplings *= possible
    if possible.sum() / 2 <= PER_MACHINE * len(inertia):
        return _laplacian(couplings)
    squared, shapes = scipy.linalg.eigh(_laplacian(full), np.diag(inertia))
    swinging = squared > NEGLIGIBLE * squared.max()
    # In these coordinates the full network's stiffness is the diagonal `wanted`.
    wanted = (squared[swinging] / squared[swinging].min()) ** (-2 * SLOW_EMPHASIS)
    modes = shapes[:, swinging] * np.sqrt(wanted / squared[swinging])
    tree = minimum_spanning_tree(-relative * possible).toarray() != 0
    least = couplings * (tree | tree.T)
    weights = least
    for _ in range(ROUNDS):
        missing = np.diag(wanted) - modes.T @ _laplacian(weights) @ modes
        gain = _across(modes @ missing @ modes.T) / (_across(modes @ modes.T) + np.eye(len(inertia)))
        weights = least + _fitted(_with_more(weights > 0, gain * possible), modes, wanted, least)
    return _laplacian(weights)


def _with_more(kept: Bools, gain: Floats) -> Bools:
    """Adds the most useful couplings that there is room for, at most one at each machine."""
    kept, busy = kept.copy(), kept.sum(axis=1) >= MOST_NEIGHBOURS
    room = min(PER_MACHINE * len(kept) - kept.sum() / 2, len(kept) / 4)
    for flat in np.argsort(-(gain * ~kept), axis=None)[: 20 * len(kept)].tolist():
        i, j = divmod(flat, len(kept))
        if room > 0 and gain[i, j] > 0 and not (busy[i] or busy[j] or kept[i, j]):
            kept[i, j] = kept[j, i] = busy[i] = busy[j] = True
            room -= 1
    return kept


def _fitted(kept: Bools, modes: Floats, wanted: Floats, least: Floats) -> Floats:
    """What to add to `least` on the kept couplings."""
    i, j = np.triu(kept).nonzero()
    ends = modes[i] - modes[j]
    lengths = np.linalg.norm(ends, axis=1, keepdims=True)
    ends /= lengths
    missing = np.diag(wanted) - modes.T @ _laplacian(least) @ modes
    root = np.linalg.cholesky((ends @ ends.T) ** 2 + 1e-9 * np.eye(len(i)))
    target = scipy.linalg.solve_triangular(root, ((ends @ missing) * ends).sum(axis=1), lower=True)
    added = np.zeros_like(least)
    added[i, j] = added[j, i] = nnls(root.T, target, maxiter=30 * len(i))[0] / lengths[:, 0] ** 2
    return added


def _laplacian(weights: Floats) -> Floats:
    return np.asarray(np.diag(weights.sum(axis=1)) - weights)


def _across(form: Floats) -> Floats:
    """The quadratic form's value on the difference of each pair of machines."""
    result: Floats = np.add.outer(form.diagonal(), form.diagonal()) - 2 * form
    return result


def machine_system(
    study: Study, laplacian: Floats, found: Sensitivities, damping: Floats, names: Sequence[str]
) -> System:
    """`damping` is each machine's own, in MW/Hz. Below, a signal is the rows that pick it out of [x; u]."""
    dt = study.dt
    layout = study.layout
    n = int(layout.state_sizes.sum())
    signals = sp.eye_array(n + int(layout.input_sizes.sum()), format="csr")
    now = {kind: signals[layout.states(kind)] for kind in layout.kinds}
    frequency = now[FREQUENCY]
    asked = signals[n + layout.storage_inputs]
    kept, mean = lag_shares(study.storage_lag, dt)
    gap = signals[layout.power_states] - asked if layout.lagged else 0 * asked
    power = asked + mean * gap
    stiffness = laplacian + np.diag(found.anchoring)
    per_inertia = sp.diags_array(dt / _stable_inertia(np.array(study.inertia), (stiffness + stiffness.T) / 2, dt))

    next_electrical = now[ELECTRICAL] + sp.csr_array(2 * np.pi * dt * stiffness) @ frequency
    driving = now[MECHANICAL] + study.storage_of_machines @ power
    accelerating = driving - next_electrical - sp.diags_array(damping) @ frequency
    next_frequency = frequency + per_inertia @ accelerating
    following = {
        ANGLE: now[ANGLE] + np.pi * dt * (frequency + next_frequency),
        FREQUENCY: next_frequency,
        ELECTRICAL: next_electrical,
        **(
            _commanded_turbines(study, now, signals[n + layout.ramp_inputs])
            if study.secondary
            else _turbines(dt, now, found)
        ),
    }
    order = np.concatenate([*map(layout.states, following), layout.energy_states, layout.power_states])
    storage = [signals[layout.energy_states] - dt / 3600 * power, *[asked + kept * gap] * layout.lagged]
    rows = sp.vstack([*following.values(), *storage], format="csr")[np.argsort(order)]
    ids = range(1, len(names) + 1)
    return System(rows[:, :n], rows[:, n:], layout.state_sizes, layout.input_sizes, ids=ids, names=names)


def _turbines(dt: float, now: dict[int, Sparse], found: Sensitivities) -> dict[int, Sparse]:
    kept = np.where(found.governor_gain > 0, np.exp(-dt / found.governor_seconds), 1.0)
    droop = sp.diags_array((1 - kept) * found.governor_gain)
    return {MECHANICAL: sp.diags_array(kept) @ now[MECHANICAL] - droop @ now[FREQUENCY]}


def _commanded_turbines(study: Study, now: dict[int, Sparse], ramp: Sparse) -> dict[int, Sparse]:
    """The setpoint of a machine that cannot be commanded is zero, whatever its input."""
    diagonal = sp.diags_array
    share = study.of_generators("fast_share")
    fast, slow = (np.exp(-study.dt / study.of_generators(name)) for name in ("fast_seconds", "slow_seconds"))
    setpoint = diagonal(1.0 * (study.of_generators("ramp") > 0)) @ (now[SETPOINT] + study.dt * ramp)
    demand = setpoint - diagonal(study.of_generators("droop")) @ now[FREQUENCY]
    return {
        MECHANICAL: diagonal(fast) @ now[MECHANICAL] + diagonal(1 - fast) @ (diagonal(share) @ demand + now[SLOW]),
        SETPOINT: setpoint,
        SLOW: diagonal(slow) @ now[SLOW] + diagonal((1 - slow) * (1 - share)) @ demand,
    }


def steady_powers(study: Study, output: Floats) -> Floats:
    """(n,): the state in which each machine rests at that output, with all else zero."""
    state = np.zeros(study.state_sizes.sum())
    state[study.states(ELECTRICAL)] = output
    state[study.states(MECHANICAL)] = output
    if study.secondary:
        setpoint = output * (study.of_generators("ramp") > 0)
        state[study.states(SETPOINT)] = setpoint
        state[study.states(SLOW)] = output - study.of_generators("fast_share") * setpoint
    return state


def default_step(synchronizing: Floats, inertia: Floats) -> float:
    """1/16 s, or a shorter power of two if the machines with three quarters of the inertia need that."""
    rates = np.sqrt(2 * np.pi * np.abs(synchronizing.diagonal()) / inertia)
    usual = float(np.quantile(rates, 0.75, weights=inertia_shares(inertia), method="inverted_cdf"))
    return float(2.0 ** -np.clip(np.ceil(np.log2(max(usual, 1.0) / RADIANS_PER_STEP)), 4, 9))


def _stable_inertia(inertia: Floats, stiffness: Floats, dt: float) -> Floats:
    """A machine that swings too fast for the step is made heavier, which leaves the slow swings nearly as they are."""
    scale = np.sqrt(2 * np.pi * dt**2 / inertia)
    if np.linalg.eigvalsh(stiffness * np.outer(scale, scale))[-1] <= FASTEST / 2:
        return inertia
    return np.maximum(inertia, 8 * np.pi * dt**2 * stiffness.diagonal() / FASTEST)


def machine_cost(study: Study, full_power_hz: float) -> Cost:
    """All machines off by `full_power_hz` cost 1 a step, and so does all storage at full power."""
    layout = study.layout
    Q = np.zeros(layout.state_sizes.sum())
    R = np.ones(layout.input_sizes.sum())
    Q[layout.states(FREQUENCY)] = study.weights / full_power_hz**2
    R[layout.storage_inputs] = _shared(study.of_storage("mw"))
    if study.secondary is None:
        return Cost(Q=Q, R=R if len(R) else 1.0)
    ramp = study.of_generators("ramp")
    setpoints = layout.states(SETPOINT)
    energy = layout.energy_states
    R[layout.ramp_inputs] = RAMP_COST * _shared(np.where(ramp > 0, ramp, ramp[ramp > 0].min()))
    Q[setpoints] = SETPOINT_COST * _shared(OFF_DISPATCH * study.secondary.load * ramp / ramp.sum())
    # With this weight, the cheapest way back to the charge has the time constant RECHARGE_SECONDS.
    Q[energy] = R[layout.storage_inputs] * (3600 / RECHARGE_SECONDS) ** 2
    # Both take longer than a plan lasts. So its last state is weighed by the cost of the rest of the way.
    terminal = Q.copy()
    terminal[energy] *= RECHARGE_SECONDS / study.dt
    terminal[setpoints] = np.sqrt(Q[setpoints] * R[layout.ramp_inputs]) / study.dt
    return Cost(Q=Q, R=R, terminal=terminal)


def with_energy_saved(cost: Cost, study: Study, imbalance: float, response: float) -> Cost:
    """For storage alone, if it cannot make up that imbalance until the governors have taken over.

    A plan would hold the frequency until the storage is empty, and so keep the governors from moving. So its last
    state pays for the energy that it has used: at the limit, what that is worth against the imbalance, times the
    shortage. `response` is the grid's own, in MW/Hz.
    """
    if study.secondary or not study.storage:
        return cost
    power, capacity, charge = map(study.of_storage, ("mw", "mwh", "charge"))
    room = capacity * np.maximum(charge, 1 - charge)
    shortage = np.maximum(imbalance * power / power.sum() * TAKEOVER_SECONDS / 3600 / room - 1, 0.0)
    if not shortage.any():
        return cost
    terminal = np.array(cost.Q)
    stiffness = response + sum(study.inertia) / TAKEOVER_SECONDS
    worth = 2 * terminal[study.states(FREQUENCY)].sum() * imbalance / stiffness**2 * 3600 / study.dt  # of a MWh
    terminal[study.layout.energy_states] = shortage * worth / (2 * room)
    return replace(cost, terminal=terminal)


def _shared(sizes: Floats) -> Floats:
    """Weights by which all at their sizes cost 1, and a total is cheapest when shared by size. Size 0 gets none."""
    return np.asarray(np.divide(1.0, sizes * sizes.sum(), out=np.zeros(len(sizes)), where=sizes > 0))


def machine_constraints(study: Study, steps: int, full_power_hz: float, base: Floats) -> Constraints:
    """Limits on energy and setpoints are soft, since the plant enforces them; one that is out of reach is left out."""
    layout = study.layout
    power, capacity, charge = map(study.of_storage, ("mw", "mwh", "charge"))
    upper, penalty = np.full((2, layout.state_sizes.sum()), np.inf)
    lower = -upper
    largest = np.full(layout.input_sizes.sum(), np.inf)
    largest[layout.storage_inputs] = power

    def limit(states: Ints, below: Floats, above: Floats, reach: Floats) -> None:
        lower[states] = np.where(below < reach, -below, -np.inf)
        upper[states] = np.where(above < reach, above, np.inf)

    limit(layout.energy_states, charge * capacity, (1 - charge) * capacity, power * steps * study.dt / 3600)
    penalty[layout.energy_states] = ENERGY_PENALTY / (power.sum() * study.dt / 3600) if len(power) else 1.0
    if study.secondary:
        ramp, p_min, p_max = map(study.of_generators, ("ramp", "p_min", "p_max"))
        setpoints = layout.states(SETPOINT)
        first = base[setpoints]
        largest[layout.ramp_inputs] = np.where(ramp > 0, ramp, np.inf)
        limit(setpoints, np.maximum(first - p_min, 0.0), np.maximum(p_max - first, 0.0), ramp * steps * study.dt)
        penalty[setpoints] = LIMIT_PENALTY / ramp.sum()
    if (band := study.band) is not None:
        frequency = layout.states(FREQUENCY)
        lower[frequency] = -band
        upper[frequency] = band
        penalty[frequency] = BAND_PENALTY * study.weights / full_power_hz
    input_max = largest if len(largest) else np.inf
    if np.isinf(lower).all() and np.isinf(upper).all():
        return Constraints(input_max=input_max)
    if study.secondary:  # the dispatch moves, and the limits do not
        lower += base
        upper += base
    return Constraints(
        input_max=input_max,
        state_min=lower,
        state_max=upper,
        state_penalty=penalty,
        absolute=True if study.secondary else None,
    )
