"""What a trajectory says about a run: its cost, its saturation, the constraints that it broke, and any divergence."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, Sparse, delayed, held, is_diagonal, owners, peak, segment_max, zero_for_nan
from slsdist.control.settings import law_of
from slsdist.errors import InputError, listing
from slsdist.machines.model import steady_powers
from slsdist.machines.network import NetworkRecord
from slsdist.scenarios.scenario import Scenario, damage_at, output_reference, parameters_at
from slsdist.scenarios.weighted_outputs import with_states_for_outputs
from slsdist.systems.formulas import Parameters
from slsdist.systems.modes import spectral_radius
from slsdist.systems.output_states import narrowed, widened
from slsdist.systems.outputs import NO_OUTPUTS
from slsdist.systems.specification import Actuators, Specification, bound_sizes
from slsdist.systems.system import with_attributes
from slsdist.systems.units import rescaled
from slsdist.systems.weights import output_weight

OVERFLOW = 1e100  # a run stops at a state this large, while its cost can still be computed
RUNAWAY = 100.0  # times the excitation: diverged, if the state has not come back
SUSPECT = 10.0  # times the excitation: diverged, if the state is also still growing
WINDOW = 5  # steps over which the size of an oscillating state is taken
FADING = 1.05  # by which an excitation's reach is discounted each step, beyond the plant's own growth


def chunks(array: Floats) -> Iterator[Floats]:
    rows = max(1, 2**20 // max(1, array.shape[1]))
    return (np.asarray(array[start : start + rows]) for start in range(0, len(array), rows))


def setpoint_at(scenario: Scenario, network: NetworkRecord | None, step: int) -> Floats:
    """On real machines it follows the dispatch, which the scenario does not know ahead. NaN until that is recorded."""
    study = scenario.study
    if study and network:
        return steady_powers(study, network.dispatch[step])
    return scenario.setpoint(step) + (np.nan if study and study.secondary else 0.0)


def total_cost(scenario: Scenario, x: Floats, u: Floats, network: NetworkRecord | None = None) -> float:
    """x'Qx over the states that have a target, u'Ru, and the cost of outputs, changes, prices and soft bounds."""
    s = scenario.specification
    paid = _paid(scenario, x, u) if s.has_prices else 0.0
    penalties = np.concatenate([s.state_penalty, s.linear.penalty])
    if s.has_state_constraints and np.isfinite(penalties).any():
        paid += _penalties(scenario, x, u, network)
    if functions := s.functions:
        values, excess = _of_functions(scenario, x, u)
        soft = np.where(np.isfinite(functions.penalty), functions.penalty, 0.0)
        paid += float((values[:-1, functions.is_residual] ** 2).sum() + (excess @ soft).sum())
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
    return outputs.of(*_model_signals(scenario, x[: len(u)], u))


def _model_signals(scenario: Scenario, x: Floats, u: Floats) -> tuple[Floats, Floats]:
    """The states that the model acts on, and the inputs as they acted."""
    setpoints = np.reshape([scenario.setpoint(step) for step in range(len(x))], x.shape)
    sent = np.vstack([scenario.first_input(), u])
    return x + (0.0 if scenario.grid else setpoints), delayed(sent, scenario.specification.delays)[1:]


def _of_functions(scenario: Scenario, x: Floats, u: Floats) -> tuple[Floats, Floats]:
    """With a row for each state: their values, and how far those are beyond their bounds. The last has no input."""
    functions = scenario.specification.functions
    assert functions is not None
    states, inputs = _model_signals(scenario, x, u)
    points = np.hstack([states, np.vstack([inputs, scenario.first_input()])])
    given = parameters_at(scenario, 0, len(x)) if len(u) else Parameters.of(scenario.system.typical_parameters)
    values = functions.formulas.values_at(points, given)
    excess = np.abs(values - values.clip(held(functions.lower, 0, len(x)), held(functions.upper, 0, len(x))))
    excess[-1, ~functions.state_only] = 0.0
    return values, zero_for_nan(excess)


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


def _penalties(scenario: Scenario, x: Floats, u: Floats, network: NetworkRecord | None) -> float:
    total = 0.0
    for step in range(len(x)):
        s = (damage_at(scenario, step) or scenario).specification
        penalties = np.concatenate([s.state_penalty, s.linear.penalty])
        total += float(np.where(np.isfinite(penalties), penalties, 0.0) @ _excess(scenario, s, x, u, network, step))
    return total


def _excess(
    scenario: Scenario, s: Specification, x: Floats, u: Floats, network: NetworkRecord | None, step: int
) -> Floats:
    """(n + k,): how far each state and linear constraint is beyond its bounds. The last state has no input."""
    rows = s.linear
    setpoint = scenario.base + setpoint_at(scenario, network, step)
    values = rows.on_state @ x[step] + rows.shift(setpoint) + (rows.on_input @ u[step] if step < len(u) else 0.0)
    lower, upper = (bound[0] for bound in s.bounds.on_deviations(step, setpoint[None]))
    (low,), (high,) = rows.bounds(step, 1)
    on_rows = np.maximum(low - values, values - high).clip(min=0.0) * (rows.state_only | (step < len(u)))
    return zero_for_nan(np.concatenate([np.maximum(lower - x[step], x[step] - upper).clip(min=0.0), on_rows]))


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


def constraint_warning(scenario: Scenario, x: Floats, u: Floats, network: NetworkRecord | None = None) -> str | None:
    """A plan keeps the hard state constraints, but a disturbance, or a controller with no plan, may not."""
    if scenario.specification.functions:  # as bounds on the states that hold them
        wider = with_states_for_outputs(scenario)
        values, _ = _of_functions(scenario, x, u)
        values[0, np.isin(wider.system.output_states[-values.shape[1] :], wider.system.lagging_states)] = np.nan
        late = np.vstack([np.zeros_like(values[0]), values[:-1]])
        x = widened(wider.system, x, 0.0)
        x[:, wider.system.output_states[-values.shape[1] :]] = late
        scenario = wider
    system = scenario.system
    s = scenario.specification
    if damaged := damage_at(scenario, len(x)):  # a tripped line has no limit; a lost input is recorded as zero
        gone = ~np.isin(s.linear.number, damaged.specification.linear.number)
        s = with_attributes(s, linear=s.linear.left_by(np.ones(system.m, dtype=bool), gone))
    if not s.has_hard_state_constraints:
        return None
    rows = s.linear
    lower = np.concatenate([s.state_min, rows.lower])
    upper = np.concatenate([s.state_max, rows.upper])
    hard = np.concatenate([np.isinf(s.state_penalty), np.isinf(rows.penalty)])
    owner = np.concatenate([owners(system.state_sizes), rows.owner])
    sizes = bound_sizes(lower, upper)
    # A bound at zero has no size of its own, and takes that of the signals in it.
    largest_x, largest_u = (
        np.max([np.abs(zero_for_nan(part)).max(axis=0) for part in chunks(a)] or [0.0], axis=0) for a in (x, u)
    )
    # But a state that all but stays at zero is planned no more finely than the rest of the plant.
    natural = s.sizes().state
    largest_x = np.maximum(largest_x, 0.02 * natural * peak(largest_x / natural))
    largest_rows = abs(rows.on_state) @ largest_x + abs(rows.on_input) @ (largest_u + np.zeros(system.m))
    signals = np.concatenate([largest_x, largest_rows])
    sizes = np.where(sizes > 0, sizes, np.maximum(signals, 1e-300))
    lengths = np.concatenate([np.ones(system.n), rows.length])
    broken = 0
    worst = (0.0, 0.0, 0, 0)
    on_inputs = np.concatenate([np.zeros(system.n, dtype=bool), ~rows.state_only])
    for step in range(len(x)):
        excess = _excess(scenario, s, x, u, network, step)
        applies = on_inputs | (step > 0)  # the first state is given
        excess[~(hard & applies) | (excess <= 0.01 * sizes)] = 0.0
        k = np.argmax(excess / sizes)
        broken = broken + bool(excess.any())
        worst = max(worst, (excess[k] / sizes[k], excess[k] * lengths[k], step, owner[k]))
    if not broken:
        return None
    return (
        f"The trajectory left a hard state constraint at {broken} steps, furthest at subsystem {system.ids[worst[3]]} "
        f"at step {worst[2]}, by {worst[1]:.3g}. Only plans keep such constraints, and they foresee no disturbance: "
        "leave a margin, or use robust MPC."
    )


@dataclass(frozen=True)
class Divergence:
    """`bus` was the first to run away, at `step`. `buses` are the furthest out at the end."""

    step: int
    bus: int
    buses: list[int]
    size: float
    message: str


def _kicks(x: Floats) -> Floats:
    """(n,): each state's largest sudden jump, which something unknown to the scenario may have caused."""
    reached = np.zeros(x.shape[1])
    kicks = np.zeros(x.shape[1])
    was_sudden = np.zeros(x.shape[1], dtype=bool)
    for row in x:
        size = np.abs(row)
        sudden = size > SUSPECT * reached
        # Of several such steps in a row, the later ones are the plant running away.
        kicks = np.maximum(kicks, size * (sudden & ~was_sudden))
        was_sudden = sudden
        reached = np.maximum(reached, size)
    return kicks


def _excitation(scenario: Scenario, x: Floats) -> Floats:
    """(n,): how far out the initial state, setpoint steps and disturbances alone could put each state."""
    jumps = [np.abs(scenario.jump(t)) for t in scenario.setpoints if t < len(x)]
    noise = abs(scenario.disturbances[: len(x) - 1])
    if scenario.grid:  # the model fixes the units, and angles and frequencies are of a size
        sizes = np.concatenate([np.abs(part).max(axis=1, keepdims=True) for part in chunks(x)])
        largest = max(peak(scenario.initial_state), peak(noise.data), *map(peak, jumps), peak(_kicks(sizes)), 1e-300)
        return np.full(x.shape[1], largest)
    system = scenario.system
    s = scenario.specification
    each_step = np.ravel(noise.max(axis=0).toarray()) if noise.nnz else np.zeros(system.n)
    each_step = each_step + _own_drive(scenario)
    given = np.max([np.abs(scenario.initial_state), each_step, *jumps, _for_outputs(scenario)], axis=0)
    given = np.maximum(given, _kicks(x))
    if all((np.abs(part) <= SUSPECT * given).all() for part in chunks(x[-WINDOW:])):
        return np.asarray(np.maximum(given, 1e-150))  # nothing to explain
    # The controller answers with inputs that cost about as much as the excitation, and those move states too.
    cost = peak(given * np.sqrt(2 * s.Q.diagonal()))
    most = np.maximum(-s.input_min, s.input_max)
    reach = farthest = np.maximum(given, abs(system.B) @ np.minimum(cost * s.sizes().input, most))
    # An excitation spreads from state to state, and may make some drift. Only exponential growth is taken out.
    spreading = _without_growth(abs(system.A), s.sizes().state) / FADING
    drifting = _without_growth(system.A, s.sizes().state)
    drift = np.array(x[0])
    for step in range(min(len(x), 1_000)):
        reach = spreading @ reach + each_step
        drift = drifting @ drift + scenario.disturbances[step : step + 1].sum(axis=0)
        farthest = np.max([farthest, reach, np.abs(drift)], axis=0)
    return np.asarray(np.maximum(farthest, 1e-150))


def _for_outputs(scenario: Scenario) -> Floats:
    """(n,): about how far each state must go for the outputs' references, by the natural sizes."""
    if not scenario.output_setpoints:
        return np.zeros(scenario.system.n)
    wider = with_states_for_outputs(scenario)
    sizes = wider.specification.sizes().state
    references = np.nan_to_num(list(scenario.output_setpoints.values()))
    return peak(references / sizes[wider.system.output_states[: references.shape[1]]]) * narrowed(wider.system, sizes)


def _own_drive(scenario: Scenario) -> Floats:
    """(n,): what may move a state in a step with no excitation: the answer to prices or functions, and f at zero."""
    s = scenario.specification
    drive = np.where(np.isfinite(s.state_after_rest), np.abs(s.state_after_rest), 0.0)
    if s.functions:  # they may call for any input
        most = np.maximum(-s.input_min, s.input_max)
        drive += abs(scenario.system.B) @ np.where(np.isfinite(most), most, s.sizes().input)
    if s.has_prices:
        sizes = s.sizes()
        dearest = max(peak(s.input_price * sizes.input), peak(s.state_price * sizes.state))
        drive += abs(scenario.system.B) @ np.minimum(dearest * sizes.input, np.maximum(-s.input_min, s.input_max))
    return drive


def _without_growth(A: Sparse, sizes: Floats) -> Sparse:
    return A / max(1.0, spectral_radius(rescaled(A, 1 / sizes, sizes)))


def judge(scenario: Scenario, x: Floats, controller: str) -> tuple[Divergence | None, str | None]:
    """The divergence, or else a warning if the run ends far out without having clearly diverged.

    Each state is measured against what the run's excitations could make of it.
    """
    if scenario.study:  # real machines meet events, against which no size can be judged; their plant has the verdict
        return None, None
    system = scenario.system
    excitation = _excitation(scenario, x)
    with np.errstate(over="ignore"):
        sizes = np.concatenate([(np.abs(part) / excitation).max(axis=1) for part in chunks(x)])
        final = np.abs(x[-1]) / excitation
    last, before, earlier = (sizes[::-1][k * WINDOW : (k + 1) * WINDOW].max(initial=0.0) for k in range(3))
    undisturbed = not any(len(x) - 2 * WINDOW <= t < len(x) for t in scenario.setpoints)
    growing = undisturbed and len(x) > 2 * WINDOW and last > 1.2 * before > 1.44 * earlier
    # A large transient that is dying away is no divergence.
    remains = sizes[-1] > RUNAWAY and last > 0.5 * sizes.max()

    def furthest(step: int) -> int:
        return system.ids[int(owners(system.state_sizes)[np.argmax(np.abs(x[step]) / excitation)])]

    if not (remains or (growing and last > SUSPECT) or not peak(x[-1]) < OVERFLOW):
        bus = furthest(-1 - int(sizes[::-1][:WINDOW].argmax()))
        warning = (
            f"The run has not settled: at its end, bus {bus} is {last:.0f} times further out than any setpoint step "
            "or disturbance. It may be diverging slowly; run more steps to see."
        )
        return None, warning if last > SUSPECT else None
    step = int(np.argmax(sizes > SUSPECT))
    calm = np.flatnonzero(sizes[: np.argmax(sizes)] < 2)
    if len(calm) and calm[-1] > step:  # that excursion was recovered from
        step = int(calm[-1] + np.argmax(sizes[calm[-1] :] > SUSPECT))
    final = segment_max(final, system.state_offsets)
    worst = [system.ids[i] for i in np.argsort(-final)[:5] if final[i] >= 0.1 * final.max()]
    message = (
        f"The run diverged. Bus {furthest(step)} was the first to run away, at step {step}. By step {len(x) - 1} the "
        f"state had reached {peak(x[-1]):.3g}, furthest out at buses {listing(worst)}. "
        f"{_remedy(scenario, step, controller)}"
    )
    return Divergence(step, furthest(step), worst, peak(x[-1]), message), None


def _remedy(scenario: Scenario, step: int, controller: str) -> str:
    changes = [t for t in scenario.setpoints if t <= step]
    law = law_of(controller)
    if law.is_users:
        return f"'{controller}' does not hold this plant. See whether 'layered' does, to rule out too weak inputs."
    if not np.isfinite(scenario.specification.input_max).any():
        return "Raise the locality or the horizons; `slsdist check` shows what the plant needs."
    plans = " This controller does not plan for saturation; 'layered' does." if not law.plans else ""
    if not changes:
        return f"The inputs are too weak for the disturbances or the initial state: raise u_max.{plans}"
    size = scenario.jump_size(changes[-1])
    return (
        f"This followed the setpoint step of {size:.3g} at step {changes[-1]}, which the bounded inputs did not "
        f"hold. Split it into smaller stages (setpoints.max_step, or more setpoints in a scenario file), "
        f"or raise u_max.{plans}"
    )
