"""How buses that repeat a solve agree on who goes on, with no global decision."""

from typing import Any, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.control.messaging.channel import PatchNews
from slsdist.control.messaging.rounds import Routine, now, without_peers
from slsdist.control.messaging.trees import Trees

T = TypeVar("T")


class Turns:
    """For one sequence of solves. A bus that wants another has those within its reach take part. The others leave.

    They leave for good, as in ADMM, and keep what they last told the others. With no `news` there is one group that
    sees all, and its buses leave together.

    left: for each of the group's buses. gone: the same for the buses in their patches; None until any has left.
    at_edge: those within two rounds of one that has. A change there would pull away from plans that are fixed.
    afresh: those that are to begin the next solve with no warm start.
    """

    def __init__(
        self,
        buses: int,
        news: PatchNews | None = None,
        trees: Trees | None = None,
        near: int = 0,
        far: int = 0,
        deadline: float = 0.0,
    ) -> None:
        """near, far: as in ADMM's `Rule`. The buses that share a limit leave together too.

        After any `deadline`, a bus wants no more.
        """
        self._deadline = deadline or np.inf
        self._news = news
        self._trees = trees
        self._near = near
        self._far = far
        self._parted: set[int] = set()
        self.left = np.zeros(buses, dtype=bool)
        self.at_edge = self.afresh = self.left
        self.gone: Bools | None = None

    def go_on(self, excess: Floats) -> Routine[bool]:
        """Whether the group has a part in another solve. A bus wants one if its `excess` is above 1."""
        wants = (excess > 1) & ~self.left & (now() < self._deadline)
        news = self._news
        if news is None or not (news.links.incoming or self._trees or wants.any()):
            return bool(wants.any())
        links = news.links
        reach = np.minimum(self._near + np.log2(np.maximum(excess, 1.0)).round(), self._far)
        self._near = self._far  # trouble that outlasts a second solve may wander, so it calls on all that it can reach
        heard = yield from self._shared(np.where(wants, 1 + reach, 0.0))
        for flood in range(self._far, 0, -1):
            heard = np.maximum(heard, (yield from self._around(heard, flood)) - 1) * ~self.left
        heard = yield from self._shared(heard)
        self.left = heard == 0
        gone = (yield from self.among_the_rest(news.swap(heard))) == 0
        self.gone = gone if gone.any() else None
        self._parted = {p for p, at in links.incoming.items() if gone[at].all() and gone[links.outgoing[p]].all()}
        if gone.all():
            return False
        beside = np.maximum.reduceat(gone.take(links.senders), links.starts[:-1])
        self.at_edge = (yield from self._around(1.0 * beside)) > 0
        return True

    def start_afresh(self, flags: Bools) -> Routine[None]:
        """Sets `afresh` at those buses, and at all that they can reach but for those at the edge."""
        news = self._news
        if news is None:
            return
        heard = yield from self._shared(np.where(self.left, 0.0, flags))
        if news.links.incoming or self._trees or heard.any():
            for flood in range(self._far, 0, -1):
                heard = (yield from self._around(heard, flood)) * ~self.left
            heard = yield from self._shared(heard)
        self.afresh = (heard > 0) & ~self.at_edge

    def _around(self, values: Floats, flood: int = 0) -> Routine[Floats]:
        """The largest in each bus's patch."""
        assert self._news is not None
        links = self._news.links
        known = yield from self.among_the_rest(self._news.swap(values, flood))
        return np.maximum.reduceat(known.take(links.senders), links.starts[:-1])

    def _shared(self, values: Floats) -> Routine[Floats]:
        trees = self._trees
        return (yield from trees.largest(values)) if trees and not self.left[trees.buses[0]] else values

    def among_the_rest(self, routine: Routine[T]) -> Routine[T]:
        """Without its frames to and from the groups with which no link is left."""
        return without_peers(routine, self._parted)

    def kept(self, old: Any, new: Any, sizes: Any) -> Any:
        """The new values, but the old at the buses that have left. `sizes` has each bus's count."""
        return new if self.gone is None else np.where(self.left.repeat(sizes), old, new)
