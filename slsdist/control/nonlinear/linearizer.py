"""Each bus linearizes its own rows of f, from its neighbours' part of a trajectory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.messaging.gather import Gather
from slsdist.control.messaging.product import own_keys, patch_ports
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.systems.nonlinear.formulas import Formulas
from slsdist.systems.system import System

STEEP = 100.0  # times the typical slope, or one natural unit for another; as of a square root near zero
TRUST = 0.25  # the error that a linearized row may have, over the size of its terms
HALVINGS = 6
ROUNDING = 1e-9
RETREATS = (0.9, 0.5, 0.25, 0.0)  # shares of the way from the present state to a point where f is of no use


class Linearization(NamedTuple):
    """slopes: (k, entries), in the order of `Formulas.columns`. values: (k, n), of the linearized f.

    points, at_points: where it was asked for, with the neighbours' variables; and its values there.
    sound: (k, n), the rows that did not have to retreat from there.
    """

    slopes: Floats
    values: Floats
    points: Floats
    at_points: Floats
    sound: Bools


class Linearizer:
    """For a group or the whole system. Each argument has rows of its own [x; u; operating point]."""

    def __init__(self, formulas: Formulas, typical: Floats, per_unit: Floats, gather: Gather | None = None) -> None:
        """For each slope: its `typical` value, and that of one natural unit for another."""
        self._formulas = formulas
        self._typical = typical
        self._steepest = STEEP * np.maximum(np.abs(typical), per_unit)
        self._gather = gather
        count = len(typical)
        self._by_row = sp.csr_array((np.ones(count), np.arange(count), formulas.starts), (len(formulas.values), count))

    @classmethod
    def of_whole(cls, system: System, formulas: Formulas, units: Floats) -> "Linearizer":
        rows, columns = formulas.slope_rows, formulas.columns
        typical = sp.hstack([system.A, system.B], format="csr")[rows, columns]
        return cls(formulas, typical, units[rows] / units[columns])

    @classmethod
    def of_group(cls, models: Sequence[BusModel]) -> "Linearizer":
        parts, keys, groups, typical, per_unit = [], [], [], [], []
        for model in models:
            patch = model.patch
            own = model.formulas
            assert own is not None
            ports = patch_ports(model, patch.state_sizes, patch.input_sizes, patch.state_sizes)
            keys.append(ports.keys()[own.reads()])
            groups.append(ports.groups[own.reads()])
            parts.append(own.reading(keys[-1]))
            rows = patch.own_states.start + own.slope_rows
            typical.append(patch.dynamics[rows, own.columns])
            per_unit.append(patch.units[rows] / patch.units[own.columns])
        sizes: Ints = np.array([(model.n, model.terms.m, model.n) for model in models])
        held = own_keys([model.patch.bus for model in models], sizes)
        gather = Gather(np.concatenate(keys), np.concatenate(groups), held)
        formulas = Formulas.joined(parts).reading_only(gather.keys)
        return cls(formulas, np.concatenate(typical), np.concatenate(per_unit), gather)

    @property
    def slope_rows(self) -> Ints:
        return self._formulas.slope_rows

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        if self._gather:
            yield from self._gather.connect(me, peers)

    def values(self, points: Floats) -> Routine[Floats]:
        """Of f itself, at states that the plant is in or is sure to reach. It takes one round."""
        return self._formulas.checked(self._formulas.at((yield from self._known(points)))[0])

    def linearize(self, points: Floats, *, present: Floats, value_at: Floats) -> Routine[Linearization]:
        """At the `points`. It takes one round.

        Where a row has no value or is too steep, it alone retreats towards the one `present` point.
        """
        known = yield from self._known(np.vstack([present, points, value_at]))
        present = known[0]
        points, value_at = np.split(known[1:], 2)
        values, slopes = self._formulas.at(points)
        columns = self._formulas.columns
        retreated = np.zeros_like(slopes)
        sound = np.ones(values.shape, dtype=bool)
        for share in RETREATS:
            too_steep = self._sum_by_row(~(np.abs(slopes) <= self._steepest)) > 0
            failed = too_steep | ~np.isfinite(values)
            if not failed.any():
                break
            sound &= ~failed
            nearer = present + share * (points - present) if share else np.broadcast_to(present, points.shape)
            new_values, new_slopes = self._formulas.at(nearer)
            values = np.where(failed, new_values, values)
            slopes = np.where(failed[:, self.slope_rows], new_slopes, slopes)
            retreated = np.where(failed[:, self.slope_rows], (points - nearer)[:, columns], retreated)
        slopes = np.where(np.abs(slopes) <= self._steepest, slopes, self._typical)
        at_points = self._formulas.checked(values) + self._sum_by_row(slopes * retreated)
        at_value = at_points + self._sum_by_row(slopes * (value_at - points)[:, columns])
        return Linearization(slopes=slopes, values=at_value, points=points, at_points=at_points, sound=sound)

    def trusted_shares(self, linear: Linearization, goal: Floats) -> Routine[Floats]:
        """(k, n): the share of the way to the `goal` over which each linearized row holds. It takes one round.

        It holds while its error is small beside its own terms, or f makes good headway towards what it promised.
        """
        way = (yield from self._known(goal)) - linear.points
        terms = linear.slopes * way[:, self._formulas.columns]
        change = self._sum_by_row(terms)
        size = self._sum_by_row(np.abs(terms))
        magnitude = self._sum_by_row(np.abs(linear.slopes * linear.points[:, self._formulas.columns]))
        rounding = ROUNDING * (np.abs(linear.at_points) + magnitude)
        shares = np.ones_like(size)
        failed = linear.sound.copy()  # the others can only gain by leaving their point
        for share in 0.5 ** np.arange(HALVINGS):
            moved = self._formulas.at(linear.points + share * way)[0] - linear.at_points
            holds = np.abs(moved - share * change) <= TRUST * share * size + rounding
            gains = np.abs(moved - change) <= (1 - share / 2) * np.abs(change)
            failed &= ~(holds | gains)
            if not failed.any():
                break
            shares[failed] /= 2
        return shares

    def _sum_by_row(self, on_slopes: Floats | Bools) -> Floats:
        return np.asarray((self._by_row @ on_slopes.T).T)

    def _known(self, own: Floats) -> Routine[Floats]:
        return (yield from self._gather.fetch(own)).T if self._gather else own
