"""A power-flow case in MATPOWER's terms, checked and reduced to the equipment that is in service."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints
from slsdist.errors import InputError
from slsdist.grids import columns as c
from slsdist.grids.columns import in_version_2, limits_angle

# For each matrix: its narrowest and widest real form, and the columns that are read, which must be finite.
_SHAPES = {
    "bus": (13, 40, (c.BUS_I, c.BUS_TYPE, c.PD, c.GS, c.VA)),
    "gen": (10, 40, (c.GEN_BUS, c.GEN_STATUS)),
    "branch": (11, 40, (c.F_BUS, c.T_BUS, c.BR_X, c.TAP, c.SHIFT, c.BR_STATUS)),
    "gencost": (5, 10_000, (c.MODEL, c.NCOST)),
}
UNLIMITED_MW = 1e10  # MATPOWER takes a rating from here up as no limit


@dataclass(frozen=True, eq=False)
class Branches:
    """rows: in the case, from 1. ends: (L, 2) bus positions. reactance: per unit, times the tap ratio.
    shift, angle_min, angle_max: radians. rating: MW, infinite where there is none."""

    rows: Ints
    ends: Ints
    reactance: Floats
    shift: Floats
    rating: Floats
    angle_min: Floats
    angle_max: Floats


@dataclass(frozen=True, eq=False)
class Generators:
    """rows: in the case, from 1. bus: positions. p_min, p_max: MW.

    polynomial: (G, 3), the constant, linear and quadratic cost of output in MW; None if the case has no costs.
    segments: (S, 3) of generator, slope and intercept. A piecewise-linear cost is the largest of its lines.
    """

    rows: Ints
    bus: Ints
    p_min: Floats
    p_max: Floats
    polynomial: Floats | None
    segments: Floats


@dataclass(frozen=True, eq=False)
class Case:
    """ids, names, load (MW), shunt (MW), reference and angle (radians) have one entry per bus in service."""

    name: str
    base_mva: float
    ids: Ints
    names: tuple[str, ...] | None
    load: Floats
    shunt: Floats
    reference: Bools
    angle: Floats
    isolated: Ints
    branches: Branches
    generators: Generators
    notes: tuple[str, ...]


class _Fields:
    """A case's fields, found whatever their letter case, with errors that point into the source."""

    def __init__(self, fields: Mapping[str, Any], source: str, lines: Mapping[str, Sequence[int]]) -> None:
        self._source = source
        self._lines = lines
        self.fields = {str(key).lower(): value for key, value in fields.items()}
        for name in c.FIELDS:
            if sum(str(key).lower() == name for key in fields) > 1:
                raise self.error(f"the case has '{name}' twice, in different letter case. Keep one.")

    def error(self, problem: str, name: str = "", row: int = 0) -> InputError:
        lines = self._lines.get(name, ())
        return InputError(f"{self._source}{f', line {lines[row]}' if row < len(lines) else ''}: {problem}")

    def require(self, name: str, good: Any, problem: Callable[[int], str]) -> None:
        if len(bad := np.flatnonzero(~good)):
            row = int(bad[0])
            raise self.error(f"row {row + 1} of {name} {problem(row)}", name, row)

    def numbers(self, name: str) -> Floats:
        if (given := self.fields.get(name)) is None:
            raise self.error(f"the case has no '{name}'. A MATPOWER case needs baseMVA, bus, gen and branch.")
        try:
            values = np.atleast_2d(given)
            # pandapower keeps its branches in a complex array, with zero imaginary parts in these columns.
            if values.ndim == 2 and (values.dtype.kind != "c" or not values[:, :13].imag.any()):
                return np.array(values.real, dtype=float)
        except (TypeError, ValueError):
            pass
        raise self.error(f"'{name}' is not a matrix of real numbers.", name)

    def matrix(self, name: str) -> Floats:
        values = self.numbers(name)
        least, most, used = _SHAPES[name]
        if values.size == 0:
            return np.zeros((0, least))
        if not least <= values.shape[1] <= most:
            raise self.error(f"{name} has {values.shape[1]} columns, and MATPOWER's has {least} or a few more.", name)
        self.require(name, np.isfinite(values[:, used]).all(axis=1), lambda _: "holds NaN or Inf. Give a number.")
        return values


def make_case(
    fields: Mapping[str, Any],
    source: str,
    lines: Mapping[str, Sequence[int]] | None = None,
    source_notes: Sequence[str] = (),
) -> Case:
    """`source` names the case in messages. `lines` has the line of each row of each matrix, if known."""
    f = _Fields(fields, source, lines or {})
    for key in c.EXTENSIONS:
        if (value := fields.get(key)) is not None and (value.nnz if sp.issparse(value) else np.size(value)):
            raise f.error(f"the case adds constraints or costs of its own in '{key}', which slsdist cannot apply.")
    bus = f.matrix("bus")
    base = f.numbers("basemva")
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise f.error("baseMVA must be one number above 0.")
    ids = bus[:, c.BUS_I]
    kind = bus[:, c.BUS_TYPE]
    is_whole = (ids >= 0) & (ids < 2**53) & (ids % 1 == 0)
    f.require("bus", is_whole, lambda k: f"has the number {ids[k]:g}. Use a whole one.")
    first = np.isin(np.arange(len(ids)), np.unique(ids, return_index=True)[1])
    f.require("bus", first, lambda k: f"repeats the bus number {ids[k]:.0f}. Give each bus its own.")
    f.require("bus", np.isin(kind, (1, 2, 3, 4)), lambda k: f"has the type {kind[k]:g}. Use 1, 2, 3 or 4.")
    live = kind != c.ISOLATED
    if not live.any():
        raise f.error("the case has no bus in service.")
    position = dict(zip(ids.tolist(), np.where(live, np.cumsum(live) - 1, -1).tolist(), strict=True))

    def locate(name: str, numbers: Floats) -> Ints:
        """Positions among the buses in service, and -1 for an isolated one."""
        f.require(name, np.isin(numbers, ids), lambda k: f"names bus {numbers[k]:.12g}, which is not in the bus table.")
        return np.array([position[number] for number in numbers.tolist()], dtype=np.int64)

    notes = list(source_notes)
    if not live.all():
        notes.append(f"{np.count_nonzero(~live)} isolated buses (type 4) are left out, with what is attached to them.")
    if (dc_lines := f.fields.get("dcline")) is not None and np.size(dc_lines):
        notes.append("The case's DC lines (dcline) are left out, as MATPOWER does by default.")
    given_branch = f.matrix("branch")
    given_gen = f.matrix("gen")
    try:
        gen, branch, doubts = in_version_2(f.fields, given_gen, given_branch)
    except ValueError as problem:
        raise f.error(str(problem)) from None
    notes += doubts
    branches = _branches(f, branch, locate)
    generators = _generators(f, gen, locate, notes)
    return Case(
        name=source,
        base_mva=base.item(),
        ids=ids[live].astype(np.int64),
        names=_names(f.fields.get("bus_name"), live, source),
        load=bus[live, c.PD],
        shunt=bus[live, c.GS],
        reference=kind[live] == c.REFERENCE,
        angle=np.radians(bus[live, c.VA]),
        isolated=ids[~live].astype(np.int64),
        branches=branches,
        generators=generators,
        notes=tuple(notes),
    )


def _names(value: Any, live: Bools, source: str) -> tuple[str, ...] | None:
    if isinstance(value, str):  # one name, or none
        value = [value] if value else []
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    if value is None or (is_list and len(value) == 0):
        return None
    if not is_list or len(value) != len(live):
        problem = f"has {len(value):,} names for {len(live):,} buses" if is_list else "is not a list of names"
        warnings.warn(
            f"{source}: bus_name {problem}, so it is not used. Give one name for each row of bus.", stacklevel=3
        )
        return None
    return tuple(" ".join(str(name).split()) for name, kept in zip(value, live, strict=True) if kept)


def _branches(f: _Fields, table: Floats, locate: Callable[[str, Floats], Ints]) -> Branches:
    if table.shape[1] <= c.ANGMAX:  # the angle limits may be left off
        table = np.hstack([table[:, : c.ANGMIN], np.zeros((len(table), 2))])
    ends = np.column_stack([locate("branch", table[:, end]) for end in (c.F_BUS, c.T_BUS)])
    on = (table[:, c.BR_STATUS] != 0) & (ends >= 0).all(axis=1)
    rating, low, high = table[:, [c.RATE_A, c.ANGMIN, c.ANGMAX]].T
    f.require("branch", ~on | np.isin(table[:, c.BR_STATUS], (0, 1)), lambda _: "has a status that is not 0 or 1.")
    f.require("branch", ~on | (rating >= 0), lambda k: f"has the rating {rating[k]:g}. Use MW, or 0 for no limit.")
    f.require("branch", ~on | (low <= high), lambda _: "needs ANGMIN <= ANGMAX. Use -360 and 360 for no limit.")
    limited = limits_angle(low, high)
    return Branches(
        rows=np.flatnonzero(on) + 1,
        ends=ends[on],
        reactance=(table[:, c.BR_X] * np.where(table[:, c.TAP] == 0, 1.0, table[:, c.TAP]))[on],
        shift=np.radians(table[on, c.SHIFT]),
        rating=np.where((rating == 0) | (rating >= UNLIMITED_MW), np.inf, rating)[on],
        angle_min=np.where(limited & (low >= -360), np.radians(low), -np.inf)[on],
        angle_max=np.where(limited & (high <= 360), np.radians(high), np.inf)[on],
    )


def _generators(f: _Fields, table: Floats, locate: Callable[[str, Floats], Ints], notes: list[str]) -> Generators:
    bus = locate("gen", table[:, c.GEN_BUS])
    low = table[:, c.PMIN]
    high = table[:, c.PMAX]
    on = (table[:, c.GEN_STATUS] > 0) & (bus >= 0)
    ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
    f.require("gen", ~on | ordered, lambda k: f"has PMIN {low[k]:g} and PMAX {high[k]:g}. Make PMIN <= PMAX.")
    rows = np.flatnonzero(on)
    polynomial = None
    segments = []
    if f.fields.get("gencost") is None or not f.numbers("gencost").size:
        notes.append("The case has no gencost, so there is no objective; generators share the load by capacity.")
    else:
        costs = f.matrix("gencost")
        polynomial = np.zeros((len(rows), 3))
        if len(costs) not in (len(table), 2 * len(table)):  # a second half prices reactive power
            raise f.error(
                f"gencost has {len(costs)} rows. Give one for each of the {len(table)} generators.", "gencost"
            )
        for generator, row in enumerate(rows.tolist()):
            try:
                polynomial[generator], lines = _cost(costs[row])
            except ValueError as problem:
                raise f.error(f"row {row + 1} of gencost {problem}", "gencost", row) from None
            segments += [(generator, slope, intercept) for slope, intercept in lines]
            if (np.diff(lines[:, 0]) < -1e-3 * np.abs(lines[1:, 0])).any():
                notes.append(
                    f"The cost in row {row + 1} of gencost is not convex; its highest line counts, as in MATPOWER."
                )
    return Generators(rows + 1, bus[on], low[on], high[on], polynomial, np.array(segments).reshape(-1, 3))


def _cost(row: Floats) -> tuple[Floats, Floats]:
    """The three coefficients, and the slope and intercept of each segment. Columns past NCOST are padding."""
    model = row[c.MODEL]
    count = row[c.NCOST]
    if model not in (c.PIECEWISE_LINEAR, c.POLYNOMIAL):
        raise ValueError(f"has the model {model:g}. Use 1 for piecewise linear or 2 for polynomial.")
    needed = count * (2 if model == c.PIECEWISE_LINEAR else 1)
    fits = not (count < 0 or count % 1 or c.COST + needed > len(row))
    if not fits or not np.isfinite(values := row[c.COST :][: int(needed)]).all():
        raise ValueError(f"has NCOST {count:g}, but not the {needed:g} finite numbers that this calls for.")
    if model == c.POLYNOMIAL:
        rising = np.concatenate([values[::-1], np.zeros(3)])
        if rising[3:].any():
            raise ValueError(
                "has terms above the square, and a DC-OPF needs a convex quadratic. Fit one, or, if the cost is "
                "convex between PMIN and PMAX, give it as piecewise linear."
            )
        if rising[2] < 0:
            raise ValueError(
                f"is concave: its quadratic coefficient is {rising[2]:g}, and a DC-OPF needs a convex cost. "
                "Check its sign, or fit a straight line to the cost."
            )
        return rising[:3], np.zeros((0, 2))
    points = values.reshape(-1, 2)
    # People repeat a point to make the rows equally long.
    power, cost = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)].T
    if len(power) < 2 or (np.diff(power) <= 0).any():
        raise ValueError("needs at least two different points, in order of rising power, with one cost for each power.")
    slopes = np.diff(cost) / np.diff(power)
    return np.zeros(3), np.column_stack([slopes, cost[:-1] - slopes * power[:-1]])
