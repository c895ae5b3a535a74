"""Each bus linearizes its own rows of f."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners, segment_max
from slsdist.control.messaging.product import Gather, Ports, own_keys
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.systems.formulas import Formulas, Parameters
from slsdist.systems.system import System

HUGE = 1e60  # a value beyond this counts as none, or the QP would overflow
STEEP = 1e3  # times the typical slope, or one natural unit for another; as of a square root near zero
FLAT = 1e-2  # of an input's typical effect
RETREATS = (0.9, 0.5, 0.25, 0.0)  # shares of the way from the present state to a point where f has no value


class Linearization(NamedTuple):
    """Each array has a row for each point. slopes: in the order of `Formulas.columns`.

    points: where it was asked for, with the neighbours' variables. values: of the linearized f there.
    defined: the rows of f that have a value there.
    """

    slopes: Floats
    points: Floats
    values: Floats
    defined: Bools
    parameters: Parameters


class Typical(NamedTuple):
    """For each slope: its `value` in A or B, that of one natural unit for another, and 1 on A's `diagonal`."""

    value: Floats
    per_unit: Floats
    diagonal: Floats

    @classmethod
    def of(cls, dynamics: Floats | Sparse, units: Floats, rows: Ints, columns: Ints) -> "Typical":
        return cls(dynamics[rows, columns], units[rows] / units[columns], (rows == columns).astype(np.float64))


class Linearizer:
    """For a group or the whole system. A *point* is its own [x; u; operating point], and `known` adds the neighbours'.

    typical_input: (m,), at which the inputs have their typical effect. state_sizes, input_sizes: of each bus.
    """

    def __init__(
        self, formulas: Formulas, typical: Typical, typical_input: Floats, sizes: Ints, gather: Gather | None = None
    ) -> None:
        """sizes: (buses, 3), how many variables of each kind they have."""
        self.formulas = formulas
        self.typical = typical
        self.typical_input = typical_input
        self.state_sizes, self.input_sizes, _ = sizes.T
        self._steepest = STEEP * np.maximum(np.abs(typical.value), typical.per_unit)
        self.gather = gather
        self.bus_of_variable = np.concatenate([owners(each) for each in sizes.T])
        self._starts = offsets(self.state_sizes), offsets(self.input_sizes)
        count = len(typical.value)
        n = len(formulas.values)
        self._by_row = sp.csr_array((np.ones(count), np.arange(count), formulas.starts), (n, count))
        own = gather.own_places[formulas.columns] if gather else formulas.columns
        at_home = (own >= 0) & (self.bus_of_variable[own] == self.bus_of_variable[formulas.slope_rows])
        acting = np.flatnonzero(at_home & (own >= n))
        places = own[acting] - n, acting
        self._by_input = sp.csr_array((1 / typical.per_unit[acting], places), (len(typical_input), count))
        self._least_effect = FLAT * (self._by_input @ np.abs(typical.value))

    @classmethod
    def of_whole(cls, system: System, formulas: Formulas, units: Floats) -> "Linearizer":
        dynamics = sp.hstack([system.A, system.B], format="csr")
        sizes = np.column_stack([system.state_sizes, system.input_sizes, system.state_sizes])
        typical = Typical.of(dynamics, units, formulas.slope_rows, formulas.columns)
        return cls(formulas, typical, system.typical_input, sizes)

    @classmethod
    def of_group(cls, models: Sequence[BusModel]) -> "Linearizer":
        parts, keys, groups, typical = [], [], [], []
        ports = Ports.of(models, [(p.state_sizes, p.input_sizes, p.state_sizes) for p in (m.patch for m in models)])
        for model, (signals, holders) in zip(models, ports.by_bus(), strict=True):
            patch = model.patch
            own = model.formulas
            assert own is not None
            keys.append(signals[own.reads()])
            groups.append(holders[own.reads()])
            parts.append(own.reading(keys[-1]))
            rows = patch.own_states.start + own.slope_rows
            typical.append(Typical.of(patch.dynamics, patch.units, rows, own.columns))
        sizes: Ints = np.array([(model.n, model.terms.m, model.n) for model in models])
        held = own_keys([model.patch.bus for model in models], sizes)
        gather = Gather(np.concatenate(keys), np.concatenate(groups), held)
        formulas = Formulas.joined(parts).reading_only(gather.keys)
        inputs = np.concatenate([model.terms.typical[: model.terms.m] for model in models])
        return cls(formulas, Typical(*np.hstack(typical)), inputs, sizes, gather)

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        if self.gather:
            yield from self.gather.connect(me, peers)

    def known(self, points: Floats) -> Routine[Floats]:
        """It takes one round."""
        return (yield from self.gather.fetch(points)).T if self.gather else points

    def values(self, points: Floats, parameters: Parameters) -> Routine[Floats]:
        """Of f itself, at states that the plant is in or is sure to reach. It takes one round."""
        return self.formulas.checked(self.formulas.values_at((yield from self.known(points)), parameters))

    def linearize(self, points: Floats, present: Floats, parameters: Parameters) -> Linearization:
        """At known points. A row that has no value at one retreats, alone, towards the one `present` point."""
        formulas = self.formulas
        values, slopes = formulas.at(points, parameters)
        defined = np.abs(values) < HUGE
        retreated = None
        for share in RETREATS:
            if not (failed := ~(np.abs(values) < HUGE)).any():
                break
            nearer = present + share * (points - present) if share else np.broadcast_to(present, points.shape)
            new_values, new_slopes = formulas.at(nearer, parameters)
            on_slopes = failed[:, formulas.slope_rows]
            values = np.where(failed, new_values, values)
            slopes = np.where(on_slopes, new_slopes, slopes)
            retreated = np.where(
                on_slopes, (points - nearer)[:, formulas.columns], 0.0 if retreated is None else retreated
            )
        slopes = np.where(np.abs(slopes) <= self._steepest, slopes, self.typical.value)
        if retreated is not None:
            values = formulas.checked(values) + self.sum_by_row(slopes * retreated)
        return Linearization(slopes=slopes, points=points, values=values, defined=defined, parameters=parameters)

    def predicted(self, linear: Linearization, points: Floats) -> Floats:
        """The linearized f at other known points."""
        steps = (points - linear.points).take(self.formulas.columns, axis=1)
        return linear.values + self.sum_by_row(linear.slopes * steps)

    def is_flat(self, linear: Linearization) -> Bools:
        """(k, m): where an input has lost its effect on its own bus."""
        return np.asarray(self._least_effect > (self._by_input @ np.abs(linear.slopes).T).T)

    def sum_by_row(self, on_slopes: Floats | Bools) -> Floats:
        return np.asarray((self._by_row @ on_slopes.T).T)

    def largest_by_bus(self, on_states: Floats, on_inputs: Floats | None = None) -> Floats:
        """Over all rows."""
        largest = np.maximum.reduceat(on_states.max(axis=0), self._starts[0][:-1])
        return (
            largest if on_inputs is None else np.maximum(largest, segment_max(on_inputs.max(axis=0), self._starts[1]))
        )

    def again(
        self, old: Linearization, constant: Floats, points: Floats, present: Floats, origin: Floats, renewed: Bools
    ) -> tuple[Linearization, Floats]:
        """At other known points, with its value at the `origin`. The buses that are not `renewed` keep theirs."""
        new = self.linearize(points, present, old.parameters)
        if renewed.all():
            return new, self.predicted(new, origin)
        rows = renewed.repeat(self.state_sizes)
        mixed = new._replace(
            slopes=np.where(rows[self.formulas.slope_rows], new.slopes, old.slopes),
            values=np.where(rows, new.values, self.predicted(old, points)),
            defined=np.where(rows, new.defined, old.defined),
        )
        return mixed, np.where(rows, self.predicted(new, origin), constant)
