"""How control logic talks without doing I/O.

A distributed routine is a generator. It yields an `Exchange` and is resumed with the frames that its
peers sent in the same round. Whoever drives the generator moves the data: over sockets in a worker, or
through dictionaries in the tests.

The parties are groups of buses. A group may hold one bus, many, or all of them. Between nodes, the frame of a peer that
is silent is left out, and each routine puts in its place what suits it best.
"""

import time
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from slsdist.arrays import Floats, Ints

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Exchange:
    """One round. `send` has a flat frame per peer group; `expect` has the length of each frame due.

    A negative length -k stands for a table of k columns and any number of rows.
    `rounds` is how many it counts as. A group that has no peers takes a plan's rounds in memory, and tells of them so.
    may_hold: infinity or NaN, if a sound frame can have that.
    flood: if it spreads news that is of use even where it does not reach all, the rounds left for that, with this one.
    A node that has no time for them ends the flood early. Frames must then go both ways between any two peers.
    """

    send: Mapping[int, Floats]
    expect: Mapping[int, int]
    rounds: int = 1
    may_hold: float = 0.0
    flood: int = 0


Routine: TypeAlias = Generator[Exchange, Any, T]


def now() -> float:
    """Deadlines go by this clock, as the compiled loop does."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)


def deliver(me: int, peers: Sequence[int], table: Floats, group_of_bus: Ints) -> Routine[dict[int, Floats]]:
    """Hand each row of a table to the group in `group_of_bus`. Returns the rows received, own ones first."""
    width = table.shape[1]
    frames = yield Exchange({p: table[group_of_bus == p].ravel() for p in peers}, dict.fromkeys(peers, -width))
    return {me: table.compress(group_of_bus == me, axis=0)} | {
        p: frames[p].reshape(-1, width) for p in peers if len(frames.get(p, ()))
    }


def intercepted(routine: Routine[T], handle: Callable[[Exchange], Routine[Any]]) -> Routine[T]:
    """The routine, with `handle` to get the reply to each of its requests."""
    reply: Any = None
    while True:
        try:
            request = routine.send(reply)
        except StopIteration as stop:
            result: T = stop.value
            return result
        reply = yield from handle(request)


def without_peers(routine: Routine[T], parted: Collection[int]) -> Routine[T]:
    """The routine, less its frames to and from those groups."""

    def narrowed(request: Exchange) -> Routine[Any]:
        send = {peer: frame for peer, frame in request.send.items() if peer not in parted}
        expect = {peer: due for peer, due in request.expect.items() if peer not in parted}
        return (yield Exchange(send, expect, may_hold=request.may_hold, flood=request.flood))

    return intercepted(routine, narrowed) if parted else routine


def drive(routine: Routine[T], exchange: Callable[[Exchange], dict[int, Floats]]) -> T:
    """Run the routine to its end, with these functions to move its data."""
    reply: Any = None
    while True:
        try:
            request = routine.send(reply)
        except StopIteration as stop:
            result: T = stop.value
            return result
        reply = exchange(request)


def run_alone(routine: Routine[T]) -> T:
    """Drive the routine of a group that holds every bus."""
    return drive(routine, lambda _: {})


def together(*routines: Routine[Any]) -> Routine[list[Any]]:
    """Lets routines share a round. Each must take exactly one, with like frames of known lengths."""
    requests = [next(routine) for routine in routines]
    receivers = dict.fromkeys(peer for request in requests for peer in request.send)
    senders = dict.fromkeys(peer for request in requests for peer in request.expect)
    frames = yield Exchange(
        {peer: np.concatenate([each.send[peer] for each in requests if peer in each.send]) for peer in receivers},
        {peer: sum(each.expect.get(peer, 0) for each in requests) for peer in senders},
        may_hold=requests[0].may_hold,
    )
    results = []
    for routine, request in zip(routines, requests, strict=True):
        own = {peer: frame[: request.expect[peer]] for peer, frame in frames.items() if peer in request.expect}
        frames = {peer: frame[request.expect.get(peer, 0) :] for peer, frame in frames.items()}
        try:
            routine.send(own)
        except StopIteration as stop:
            results.append(stop.value)
    assert len(results) == len(routines)
    return results
