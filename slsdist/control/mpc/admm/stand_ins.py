"""What takes a silent peer's place in ADMM, so that the problem of the others still has a solution.

As an owner, it would like its entries to stay on its last plan, at a cost for leaving that. Holding them there could
contradict the dynamics. As a holder, it has no more to say of the others' entries.
"""

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.compiled import LIBRARY
from slsdist.control.mpc.admm.columns import Columns
from slsdist.control.mpc.admm.route import OWNER, PLACE, STEP, Route

# What it costs to leave a silent peer's plan, in natural units.
FOLLOWING = 1.0  # a state that follows from the holder's equations, and all of a steady state
CHOSEN = 10.0  # a signal that the holder could otherwise use as an input
ON_RESPONSES = 3.0
PENALTY = 0.3  # of that cost, on copies
NO_ROWS = slice(0, 0)


class StandIns:
    """Gives the values of the frames that do not come. Make it right after the route has added up the shares.

    constants: by peer, the values of the first round of a solve on copies.
    """

    def __init__(self, route: Route, columns: Columns, *, on_copies: bool, at_rest: bool) -> None:
        self._route = route
        self._columns = columns
        self._on_copies = on_copies
        self._at_rest = at_rest
        self._shares = route.arrived[0].copy()
        self._step: int | None = None
        self._plans: dict[int, Floats] = {}
        self.constants: dict[int, Floats] = {}

    def begin(self, z: Floats, step: int) -> None:
        """A solve, which changes that z in place."""
        self._z = z
        self._elapsed = None if self._step is None else max(step - self._step, 0)
        self._step = step
        self._earlier_plans = self._plans
        self._plans = {}
        self._owners: dict[int, tuple[Floats, Floats, Floats]] = {}
        self._holders: dict[int, tuple[Floats, Floats]] = {}

    def values(self, peer: int, way: int, iteration: int, *, is_first: bool) -> Floats:
        """Both rows. A peer that falls silent during the iterations is taken over from where it was."""
        if way == LIBRARY.TO_OWNERS:
            return self._as_holder(peer, iteration)
        return self._first_round(peer) if is_first else self._as_owner(peer, iteration)

    def _first_round(self, peer: int) -> Floats:
        """Its state and its known disturbances, by its last plan. That is zero once it has run out."""
        route = self._route
        rows = route.leaving_to.get(peer, NO_ROWS)
        table = route.leaving[rows]
        plan = constants = np.zeros(len(table))
        if self._elapsed is not None and peer in self.constants:
            later = _later(table, self._elapsed)
            plan = np.append(self._earlier_plans.get(peer, route.heard[0, route.landings][rows]), 0.0)[later]
            constants = np.append(self.constants[peer], 0.0)[later]
        self._plans[peer] = plan
        self.constants[peer] = np.where((table[:, STEP] < 0) & (not self._at_rest), plan, constants)
        return self.constants[peer]

    def _as_owner(self, peer: int, iteration: int) -> Floats:
        route = self._route
        columns = self._columns
        rows = route.leaving_to.get(peer, NO_ROWS)
        slots = route.leaving_slots[rows]
        held = (columns.t if self._on_copies else columns.v)[slots]
        if peer not in self._owners and iteration:
            offered, penalties = route.heard[:, route.landings][:, rows].copy()
            self._owners[peer] = offered, held, penalties
        elif peer not in self._owners:
            plan = self._plans.get(peer, np.zeros(len(slots)))
            on_copies = PENALTY * np.where(np.isin(slots, columns.pushed) | self._at_rest, FOLLOWING, CHOSEN)
            self._owners[peer] = plan, plan, on_copies if self._on_copies else np.full(len(slots), ON_RESPONSES)
        offered, first_held, penalties = self._owners[peer]
        slope = PENALTY / (1 + PENALTY) if self._on_copies else -penalties
        return np.concatenate([offered + slope * (held - first_held), penalties])

    def _as_holder(self, peer: int, iteration: int) -> Floats:
        route = self._route
        rows = route.arriving_from.get(peer, NO_ROWS)
        z = np.append(self._z, 0.0).take(route.arriving_positions[rows], mode="clip")
        following = self._shares[rows] * z * self._on_copies
        if peer not in self._holders:
            self._holders[peer] = (route.arrived[0, rows].copy(), following) if iteration else (0 * z, 0 * z)
        arrived, first_following = self._holders[peer]
        return np.concatenate([arrived + following - first_following, 0 * z])


def _later(table: Ints, steps: int) -> Ints:
    """For each row of a table of slots, that of the same signal so many steps later; or -1."""
    keys = list(map(tuple, table[:, [OWNER, PLACE, STEP]].tolist()))
    rows = {key: row for row, key in enumerate(keys)}
    return np.array([rows.get((owner, place, step + steps), -1) for owner, place, step in keys], dtype=np.int64)
