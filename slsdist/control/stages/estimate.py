"""What is not measured: the state, from sensors; the states that hold outputs; and a constant disturbance."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Ints, offsets, zero_for_nan
from slsdist.control.estimation.kalman import Belief, KalmanFilters
from slsdist.control.estimation.localized import Estimator, whole_model
from slsdist.control.messaging.rounds import Routine
from slsdist.control.stages.target import TargetStage
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved
from slsdist.control.step.step import ArrayStage, Stage, Step

GAIN = 0.3  # the share of a prediction's error that goes into the estimate of an offset


@dataclass(frozen=True, eq=False)
class Estimate:
    """The belief after a step, with that step's forecast. In the belief, an input that is still open is NaN."""

    belief: Belief
    forecast: Floats


class EstimateStage(Stage[Estimate]):
    """A fresh start is told the `first_estimate`, and the `first_disturbance` on the inputs and on the states."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._parts = group.sensing
        self._filters = KalmanFilters(self._parts, group.channel, group.tick)
        self._kinds = (group.state_sizes, group.input_sizes, group.state_sizes, group.input_sizes, group.state_sizes)
        bounds = offsets([sizes.sum() for sizes in self._kinds]).tolist()
        self._x, self._u, self._frame = (slice(*bounds[k : k + 2]) for k in range(3))
        self._bounds = bounds

    def connect(self) -> Routine[None]:
        return self._filters.connect(self.group.me)

    def act(self, step: Step, state: Estimate | None) -> Routine[Estimate]:
        frame = step.setpoint - step.origin
        slopes = None
        if state is None:
            belief = self._first_belief(step)
        else:
            variables = state.belief.variables.copy()
            variables[self._u] = np.where(np.isnan(variables[self._u]), step.last_input, variables[self._u])
            # On a grid, the state is measured from a setpoint that may have moved.
            added = state.forecast + (variables[self._frame] - frame)
            belief, slopes = yield from self._filters.predict(replace(state.belief, variables=variables), added)
        belief.variables[self._frame] = frame
        belief = yield from self._filters.correct(belief, step.told.sensors["readings"], slopes)
        if self.group.settings.mpc.offset_free:
            belief, step.offset = yield from self._filters.offsets(belief)
        step.x = belief.variables[self._x] - step.origin
        step.outputs.states["state_estimate"] = step.x
        forecast = step.preview.disturbance[0] if step.preview else np.zeros(len(frame))
        return Estimate(belief, forecast)

    def _first_belief(self, step: Step) -> Belief:
        states = step.told.states
        disturbances = step.told.inputs["first_disturbance"], states["first_disturbance"]
        return Belief(np.concatenate([states["first_estimate"], step.last_input, step.setpoint, *disturbances]), {})

    def finish(self, step: Step, state: Estimate | None) -> Routine[Estimate]:
        """What the actuators did is known only at the next step, unless it was sent earlier."""
        yield from ()
        assert state is not None
        variables = state.belief.variables.copy()
        variables[self._u] = np.nan if step.committed is None else step.committed[0]
        return replace(state, belief=replace(state.belief, variables=variables))

    def log(self, step: Step) -> None:
        _log_estimate(self.group, step, [len(part.sensors) for part in self._parts])

    def save(self, state: Estimate) -> Saved:
        belief = state.belief
        kinds = np.split(belief.variables, self._bounds[1:-1])
        saved = {f"variables{k}": ByBus(*kind) for k, kind in enumerate(zip(kinds, self._kinds, strict=True))}
        covariances = [belief.covariances.get(k, np.zeros(0)).ravel() for k in range(len(self.group.buses))]
        saved["covariances"] = ByBus(np.concatenate(covariances), np.array([len(each) for each in covariances]))
        if belief.heard is not None:
            saved["heard"] = ByBus(belief.heard, self._filters.heard_sizes)
        return saved | {"forecast": self.group.on_states(state.forecast)}

    def load(self, saved: Saved) -> Routine[Estimate]:
        """After an outage or an update, a bus may have another patch, and estimate other disturbances."""
        yield from ()
        variables = np.concatenate([saved[f"variables{k}"].values for k in range(len(self._kinds))])
        dropped = np.setdiff1d(np.arange(self._frame.stop, len(variables)), self._filters.estimated)
        variables[dropped] = 0.0
        stored = np.split(saved["covariances"].values, offsets(saved["covariances"].sizes)[1:-1])
        covariances = {
            k: values.reshape(part.patch.A.shape)
            for k, (part, values) in enumerate(zip(self._parts, stored, strict=False))
            if len(values) == part.patch.A.size
        }
        # A bus that now reads other variables is told them once without loss, as at the start.
        heard = saved["heard"].fitted(self._filters.heard_sizes, np.nan) if "heard" in saved else None
        return Estimate(Belief(variables, covariances, heard), saved["forecast"].values)


def _log_estimate(group: Group, step: Step, sensors_of_buses: ArrayLike) -> None:
    if not group.events.wants("info"):
        return
    columns = {"estimate": group.on_states(step.x)}
    if (truth := step.told.states.get("truth")) is not None:
        columns["truth"] = group.on_states(truth)
    whole = group.whole and group.whole.system.sensors
    columns["readings"] = ByBus(step.told.sensors["readings"], whole.sizes if whole else np.asarray(sensors_of_buses))
    if group.settings.mpc.offset_free:
        columns["offset"] = group.on_states(np.asarray(step.offset))
    group.events.each("info", "state_estimate", {"step": step.number}, None, **columns)


class LocalizedEstimateStage(ArrayStage):
    """For `estimator.method = "localized"`. Its state is the estimator's memory."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        whole = group.whole
        models = [whole_model(whole.system, whole.specification)] if whole else group.models
        self._estimator = Estimator(models, group.tick)
        group.notes["unproven_filters"] = np.array([float(self._estimator.unproven)])

    def connect(self) -> Routine[None]:
        return self._estimator.connect(self.group.me, self.group.peers)

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        step.x, memory = yield from self._estimator.estimate(step, step.told.sensors["readings"], state)
        step.outputs.states["state_estimate"] = step.x
        return memory

    def log(self, step: Step) -> None:
        _log_estimate(self.group, step, self._estimator.sensor_sizes)

    def sizes(self) -> Ints:
        sizes = self._estimator.memory_sizes  # a centralized estimator is one bus, and counts as the first
        return np.pad(sizes, (0, len(self.group.buses) - len(sizes)))


class OutputStatesStage(ArrayStage):
    """Without sensors, works out the states that hold the last step's outputs. They are told as NaN.

    Its state is the last model state. Before the first step, the plant is taken to have been where it is.
    """

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        targets = self.group.stage(TargetStage)
        now = zero_for_nan(step.x + step.origin)
        predicted = yield from targets.state_after(step, 0, now if state is None else state, step.acted)
        step.x = np.where(np.isnan(step.x), predicted - step.origin, step.x)
        step.outputs.states["state_estimate"] = step.x
        return now


class OffsetStage(ArrayStage):
    """Estimates a constant disturbance. Its state is (2, n): that, and where the next state would be without it."""

    def act(self, step: Step, state: Floats | None) -> Routine[None]:
        if state is None:
            step.offset = np.zeros_like(step.x)
            return
        estimate, predicted = state
        if step.unasked is not None:
            moved = yield from self.group.stage(TargetStage).dynamics(0 * step.x[None], step.unasked[None])
            predicted = predicted + moved[0]
        step.offset = estimate + GAIN * (step.x + step.setpoint - predicted - estimate)

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats]:
        targets = self.group.stage(TargetStage)
        assert step.preview is not None
        origin = step.origin
        unforced = yield from targets.state_after(step, 0, step.x + origin, step.acting_input)
        following = unforced + step.preview.disturbance[0]
        return np.vstack([step.offset, following + (step.setpoint - origin)])
