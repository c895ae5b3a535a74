"""Watches whether the plant can reach its references, and whether it does."""

import math
from collections import deque
from itertools import islice
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, owners, peak, zero_for_nan
from slsdist.control.messaging.rounds import run_alone
from slsdist.control.references.central_targeting import CentralTargeting
from slsdist.control.references.preview import Preview
from slsdist.control.step.signals import Signals
from slsdist.control.step.step import Step
from slsdist.design.resolve import Design
from slsdist.systems.formulas import Parameters
from slsdist.workers.coordination.steps import Evaluation, StepInputs
from slsdist.workers.coordination.watches import Alert, Watch

MISSED = 1e-3  # of the way to the reference, both by their cost
ESTIMATE_SETTLES = 20  # steps, before which an estimated disturbance proves nothing
MAX_WARNINGS = 5
# In steps. A window holds whole plan periods if it can, so that their ripple cancels
WINDOW = 10
LONGEST_WINDOW = 50
DRIFT_WINDOWS = 5
# Judging takes longer than a step of a small tracker. So it is done often only in the first steps with a reference.
EARLY = 60
OFTEN = 5
SELDOM = 20
AWAY = 0.01  # of the furthest that the plant has been from this reference
PRECISION = 1e-4  # of the reference and the inputs: steady states are solved to no better
STILL_TO_COME = 0.05  # of an offset: a plant with less movement ahead of it is at rest
UNMOVED = 1e-5  # of an offset, in a window
SIGNIFICANT = 6.0  # standard errors


class ReferenceWatch(Watch):
    """Measures how far states are from their references, by their cost. It warns once for each bus, up to five."""

    def follow(self, design: Design) -> None:
        super().follow(design)
        s = design.specification
        self._state_root = np.sqrt(s.Q.diagonal())
        self._input_root = np.sqrt(s.R_feedback.diagonal())
        self._per_root = np.divide(1.0, self._state_root, out=np.zeros(design.system.n), where=self._state_root > 0)

    def _misses(self, deviation: Floats, reference: Floats) -> Floats:
        """(n,): each state's miss. One that the cost cannot see, as under a cost on gaps alone, is none.

        A state with no target does not count. Nor does a faint one with no reference but zero.
        """
        s = self._design.specification
        counts = ~(np.isnan(reference) | (s.faint_states & (reference == 0)))
        return np.asarray(self._per_root * counts * (s.Q @ np.where(np.isnan(reference), 0.0, deviation)))

    def _is_news(self, bus: int | None) -> bool:
        return bus not in self.warnings and len(self.warnings) < MAX_WARNINGS

    def _bus(self, state: int) -> int:
        return self._design.system.ids[self._position(state)]

    def _name(self, state: int) -> str:
        system = self._design.system
        if state in (outputs := system.output_states.tolist()):
            return f"output {outputs.index(state) + 1}"
        return f"state {state - system.state_offsets[self._position(state)] + 1} of subsystem {self._bus(state)}"

    def _position(self, state: int) -> int:
        return int(np.searchsorted(self._design.system.state_offsets, state, "right")) - 1


class Reachability(ReferenceWatch):
    """Judges from the steady states that the controller finds. `out_of_reach` says that the last was no good."""

    _since: int | None = None
    _farthest = 0.0  # that the state has been from its reference, by its cost
    _last_reported = b""
    _estimated = False  # whether the last target allowed for an estimate of a disturbance
    _verified: tuple[bytes, int, Floats] | None = None

    @property
    def out_of_reach(self) -> bool:
        return self._since is not None and bool(self.warnings)

    def check(self, evaluation: Evaluation) -> None:
        law = self._design.config.law
        inputs = evaluation.inputs
        preview = inputs.preview
        needless = "no_load" in evaluation.result.reports[0].notes
        if (
            preview is None or not preview.steady or needless or law.is_users
        ):  # an algorithm may find its own steady input
            self._since = None
            return
        if not law.holds_references:
            found = self._without_steady_input(inputs, preview)
        elif (miss := evaluation.result.outputs.states.get("miss")) is not None:
            self._estimated = bool(evaluation.result.outputs.states["offset"].any())
            found = self._problem(evaluation, preview, self._exact(evaluation) if np.isnan(miss).any() else miss)
        else:  # no target was found at this step
            return
        self._since = None if found is None else inputs.step if self._since is None else self._since
        patience = ESTIMATE_SETTLES * self._estimated
        if found and inputs.step >= (self._since or 0) + patience and self._is_news(found[0]):
            reference = preview.reference[-1].tobytes() + inputs.setpoint.tobytes()
            if reference != self._last_reported:
                self._last_reported = reference
                self._warn("unreachable", *found)

    def _exact(self, evaluation: Evaluation) -> Floats:
        """The miss by a centralized solve, where the buses did not converge. That may be slowness, and no proof."""
        design = self._design
        inputs = evaluation.inputs
        key = inputs.setpoint.tobytes()
        if self._verified and self._verified[0] == key and inputs.step < self._verified[1] + ESTIMATE_SETTLES:
            return self._verified[2]
        step = Step(inputs.step, inputs.add_to(Signals()), design.specification.actuators)
        step.x = evaluation.x
        step.last_input = evaluation.last_input
        step.offset = evaluation.result.outputs.states["offset"]
        targeting = CentralTargeting(design.system, design.for_planning, design.settings, design.formulas)
        miss = run_alone(targeting.target(step)).miss
        self._verified = key, inputs.step, miss
        return miss

    def _without_steady_input(self, inputs: StepInputs, preview: Preview) -> tuple[int | None, str] | None:
        reference = np.nan_to_num(preview.reference[0])
        system = self._design.system
        following = system.A @ reference
        if system.formulas:
            following = system.formulas.values_at(
                np.concatenate([reference, np.zeros(system.m)])[None], inputs.raw.parameters_at(0)
            )[0]
        if (np.abs(following - reference) <= 1e-9 * (abs(system.A) @ np.abs(reference))).all():
            return None
        return None, (
            f"The reference at step {inputs.step} needs a steady input, which '{self._design.config.controller}' "
            "does not apply, so the state will settle elsewhere. Use layered, dlmpc, sls, central-mpc or lqr."
        )

    def _problem(self, evaluation: Evaluation, preview: Preview, miss: Floats) -> tuple[int | None, str] | None:
        inputs = evaluation.inputs
        s = self._design.specification
        mpc = self._design.settings.mpc
        references = np.nan_to_num(preview.reference)
        away = evaluation.x + references[0] - references[-1]
        self._farthest = max(0.0 if inputs.first else self._farthest, peak(self._misses(away, preview.reference[-1])))
        if np.isnan(miss).any():
            return None, (
                f"There is no steady state within the limits at step {inputs.step}, so the state may drift or "
                "settle away from it. Widen the limits, or add an actuator."
            )
        passing = preview.settled_from == len(references)
        if preview.may_drift:  # the plant may hold it without resting, and the other watch sees whether it does
            return None
        if passing or (references[-2:] != references[-1]).any():  # a reference on the move need not be one to rest at
            return None
        # A state with no weight has no target, but its bounds may still be in the way.
        weighted = self._misses(miss, preview.reference[-1])
        missed = np.abs(np.where(self._state_root > 0, weighted, miss / s.sizes().state))
        size = max(peak(references[-1] * self._state_root), peak(evaluation.u * self._input_root))
        # Far from the origin, as in kelvin, the size of the reference says nothing of the way there, but for rounding.
        way = max(self._farthest, peak(evaluation.u * self._input_root), MISSED * size)
        estimated = self._estimated and not inputs.actuators(s.actuators).saturated(evaluation.u).any()
        # Noise in an estimate always leaves a small miss.
        allowed = 0.1 * size + (np.inf if not references[-1].any() else 0.0) if estimated else MISSED * way
        if not missed[worst := int(missed.argmax())] > allowed:
            return None
        wanted = inputs.setpoint[worst] - references[0, worst] + references[-1, worst]
        remedy = "Widen the limits, or give fewer states a target."
        if s.conserved_states[worst]:
            remedy = "It is part of a quantity that no input changes. Choose a reference that keeps that quantity."
        if mpc.terminal_set:
            remedy += " Plans now end there, and stay feasible only if the first one can get that far."
        return self._bus(worst), (
            f"The reference cannot be reached, as of step {inputs.step}: {self._name(worst)} "
            f"can rest at {wanted + miss[worst]:.6g}, but not at {wanted:.6g}. {remedy}"
        )


class _Sample(NamedTuple):
    """The deviation at a step, the input that led to it, the disturbance that was expected next, and its p."""

    x: Floats
    last_input: Floats
    forecast: Floats | None
    parameters: Floats


class OffsetWatch(ReferenceWatch):
    """Notices a plant that rests, or drifts on, away from a constant reference, whatever the cause.

    It goes by the measurements alone, and looks at the state that is furthest out. A slow approach, an inverse response
    and noise are none of these, so each test asks where the movement is heading and not just how slow it is.
    """

    def __init__(self, design: Design, alert: Alert) -> None:
        period = design.settings.period if design.config.law.plans else 1
        self._window = min(period * math.ceil(WINDOW / period), LONGEST_WINDOW)
        self._samples: deque[_Sample] = deque(maxlen=DRIFT_WINDOWS * self._window)
        self._no_reference = np.zeros(design.system.n)
        super().__init__(design, alert)

    def follow(self, design: Design) -> None:
        super().follow(design)
        self.restart()

    def restart(self) -> None:
        """Forget what has been seen."""
        self._samples.clear()
        self._reference = self._no_reference
        self._count = 0
        self._said = False
        self._suspected_at: int | None = None

    def check(self, evaluation: Evaluation) -> None:
        inputs = evaluation.inputs
        # Prices and residuals are meant to draw the plant away from its reference.
        priced = inputs.preview and inputs.preview.input_price is not None
        if self._design.machines or priced or len(self._design.system.residual_states):
            return
        given = inputs.raw.reference
        if given is not None or self._reference is not self._no_reference:
            rows = self._no_reference[None] if given is None else given
            if not _all_equal(rows, self._reference):
                self.restart()
                self._reference = rows[0]
        if self._said:
            return
        forecast = None if inputs.raw.disturbance is None else inputs.raw.disturbance[0]
        self._samples.append(_Sample(evaluation.x, evaluation.last_input, forecast, inputs.raw.parameters_at(0).rows))
        self._count += 1
        if self._count == 1:
            self._first = self._farthest = peak(self._misses(self._samples[0].x, self._reference))
        if self._count % (OFTEN if self._count <= EARLY else SELDOM):
            return
        with np.errstate(all="ignore"):  # the plant may be running away
            found = self._judged(inputs)
        if found and not self._has_outlasted_the_estimate():
            return
        self._said = found is not None
        if found and self._is_news(found[0]):
            self._warn("offset", *found)

    def _has_outlasted_the_estimate(self) -> bool:
        """An estimate of the disturbance acts only from the next plan on, so an offset must show again after that."""
        if not self._design.config.mpc.offset_free:
            return True
        if self._suspected_at is None or self._count > self._suspected_at + 3 * self._window:
            self._suspected_at = self._count
        return self._count > self._suspected_at + self._window

    def _judged(self, inputs: StepInputs) -> tuple[int, str] | None:
        self._origin = self._no_reference if inputs.raw.dispatched else zero_for_nan(self._reference)
        self._operating_point = inputs.setpoint - self._origin
        now = np.abs(self._misses(self._samples[-1].x, self._reference))
        state = int(now.argmax())
        self._farthest = max(self._farthest, now[state])
        if not now[state] > max(AWAY * self._farthest, self._precision()):
            return None
        history = self._history(state)
        # The same offset, in natural units of that state.
        offset = now[state] / (self._state_root[state] * self._design.specification.sizes().state[state])
        # In noise, only a load that the model keeps missing shows an offset. An estimate of it is on its way to none.
        unanswered = not self._design.config.mpc.offset_free and self._has_levelled(history)
        if self._is_still(history, offset) or (unanswered and self._unexplained(offset)):
            what = "has come to rest"
        elif self._drifts(history, offset):
            what = "is drifting away, and is"
        else:
            return None
        wanted = inputs.setpoint[state]
        return self._bus(state), (
            f"The reference is not being reached, as of step {inputs.step}: {self._name(state)} {what} at "
            f"{wanted + self._samples[-1].x[state]:.6g}, for a reference of {wanted:.6g}. "
            f"{self._cause(inputs, state, offset)}"
        )

    def _precision(self) -> float:
        s = self._design.specification
        last = self._samples[-1]
        untargeted = (np.isnan(self._reference) | (self._state_root == 0)) & ~s.idle_states
        others = 0.1 * peak((last.x + self._origin) * untargeted / s.sizes().state)
        return PRECISION * max(peak(self._origin * self._state_root), peak(last.last_input * self._input_root), others)

    def _history(self, state: int) -> Floats:
        """The state's miss at each remembered step, signed so that the last is above zero."""
        Q = self._design.specification.Q
        stored = slice(*Q.indptr[state : state + 2])
        columns = Q.indices[stored]
        weights = Q.data[stored] * ~np.isnan(self._reference[columns]) / self._state_root[state]
        history = np.array([sample.x.take(columns) for sample in self._samples]) @ weights
        return np.asarray(history * np.sign(history[-1]))

    def _is_still(self, history: Floats, offset: float) -> bool:
        """Whether the whole plant has all but stopped, or only repeats itself from plan to plan."""
        s = self._design.specification
        for lag in {WINDOW, self._window}:
            if len(history) <= 2 * lag or history[-2 * lag :].mean() < history[-2 * lag :].std():
                continue
            if abs(history[-1] - history[-1 - lag]) > STILL_TO_COME * history[-1]:
                continue
            states = np.array([self._samples[-1 - k * lag].x for k in (2, 1, 0)])
            before, lately = np.abs(np.diff(states, axis=0)) * ~s.idle_states / s.sizes().state
            if ((lately <= UNMOVED * offset) | (_still_to_come(before, lately) <= STILL_TO_COME * offset)).all():
                return True
        return False

    def _means(self, history: Floats, count: int) -> Floats | None:
        """Over each of the last windows, if there are so many."""
        if len(history) < count * self._window:
            return None
        return np.asarray(history[-count * self._window :].reshape(count, -1).mean(axis=1))

    def _has_levelled(self, history: Floats) -> bool:
        """Whether the state's mean stays where it is, as far as the noise lets one tell."""
        means = self._means(history, 3)
        if means is None or means[-1] < history[-self._window :].std():
            return False
        before, lately = np.abs(np.diff(means))
        noise = np.diff(history[-3 * self._window :], 2).std()
        within_noise = np.ptp(means) <= min(noise, 0.2 * means[-1])
        # A rise in one window and a fall in the next can have the same mean.
        last = history[-self._window - 1 :]
        if abs(last[-1] - last[0]) > STILL_TO_COME * means[-1] + SIGNIFICANT * np.diff(last, 2).std():
            return False
        return bool(within_noise or _still_to_come(before, lately) <= STILL_TO_COME * means[-1])

    def _drifts(self, history: Floats, offset: float) -> bool:
        """Whether it moves away without slowing. With no disturbance to explain that, it takes longer to be sure."""
        if history[-1] > 3 * self._first and self._grows(history, DRIFT_WINDOWS):
            return True
        # With an estimate of the disturbance, the steady state tells what is out of reach.
        estimated = self._design.config.mpc.offset_free
        return not estimated and self._grows(history, 3) and self._unexplained(offset) is not None

    def _grows(self, history: Floats, count: int) -> bool:
        means = self._means(history, count)
        if means is None or means[0] <= 0:
            return False
        rises = np.diff(means)
        # What a random walk with such steps would cover. Differences of them leave a steady rise out.
        wandering = np.diff(history[-count * self._window :], 2).std() * math.sqrt(self._window)
        return bool(rises.min() > 0 and rises.mean() > 2 * wandering and rises[-1] >= 0.97 * rises.max())

    def _unexplained(self, offset: float) -> tuple[int, float] | None:
        """The state that the model most clearly keeps mispredicting, and by how much a step."""
        system = self._design.system
        s = self._design.specification
        samples = list(islice(self._samples, max(0, len(self._samples) - 2 * self._window - 1), None))
        x = np.array([sample.x for sample in samples]) + self._origin
        u = np.array([sample.last_input for sample in samples[1:]])
        forecast = np.array([self._no_reference if each.forecast is None else each.forecast for each in samples[:-1]])
        if formulas := self._design.formulas or system.formulas:
            points = np.hstack([x[:-1], u, np.tile(self._operating_point, (len(u), 1))])
            predicted = formulas.values_at(points, Parameters.of(np.vstack([each.parameters for each in samples[:-1]])))
        else:
            predicted = (system.A @ x[:-1].T + system.B @ u.T).T
        errors = x[1:] - predicted - forecast
        mean = errors.mean(axis=0)
        lasting = np.abs(mean) > SIGNIFICANT * errors.std(axis=0) / math.sqrt(len(errors))
        added_up = len(errors) * np.abs(mean) / s.sizes().state * (lasting & ~s.idle_states)
        state = int(added_up.argmax())
        return (state, float(mean[state])) if added_up[state] > STILL_TO_COME * offset else None

    def _cause(self, inputs: StepInputs, state: int, offset: float) -> str:
        system = self._design.system
        s = self._design.specification
        config = self._design.config
        last_input = self._samples[-1].last_input
        saturated = inputs.actuators(s.actuators).saturated(last_input) & (last_input != 0)
        if saturated.any():
            buses = [system.ids[position] for position in owners(system.input_sizes)[saturated]]
            bus = own if (own := self._bus(state)) in buses else buses[0]
            return f"The likely cause is the input of subsystem {bus}, which is at a bound. Widen the input limits."
        if config.law.is_users:
            return f"The likely cause is that '{config.controller}' has no integral action on this state. Add that."
        if not config.law.holds_references:
            return f"The likely cause is that '{config.controller}' applies no steady input. Use layered or dlmpc."
        if (error := self._unexplained(offset)) and not config.mpc.offset_free:
            return (
                f"The likely cause is a lasting disturbance or a model error, which adds {error[1]:.3g} a step to "
                f"{self._name(error[0])}. Give it as a forecast, or set mpc.offset_free."
            )
        if (s.conserved_states * self._samples[-1].x).any() and s.may_drift:
            return "The likely cause is a quantity that no input changes. Give a reference that allows for it."
        if config.law.plans and self._excludes_reference(inputs):
            return "The likely cause is a constraint that the reference lies outside. Widen it, or move the reference."
        if self._design.settings.optimizes_response and s.has_state_constraints:
            return "The likely cause is the room that robust MPC needs. Lower mpc.disturbance_max, or widen the limits."
        if config.law.plans and s.terminal_given:
            return 'The likely cause is a short-sighted plan. Leave cost.terminal and mpc.tail at "auto".'
        return (
            "The likely cause is that the inputs cannot move this state that way, or that their weights make it too "
            "dear. Check the input limits and the actuators, or give fewer states a target."
        )

    def _excludes_reference(self, inputs: StepInputs) -> bool:
        s = self._design.specification
        preview = inputs.preview
        if preview is None:
            return not s.allows_rest(inputs.shift)
        last_input = self._samples[-1].last_input
        values = s.linear.on_state @ self._origin + s.linear.on_input @ last_input + preview.shift[0]
        states = (self._origin < preview.state_min[0]) | (self._origin > preview.state_max[0])
        rows = (values < preview.row_min[0]) | (values > preview.row_max[0])
        return bool((states & ~np.isnan(self._reference)).any() or rows.any())


def _still_to_come(before: Floats, lately: Floats) -> Floats:
    """The sum of all later moves, if each is smaller than the last by the same factor as these two."""
    return np.where(lately < before, lately**2 / (before - lately), np.where(lately > 0, np.inf, 0.0))


def _all_equal(rows: Floats, reference: Floats) -> bool:
    """NaN equals NaN here, but that takes long to test for."""
    if (rows == reference).all():
        return True
    return np.array_equal(rows, np.broadcast_to(reference, rows.shape), equal_nan=True)
