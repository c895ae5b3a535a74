"""Bounds and linear constraints, as arrays over the whole system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Csr, Floats, Ints, Sparse, as_floats, as_sparse, held, offsets
from slsdist.errors import InputError
from slsdist.systems.outputs import NO_OUTPUTS
from slsdist.systems.system import System
from slsdist.systems.units import Sizes
from slsdist.systems.weights import by_position, positions_of


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each array has a row per step, of which the last holds from there on.

    absolute: whether the state bounds are on the state itself, rather than on its deviation from the setpoint.
    """

    state_min: Floats
    state_max: Floats
    input_min: Floats
    input_max: Floats
    absolute: bool

    @property
    def varying(self) -> bool:
        return max(map(len, (self.state_min, self.state_max, self.input_min, self.input_max))) > 1

    def on_inputs(self, step: int, count: int) -> tuple[Floats, Floats]:
        return held(self.input_min, step, count), held(self.input_max, step, count)

    def resting_input(self, step: int) -> Floats:
        """(m,): zero, or the nearest to it that the bounds allow."""
        return np.asarray(np.clip(0.0, *self.on_inputs(step, 1))[0])

    def on_deviations(self, step: int, setpoints: Floats) -> tuple[Floats, Floats]:
        """From a step on, for a row of setpoints per step, each with the base point."""
        moved = self.absolute * setpoints
        count = len(setpoints)
        return held(self.state_min, step, count) - moved, held(self.state_max, step, count) - moved


def widest(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Of the finite bounds over time. These say which signals are bounded at all, and give the bounds' sizes."""
    low = np.where(np.isfinite(lower), lower, np.inf).min(axis=0)
    high = np.where(np.isfinite(upper), upper, -np.inf).max(axis=0)
    low = np.where(np.isfinite(low), low, -np.inf)
    high = np.where(np.isfinite(high), high, np.inf)
    return np.minimum(low, high), np.maximum(low, high)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearConstraint:
    """lower <= sum_i states[i] x_i + sum_i inputs[i] u_i <= upper, at every step of a plan.

    It may name any subsystems: one, for a local polytope, or all, for a limit that they share.

    Attributes:
        states: from subsystem id to a row of coefficients, or a matrix with one row for each of k inequalities.
        inputs: the same for inputs.
        lower: a number, or (k,); or a row for each step, of which the last holds from there on.
        upper: likewise.
        penalty: makes it soft, at this cost per unit of violation and step: a number, or (k,) with inf for a hard row.
        absolute: constrain the setpoint plus the deviation, not the deviation alone.
    """

    states: Mapping[int, Any] = field(default_factory=dict)
    inputs: Mapping[int, Any] = field(default_factory=dict)
    lower: Any = -np.inf
    upper: Any = np.inf
    penalty: Any = None
    absolute: bool = False


def row_count(constraint: LinearConstraint) -> int:
    return len(np.atleast_2d(next(iter((constraint.states or constraint.inputs).values()))))


@dataclass(frozen=True, eq=False)
class LinearRows:
    """All k linear constraints, sorted by the bus that owns them, each scaled to length 1.

    on_state: (k, n). on_input: (k, m). The others have shape (k,). A row with no input term applies
    to x(1), ..., x(T); one with an input term to steps 0, ..., T - 1. length: of each row as the user wrote it.
    number: its place among the user's rows. lower, upper: the widest of `over_time`, which has a row for each step.
    """

    owner: Ints
    number: Ints
    on_state: Csr
    on_input: Csr
    lower: Floats
    upper: Floats
    over_time: tuple[Floats, Floats]
    penalty: Floats
    absolute: Bools
    length: Floats

    def shift(self, setpoint: Floats) -> Floats:
        """(k,): what a setpoint, with its base point, adds to each row. Only absolute rows see it."""
        result: Floats = self.absolute * (self.on_state @ setpoint)
        return result

    def bounds(self, step: int, count: int) -> tuple[Floats, Floats]:
        lower, upper = self.over_time
        return held(lower, step, count), held(upper, step, count)

    def without(self, rows: Bools) -> "LinearRows":
        """With no terms in those."""
        if not rows.any():
            return self
        kept = sp.diags_array(1.0 * ~rows)
        on_state, on_input = (as_sparse(kept @ each, "linear") for each in (self.on_state, self.on_input))
        return replace(self, on_state=on_state, on_input=on_input)

    def limits_of(self, rows: slice) -> "LinearRows":
        """Those rows, without what ties them to the rest of the plant: their terms, owners and numbers."""
        count = rows.stop - rows.start
        vectors = ("lower", "upper", "penalty", "absolute", "length")
        return LinearRows(
            owner=np.zeros(count, dtype=np.int64),
            number=np.arange(count),
            on_state=sp.csr_array((count, 0)),
            on_input=sp.csr_array((count, 0)),
            over_time=(self.over_time[0][:, rows], self.over_time[1][:, rows]),
            **{name: getattr(self, name)[rows] for name in vectors},
        )

    def left_by(self, working: Bools, gone: Bools) -> "LinearRows":
        """With no terms in the inputs that have stopped working, and without the rows that are then empty or `gone`."""
        on_input = as_sparse(self.on_input @ sp.diags_array(1.0 * working), "linear")
        kept = np.flatnonzero(~gone & (np.diff(self.on_state.indptr) + np.diff(on_input.indptr) > 0))
        vectors = ("owner", "number", "lower", "upper", "penalty", "absolute", "length")
        return LinearRows(
            on_state=self.on_state[kept],
            on_input=on_input[kept],
            over_time=(self.over_time[0][:, kept], self.over_time[1][:, kept]),
            **{name: getattr(self, name)[kept] for name in vectors},
        )

    def sizes(self, signals: Sizes) -> Floats:
        """(k,): the natural size of each row's value."""
        on_state = self.on_state.multiply(self.on_state)
        on_input = self.on_input.multiply(self.on_input)
        result: Floats = np.sqrt(on_state @ signals.state**2 + on_input @ signals.input**2)
        return result

    @property
    def input_only(self) -> Bools:
        return np.asarray(np.diff(self.on_state.indptr) == 0)

    @property
    def state_only(self) -> Bools:
        result: Bools = np.diff(self.on_input.indptr) == 0
        return result


def allows_rest(bounds: Bounds, rows: LinearRows, shift: Floats) -> bool:
    """Whether zero is within the widest bounds, and within the linear constraints when `shift` is added to them."""
    on_rows = rows.lower - shift, rows.upper - shift
    pairs = widest(bounds.input_min, bounds.input_max), widest(bounds.state_min, bounds.state_max), on_rows
    return all((lower <= 0).all() and (upper >= 0).all() for lower, upper in pairs)


def checked_penalties(penalties: Floats, name: str) -> Floats:
    if (penalties <= 0).any():
        raise InputError(f"{name} must be above 0. Leave it out for a hard constraint.")
    return penalties


def _per_row(value: Any, name: str, count: int) -> Floats:
    """(steps, count), for a constraint of so many rows. The bound of a single row may be a flat list over time."""
    array = as_floats(value, name, infinite=True)
    rows = array.reshape(-1, 1) if count == 1 and array.ndim < 2 else np.atleast_2d(array)
    if rows.ndim > 2 or rows.shape[1] not in (1, count) or not len(rows):
        raise InputError(
            f"{name} has shape {array.shape}. Give a number, or one for each of its {count} rows; and if it varies, a "
            "row of those for each step."
        )
    return np.broadcast_to(rows, (len(rows), count))


def row_limits(constraint: Any, name: str, count: int) -> tuple[Floats, Floats, Floats]:
    """Of a linear or nonlinear constraint: lower and upper, (steps, count), and the penalties, (count,)."""
    lower, upper = (_per_row(getattr(constraint, side), f"{side} of {name}", count) for side in ("lower", "upper"))
    lower, upper = (held(bound, 0, max(len(lower), len(upper))) for bound in (lower, upper))
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    unbounded = (np.isinf(lower) & np.isinf(upper)).all(axis=0)
    if empty.any() or (unbounded.any() and isinstance(constraint, LinearConstraint)):  # the others may await an update
        raise InputError(f"Each row of {name} needs a bound, and lower <= upper.")
    label = f"penalty of {name}"
    penalties = _per_row(np.inf if constraint.penalty is None else constraint.penalty, label, count)
    if len(penalties) > 1:
        raise InputError(f"{label} has shape {np.shape(constraint.penalty)}. Give a number, or one for each row.")
    return lower, upper, checked_penalties(penalties[0], label)


def output_bounds(system: System, lower: Any, upper: Any, penalty: Any) -> list[LinearConstraint]:
    """One for each output that has a bound. The arguments are those of `Constraints`."""
    if (outputs := system.outputs) is None:
        raise InputError(NO_OUTPUTS.format("A bound"))
    highs = outputs.each(np.inf if upper is None else upper, "output_max")
    lows = -highs if lower is None else outputs.each(lower, "output_min")
    soft = checked_penalties(outputs.each(np.inf if penalty is None else penalty, "output_penalty"), "output_penalty")
    if (wrong := (lows > highs) | (lows == np.inf) | (highs == -np.inf)).any():
        raise InputError(f"output_min and output_max leave no value for output {wrong.argmax()}. Widen them.")

    def by_subsystem(matrix: Sparse, k: int, bounds: Ints) -> dict[int, Floats]:
        row = matrix[[k]]
        read = set(np.searchsorted(bounds, row.indices, "right") - 1)
        buses = sorted(read, key=lambda bus: (bus != outputs.owner[k], bus))
        return {system.ids[bus]: row[:, bounds[bus] : bounds[bus + 1]].toarray() for bus in buses}

    return [
        LinearConstraint(
            states=by_subsystem(outputs.C, k, system.state_offsets),
            inputs=by_subsystem(outputs.D, k, system.input_offsets),
            lower=lows[k],
            upper=highs[k],
            penalty=soft[k],
            absolute=True,
        )
        for k in np.flatnonzero(np.isfinite(lows) | np.isfinite(highs)).tolist()
    ]


def linear_rows(constraints: Sequence[LinearConstraint], system: System) -> LinearRows:
    positions = positions_of(system)
    rows: list[tuple[int, Ints, Floats, list[float]]] = []  # the owner, the columns, the coefficients, and the rest
    bounds = [(np.zeros((1, 0)), np.zeros((1, 0)))]
    for number, constraint in enumerate(constraints):
        name = f"linear constraint {number}"
        if not isinstance(constraint, LinearConstraint):
            raise InputError(f"{name} is not a LinearConstraint. A NonlinearConstraint belongs in `nonlinear`.")
        sides = (constraint.states, system.state_offsets, 0), (constraint.inputs, system.input_offsets, system.n)
        terms = [
            (i, start + np.arange(starts[i], starts[i + 1]), np.atleast_2d(as_floats(coefficients, name)))
            for side, starts, start in sides
            for i, coefficients in by_position(side, name, positions).items()
        ]
        if not terms or any(block.shape != (len(terms[0][2]), len(at)) for _, at, block in terms):
            raise InputError(
                f"{name} needs, for each subsystem it names, one coefficient per state or input, "
                "and the same number of rows for all."
            )
        columns = np.concatenate([t[1] for t in terms])
        matrix = np.hstack([t[2] for t in terms])
        lengths = np.linalg.norm(matrix, axis=1)
        if (lengths == 0).any():
            raise InputError(f"Each row of {name} needs a coefficient that is not 0.")
        lower, upper, penalties = row_limits(constraint, name, len(matrix))
        bounds.append((lower / lengths, upper / lengths))
        for row, *rest in zip(matrix / lengths[:, None], lengths, penalties, strict=True):
            rows.append((terms[0][0], columns, row, [*rest, bool(constraint.absolute), len(rows)]))
    rows.sort(key=lambda row: row[0])
    values, columns = (np.concatenate([np.zeros(0, dtype=int), *(row[k] for row in rows)]) for k in (2, 1))
    stored = (values.astype(float), columns, offsets([len(row[1]) for row in rows]))
    both = as_sparse(sp.csr_array(stored, shape=(len(rows), system.n + system.m)), "linear")
    lengths, penalties, absolute, numbers = np.reshape([row[3] for row in rows], (-1, 4)).T.copy()
    order = numbers.astype(np.int64)
    steps = max(len(lower) for lower, _ in bounds)
    lower, upper = (np.hstack([held(each[side], 0, steps) for each in bounds])[:, order] for side in (0, 1))
    low, high = widest(lower, upper)
    return LinearRows(
        owner=np.array([row[0] for row in rows], dtype=np.int64),
        number=order,
        on_state=both[:, : system.n],
        on_input=both[:, system.n :],
        lower=low,
        upper=high,
        over_time=(lower, upper),
        penalty=penalties * lengths,
        absolute=absolute.astype(bool),
        length=lengths,
    )
