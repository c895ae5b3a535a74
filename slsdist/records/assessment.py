"""What a trajectory says about a run: its cost, its saturation, and the constraints that it broke."""

from collections.abc import Iterator

import numpy as np

from slsdist.arrays import Floats, Sparse, held, is_diagonal, owners, peak, segment_max, zero_for_nan
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario, damage_at, output_reference
from slsdist.systems.outputs import NO_OUTPUTS
from slsdist.systems.specification import Actuators, bound_sizes
from slsdist.systems.weights import output_weight


def chunks(array: Floats) -> Iterator[Floats]:
    rows = max(1, 2**20 // max(1, array.shape[1]))
    return (np.asarray(array[start : start + rows]) for start in range(0, len(array), rows))


def total_cost(scenario: Scenario, x: Floats, u: Floats) -> float:
    """The sum of x'Qx over the states that have a target, u'Ru, and the cost of outputs, changes and prices."""
    s = scenario.specification
    paid = _paid(scenario, x, u) if s.has_prices else 0.0
    if scenario.cost.output is not None:
        paid += _on_outputs(scenario, x, u)
    if scenario.output_setpoints:  # which leave the states with no target but their own setpoints
        steps = np.arange(len(x))[:, None]
        x = x * ((steps < min(scenario.output_setpoints)) | (steps >= min(scenario.setpoints, default=len(x))))
    if any(np.isnan(scenario.reference(step)).any() for step in scenario.setpoints):
        x = x * ~np.isnan([scenario.reference(step) for step in range(len(x))])
    terms = [(s.Q, x), (s.R, u)]
    if s.input_change.nnz:
        terms.append((s.input_change, np.diff(u, axis=0, prepend=scenario.first_input()[None])))
    return float(sum(_weighted(part, W) for W, array in terms for part in chunks(array))) + paid


def outputs_of(scenario: Scenario, x: Floats, u: Floats) -> Floats:
    """(k, p), for a run of k steps."""
    if (outputs := scenario.system.outputs) is None:
        raise InputError(NO_OUTPUTS.format("y"))
    setpoints = np.reshape([scenario.setpoint(step) for step in range(len(u))], (len(u), x.shape[1]))
    return outputs.of(x[: len(u)] + (0.0 if scenario.grid else setpoints), u)


def _on_outputs(scenario: Scenario, x: Floats, u: Floats) -> float:
    errors = outputs_of(scenario, x, u)
    for step, error in enumerate(errors):
        error -= output_reference(scenario, step)
    return _weighted(zero_for_nan(errors), output_weight(scenario.system, scenario.cost.output))


def _paid(scenario: Scenario, x: Floats, u: Floats) -> float:
    s = scenario.specification
    on_inputs = sum(held(s.input_price, step, 1)[0] @ row for step, row in enumerate(u))
    states = (row + scenario.base + scenario.setpoint(step) for step, row in enumerate(x))
    return float(on_inputs + sum(held(s.state_price, step, 1)[0] @ row for step, row in enumerate(states)))


def _weighted(rows: Floats, weight: Sparse) -> float:
    return float(((rows * weight.diagonal() if is_diagonal(weight) else rows @ weight) * rows).sum())


def saturated_steps(scenario: Scenario, u: Floats) -> Floats:
    """(N,): for each bus, the number of steps at which its busiest input was at a bound."""
    s = scenario.specification
    counts = np.zeros(u.shape[1])
    first = 0
    for part in chunks(u):
        counts += Actuators(*s.bounds.on_inputs(first, len(part)), s.input_rate).saturated(part).sum(axis=0)
        first += len(part)
    return segment_max(counts, scenario.system.input_offsets)


def saturated_by_bus(scenario: Scenario, u: Floats) -> dict[str, int]:
    """The same by id, for the buses that saturated at all."""
    counts = zip(scenario.system.ids, saturated_steps(scenario, u).tolist(), strict=True)
    return {str(bus): int(steps) for bus, steps in counts if steps}


def constraint_warning(scenario: Scenario, x: Floats, u: Floats) -> str | None:
    """A plan keeps the hard state constraints, but a disturbance, or a controller with no plan, may not."""
    # a tripped line has no limit
    s = (damage_at(scenario, len(x)) or scenario).specification
    system = scenario.system
    if not s.has_hard_state_constraints:
        return None
    rows = s.linear
    lower = np.concatenate([s.state_min, rows.lower])
    upper = np.concatenate([s.state_max, rows.upper])
    hard = np.concatenate([np.isinf(s.state_penalty), np.isinf(rows.penalty)])
    owner = np.concatenate([owners(system.state_sizes), rows.owner])
    sizes = bound_sizes(lower, upper)
    # A bound at zero has no size of its own, and takes that of the signals in it.
    largest_x, largest_u = (np.max([np.abs(part).max(axis=0) for part in chunks(a)] or [0.0], axis=0) for a in (x, u))
    # But a state that all but stays at zero is planned no more finely than the rest of the plant.
    natural = s.sizes().state
    largest_x = np.maximum(largest_x, 0.02 * natural * peak(largest_x / natural))
    signals = np.concatenate(
        [largest_x, abs(rows.on_state) @ largest_x + abs(rows.on_input) @ (largest_u + np.zeros(system.m))]
    )
    sizes = np.where(sizes > 0, sizes, np.maximum(signals, 1e-300))
    lengths = np.concatenate([np.ones(system.n), rows.length])
    broken = 0
    worst = (0.0, 0.0, 0, 0)
    # The first state is given, and the last has no input: at either end, only some constraints apply.
    on_states = np.concatenate([np.ones(system.n, dtype=bool), rows.state_only])
    for step in range(len(x)):
        applies = np.where(on_states, step > 0, step < len(u))
        pushed = rows.on_input @ u[step] if step < len(u) else 0.0
        setpoint = scenario.base + scenario.setpoint(step)
        shift = rows.shift(setpoint)
        lower[: system.n], upper[: system.n] = s.bounds.on_deviations(step, setpoint[None])
        values = np.concatenate([x[step], rows.on_state @ x[step] + pushed + shift])
        excess = np.maximum(lower - values, values - upper)
        excess[~(hard & applies) | (excess <= 0.01 * sizes)] = 0.0
        k = np.argmax(excess / sizes)
        broken = broken + bool(excess.any())
        worst = max(worst, (excess[k] / sizes[k], excess[k] * lengths[k], step, owner[k]))
    if not broken:
        return None
    return (
        f"The trajectory left a hard state constraint at {broken} steps, furthest at subsystem {system.ids[worst[3]]} "
        f"at step {worst[2]}, by {worst[1]:.3g}. Only plans keep such constraints, and they foresee no disturbance: "
        "leave a margin, or plan more often."
    )
