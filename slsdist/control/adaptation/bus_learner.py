"""What a bus learns of all its rows of [A B]."""

import numpy as np

from slsdist.arrays import Floats, offsets
from slsdist.control.adaptation.learner import Knowledge, RowLearner
from slsdist.control.adaptation.rows import Transition, own_rows
from slsdist.control.patches.model import BusModel

BusKnowledge = tuple[Knowledge, ...]  # of each row


class BusLearner:
    """`factor` is that by which an entry may be too large or too small. nonzero: the entries that the model has."""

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
