"""Whether and where a run diverged. Each state is measured against what the run's excitations could make of it."""

from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats, Sparse, owners, peak, segment_max
from slsdist.control.laws import law_of
from slsdist.errors import listing
from slsdist.records.assessment import chunks
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.weighted_outputs import with_states_for_outputs
from slsdist.systems.output_states import narrowed
from slsdist.systems.stability import spectral_radius
from slsdist.systems.units import rescaled

OVERFLOW = 1e100  # a run stops at a state this large, while its cost can still be computed
RUNAWAY = 100.0  # times the excitation: diverged, if the state has not come back
SUSPECT = 10.0  # times the excitation: diverged, if the state is also still growing
WINDOW = 5  # steps over which the size of an oscillating state is taken
FADING = 1.05  # by which an excitation's reach is discounted each step, beyond the plant's own growth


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
    return peak(references / sizes[wider.system.output_states]) * narrowed(wider.system, sizes)


def _own_drive(scenario: Scenario) -> Floats:
    """(n,): what may move a state in a step with no excitation: the answer to prices, and f itself at zero."""
    s = scenario.specification
    drive = np.where(np.isfinite(s.state_after_rest), np.abs(s.state_after_rest), 0.0)
    if s.has_prices:
        sizes = s.sizes()
        dearest = max(peak(s.input_price * sizes.input), peak(s.state_price * sizes.state))
        drive += abs(scenario.system.B) @ np.minimum(dearest * sizes.input, np.maximum(-s.input_min, s.input_max))
    return drive


def _without_growth(A: Sparse, sizes: Floats) -> Sparse:
    return A / max(1.0, spectral_radius(rescaled(A, 1 / sizes, sizes)))


def judge(scenario: Scenario, x: Floats, controller: str) -> tuple[Divergence | None, str | None]:
    """The divergence, or else a warning if the run ends far out without having clearly diverged."""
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
