"""Output-feedback synthesis by ADMM on rows and columns (Wang, Matni and Doyle, 2018).

Each coefficient is [xx xy; ux uy]. Its columns obey the plant's dynamics and carry the cost, and its rows obey those of
the dual plant, A' and C'. The taps are in natural units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, lsqr

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners, peak, segment_indices
from slsdist.errors import ConvergenceError, InfeasibleError, listing
from slsdist.synthesis.distributed import admm
from slsdist.synthesis.distributed.admm import Budget, Subspaces, flattened, free_directions
from slsdist.synthesis.fir import EXACT, ROUNDING, fir_column
from slsdist.synthesis.pieces import Sharing, pieces
from slsdist.systems.locality import Patch, Patches
from slsdist.systems.specification import Specification
from slsdist.systems.system import System, dual_system

PINNED = 1e-12  # an entry that no unit direction moves by more
WEAK = 1e-7  # a pin with less effect is left to the iterations, since meeting it would amplify rounding error
MAX_ROUNDS = 6

REMEDY = "Raise the horizon or the locality, or add sensors."
SETTLED = 1e-4  # the difference between the rows and the columns, over their size, at which ADMM first tries to finish
FIRST_PATIENCE = 300  # iterations, after which it tries anyway, and so notices an infeasible problem
AGREED = 1e-9  # the distance between the rows and the columns of a result, in natural units and in the user's


@dataclass(frozen=True, eq=False)
class Line:
    """One row or column: the taps `base`, (e,), plus any mix of the orthonormal `directions`, (d, e)."""

    base: Floats
    directions: Floats

    def restricted(self, entries: Bools, values: Floats) -> "Line":
        """To the taps that have these values at those entries, or come nearest."""
        effect = self.directions[:, entries]
        turn, sizes, back = np.linalg.svd(effect, full_matrices=effect.shape[0] > effect.shape[1])
        rank = int((sizes > WEAK).sum())
        move = turn[:, :rank] @ (back[:rank] @ (values - self.base)[entries] / sizes[:rank])
        return Line(self.base + move @ self.directions, turn[:, rank:].T @ self.directions)

    @property
    def pinned(self) -> Bools:
        return np.asarray(np.abs(self.directions).max(axis=0, initial=0.0) <= PINNED)


def share_pins(columns: list[Line], rows: list[Line], to_rows: Ints, horizon: int) -> None:
    """Tells each row of an output-feedback response which of its entries the columns have no say in, and the reverse.

    Locality pins many entries. If one side knows that an entry is pinned and the other moves it through a weak
    coupling, their sets meet at a narrow angle, and the iterations grow with the weakest coupling in the network.
    Sharing the pins first leaves the intersection as it is, and opens those angles. It takes a few exchanges within the
    patches.

    Replaces the lines by narrower ones. `to_rows` puts the columns' taps, (K, T), in the rows' order.
    """
    to_columns = np.argsort(to_rows)
    for _ in range(MAX_ROUNDS):
        changes = _tell(columns, rows, to_rows, horizon) + _tell(rows, columns, to_columns, horizon)
        if not changes:
            return


def _tell(senders: list[Line], receivers: list[Line], order: Ints, horizon: int) -> int:
    """Returns how many receivers have lost a direction."""
    ends = np.cumsum([len(line.base) for line in receivers])[:-1]

    def delivered(parts: list[NDArray[Any]]) -> list[NDArray[Any]]:
        return np.split(np.concatenate(parts).reshape(-1, horizon)[order].ravel(), ends)

    pins = delivered([line.pinned for line in senders])
    values = delivered([line.base for line in senders])
    changes = 0
    for number, line in enumerate(receivers):
        if (new := pins[number] & ~line.pinned).any():
            receivers[number] = line.restricted(new, values[number])
            changes += len(receivers[number].directions) < len(line.directions)
    return changes


def _lines(bases: Floats, directions: Floats) -> list[Line]:
    """From (p, r, T), and (d, r, T) that need not be orthonormal."""
    orthonormal = np.linalg.qr(flattened(directions).T)[0].T
    orthonormal[:, ~flattened(directions).any(axis=0)] = 0.0
    return [Line(base.ravel(), orthonormal) for base in bases]


def _bus_columns(patch: Patch, Q: Floats, R: Floats, horizon: int, sensors: int) -> list[Line] | None:
    """Those of its states and then of its sensors, whose noise finds the plant at rest."""
    natural = patch.in_natural_units()
    weights = patch.natural_weights(Q, R)
    if (column := fir_column(natural, *weights, horizon)) is None:
        return None
    bases = np.pad(np.concatenate([column.x, column.u], axis=1).T, ((0, sensors), (0, 0), (0, 0)))
    return _lines(bases, free_directions(natural, *weights, horizon, None))


def _bus_rows(dual: Patch, horizon: int, inputs: int) -> list[Line] | None:
    """Those of its states and then of its inputs.

    A row's xx is the dual plant's state, and its xy a step later is the input. So the dual plant starts a step early,
    at rest, and has no input at its last step.
    """
    natural = dual.in_natural_units()
    n = dual.n
    weights = np.eye(n), np.eye(dual.m)
    silent = np.zeros((horizon + 1, n + dual.m), dtype=bool)
    silent[-1, n:] = True
    if (column := fir_column(natural, *weights, horizon, silent[1:])) is None:
        return None
    early = np.pad(np.concatenate([column.x, column.u], axis=1).T, ((0, inputs), (0, 0), (1, 0)))
    bases, directions = (
        np.concatenate([taps[:, :n, 1:], taps[:, n:, :-1]], axis=1)
        for taps in (early, free_directions(natural, *weights, horizon + 1, silent))
    )
    return _lines(bases, directions)


def _about_the_best(line: Line, weight: Floats) -> tuple[Line, float, Floats]:
    """A column with its least cost at the base, and no cross terms. Also that cost, and each direction's."""
    weighted = flattened(weight @ line.directions.reshape(-1, len(weight), len(line.base) // len(weight)))
    costs, turn = np.linalg.eigh(weighted @ line.directions.T)
    costs = np.maximum(costs, ROUNDING * costs.max(initial=0.0))
    directions = turn.T @ line.directions
    base = line.base - (turn.T @ (weighted @ line.base) / costs) @ directions
    taps = base.reshape(len(weight), -1)
    return Line(base, directions), float(np.vdot(taps, weight @ taps)), costs


def _subspaces(lines: Sequence[Line], horizon: int) -> Subspaces:
    shapes = [(len(line.base) // horizon, horizon) for line in lines]
    return Subspaces(
        [line.base.reshape(1, *shape) for line, shape in zip(lines, shapes, strict=True)],
        [line.directions.reshape(-1, *shape) for line, shape in zip(lines, shapes, strict=True)],
    )


def _signals(system: System, members: Ints) -> Ints:
    """The members' places in [x; u]."""
    states = segment_indices(system.state_offsets, members)
    return np.concatenate([states, system.n + segment_indices(system.input_offsets, members)])


class Problem:
    """The columns' set and the rows' set. Taps are in the columns' order.

    row, column: (K,), of each line. least: the cost at the columns' base. curvature: that of the cost, by coordinate.
    owner: the bus of each row.
    """

    def __init__(
        self, system: System, weights: Specification, horizon: int, locality: int | None, units: Floats
    ) -> None:
        """`units` are those of [w; v]."""
        assert system.sensors
        self._ids = system.ids
        self._horizon = horizon
        self.owner = np.concatenate([owners(system.state_sizes), owners(system.input_sizes)])
        dual = dual_system(system)
        dual_patches = Patches(dual, len(system) if locality is None else locality, 1 / units)
        variances = (system.sensors.assumed_noise(weights.sizes().state) / units) ** 2
        sharing = Sharing()
        budget = Budget()
        by_columns = []
        by_rows = []
        natural_weights = []
        blocked = []
        places = []
        for bus, piece in enumerate(pieces(system, weights, locality)):
            columns = sharing.call(_bus_columns, piece.patch, piece.Q, piece.R, horizon, int(dual.input_sizes[bus]))
            rows = sharing.call(_bus_rows, dual_patches[bus], horizon, int(system.input_sizes[bus]))
            if columns is None or rows is None:
                blocked.append(bus)
                continue
            budget.spend(sum(line.directions.size for line in columns + rows))
            by_columns += columns
            by_rows += rows
            natural_weights += [block_diag(*piece.patch.natural_weights(piece.Q, piece.R))] * len(columns)
            own = np.array([bus])
            near = piece.patch.members
            in_columns = _pairs(_signals(dual, own), _signals(system, near))
            in_rows = _pairs(_signals(system, own), _signals(dual, near))
            places.append((in_columns, in_rows))
        if blocked:
            raise self.infeasible(blocked)
        (self.column, self.row), (row, column) = (np.hstack(side) for side in zip(*places, strict=True))
        self._to_rows = np.empty(len(row), dtype=np.int64)
        self._to_rows[np.lexsort((row, column))] = np.lexsort((self.row, self.column))
        self._to_columns = np.argsort(self._to_rows)
        share_pins(by_columns, by_rows, self._to_rows, horizon)
        best, least, costs = zip(*map(_about_the_best, by_columns, natural_weights), strict=True)
        self.columns = _subspaces(best, horizon)
        self._rows = _subspaces(by_rows, horizon)
        self._row_base = self._rows.base[self._to_columns]
        variances = variances[np.concatenate([_signals(dual, np.array([bus])) for bus in range(len(system))])]
        self.least = float(variances @ least)
        self.curvature = 2 * self.columns.for_coordinates(variances) * np.concatenate(costs)

    def infeasible(self, buses: list[int]) -> InfeasibleError:
        return InfeasibleError(
            f"No output-feedback response of {self._horizon} steps meets the locality at subsystems "
            f"{listing(self._ids[bus] for bus in buses)}. {REMEDY}"
        )

    def lower_bound(self, multipliers: Floats) -> float:
        """The least of the Lagrangian over the columns, for multipliers that are across the rows."""
        slopes = self.columns.along(multipliers)
        at_base = self.least + np.vdot(multipliers, self.columns.base - self._row_base)
        return float(at_base - slopes @ (slopes / self.curvature) / 2)

    def cost(self, eta: Floats) -> float:
        return self.least + float(self.curvature @ eta**2) / 2

    def taps(self, eta: Floats) -> Floats:
        return self.columns.base + self.columns.motion(eta)

    def across_rows(self, taps: Floats) -> Floats:
        """The part of the taps that is orthogonal to every direction of the rows."""
        along = self._rows.motion(self._rows.along(taps.take(self._to_rows, axis=0)))
        return taps - along.take(self._to_columns, axis=0)

    def miss(self, taps: Floats) -> Floats:
        """By how much the taps miss the nearest that the rows allow."""
        return self.across_rows(taps - self._row_base)


def _pairs(own: Ints, near: Ints) -> Ints:
    return np.array([own.repeat(len(near)), np.tile(near, len(own))])


def minimise(
    system: System, weights: Specification, horizon: int, locality: int | None, units: Floats
) -> tuple[Sparse, float]:
    """The stack of [xx xy; ux uy], and its cost. `units` are those of [w; v]."""
    problem = Problem(system, weights, horizon, locality, units)
    per_tap = weights.sizes().units[problem.row] / units[problem.column]
    for eta, lower in _settled_iterates(problem):
        exact = _agreed(problem, eta, AGREED / max(1.0, per_tap.max()))
        if problem.cost(exact) - lower <= admm.GAP * lower + ROUNDING * problem.cost(exact):
            break
    else:
        admm.warn_of_gap(admm.relative_gap(problem.cost(exact), lower))
    taps = problem.taps(exact) * per_tap[:, None]
    line, step = taps.nonzero()
    height = system.n + system.m
    places = step * height + problem.row[line], problem.column[line]
    return sp.csr_array((taps[line, step], places), shape=(horizon * height, len(units))), problem.cost(exact)


def _settled_iterates(problem: Problem) -> Iterator[tuple[Floats, float]]:
    """Runs ADMM. When it is worth trying to finish, yields the columns' coordinates and a lower bound on the cost."""
    columns = problem.columns
    penalty = float(np.exp(np.log(problem.curvature).mean())) if columns.size else 1.0
    s = columns.base
    balance = admm.Balance(s)
    lower = problem.least
    tolerance = SETTLED
    patience = FIRST_PATIENCE
    for iteration in range(1, admm.MAX_ITERATIONS + 1):
        z = s - problem.miss(s)
        y = penalty * (s - z)
        if admm.is_time_to_balance(iteration):
            penalty = balance.penalty(penalty, z, y)
        scaled = y / penalty
        eta = penalty * columns.along(z - scaled - columns.base) / (penalty + problem.curvature)
        step = problem.taps(eta) - z
        s = z + scaled + admm.RELAXATION * step
        if iteration % admm.CHECK_EVERY:
            continue
        lower = max(lower, problem.lower_bound(y))
        settled = peak(step) <= tolerance * peak(z) and problem.cost(eta) <= (1 + admm.GAP) * lower
        if settled or iteration >= min(patience, admm.MAX_ITERATIONS):
            yield eta, lower
            tolerance /= 10
            patience = 3 * iteration


def _agreed(problem: Problem, eta: Floats, tolerance: float) -> Floats:
    """The nearest columns that the rows allow too. LSQR finds them with ADMM's two projections, in fewer steps."""
    columns = problem.columns
    miss = problem.miss(problem.taps(eta))
    if (distance := np.linalg.norm(miss)) <= tolerance:
        return eta
    effect = LinearOperator(
        (miss.size, columns.size),
        matvec=lambda change: problem.across_rows(columns.motion(change)).ravel(),
        rmatvec=lambda taps: columns.along(problem.across_rows(taps.reshape(miss.shape))),
        dtype=float,
    )
    limits = {"atol": 1e-12, "btol": tolerance / distance, "conlim": 0, "iter_lim": admm.MAX_ITERATIONS}
    change, _, iterations, *_ = lsqr(effect, -miss.ravel(), **limits)
    moved: Floats = eta + change
    left = np.abs(problem.miss(problem.taps(moved))).max(axis=1)
    if left.max() <= EXACT * peak(columns.base):
        return moved
    if iterations == admm.MAX_ITERATIONS:
        raise ConvergenceError(
            f"After {iterations:,} iterations, the distributed solver has neither found an output-feedback response "
            f"nor shown that there is none. {REMEDY}"
        )
    raise problem.infeasible(np.unique(problem.owner[problem.row[left >= 0.5 * left.max()]]).tolist())
