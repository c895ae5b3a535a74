"""Each bus linearizes its own rows of f, from its neighbours' part of a trajectory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners
from slsdist.control.messaging.product import Gather, own_keys, patch_ports
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.systems.formulas import Formulas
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


class Typical(NamedTuple):
    """For each slope: its `value` in A or B, that of one natural unit for another, and 1 on A's `diagonal`."""

    value: Floats
    per_unit: Floats
    diagonal: Floats

    @classmethod
    def of(cls, dynamics: Floats | Sparse, units: Floats, rows: Ints, columns: Ints) -> "Typical":
        return cls(dynamics[rows, columns], units[rows] / units[columns], (rows == columns).astype(np.float64))


class Linearizer:
    """For a group or the whole system. Each argument has rows of its own [x; u; operating point]."""

    def __init__(self, formulas: Formulas, typical: Typical, sizes: Ints, gather: Gather | None = None) -> None:
        """sizes: (buses, 3), how many variables of each kind they have."""
        self._formulas = formulas
        self._typical = typical
        self._steepest = STEEP * np.maximum(np.abs(typical.value), typical.per_unit)
        self._gather = gather
        self._first_states = offsets(sizes[:, 0])[:-1]
        self._bus_of_variable = np.concatenate([owners(each) for each in sizes.T])
        count = len(typical.value)
        self._by_row = sp.csr_array((np.ones(count), np.arange(count), formulas.starts), (len(formulas.values), count))

    @classmethod
    def of_whole(cls, system: System, formulas: Formulas, units: Floats) -> "Linearizer":
        dynamics = sp.hstack([system.A, system.B], format="csr")
        sizes = np.column_stack([system.state_sizes, system.input_sizes, system.state_sizes])
        return cls(formulas, Typical.of(dynamics, units, formulas.slope_rows, formulas.columns), sizes)

    @classmethod
    def of_group(cls, models: Sequence[BusModel]) -> "Linearizer":
        parts, keys, groups, typical = [], [], [], []
        for model in models:
            patch = model.patch
            own = model.formulas
            assert own is not None
            ports = patch_ports(model, patch.state_sizes, patch.input_sizes, patch.state_sizes)
            keys.append(ports.keys()[own.reads()])
            groups.append(ports.groups[own.reads()])
            parts.append(own.reading(keys[-1]))
            typical.append(
                Typical.of(patch.dynamics, patch.units, patch.own_states.start + own.slope_rows, own.columns)
            )
        sizes: Ints = np.array([(model.n, model.terms.m, model.n) for model in models])
        held = own_keys([model.patch.bus for model in models], sizes)
        gather = Gather(np.concatenate(keys), np.concatenate(groups), held)
        formulas = Formulas.joined(parts).reading_only(gather.keys)
        return cls(formulas, Typical(*np.hstack(typical)), sizes, gather)

    @property
    def slope_rows(self) -> Ints:
        return self._formulas.slope_rows

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        if self._gather:
            yield from self._gather.connect(me, peers)

    def values(self, points: Floats) -> Routine[Floats]:
        """Of f itself, at states that the plant is in or is sure to reach. It takes one round."""
        return self._formulas.checked(self._formulas.values_at((yield from self._known(points))))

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
        slopes = np.where(np.abs(slopes) <= self._steepest, slopes, self._typical.value)
        at_points = self._formulas.checked(values) + self._sum_by_row(slopes * retreated)
        at_value = at_points + self._sum_by_row(slopes * (value_at - points)[:, columns])
        return Linearization(slopes=slopes, values=at_value, points=points, at_points=at_points, sound=sound)

    def untrusted(self, linear: Linearization, goal: Floats, *, at_rest: bool = False) -> Routine[Floats]:
        """For each variable, the share of the way to the `goal` that its bus should not go. It takes one round.

        A bus goes as far as each of its linearized rows has an error that is small beside its own terms, or makes
        good headway towards what it promised. For a plant that is to be `at_rest`, the rows are those of f(x, u) - x.
        """
        columns = self._formulas.columns
        way = (yield from self._known(goal)) - linear.points
        steps = way[:, columns]
        own_change = self._sum_by_row(self._typical.diagonal * steps) if at_rest else 0.0
        terms = (linear.slopes - self._typical.diagonal if at_rest else linear.slopes) * steps
        promised = self._sum_by_row(terms)
        size = self._sum_by_row(np.abs(terms))
        magnitude = np.abs(linear.at_points) + self._sum_by_row(np.abs(linear.slopes * linear.points[:, columns]))
        shares = np.ones_like(size)
        failed = linear.sound.copy()  # the others can only gain by leaving their point
        for share in 0.5 ** np.arange(HALVINGS):
            trial = linear.points + share * way
            change = self._formulas.values_at(trial) - linear.at_points - share * own_change
            holds = np.abs(change - share * promised) <= TRUST * share * size + ROUNDING * magnitude
            if at_rest:  # where f has gone flat, as below an empty tank, no later slope would lead back
                flat = self._typical.diagonal
                slopes = self._formulas.at(trial)[1]
                holds &= self._sum_by_row(~(np.abs(slopes - flat) > 0) & (linear.slopes != flat)) == 0
            else:
                holds |= np.abs(change - promised) <= (1 - share / 2) * np.abs(promised)
            failed &= ~holds
            if not failed.any():
                break
            shares[failed] /= 2
        return np.asarray(1 - np.minimum.reduceat(shares, self._first_states, axis=1)[:, self._bus_of_variable])

    def _sum_by_row(self, on_slopes: Floats | Bools) -> Floats:
        return np.asarray((self._by_row @ on_slopes.T).T)

    def _known(self, own: Floats) -> Routine[Floats]:
        return (yield from self._gather.fetch(own)).T if self._gather else own
