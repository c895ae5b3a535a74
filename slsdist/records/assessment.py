"""What a trajectory says about a run: its cost, and whether and where it diverged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, owners, peak, segment_max
from slsdist.control.controllers import CONTROLLERS
from slsdist.errors import listing
from slsdist.scenarios.scenario import Scenario
from slsdist.systems.specification import bound_sizes

OVERFLOW = 1e100  # a run stops at a state this large, while its cost can still be computed
RUNAWAY = 100.0  # times the largest excitation: diverged, if the state has not come back
SUSPECT = 10.0  # times the largest excitation: diverged, if the state is also still growing
WINDOW = 5  # steps over which the size of an oscillating state is taken


@dataclass(frozen=True)
class Divergence:
    """`bus` was the first to run away, at `step`. `buses` are the furthest out at the end."""

    step: int
    bus: int
    buses: list[int]
    size: float
    message: str


def _chunks(array: Floats) -> Iterator[Floats]:
    rows = max(1, 2**20 // max(1, array.shape[1]))
    return (np.asarray(array[start : start + rows]) for start in range(0, len(array), rows))


def total_cost(scenario: Scenario, x: Floats, u: Floats) -> float:
    """The sum of x'Qx over all states and u'Ru over all inputs."""
    s = scenario.specification
    return float(sum(((part @ W) * part).sum() for W, array in ((s.Q, x), (s.R, u)) for part in _chunks(array)))


def saturated_steps(scenario: Scenario, u: Floats) -> Floats:
    """(N,): for each bus, the number of steps at which its busiest input was at a bound."""
    s, counts = scenario.specification, np.zeros(u.shape[1])
    for part in _chunks(u):
        counts += s.actuators.saturated(part).sum(axis=0)
    return segment_max(counts, scenario.system.input_offsets)


def constraint_warning(scenario: Scenario, x: Floats, u: Floats) -> str | None:
    """A plan keeps the hard state constraints, but a disturbance, or a controller with no plan, may not."""
    s, system = scenario.specification, scenario.system
    if not s.has_hard_state_constraints:
        return None
    rows, soft_states = s.linear, np.isfinite(s.state_penalty)
    lower, upper = np.concatenate([s.state_min, rows.lower]), np.concatenate([s.state_max, rows.upper])
    hard = np.concatenate([np.full(system.n, not soft_states), np.isinf(rows.penalty)])
    owner, allowed = np.concatenate([owners(system.state_sizes), rows.owner]), 0.01 * bound_sizes(lower, upper)
    broken, worst = 0, (0.0, 0, 0)
    # The first state is given, and the last has no input: at either end, only some constraints apply.
    on_states = np.concatenate([np.ones(system.n, dtype=bool), rows.state_only])
    for step in range(len(x)):
        applies = np.where(on_states, step > 0, step < len(u))
        pushed = rows.on_input @ u[step] if step < len(u) else 0.0
        shift = rows.shift(scenario.base + scenario.setpoint(step))
        values = np.concatenate([x[step], rows.on_state @ x[step] + pushed + shift])
        excess = np.maximum(lower - values, values - upper)
        excess[~(hard & applies) | (excess <= allowed)] = 0.0
        broken, worst = broken + bool(excess.any()), max(worst, (excess.max(), step, owner[excess.argmax()]))
    if not broken:
        return None
    return (
        f"The trajectory left a hard state constraint at {broken} steps, furthest at subsystem {system.ids[worst[2]]} "
        f"at step {worst[1]}, by {worst[0]:.3g}. Only plans keep such constraints, and they foresee no disturbance: "
        "leave a margin, or plan more often."
    )


def _sizes(x: Floats) -> Floats:
    return np.concatenate([np.abs(part).max(axis=1) for part in _chunks(x)])


def _excitation(scenario: Scenario, sizes: Floats) -> float:
    """The largest thing that was done to the plant: by the scenario, or all of a sudden by something unknown."""
    jumps = [scenario.jump_size(t) for t in scenario.setpoints if t < len(sizes)]
    sudden = sizes > SUSPECT * np.r_[0.0, np.maximum.accumulate(sizes)[:-1]]
    # Of several such steps in a row, the later ones are the plant running away.
    kicks = sizes[sudden & ~np.r_[False, sudden[:-1]]]
    return max(
        peak(scenario.initial_state), peak(scenario.disturbances[: len(sizes) - 1].data), *jumps, peak(kicks), 1e-300
    )


def unsettled_warning(scenario: Scenario, x: Floats) -> str | None:
    """For a run that ends far out without having clearly diverged."""
    end = np.abs(x[-WINDOW:]).max(axis=0)
    if (ratio := end.max() / _excitation(scenario, _sizes(x))) <= SUSPECT:
        return None
    bus = scenario.system.ids[owners(scenario.system.state_sizes)[end.argmax()]]
    return (
        f"The run has not settled: at its end, bus {bus} is {ratio:.0f} times further out than any setpoint step or "
        "disturbance. It may be diverging slowly; run more steps to see."
    )


def find_divergence(scenario: Scenario, x: Floats, controller: str) -> Divergence | None:
    """Compare the end of the run with its largest excitation."""
    sizes = _sizes(x)
    excitation = _excitation(scenario, sizes)
    last, before, earlier = (sizes[::-1][k * WINDOW : (k + 1) * WINDOW].max(initial=0.0) for k in range(3))
    undisturbed = not any(len(x) - 2 * WINDOW <= t < len(x) for t in scenario.setpoints)
    growing = undisturbed and len(x) > 2 * WINDOW and last > 1.2 * before > 1.44 * earlier
    # A large transient that is dying away is no divergence.
    remains = sizes[-1] > RUNAWAY * excitation and last > 0.5 * sizes.max()
    if not (remains or (growing and last > SUSPECT * excitation) or last >= OVERFLOW):
        return None
    system = scenario.system
    step = int(np.argmax(sizes > SUSPECT * excitation))
    calm = np.flatnonzero(sizes[: np.argmax(sizes)] < 2 * excitation)
    if len(calm) and calm[-1] > step:  # that excursion was recovered from
        step = int(calm[-1] + np.argmax(sizes[calm[-1] :] > SUSPECT * excitation))
    bus = system.ids[owners(system.state_sizes)[np.argmax(np.abs(x[step]))]]
    final = segment_max(np.abs(x[-1]), system.state_offsets)
    worst = [system.ids[i] for i in np.argsort(-final)[:5] if final[i] >= 0.1 * final.max()]
    message = (
        f"The run diverged. Bus {bus} was the first to run away, at step {step}. By step {len(x) - 1} the state "
        f"had reached {sizes[-1]:.3g}, furthest out at buses {listing(worst)}. {_remedy(scenario, step, controller)}"
    )
    return Divergence(step, bus, worst, float(sizes[-1]), message)


def _remedy(scenario: Scenario, step: int, controller: str) -> str:
    changes = [t for t in scenario.setpoints if t <= step]
    if not np.isfinite(scenario.specification.input_max).any():
        return "Raise the locality or the horizons; `slsdist check` shows what the plant needs."
    plans = (
        " This controller does not plan for saturation; 'layered' does." if not CONTROLLERS[controller].plans() else ""
    )
    if not changes:
        return f"The inputs are too weak for the disturbances or the initial state: raise u_max.{plans}"
    size = scenario.jump_size(changes[-1])
    return (
        f"This followed the setpoint step of {size:.3g} at step {changes[-1]}, which the bounded inputs did not "
        f"hold. Split it into smaller stages (setpoints.max_step, or more setpoints in a scenario file), "
        f"or raise u_max.{plans}"
    )
