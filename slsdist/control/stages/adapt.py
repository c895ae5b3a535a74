"""Adaptive SLS: each bus narrows its own rows of [A B], shares them, and synthesizes for its patch's estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, offsets
from slsdist.control.estimation.learner import Knowledge, RowLearner
from slsdist.control.estimation.shared_rows import Remodeller, SharedRows, Transition, Transitions, departure, own_rows
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel, synthesized
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved
from slsdist.control.step.step import Order, Stage, Step
from slsdist.synthesis.changing import UncertainProblem

BusKnowledge = tuple[Knowledge, ...]  # of each row


class BusLearner:
    """For a bus's rows of [A B]. An entry may be off by the `factor`. nonzero: the entries that the model has."""

    def __init__(self, model: BusModel, factor: float) -> None:
        patch = model.patch
        given = own_rows(model)
        self.nonzero = given != 0
        self._entries = given[self.nonzero]
        diagonals = range(patch.n)[patch.own_states]
        self._learners = [
            RowLearner(row, states=patch.n, diagonal=at, unit=patch.units[at], factor=factor, bound=bound)
            for row, at, bound in zip(given, diagonals, model.terms.disturbance[model.states], strict=True)
        ]
        self.at_first: BusKnowledge = tuple(learner.at_first for learner in self._learners)

    def learn(self, known: BusKnowledge, seen: Transition) -> BusKnowledge:
        rows = zip(self._learners, known, seen.after.tolist(), seen.size.tolist(), strict=True)
        return tuple(learner.learn(own, seen.before, after, size) for learner, own, after, size in rows)

    def rows(self, known: BusKnowledge) -> Floats:
        """(3, the bus's states, the patch's [x; u]): the estimate, and the least and the most of each entry."""
        return np.stack([learner.rows(own) for learner, own in zip(self._learners, known, strict=True)], axis=1)

    def uncertainty(self, known: BusKnowledge) -> float:
        """The mean width of the intervals, as a share of their first."""
        shares = np.concatenate([learner.shares_left(own) for learner, own in zip(self._learners, known, strict=True)])
        return float(shares.mean()) if len(shares) else 0.0

    def packed(self, known: BusKnowledge) -> Floats:
        """With the given model's entries, to which it refers."""
        return np.concatenate([self._entries, *(own.flat() for own in known)])

    def unpacked(self, packed: Floats) -> BusKnowledge:
        """What was learnt about another given model is dropped."""
        bounds = offsets([len(self._entries), *(len(own.flat()) for own in self.at_first)])
        entries, *rows = np.split(packed, bounds[1:-1])
        if len(packed) != bounds[-1] or not np.array_equal(entries, self._entries):
            return self.at_first
        return tuple(own.filled_with(flat) for own, flat in zip(self.at_first, rows, strict=True))


class Learnt(NamedTuple):
    """What the next step's measurement is compared with, what each bus knows, and its response, flattened.

    A bus whose tracker is a gain has an empty response.
    """

    departed: Floats
    known: list[BusKnowledge]
    responses: list[Floats]


class AdaptStage(Stage[Learnt]):
    """Its note `uncertainty` has a number for each bus, and `contradicted` the ids of those with an empty set."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._rows = SharedRows(group)
        self._transitions = Transitions(group)
        self._remodeller = Remodeller(group)
        self._learners = [BusLearner(model, group.settings.sls.uncertainty) for model in group.given_models]

    def connect(self) -> Routine[None]:
        yield from self._rows.connect()
        yield from self._transitions.connect()

    def act(self, step: Step, state: Learnt | None) -> Routine[Learnt]:
        known = (yield from self._learnt(step, state)) if state else [each.at_first for each in self._learners]
        own = [learner.rows(each) for learner, each in zip(self._learners, known, strict=True)]
        shared = yield from self._rows.share(own)
        yield from self._remodeller.adopt(step, [estimate for estimate, _, _ in shared])
        responses = [np.zeros(0)] * len(known)
        margins = np.full(len(known), np.inf)  # a gain has none
        if self.group.settings.changes_responses:
            last = state.responses if state and not step.ordered(Order.NEW_PROBLEM) else responses
            step.responses, found = zip(*map(self._response, range(len(known)), shared, last), strict=True)
            responses = [each.ravel() for each in step.responses]
            margins = np.array(found)
        contradicted = np.array([any(row.contradicted[0] for row in each) for each in known])
        step.margins = np.where(contradicted, np.inf, margins)
        step.notes["contradicted"] = np.array(self.group.ids, dtype=np.float64)[contradicted]
        self._describe(step, known, own)
        return Learnt(departure(step), known, responses)

    def _learnt(self, step: Step, state: Learnt) -> Routine[list[BusKnowledge]]:
        seen = yield from self._transitions.observe(step, state.departed)
        known = []
        for learner, before, transition in zip(self._learners, state.known, seen, strict=True):
            self.group.tick()
            known.append(learner.learn(before, transition))
        return known

    def _response(self, index: int, rows: Floats, last: Floats) -> tuple[Floats, float]:
        """With its margin. `last` is the last step's, flattened, or is empty."""
        group = self.group
        group.tick()
        estimate, least, most = rows
        problem = self._rows.problem(index, estimate)
        uncertain = UncertainProblem(problem, *(self._rows.in_natural_units(index, end) for end in (least, most)))
        cheapest = synthesized(group.models[index], group.settings, AdaptStage, problem.best_response, weighted=True)
        response = uncertain.response(cheapest, last.reshape(cheapest.shape) if len(last) else None)
        return response, uncertain.margin(response)

    def _describe(self, step: Step, known: Sequence[BusKnowledge], own: Sequence[Floats]) -> None:
        uncertainty = np.array([learner.uncertainty(each) for learner, each in zip(self._learners, known, strict=True)])
        step.notes["uncertainty"] = uncertainty
        entries = [rows[:, learner.nonzero] for learner, rows in zip(self._learners, own, strict=True)]
        sizes = np.array([each.shape[1] for each in entries])
        estimate, least, most = (ByBus(values, sizes) for values in np.hstack(entries))
        step.findings = {"uncertainty": uncertainty, "estimate": estimate, "least": least, "most": most}

    def save(self, state: Learnt) -> Saved:
        packed = [learner.packed(each) for learner, each in zip(self._learners, state.known, strict=True)]
        return {
            "departed": self.group.on_states(state.departed),
            "known": ByBus.joined(packed),
            "responses": ByBus.joined(state.responses),
        }

    def load(self, saved: Saved) -> Routine[Learnt]:
        yield from ()
        packed = saved["known"].parts()
        known = [learner.unpacked(each) for learner, each in zip(self._learners, packed, strict=True)]
        return Learnt(saved["departed"].values, known, saved["responses"].parts())


class MarginStage(Stage[None]):
    """Reports the stability margins of responses that change. Its note `margins` has each bus's id and margin."""

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        step.notes["margins"] = np.column_stack([self.group.ids, step.margins])

    def log(self, step: Step) -> None:
        self.group.events.each("info", "margin", {"step": step.number}, None, margin=step.margins, **step.findings)
