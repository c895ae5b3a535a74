"""Robust MPC: plans keep clear of each bound by a *tube*, as wide as bounded disturbances and their correction can add.

Under the tracker, the error k steps into a plan is the sum of Phi[i] w over i < k, so its worst case is the sum of
|Phi[i]| times the bounds on w. Each bus has its own rows of Phi. That is the fixed tube. An optimized one has a Phi of
its own for each plan, which then takes the tracker's place.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, held, offsets
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.problem import Layout, Problem, WarmStart
from slsdist.control.mpc.admm.route import Route, Slots
from slsdist.control.mpc.robust_columns import Triangle
from slsdist.control.mpc.tube import OptimizedTube
from slsdist.control.references.targeting import Margins
from slsdist.control.stages.plan import PlanStage
from slsdist.control.stages.target import TargetStage
from slsdist.control.stages.track import TrackStage
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved, numbered, unnumbered
from slsdist.control.step.step import Order, Stage, Step
from slsdist.control.tracker import Tracker
from slsdist.errors import InfeasibleError

NO_ROOM = (
    'Widen the limits or lower mpc.disturbance_max. If the tube is fixed, mpc.tube = "optimized" may give a narrower '
    "one, and so may other weights, sls.horizon or locality."
)


class Tube(NamedTuple):
    """In the user's units, with a row for each step of a plan; but `rates`, which holds for all of them."""

    inputs: Floats
    states: Floats
    constraints: Floats
    rates: Floats


class RobustStage(Stage[WarmStart]):
    """It is the planner's `BackOff`. Its state is the warm start of an optimized tube, which serves any later plan."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        settings = group.settings
        self.extension = OptimizedTube(group.models, settings.mpc, group.tick) if settings.optimizes_response else None

    def connect(self) -> Routine[None]:
        group = self.group
        mpc = group.stage(PlanStage).distributed
        self._layout = layout = mpc.layout
        self._units = mpc.solver.units
        self._hard = np.isinf(layout.tile(group.terms.penalty))
        tube = yield from self._find_tube()
        self._margin = layout.place(tube.inputs, tube.states, tube.constraints) / self._units
        self._rate = self._rates_within(tube, mpc.solver.plain.rate)
        self._check_room(mpc.solver.plain)
        mpc.back_off = self
        at_rest = [tube.inputs[-1], tube.states[-1], tube.constraints[-1]]
        if self.extension:
            yield from self.extension.connect(group.me, group.peers)
        if self.extension and group.settings.mpc.terminal_set:  # only then must a plan come to rest at that state
            widths = (yield from self.extension.unconstrained_widths()) * self._units
            added = layout.inputs(widths), layout.states(widths), layout.constraints(widths)
            at_rest = [least + rows[-1] for least, rows in zip(at_rest, added, strict=True)]
        group.stage(TargetStage).margins = Margins(*at_rest)

    def _find_tube(self) -> Routine[Tube]:
        """The least that an optimized one can be is what no response can prevent: the latest disturbance."""
        group = self.group
        models = group.models
        bounds = np.concatenate([model.terms.disturbance[model.states] for model in models])
        inputs = rates = np.zeros((1, group.input_sizes.sum()))
        states = bounds[None]
        if not self.extension:
            tracker = yield from self._tracker()
            inputs, rates, states = yield from tracker.worst_case(bounds)
        # A plan starts from the state as it is known, so at first the tracker has nothing to correct.
        inputs, states = (np.vstack([0 * each[0], held(each, 0, self._layout.horizon)]) for each in (inputs, states))
        states = states + np.concatenate([model.terms.error[model.states] for model in models])
        sizes = PatchProduct.on_patches(models, [np.abs(model.linear) for model in models])
        yield from sizes.connect(group.me, group.peers)
        values = yield from sizes.apply(states, inputs)
        state_only = np.concatenate([~model.linear[:, model.patch.n :].any(axis=1) for model in models])
        return Tube(inputs[:-1], states[1:], np.where(state_only, values[1:], values[:-1]), rates[-1])

    def _tracker(self) -> Routine[Tracker]:
        """A controller that has none gets one for this alone."""
        group = self.group
        tracking = group.find(TrackStage)
        if tracking and isinstance(tracking.tracker, Tracker):
            return tracking.tracker
        tracker = Tracker(group)
        yield from tracker.connect()
        return tracker

    def _rates_within(self, tube: Tube, rate: Floats) -> Floats:
        unit = self._layout.inputs(self._units)[0]
        left = rate - tube.rates / unit
        if (left <= 0).any():
            k = left.argmin()
            raise InfeasibleError(
                "The tube leaves no room in the rate limit of subsystem "
                f"{self._layout.id_at(self._layout.input_entries[0, k])}: corrections can change an input by "
                f"{tube.rates[k]:.3g} in a step, and its limit is {rate[k] * unit[k]:.3g}. {NO_ROOM}"
            )
        return np.asarray(left)

    def _check_room(self, problem: Problem) -> None:
        """A tube that can never fit is refused at once."""
        half = (problem.upper - problem.lower) / 2
        if (crossed := (self._margin > half) & self._hard).any():
            at = np.flatnonzero(crossed)[np.argmax((self._margin - half)[crossed])]
            unit = self._units[at] * self._layout.tile(self.group.terms.length)[at]
            raise InfeasibleError(
                f"The tube leaves no room at subsystem {self._layout.id_at(at)}: disturbances and their correction can "
                f"move a signal by {self._margin[at] * unit:.3g} either way, and its bounds are only "
                f"{2 * half[at] * unit:.3g} apart. {NO_ROOM}"
            )

    def tightened(self, problem: Problem) -> Problem:
        half = (problem.upper - problem.lower) / 2
        margin = np.minimum(self._margin, half)
        lacking = np.divide(self._margin - margin, self._margin, out=np.zeros(len(half)), where=self._margin > half)
        lower = problem.lower + margin
        upper = np.maximum(problem.upper - margin, lower)  # rounding must not make them cross
        if self.extension:
            self.extension.pose(self._margin, room_at_rest=np.minimum(upper, -lower))
        conceded = self._layout.largest(lacking * self._hard)
        return replace(problem, lower=lower, upper=upper, rate=self._rate, conceded=conceded)

    def act(self, step: Step, state: WarmStart | None) -> Routine[WarmStart | None]:
        yield from ()
        if self.extension:
            self.extension.warm_start = () if state is None or step.ordered(Order.NEW_PROBLEM) else state
        return state

    def finish(self, step: Step, state: WarmStart | None) -> Routine[WarmStart | None]:
        yield from ()
        return self.extension.result() if self.extension and step.new_plan else state

    def save(self, state: WarmStart) -> Saved:
        return numbered("warm_start", state)

    def load(self, saved: Saved) -> Routine[WarmStart]:
        yield from ()
        return unnumbered("warm_start", saved)


class Policy(NamedTuple):
    """In natural units. responses: each bus's triangle of Phi. estimates: (k, n), of the disturbances since the plan.

    expected: (n,), the error from the plan that those will have made by the next step.
    """

    responses: ByBus
    estimates: Floats
    expected: Floats


class PolicyStage(Stage[Policy]):
    """Between plans with an optimized tube, it answers disturbances with the plan's own response.

    Each bus sends the owners in its patch what its own disturbances add to their input and next state.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._layout = layout = Layout(group.models, 1)
        units = layout.tile(group.terms.unit)
        self._state_unit = layout.states(units)[0]
        self._input_unit = layout.inputs(units)[0]
        stages = group.settings.mpc.plan_steps - 1
        self._triangles = [Triangle(stages, len(model.planning.units), model.n) for model in group.models]

    def connect(self) -> Routine[None]:
        group = self.group
        slots = Slots.in_order(group.models, [np.arange(triangle.width) for triangle in self._triangles])
        self._route = Route(group.me, group.models, self._layout)
        yield from self._route.connect(group.peers, slots)

    def act(self, step: Step, state: Policy | None) -> Routine[Policy | None]:
        n = len(step.x)
        if step.new_plan:
            tube = self.group.stage(RobustStage).extension
            assert tube is not None
            step.correct(np.zeros(len(step.last_input)))
            return Policy(tube.responses(), np.zeros((0, n)), np.zeros(n))
        assert state is not None  # robust MPC plans at its first step, and then before that plan has run out
        error = (step.x - step.planned_state) / self._state_unit
        estimates = np.vstack([state.estimates, error - state.expected])
        own = np.hsplit(estimates, offsets(self.group.state_sizes)[1:-1])
        added = np.concatenate(
            [
                triangle.blocks(response)[len(estimates) - 1].dot(disturbances.ravel())
                for triangle, response, disturbances in zip(self._triangles, state.responses.parts(), own, strict=True)
            ]
        )
        stage = yield from self._route.total(added)
        step.correct(self._layout.inputs(stage)[0] * self._input_unit)
        return Policy(state.responses, estimates, self._layout.states(stage)[0])

    def save(self, state: Policy) -> Saved:
        return {
            "responses": state.responses,
            "errors": self.group.on_states(np.vstack([state.estimates, state.expected])),
        }

    def load(self, saved: Saved) -> Routine[Policy]:
        yield from ()
        errors = saved["errors"].values
        return Policy(saved["responses"], errors[:-1], errors[-1])
