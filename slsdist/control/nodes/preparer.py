"""What a node tells its own stages at a step. It does for one bus what the coordinator does for all."""

import zlib
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, or_else, zero_for_nan
from slsdist.control.messaging.rounds import Routine, now
from slsdist.control.nodes.agreement import NEVER, Agreed, agree
from slsdist.control.nodes.design import NodeDesign
from slsdist.control.references.outlook import FACTS, Outlook, needs_first_plan
from slsdist.control.references.preview import Preview
from slsdist.control.references.targeting import FARTHEST
from slsdist.control.stages.target import TargetStage
from slsdist.control.step.arguments import Request
from slsdist.control.step.group import Group
from slsdist.control.step.signals import Signals
from slsdist.control.step.step import Order, Step
from slsdist.systems.system import with_attributes

AT_REST = 1e-3  # in a first estimate: its weight beside a reading, which prevails
MOST_SKIPPED = 3  # steps, after which what a node remembers is of no more use


class Asked(NamedTuple):
    """unmeasured: where the request's measurement failed. last_input: as it was applied.

    estimate: the user's own, with which to start afresh.
    """

    request: Request
    unmeasured: Bools
    last_input: Floats
    replan: bool
    estimate: Floats | None


class Prepared(NamedTuple):
    """kind: a digest of all that decides the rounds of the step. Peers that differ in it cannot work together."""

    told: Signals
    fresh: bool
    kind: int


class Preparer:
    """Call `prepare` before each step, and `taken` after it. Set `must_replan` if the plans have been lost."""

    def __init__(self, design: NodeDesign) -> None:
        self.design = design
        self.restart()

    def restart(self) -> None:
        """The next step starts afresh."""
        self.must_replan = False
        self._raised_at: dict[Hashable, int] | None = None
        self._last_step = NEVER
        self._flags: set[Hashable] = set()  # at the last step
        self._has_load = False
        self._cut_short = False
        self._left_out: frozenset[int] = frozenset()  # of the plan or target in force
        self._expected: Floats | None = None
        self._asked_for: Floats | None = None

    @property
    def is_fresh(self) -> bool:
        return self._raised_at is None

    def prepare(
        self, step: int, asked: Asked, group: Group, present: frozenset[int], longest_flood: float
    ) -> Routine[Prepared]:
        """`present` are the peers that are expected to take part.

        If the `longest_flood`, in rounds, cannot ask all buses for their loads, that news rides on the agreement.
        """
        design = self.design
        settings = design.settings
        if not self.is_fresh and step - self._last_step > 1 + MOST_SKIPPED:
            self.restart()
        fresh = self.is_fresh
        request = asked.request
        measured = self._completed(asked)
        outlooks = yield from self._outlooks(step, request, group)
        replan = asked.replan or request.changed or request.surprised or self.must_replan
        displaced = measured.any() or (asked.estimate is not None and asked.estimate.any())
        unasked = self._asked_for is not None and not np.array_equal(asked.last_input, self._asked_for)
        flags: dict[Hashable, object] = {
            "first_plan": fresh and (replan or displaced),
            "replan": not fresh and (replan or step > self._last_step + 1),
            "resume": settings.period > 1 and (self._cut_short or self._left_out & present),
            "changed": request.changed,
            "first_period": False,
            "load": self._has_load,
        }
        numbers: dict[Hashable, int] = {"applied": unasked}
        for outlook in outlooks:
            flags |= _facts(outlook)
            numbers[outlook.rows] = outlook.settled_from
        rounds = design.site.rounds
        self._agreed = agreed = yield from agree(design.peers.tolist(), rounds, step, flags, numbers, self._raised_at)
        moving = "changed" in self._flags and "changed" in agreed.flags
        orders = {Order.ANYTIME: True, Order.REPLAN: "replan" in agreed.flags, Order.RESUME: "resume" in agreed.flags}
        if fresh:
            needed = needs_first_plan(settings, _preview(outlooks[0], agreed, moving=False))
            orders |= {Order.REPLAN: needed or "first_plan" in agreed.flags, Order.RESUME: False}
        if agreed.raised_at["first_period"] == NEVER:
            agreed.raised_at["first_period"] = step
        age = (step - max(agreed.raised_at[key] for key in ("first_period", "replan", "resume"))) % settings.period
        may_plan = group.law.plans and (age == 0 or orders[Order.REPLAN] or orders[Order.RESUME])
        preview = _preview(outlooks[-1 if may_plan or group.law.is_users else 0], agreed, moving=moving)
        told = self._told(asked, measured, outlooks[0].shift, preview)
        told.numbers.update({order: 1.0 for order, given in orders.items() if given}, age=age)
        if longest_flood < settings.rounds_for(FARTHEST):
            told.numbers["loads"] = "load" in agreed.flags
        if fresh or agreed.largest["applied"]:
            told.inputs["applied"] = asked.last_input
        kind = fresh, age, *orders.values(), preview and _kind(preview)
        return Prepared(told, fresh, zlib.crc32(repr(kind).encode()))

    def _completed(self, asked: Asked) -> Floats:
        """Kalman's filter does without a reading. Any other gap is filled with what the last step expected."""
        request = asked.request
        if self.design.settings.kalman or not asked.unmeasured.any():
            return request.measured
        expected = 0.0 if self._expected is None else self._expected - self._origin(request.raw.setpoint)
        return np.where(asked.unmeasured, expected, request.measured)

    def _origin(self, setpoint: Floats) -> Floats | float:
        """From which a measurement is told."""
        return 0.0 if self.design.settings.sensed else setpoint

    def _outlooks(self, step: int, request: Request, group: Group) -> Routine[list[Outlook]]:
        """For a step with no plan, and for one with."""
        design = self.design
        site = design.site
        lengths = 1, design.settings.mpc.preview_rows
        outlooks = [
            Outlook(request.raw, design.specification, design.settings, step, rows, site.machines) for rows in lengths
        ]
        states = np.vstack([outlooks[-1].setpoints, outlooks[-1].origins])
        values = np.zeros((len(states), len(design.model.linear)))
        if site.constrains_states:
            targeting = yield from group.stage(TargetStage).targeting()
            values = yield from targeting.constraints(states, np.zeros((len(states), design.signature.m)))
        on_setpoints, on_origins = np.split(values, 2)
        return [with_attributes(outlook, row_values=(on_setpoints, on_origins)) for outlook in outlooks]

    def _told(self, asked: Asked, measured: Floats, shift: Floats, preview: Preview | None) -> Signals:
        design = self.design
        raw = asked.request.raw
        told = Signals(states={"setpoint": raw.setpoint}, constraints={"shift": shift})
        if design.settings.sensed:
            told.sensors["readings"] = measured
        else:
            told.states["x"] = measured
        if design.settings.kalman and self.is_fresh:
            told.states["first_estimate"] = self._guess(asked) if asked.estimate is None else asked.estimate
            if asked.estimate is None and design.site.starts_wide:
                told.numbers["guess"] = 1.0
        if raw.parameters is not None:
            told.parameters.update(rows=raw.parameters, numbers=design.parameters_read.astype(np.float64))
        if preview:
            preview.add_to(told)
        return told

    def _guess(self, asked: Asked) -> Floats:
        """The reference or the typical state, moved as little as it takes to fit the bus's own readings.

        In a linear plant, the states that follow from the bus's own alone are also taken to be at rest.
        """
        design = self.design
        raw = asked.request.raw
        patch = design.model.patch
        guess = design.typical_state
        if raw.reference is not None and not raw.dispatched:
            guess = or_else(raw.reference[0], guess)
        assert design.signature.readings is not None
        sensed = design.signature.readings.toarray() * ~asked.unmeasured[:, None]
        rows = patch.dynamics[patch.own_states]
        is_closed = ~np.delete(rows, patch.own_states, axis=1).any(axis=1) & (not design.settings.nonlinear)
        unrest = (rows[:, patch.own_states] - np.eye(len(guess)))[is_closed]
        sizes = design.model.terms.size[design.model.states]
        equations = np.vstack([sensed, unrest]) * sizes
        misfit = np.concatenate([zero_for_nan(asked.request.measured - sensed @ guess), -unrest @ guess])
        lengths = np.linalg.norm(equations, axis=1) + ~equations.any(axis=1)
        weights = np.repeat([1.0, AT_REST], [len(sensed), len(unrest)]) / lengths
        return np.asarray(guess + sizes * (np.linalg.pinv(equations * weights[:, None]) @ (weights * misfit)))

    def taken(self, step: Step, missing: frozenset[int]) -> None:
        """Without the peers that were `missing`."""
        if step.period_starts or self.is_fresh:
            self._left_out = missing
        plan = step.new_plan
        self._cut_short = plan is not None and bool(plan.inaccurate.any()) and now() > step.deadline
        self._cut_short |= step.target is not None and step.target.cut_short
        self.must_replan = False
        self._raised_at = self._agreed.raised_at
        self._flags = self._agreed.flags
        self._has_load = bool(np.count_nonzero(step.offset))
        self._last_step = step.number
        self._asked_for = step.u
        if self.design.settings.sensed:
            self._expected = step.told.sensors["readings"]
        else:
            self._expected = step.setpoint + (step.plan.x[1] if step.plan and len(step.plan.x) > 1 else step.x)


def _facts(outlook: Outlook) -> dict[Hashable, object]:
    facts = {name: getattr(outlook, name) for name in FACTS}
    facts["changes"] = outlook.settled_from > 0
    facts["unsettled"] = outlook.settled_from == outlook.rows
    facts["spare_inputs"] = outlook.s.has_spare_inputs(outlook.targeted)
    return {(name, outlook.rows): holds for name, holds in facts.items()}


def _preview(outlook: Outlook, agreed: Agreed, *, moving: bool) -> Preview | None:
    def holds(name: str) -> bool:
        return (name, outlook.rows) in agreed.flags

    settled_from = min(max(agreed.largest[outlook.rows], holds("changes")), outlook.rows)
    preview = with_attributes(
        outlook,
        raw=replace(outlook.raw, moving=moving),
        settled_from=outlook.rows if holds("unsettled") else int(settled_from),
        **{name: holds(name) for name in FACTS},
    ).preview()
    return preview and replace(preview, spare_inputs=preview.steady and holds("spare_inputs"))


def _kind(preview: Preview) -> list[bool]:
    settles = preview.settled_from < len(preview.reference)
    return list(map(bool, (preview.steady, preview.constant, settles, preview.spare_inputs, preview.only_for_loads)))
