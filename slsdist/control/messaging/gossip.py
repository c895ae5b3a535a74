"""The largest of some values over all buses, with no vote: it spreads on the messages that neighbours send anyway."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.csgraph import shortest_path

from slsdist.arrays import Sparse
from slsdist.control.messaging.rounds import Exchange, Routine, Vote, intercepted

T = TypeVar("T")

MAX_BUSES = 1_000  # on a larger grid, news takes longer to cross it than a plan does


def diameter_of(graph: Sparse) -> int:
    """In hops; -1 if news cannot reach every bus, or not soon enough to be of use."""
    widest = shortest_path(graph, unweighted=True).max() if graph.shape[0] <= MAX_BUSES else np.inf
    return int(widest) if np.isfinite(widest) else -1


class Gossip:
    """Every group waits for the same `lag`, in which news is sure to have crossed the grid, and so hears the same."""

    def __init__(self, lag: int, width: int) -> None:
        self._news = np.zeros(lag * width)
        self._width = width
        self._unripe = lag
        self._silent = True  # until there is something to tell

    def tell(self, values: list[float]) -> list[float] | None:
        """Start the values on their way. Returns the largest of all that were told `lag` calls ago."""
        queue = np.concatenate([self._news, values])
        self._silent = False
        self._news = queue[self._width :]
        self._unripe = self._unripe - 1
        return queue[: self._width].tolist() if self._unripe < 0 else None

    def riding_on(self, routine: Routine[T], peers: Sequence[int]) -> Routine[T]:
        """The routine, with the news added to each of its frames, and a frame for every peer."""
        return intercepted(routine, partial(self._with_news, peers))

    def _with_news(self, peers: Sequence[int], request: Exchange | Vote) -> Routine[Any]:
        if self._silent or not isinstance(request, Exchange):
            return (yield request)
        news = self._news
        size = len(self._news)
        send = {p: np.concatenate((news, request.send[p])) if p in request.send else news for p in peers}
        frames = yield Exchange(send, {p: request.expect.get(p, 0) + size for p in peers})
        self._news = np.maximum.reduce([news, *(frame[:size] for frame in frames.values())])
        return {p: frame[size:] for p, frame in frames.items()}
