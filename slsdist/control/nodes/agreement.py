"""How nodes find out what a coordinator would have told them: whether any of them has a reference, say.

A flag travels as the latest step at which some node raised it, and is up if that is news to any node within reach.
Where the rounds of one step cross the plant, that is exact. Otherwise a change goes on spreading in later steps.
"""

from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from slsdist.control.messaging.rounds import Exchange, Routine

NEVER = -1


class Agreed(NamedTuple):
    """flags: those that are up. largest: of each number, within this step's reach. raised_at: the step, by flag."""

    flags: set[Hashable]
    largest: dict[Hashable, int]
    raised_at: dict[Hashable, int]


def agree(
    peers: Sequence[int],
    rounds: int,
    step: int,
    flags: Mapping[Hashable, object],
    numbers: Mapping[Hashable, int],
    before: Mapping[Hashable, int] | None,
) -> Routine[Agreed]:
    """All nodes have the same keys, in the same order. `before` is the last `raised_at`, unless this one is new."""
    earlier = np.array([before[key] if before else NEVER for key in flags], dtype=np.float64)
    stamps = np.where(list(map(bool, flags.values())), step, earlier)
    oldest = earlier if before else np.full(len(flags), step - 1)
    known = np.concatenate([stamps, -oldest, list(numbers.values())])
    due = dict.fromkeys(peers, len(known))
    for flood in range(rounds, 0, -1):
        frames = yield Exchange(dict.fromkeys(peers, known), due, flood=flood)
        known = np.maximum.reduce([known, *frames.values()])
    stamps, least_known, largest = np.split(known, [len(flags), 2 * len(flags)])
    return Agreed(
        flags=set(compress(flags, stamps > -least_known)),
        largest=dict(zip(numbers, map(int, largest.tolist()), strict=True)),
        raised_at=dict(zip(flags, map(int, stamps.clip(max=step).tolist()), strict=True)),
    )
