"""Finds the states and inputs to aim at, where a reference or a forecast makes them other than zero."""

from dataclasses import dataclass

from slsdist.arrays import Floats
from slsdist.control.laws import Planning
from slsdist.control.messaging.rounds import Routine
from slsdist.control.references.local_targeting import LocalTargeting
from slsdist.control.references.steady import SteadyStart
from slsdist.control.references.targeting import Margins, Targeting
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import Saved, numbered, unnumbered
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


@dataclass(frozen=True, eq=False)
class Aim:
    """The latest target's first state and input, and what the search for the next one may start from."""

    x: Floats
    u: Floats
    start: SteadyStart | None


class TargetStage(Stage[Aim]):
    """A planner needs a target for each plan, a tracker alone for each period, and a gain at every step.

    Its output `miss` says by how much a new target misses its reference. Set `margins` before the first step.
    """

    phase = Phase.TARGET

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self.margins = Margins()
        self._stands_for_plan = group.law.tracks and not group.law.plans
        self._targeting: Targeting | None = None
        if whole := group.whole:
            from slsdist.control.references.central_targeting import CentralTargeting  # a worker has no use for PIQP

            self._targeting = CentralTargeting(whole.system, whole.for_planning, group.settings.mpc)

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.holds_references

    def act(self, step: Step, state: Aim | None) -> Routine[Aim | None]:
        if self._is_due(step):
            state = (yield from self._renewed(step, state)) if step.preview else None
        if state and self._stands_for_plan:
            step.planned_state = state.x
            step.planned_input = state.u
        return state

    def _is_due(self, step: Step) -> bool:
        if self.group.law.plans:
            return step.plans
        return step.period_starts or not self._stands_for_plan

    def _renewed(self, step: Step, state: Aim | None) -> Routine[Aim]:
        targeting = yield from self._connected()
        target = yield from targeting.target(step, state.start if state and not step.period_starts else None)
        step.target = target
        step.outputs.states["miss"] = target.miss
        warm = self.group.law.planning is Planning.EVERY_STEP
        return Aim(target.x[0], target.u[0], target.start if warm else None)

    def dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        """A x + B u, for each row."""
        targeting = yield from self._connected()
        return (yield from targeting.dynamics(x, u))

    def _connected(self) -> Routine[Targeting]:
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
        if start := state.start:
            saved["search"] = self.group.at_each_bus(start.rows, start.eased)
            saved |= numbered("warm_start", start.warm_start)
        return saved

    def load(self, saved: Saved) -> Routine[Aim]:
        yield from ()
        start = None
        if "search" in saved:
            rows, eased = saved["search"].values
            start = SteadyStart(int(rows[0]), eased > 0, unnumbered("warm_start", saved))
        return Aim(saved["x"].values, saved["u"].values, start)
