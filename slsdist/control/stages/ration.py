"""Holds the inputs that are applied to the hard limits that many buses share, whatever became of the plan."""

import numpy as np

from slsdist.arrays import Floats, Sparse, spans
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.trees import Trees
from slsdist.control.step.group import Group
from slsdist.control.step.step import Stage, Step

MOST_ROOM = 1e3  # natural sizes, for an input with no bound


class RationStage(Stage[None]):
    """Where a limit on inputs alone is passed, each of them gives up the same share of the room that it has left.

    A plan keeps such a limit only as well as it has converged, which is slow where it is infeasible.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._trees = Trees.of(group.me, group.models)
        self._most_room = MOST_ROOM * group.terms.size[group.terms.is_input]
        last_rows = np.cumsum([model.terms.width for model in group.models])
        counts = np.array([len(model.linear) for model in group.models])
        self._rows = spans(last_rows - counts, counts)
        if self._trees:
            self._raising = self._trees.on_inputs.maximum(0)
            self._lowering = (-self._trees.on_inputs).maximum(0)

    def act(self, step: Step, state: None) -> Routine[None]:
        if (trees := self._trees) is None:
            return
        limits = step.actuators()
        u = limits.clip(step.wanted, step.last_input)
        down, up = (np.abs(limits.clip(u + far, step.last_input) - u) for far in (-self._most_room, self._most_room))
        parts = np.zeros((trees.nodes + len(trees.buses), 6))
        parts[trees.owned, :2] = self._bounds(step)[:, trees.rows].T
        parts[: trees.nodes, 2] = trees.on_inputs @ u
        parts[: trees.nodes, 3] = self._raising @ down + self._lowering @ up
        parts[: trees.nodes, 4] = self._raising @ up + self._lowering @ down
        parts[trees.owned, 5] = 1.0
        yield from trees.combine(parts, may_hold=np.inf)
        lower, upper, value, may_fall, may_rise, owner_is_heard = parts[: trees.nodes].T
        fall = _share(value - upper, may_fall) * owner_is_heard
        rise = _share(lower - value, may_rise) * owner_is_heard
        lessened = np.maximum(_largest(self._raising, fall), _largest(self._lowering, rise))
        increased = np.maximum(_largest(self._raising, rise), _largest(self._lowering, fall))
        step.wanted = u + increased * up - lessened * down

    def _bounds(self, step: Step) -> Floats:
        """(2, k), of the group's linear constraints. One that is soft, or names a state, has none here."""
        terms = self.group.terms
        bounds = terms.lower[self._rows], terms.upper[self._rows]
        if step.preview:
            bounds = step.preview.row_min[0], step.preview.row_max[0]
        is_firm = (terms.firm[self._rows] > 0) & np.isinf(terms.penalty[self._rows])
        return np.where(is_firm, bounds, [[-np.inf], [np.inf]])


def _share(excess: Floats, room: Floats) -> Floats:
    return np.asarray(np.divide(excess.clip(0.0, room), room, out=np.zeros(len(room)), where=room > 0))


def _largest(terms: Sparse, shares: Floats) -> Floats:
    """For each input, over the rows in which it has a term."""
    found = np.zeros(terms.shape[1])
    row, column = terms.nonzero()
    np.maximum.at(found, column, shares[row])
    return found
