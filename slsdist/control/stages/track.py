"""The bottom layer: corrects the planned input for the error between the state and the plan."""

import numpy as np

from slsdist.arrays import Bools, Floats, offsets
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.stages.target import TargetStage
from slsdist.control.step.group import Group
from slsdist.control.step.signals import Saved
from slsdist.control.step.step import Order, Stage, Step
from slsdist.control.tracker import ChangingTracker, Tracker

NEWTON_STEPS = 2
DAMPING = 0.1  # of an input's effect at the operating point, so that one which has lost its effect is not driven far


class TrackStage(Stage[Floats]):
    """Its state is the tracker's memory.

    A new plan starts from the measured state, so it clears that. So does a revision, within its region.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.tracker = ChangingTracker(group) if group.settings.changes_responses else Tracker(group)

    def connect(self) -> Routine[None]:
        return self.tracker.connect()

    def _synthesize_again(self) -> Routine[None]:
        if isinstance(self.tracker, Tracker):  # the other is given its responses at each step
            self.tracker = Tracker(self.group)
            yield from self.connect()

    def retune(self, *, reweighed: bool) -> Routine[None]:
        if reweighed:
            yield from self._synthesize_again()

    def remodel(self, step: Step) -> Routine[None]:
        return self._synthesize_again()

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        if state is None or step.plans or step.ordered(Order.NEW_PROBLEM):
            state = self.tracker.no_memory
        error = step.x - step.planned_state
        correction, step.tracker_memory = yield from self.tracker.correct(error, state, step.responses)
        step.correct(correction)
        return step.tracker_memory

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats | None]:
        yield from ()
        return self.tracker.without(step.region, state) if state is not None and len(step.region) else state

    def save(self, state: Floats) -> Saved:
        return {"memory": self.tracker.saved(state)}

    def load(self, saved: Saved) -> Routine[Floats]:
        return self.tracker.loaded(saved["memory"])


class OwnInputs:
    """How one bus's inputs act on its own rows of f."""

    def __init__(self, model: BusModel) -> None:
        patch = model.patch
        formulas = model.formulas
        assert formulas is not None
        first_input = patch.n + int(patch.input_sizes[patch.members < patch.bus].sum())
        columns = formulas.columns - first_input
        self.slope_count = len(columns)
        self._own_slopes = np.flatnonzero((columns >= 0) & (columns < model.terms.m))
        self._places = formulas.slope_rows[self._own_slopes], columns[self._own_slopes]
        self._units = patch.units[patch.own_states]
        typical = patch.dynamics[patch.own_states, first_input : first_input + model.terms.m] / self._units[:, None]
        effect = np.linalg.norm(typical, axis=0)
        natural_effect = 1 / patch.units[first_input : first_input + model.terms.m]
        self._damping = np.diag((DAMPING * np.where(effect > 0, effect, natural_effect)) ** 2)

    def newton_step(self, slopes: Floats, shortfall: Floats, free: Bools) -> Floats:
        """The change of the `free` inputs that best makes up the `shortfall` of f, in natural units."""
        effect = np.zeros((len(shortfall), len(free)))
        effect[self._places] = slopes[self._own_slopes]
        effect *= free / self._units[:, None]
        return np.linalg.solve(effect.T.dot(effect) + self._damping, effect.T.dot(shortfall / self._units))


class NonlinearTrackStage(Stage[None]):
    """Nonlinear SLS (Ho, 2020): makes a nonlinear plant answer disturbances as the tracker's linear response does.

    The tracker expects the error from the plan to become A e + B v, where v is its correction. Each bus moves its own
    inputs until its rows of f do that. What they cannot bring about is part of the next disturbance estimate.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._buses = [OwnInputs(model) for model in group.models]
        self._slope_starts = offsets([bus.slope_count for bus in self._buses])[1:-1]
        self._state_starts = offsets(group.state_sizes)[1:-1]
        self._input_starts = offsets(group.input_sizes)[1:-1]

    def act(self, step: Step, state: None) -> Routine[None]:
        if step.plans and not self.group.settings.mpc.delay:  # that plan starts from the measured state
            return
        targets = self.group.stage(TargetStage)
        linearizer = yield from targets.linearizer()
        u = step.wanted
        free = np.ones(len(u), dtype=bool) if step.saturated is None else step.saturated == 0
        error = step.x - step.planned_state
        expected = (yield from targets.dynamics(error[None], (u - step.planned_input)[None]))[0]
        x = step.x + step.origin
        operating = step.operating_points(1)[0]
        planned = np.concatenate([step.planned_state + step.origin, step.planned_input, operating])
        present = np.concatenate([x, step.actuators().clip(step.planned_input, step.last_input), operating])
        for _ in range(NEWTON_STEPS):
            points = yield from linearizer.known(np.array([planned, np.concatenate([x, u, operating]), present]))
            linear = linearizer.linearize(points[:2], points[2], step.parameters(0, 1))
            shortfall = linear.values[0] + expected - linear.values[1]
            u = u + self._newton_steps(linear.slopes[1], shortfall, free)
        step.correct(step.corrected_input - step.planned_input + (u - step.wanted))

    def _newton_steps(self, slopes: Floats, shortfall: Floats, free: Bools) -> Floats:
        parts = zip(
            np.split(slopes, self._slope_starts),
            np.split(shortfall, self._state_starts),
            np.split(free, self._input_starts),
            strict=True,
        )
        return np.concatenate([bus.newton_step(*own) for bus, own in zip(self._buses, parts, strict=True)])
