"""What is not measured: the state, from sensors; the states that hold outputs; and a constant disturbance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Ints, offsets, zero_for_nan
from slsdist.control.estimation import lasting
from slsdist.control.estimation.kalman import Belief, KalmanFilters, Round, without_loads
from slsdist.control.estimation.localized import Estimator
from slsdist.control.messaging.rounds import Routine, together
from slsdist.control.patches.model import Sensing
from slsdist.control.stages.target import TargetStage
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved
from slsdist.control.step.step import ArrayStage, Stage, Step

FOLLOWING = 6  # steps, in which the error of a guess would be taken for a load
FILTERS = ("", "loaded_")  # how their names begin in a snapshot


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each filter's belief after a step, with that step's forecast. In a belief, an input that is still open is NaN.

    history: of the first filter's misfits; see slsdist.control.estimation.lasting.
    following: for how many more steps the second filter only follows the first.
    """

    beliefs: list[Belief]
    forecast: Floats
    history: Floats
    following: int


class EstimateStage(Stage[Estimate]):
    """A fresh start is told the `first_estimate`, and whether that is only a `guess`.

    With `mpc.offset_free`, a second filter has constant loads among its states. That makes it noisier, so a bus goes by
    it only as far as the readings around it keep differing from what the first filter expects.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._parts = [[without_loads(part) for part in group.sensing]]
        if group.settings.mpc.offset_free:
            self._parts.append(group.sensing)
        self._filters = [KalmanFilters(parts, group.channel, group.tick) for parts in self._parts]
        self._kinds = (group.state_sizes, group.input_sizes, group.state_sizes, group.input_sizes, group.state_sizes)
        self._bounds = offsets([sizes.sum() for sizes in self._kinds]).tolist()
        self._x, self._u, self._frame = (slice(*self._bounds[k : k + 2]) for k in range(3))
        whole = group.whole and group.whole.system.sensors
        self._sensor_sizes = whole.sizes if whole else np.array([len(part.sensors) for part in group.sensing])

    def connect(self) -> Routine[None]:
        for filters in self._filters:
            yield from filters.connect(self.group.me)

    def act(self, step: Step, state: Estimate | None) -> Routine[Estimate]:
        readings = step.told.sensors["readings"]
        frame = step.setpoint - step.origin
        if state is None:
            state = self._before_any_reading(step)
            predictions = [(belief, None) for belief in state.beliefs]
        else:
            pairs = zip(self._filters, state.beliefs, strict=True)
            predictions = yield from together(*(self._predicted(step, *pair, state.forecast) for pair in pairs))
        earlier = state.beliefs
        expecting = []
        for filters, (belief, _) in zip(self._filters, predictions, strict=True):
            belief.variables[self._frame] = frame
            expecting.append(filters.misfits(belief, readings, Round.PREDICTIONS))
        found = zip(self._filters, (yield from together(*expecting)), predictions, strict=True)
        correcting = [filters.correct(belief, misfits, slopes) for filters, (belief, misfits), (_, slopes) in found]
        beliefs = yield from together(*correcting)
        for k, (filters, before) in enumerate(zip(self._filters, earlier, strict=True)):
            beliefs[k] = yield from filters.within_domain(beliefs[k], before, step.parameters(0, 1))
        forecast = step.preview.disturbance[0] if step.preview else np.zeros(len(frame))
        state = replace(state, beliefs=beliefs, forecast=forecast)
        step.x = beliefs[0].variables[self._x] - step.origin
        if self.group.settings.mpc.offset_free:
            state = yield from self._with_loads(step, state, readings)
        step.outputs.states["state_estimate"] = step.x
        return state

    def _before_any_reading(self, step: Step) -> Estimate:
        variables = np.zeros(self._bounds[-1])
        variables[self._x] = step.told.states["first_estimate"]
        variables[self._u] = step.last_input
        is_guess = "guess" in step.told.numbers
        beliefs = [Belief(variables, self._filters[0].unknown() if is_guess else {}), Belief(variables.copy(), {})]
        history = np.zeros((lasting.ROWS, self._sensor_sizes.sum()))
        return Estimate(beliefs[: len(self._filters)], 0 * step.setpoint, history, FOLLOWING * is_guess)

    def _predicted(
        self, step: Step, filters: KalmanFilters, belief: Belief, forecast: Floats
    ) -> Routine[tuple[Belief, Floats]]:
        variables = belief.variables.copy()
        variables[self._u] = np.where(np.isnan(variables[self._u]), step.last_input, variables[self._u])
        # On a grid, the state is measured from a setpoint that may have moved.
        added = forecast + (variables[self._frame] - (step.setpoint - step.origin))
        return filters.predict(replace(belief, variables=variables), added, step.parameters(-1, 1))

    def _with_loads(self, step: Step, state: Estimate, readings: Floats) -> Routine[Estimate]:
        first, second = self._filters
        plain, loaded = state.beliefs
        if state.following:
            loaded = replace(loaded, variables=plain.variables.copy())
        routines = first.misfits(plain, readings, Round.CORRECTED), second.offsets(loaded)
        (plain, misfits), (loaded, offsets) = yield from together(*routines)
        history = lasting.remembered(state.history, misfits, readings)
        certainty = yield from second.largest_around(lasting.certainty(history))
        share = certainty if self.group.whole else certainty.repeat(self.group.state_sizes)
        step.x = step.x + share * (loaded.variables - plain.variables)[self._x]
        step.offset = share * offsets
        return Estimate([plain, loaded], state.forecast, history, max(state.following - 1, 0))

    def finish(self, step: Step, state: Estimate | None) -> Routine[Estimate]:
        """What the actuators did is known only at the next step, unless it was sent earlier."""
        yield from ()
        assert state is not None
        beliefs = [replace(belief, variables=belief.variables.copy()) for belief in state.beliefs]
        for belief in beliefs:
            belief.variables[self._u] = np.nan if step.committed is None else step.committed[0]
        return replace(state, beliefs=beliefs)

    def log(self, step: Step) -> None:
        _log_estimate(self.group, step, self._sensor_sizes)

    def save(self, state: Estimate) -> Saved:
        saved = {"forecast": self.group.on_states(state.forecast), "history": ByBus(state.history, self._sensor_sizes)}
        saved["following"] = self.group.at_each_bus(state.following)
        for name, filters, belief in zip(FILTERS, self._filters, state.beliefs, strict=False):
            kinds = zip(np.split(belief.variables, self._bounds[1:-1]), self._kinds, strict=True)
            saved |= {f"{name}variables{k}": ByBus(*kind) for k, kind in enumerate(kinds)}
            covariances = [belief.covariances.get(k, np.zeros(0)).ravel() for k in range(len(self.group.buses))]
            saved[f"{name}covariances"] = ByBus.joined(covariances)
            if belief.heard is not None:
                saved[f"{name}heard"] = ByBus(belief.heard, filters.heard_sizes)
        return saved

    def load(self, saved: Saved) -> Routine[Estimate]:
        yield from ()
        each = zip(FILTERS, self._filters, self._parts, strict=False)
        beliefs = [self._loaded(saved, *one) for one in each]
        history = saved["history"].fitted(self._sensor_sizes)
        return Estimate(beliefs, saved["forecast"].values, history, int(saved["following"].values[0, 0]))

    def _loaded(self, saved: Saved, name: str, filters: KalmanFilters, parts: Sequence[Sensing]) -> Belief:
        """After an outage or an update, a bus may have another patch, and estimate other disturbances."""
        variables = np.concatenate([saved[f"{name}variables{k}"].values for k in range(len(self._kinds))])
        dropped = np.setdiff1d(np.arange(self._frame.stop, len(variables)), filters.estimated)
        variables[dropped] = 0.0
        covariances = {
            k: values.reshape(-1, *part.patch.A.shape)
            for k, (part, values) in enumerate(zip(parts, saved[f"{name}covariances"].parts(), strict=False))
            if len(values) in (part.patch.A.size, 3 * part.patch.A.size)
        }
        # A bus that now reads other variables is told them once without loss, as at the start.
        heard = saved[f"{name}heard"].fitted(filters.heard_sizes, np.nan) if f"{name}heard" in saved else None
        return Belief(variables, covariances, heard)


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
        models = group.models
        if whole := group.whole:
            from slsdist.control.patches.local_models import whole_model  # a node has no use for it

            models = [whole_model(whole.system, whole.specification)]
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
        predicted = yield from targets.state_after(step, -1, now if state is None else state, step.acted)
        step.x = np.where(np.isnan(step.x), predicted - step.origin, step.x)
        step.outputs.states["state_estimate"] = step.x
        return now


class OffsetStage(ArrayStage):
    """Estimates a constant disturbance, as the lasting part of the model's errors.

    Its state has a row for where the next state would be without one, and then the history of those errors.
    """

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        history = np.zeros((lasting.ROWS, len(step.x)))
        if state is not None:
            predicted = state[0]
            if step.unasked is not None:
                targeting = yield from self.group.stage(TargetStage).targeting()
                moved = yield from targeting.dynamics(0 * step.x[None], step.unasked[None], "unasked")
                predicted = predicted + moved[0]
            history = lasting.remembered(state[1:], step.x + step.setpoint - predicted, predicted)
        step.offset = lasting.lasting_part(history)
        return history

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats]:
        assert state is not None
        origin = step.origin
        targets = self.group.stage(TargetStage)
        following = yield from targets.state_after(step, 0, step.x + origin, step.acting_input)
        if not targets.heard_all:  # the error would be that of a guess at a silent peer's state
            following = following + np.nan
        if step.preview:
            following = following + step.preview.disturbance[0]
        return np.vstack([following + (step.setpoint - origin), state])
