"""Finds the states and inputs to aim at, where a reference or a forecast makes them other than zero."""

from itertools import pairwise

import numpy as np

from slsdist.arrays import Floats, Sparse, block_diagonal
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import Trajectory
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.references.local_targeting import LocalTargeting
from slsdist.control.references.steady import Aim, SteadyStart
from slsdist.control.references.targeting import FARTHEST, Margins, Targeting
from slsdist.control.step.group import Group
from slsdist.control.step.signals import Saved, numbered, unnumbered
from slsdist.control.step.step import Stage, Step
from slsdist.systems.locality import Patch


def _cancelling_gain(group: Group) -> Sparse:
    """(m, n): from a load on the states, the inputs with which their own bus cancels it."""
    if whole := group.whole:
        system = whole.system
        units = whole.specification.sizes().units
        ranges = zip(pairwise(system.state_offsets), pairwise(system.input_offsets), strict=True)
        own = [(system.B[a:b, c:d].toarray(), units[a:b], units[system.n :][c:d]) for (a, b), (c, d) in ranges]
    else:
        own = [_own_effect(model.patch) for model in group.models]
    gains: dict[int, Floats] = {}
    for shape in {B.shape for B, _, _ in own}:  # one call for all of a shape, as each takes long
        at = [k for k, (B, _, _) in enumerate(own) if B.shape == shape]
        B, x, u = (np.array(each) for each in zip(*(own[k] for k in at), strict=True))
        gains.update(zip(at, -u[..., None] * np.linalg.pinv(B * u[:, None] / x[..., None]) / x[:, None], strict=True))
    return block_diagonal([gains[k] for k in range(len(own))])


def _own_effect(patch: Patch) -> tuple[Floats, Floats, Floats]:
    """The bus's block of B, with the units of its rows and columns."""
    states = patch.own_states
    inputs = patch.own_inputs
    return patch.dynamics[states, inputs], patch.units[states], patch.units[inputs]


class TargetStage(Stage[Aim]):
    """A planner needs a target for each plan, a tracker alone for each period, and a gain at every step.

    Its output `miss` says by how much a new target misses its reference, under the estimated `offset`.
    Its note `no_load` says that there was no need of one. Set `margins` before the first step.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.margins = Margins()
        self._stands_for_plan = group.law.tracks and not group.law.plans
        self._targeting: Targeting | None = None
        if whole := group.whole:
            # A worker has no use for PIQP.
            from slsdist.control.references.central_targeting import CentralTargeting

            self._targeting = CentralTargeting(whole.system, whole.for_planning, group.settings, whole.formulas)
        self._cancels = _cancelling_gain(group) if group.settings.local_loads else None

    def connect(self) -> Routine[None]:
        if self.group.settings.mpc.offset_free:  # which needs the model at the first step, when time may be short
            yield from self.targeting()

    def connect_ahead(self) -> Routine[None]:
        targeting = yield from self.targeting()
        assert isinstance(targeting, LocalTargeting)
        yield from targeting.prepare(1)
        if self.group.law.plans:
            yield from targeting.prepare(self.group.settings.mpc.preview_rows)

    def retune(self, *, reweighed: bool) -> Routine[None]:
        if isinstance(self._targeting, LocalTargeting):
            yield from self._targeting.retune(self.group.terms, reweighed=reweighed)

    def remodel(self, step: Step) -> Routine[None]:
        yield from ()
        self._targeting = None

    def act(self, step: Step, state: Aim | None) -> Routine[Aim | None]:
        if self._cancels is not None:
            step.cancelling = step.planned_input = step.wanted = self._cancels @ step.offset
        if self._is_due(step):
            if step.preview and step.preview.only_for_loads and (yield from self._sees_no_load(step)):
                step.preview = None
                step.notes["no_load"] = np.zeros(0)
            state = (yield from self._renewed(step, state)) if step.preview else None
        if state and self._stands_for_plan:
            step.planned_state = state.x
            step.planned_input = state.u
        return state

    def _is_due(self, step: Step) -> bool:
        if self.group.law.plans:
            return step.plans
        return step.period_starts or not self._stands_for_plan

    def _sees_no_load(self, step: Step) -> Routine[bool]:
        """Whether no bus estimates one, which spares them a steady state. Only in a small plant do all hear of each."""
        group = self.group
        earlier = step.told.numbers.get("loads")  # a node with no time for a flood has the news of the last steps
        if not (group.whole or 0 <= group.settings.diameter <= FARTHEST):
            return earlier == 0
        targeting = yield from self.targeting()
        loads = float(earlier or np.count_nonzero(step.offset))
        heard = yield from targeting.largest_around(np.full(len(group.buses), loads))
        return not heard[0]

    def _renewed(self, step: Step, state: Aim | None) -> Routine[Aim]:
        targeting = yield from self.targeting()
        target = yield from targeting.target(step, state)
        step.target = target
        step.outputs.states["miss"] = target.miss
        step.outputs.states["offset"] = step.offset + np.zeros(len(step.x))
        return target.aim

    def dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        """A x + B u, for each row."""
        targeting = yield from self.targeting()
        return (yield from targeting.dynamics(x, u))

    @property
    def heard_all(self) -> bool:
        """In the latest `state_after`."""
        return self._targeting is None or self._targeting.heard_all

    def linearizer(self) -> Routine[Linearizer]:
        targeting = yield from self.targeting()
        assert targeting.linearizer is not None
        return targeting.linearizer

    def state_after(self, step: Step, later: int, x: Floats, u: Floats) -> Routine[Floats]:
        """What the model makes of one model state and input, so many steps `later` than this one."""
        if not self.group.settings.nonlinear:
            return np.asarray((yield from self.dynamics(x[None], u[None]))[0])
        linearizer = yield from self.linearizer()
        point = np.concatenate([x, u, step.operating_points(max(later, 0) + 1)[-1]])
        return np.asarray((yield from linearizer.values(point[None], step.parameters(later, 1)))[0])

    def deviation_after(self, step: Step, later: int, deviation: Trajectory, whole: Trajectory) -> Routine[Floats]:
        """The next deviation from the target, but for the `disturbance` of the target's problem."""
        return self.state_after(step, later, *(whole if self.group.settings.nonlinear else deviation))

    def targeting(self) -> Routine[Targeting]:
        """Many runs need no target, so this is set up at first use, which is the same moment in every group."""
        if self._targeting is None:
            group = self.group
            local = LocalTargeting(group.models, group.settings, group.tick)
            yield from local.connect(group.me, group.peers)
            local.margins = self.margins
            self._targeting = local
        return self._targeting

    def save(self, state: Aim) -> Saved:
        saved = {"x": self.group.on_states(state.x), "u": self.group.on_inputs(state.u)}
        saved |= {"centre": self.group.on_states(state.centre), "base": self.group.on_states(state.base)}
        if start := state.start:
            saved["search"] = self.group.at_each_bus(start.rows, start.relaxed)
            saved |= numbered("warm_start", start.warm_start)
        if rest := state.steady_states:
            saved |= {"steady_x": self.group.on_states(rest.x), "steady_u": self.group.on_inputs(rest.u)}
        return saved

    def load(self, saved: Saved) -> Routine[Aim]:
        yield from ()
        start = None
        if "search" in saved:
            rows, relaxed = saved["search"].values
            start = SteadyStart(int(rows[0]), relaxed > 0, unnumbered("warm_start", saved))
        rest = Trajectory(saved["steady_x"].values, saved["steady_u"].values) if "steady_x" in saved else None
        x, u, centre, base = (saved[name].values for name in ("x", "u", "centre", "base"))
        return Aim(x=x, u=u, centre=centre, base=base, start=start, steady_states=rest)
