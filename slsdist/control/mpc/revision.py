"""The buses near an alarm revise the plan in force among themselves. docs/algorithm.md derives this.

They plan a *change* that starts at their errors, and take the other buses to stay on the old plan. What the change does
to those is a disturbance like any other, which their trackers reject. Regions that touch are one problem.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, held, offsets, owners, segment_indices, spans
from slsdist.control.messaging.channel import PatchNews
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.distributed import DistributedMpc
from slsdist.control.mpc.plan import GroupPlan, PlanProblem, RemainingPlan, Slack
from slsdist.control.patches.model import BusModel, Diagonals
from slsdist.control.step.group import Group

INPUT_MARGIN = 0.05  # of a bound's size: how much of a correction may be withheld before that calls for a new plan
LOOK_AHEAD = 3  # steps, with the correction held; an input often takes two to reach a constrained state
CLIPPED = "a correction was clipped"
LEAVING = "a constraint was about to be left"
_CAUSES = (CLIPPED, LEAVING)
RADIUS = 1  # rounds: how far an alarm is heard
COPIES = 4  # of an alarm on a lossy link: a region with a hole in it can do more harm than good
RETREAT = 4  # rounds: how far it is heard that a change is of no use


@dataclass(frozen=True)
class Alarm:
    """A bus's call for a new plan. `excess` is above 1, and says how urgent it is. `index` is within its group."""

    excess: float
    bus: int
    cause: str
    index: int = 0

    def notes(self) -> dict[str, Floats]:
        return {"alarm": np.array([self.excess, self.bus, _CAUSES.index(self.cause)])}

    @classmethod
    def found_in(cls, notes: Mapping[str, Floats]) -> "Alarm":
        excess, bus, cause = notes["alarm"].tolist()
        return cls(excess, int(bus), _CAUSES[int(cause)])


def input_margins(terms: Diagonals) -> Floats:
    """(m,): the least change of each input that matters."""
    scales = terms.bound_scale
    return np.asarray(INPUT_MARGIN * np.where(scales > 0, scales, terms.size)[terms.is_input])


class Watch:
    """Raises a group's alarms: a correction is clipped, or a constraint about to be left. `connect` must run first."""

    def __init__(self, group: Group) -> None:
        self._group = group
        models = group.models
        terms = [model.terms for model in models]
        self.retune()
        self._of_input = owners(np.array([t.m for t in terms]))
        self._of_outcome = owners(np.array([t.width - t.m for t in terms]))
        self._states = spans(offsets([t.width - t.m for t in terms])[:-1], np.array([model.n for model in models]))
        self._outcomes = None
        if group.settings.state_constraints:
            self._outcomes = PatchProduct.on_patches(
                models, [_outcome_rows(model) for model in models], remembers=False
            )

    def retune(self) -> None:
        self._margin = input_margins(self._group.terms)

    def connect(self) -> Routine[None]:
        if self._outcomes:
            yield from self._outcomes.connect(self._group.me, self._group.peers)

    def alarms(
        self, clipped: Floats, error: Floats, correction: Floats, slack: Slack, thresholds: Floats
    ) -> Routine[list[Alarm]]:
        """`error` and `correction` are the state and input less the plan's. `slack` is the plan's, from this step on.

        `thresholds` has, for each bus, the excess from which a clipped correction counts; infinity mutes the bus.
        """
        muted = np.isinf(thresholds)
        found = [(CLIPPED, clipped / self._margin, self._of_input)]
        for later in range(LOOK_AHEAD if self._outcomes else 0):
            assert self._outcomes
            drift = (yield from self._outcomes.apply(error[None], correction[None]))[0]
            error = drift[self._states]
            if later < len(slack.room_below):
                excess = np.maximum(-drift / slack.room_below[later], drift / slack.room_above[later])
                found.append((LEAVING, excess, self._of_outcome))
        raised = [
            Alarm(float(excess[k]), self._group.ids[buses[k]], cause, int(buses[k]))
            for cause, excess, buses in found
            for k in np.flatnonzero((excess > (thresholds[buses] if cause == CLIPPED else 1)) & ~muted[buses]).tolist()
        ]
        return sorted(raised, key=lambda alarm: alarm.excess)


def most_urgent(alarms: Sequence[Alarm]) -> Alarm:
    return max(alarms, key=lambda alarm: (alarm.excess, -alarm.bus))


def _outcome_rows(model: BusModel) -> Floats:
    """How the patch's [x; u] moves the bus's next states and linear constraints."""
    planning = model.planning
    real = spans(offsets(planning.state_sizes)[:-1], model.patch.state_sizes)
    return planning.dynamics[planning.own_states][:, np.concatenate([real, planning.n + np.arange(planning.m)])]


@dataclass(frozen=True, eq=False)
class Revision:
    """change: the plan that was made by the group's `buses`, which are indices. adopted: by which of those.

    states, inputs: where the signals of the buses that adopted it lie in the group's.
    x, u: the change at those signals. revised: the plan in force from now on, for the whole group.
    """

    buses: Ints
    change: GroupPlan
    adopted: Bools
    states: Ints
    inputs: Ints
    x: Floats
    u: Floats
    revised: RemainingPlan


class Reviser:
    """For a group of buses. Each revision sets a planner up for its region alone, so the other buses do no work."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._news = PatchNews(group.me, group.models, group.channel, COPIES)
        # Terms of the cost between buses are left out. Each bus's own weights have been raised to cover them.
        mpc = replace(group.settings.mpc, method="consensus")
        self._settings = replace(group.settings, mpc=mpc, coupled_cost=False, may_change=False, may_drift=False)
        self._horizon = group.settings.mpc.plan_steps

    def region(self, alarmed: Bools) -> Routine[Ints]:
        """The positions of the buses that hear of an alarm, among those in the group's patches."""
        heard = yield from self._news.spread(alarmed.astype(np.float64), RADIUS)
        return (yield from self._news.flagged(heard > 0))

    def models_in(self, region: Ints) -> dict[int, BusModel]:
        """The group's own of those buses, by index, each with its patch cut down to them."""
        group = self._group
        inside = set(region.tolist())
        return {
            k: _restricted(group.models[k], np.array([bus in inside for bus in group.models[k].patch.members.tolist()]))
            for k in np.flatnonzero(np.isin(group.buses, region)).tolist()
        }

    def revise(
        self,
        region: dict[int, BusModel],
        plan: RemainingPlan,
        *,
        error: Floats,
        last_input: Floats,
        defect: Floats | None,
        deadline: float,
    ) -> Routine[Revision]:
        """The arguments are for the whole group. `defect` is what the plan leaves of the dynamics unmet."""
        group = self._group
        buses = np.array(list(region))
        models = list(region.values())
        peers = sorted({peer for model in models for peer in model.group_of_bus.tolist()} - {group.me})
        planner = DistributedMpc(models, self._settings, group.tick)
        yield from planner.connect(group.me, peers, group.channel)
        states = _places(group.state_sizes, buses)
        problem = PlanProblem(
            x0=error[states],
            input_steps=self._input_steps(plan, last_input, buses),
            shift=np.zeros((self._horizon, 1)),
            disturbance=None if defect is None else held(defect[:, states], 0, self._horizon),
            slack=self._slack(plan, buses),
        )
        change = yield from planner.plan(problem, (), deadline)
        failed = ~change.diagnostics.outcome.usable
        heard = yield from PatchNews(group.me, models, None).spread(failed.astype(np.float64), RETREAT)
        return self._applied(change, buses, heard == 0, plan)

    def unchanged_around(self, region: dict[int, BusModel], changed: Bools) -> Routine[Ints]:
        """The indices of the region's buses that have none in their patch whose input has `changed`."""
        buses = np.array(list(region))
        heard = yield from PatchNews(self._group.me, list(region.values()), None).spread(1.0 * changed[buses], 1)
        return np.asarray(buses[heard == 0])

    def _input_steps(self, plan: RemainingPlan, last_input: Floats, buses: Ints) -> Floats:
        """Those of the plan. It keeps its rate limits only to its accuracy, which the change need not mend."""
        at = _places(self._group.input_sizes, buses)
        steps = np.diff(held(plan.u[:, at], 0, self._horizon), axis=0, prepend=last_input[None, at])
        rate = self._group.actuators.rate[at]
        steps[1:] = steps[1:].clip(-rate, rate)
        return np.asarray(steps)

    def _slack(self, plan: RemainingPlan, buses: Ints) -> Slack:
        """Beyond the plan's end, it is taken to stay as it is, and to press against nothing."""
        assert plan.slack is not None
        parts = zip(plan.slack, self._group.slack_sizes, strict=True)
        slack = Slack(*(held(rows[:, _places(sizes, buses)], 0, self._horizon) for rows, sizes in parts))
        within = np.arange(self._horizon)[:, None] < len(plan.u)
        return slack._replace(force=slack.force * within)

    def _applied(self, change: GroupPlan, buses: Ints, adopted: Bools, plan: RemainingPlan) -> Revision:
        """The revised plan ends where the old one did, since the next period begins by then."""
        group = self._group
        rows = len(plan.u)

        def taken(new: Floats, sizes: Ints) -> Floats:
            return new[:, adopted.repeat(sizes[buses])]

        def replaced(old: Floats, new: Floats, sizes: Ints) -> Floats:
            merged = old.copy()
            merged[:, _places(sizes, buses[adopted])] = taken(new[:rows], sizes)
            return merged

        states = _places(group.state_sizes, buses[adopted])
        inputs = _places(group.input_sizes, buses[adopted])
        x = taken(change.x, group.state_sizes)
        u = taken(change.u, group.input_sizes)
        assert plan.slack is not None and change.slack is not None
        slack = Slack(*map(replaced, plan.slack, change.slack, group.slack_sizes))
        revised = RemainingPlan(plan.x.copy(), plan.u.copy(), slack)
        revised.x[:, states] += x[:rows]
        revised.u[:, inputs] += u[:rows]
        return Revision(
            buses=buses, change=change, adopted=adopted, states=states, inputs=inputs, x=x, u=u, revised=revised
        )


def _places(sizes: Ints, buses: Ints) -> Ints:
    return segment_indices(offsets(sizes), buses)


def _restricted(model: BusModel, kept: Bools) -> BusModel:
    """Good for a planner alone: what only other parts read is left as it was."""
    return replace(
        model,
        patch=model.patch.restricted(kept),
        plan_patch=model.plan_patch and model.plan_patch.restricted(kept),
        to_go=model.to_go[:, kept.repeat(model.patch.state_sizes)],
        member_ids=model.member_ids[kept],
        group_of_bus=model.group_of_bus[kept],
    )
