"""How nodes find out what a coordinator would have told them: whether any of them has a reference, say.

A flag travels as the latest step at which some node raised it, and is up wherever that has just advanced. Where the
rounds of one step cross the plant, that is exact. Otherwise a change goes on spreading in the steps that follow.
"""

from collections.abc import Hashable, Mapping, Sequence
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
    earlier = [before[key] if before else NEVER for key in flags]
    stamps = [step if raised else old for raised, old in zip(flags.values(), earlier, strict=True)]
    known = np.array([*stamps, *numbers.values()], dtype=np.float64)
    due = dict.fromkeys(peers, len(known))
    for _ in range(rounds):
        frames = yield Exchange(dict.fromkeys(peers, known), due)
        known = np.maximum.reduce([known, *frames.values()])
    raised_at = {key: min(int(stamp), step) for key, stamp in zip(flags, known.tolist(), strict=False)}
    return Agreed(
        flags={key for key, stamp in raised_at.items() if stamp > (before[key] if before else step - 1)},
        largest=dict(zip(numbers, map(int, known[len(flags) :].tolist()), strict=True)),
        raised_at=raised_at,
    )
