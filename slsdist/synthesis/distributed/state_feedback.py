"""Sets up L1, H-infinity and bounded synthesis for the distributed solver, and puts the response together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners, spans
from slsdist.errors import ConvergenceError, InfeasibleError, listing
from slsdist.synthesis.demands import Demands
from slsdist.synthesis.distributed import admm
from slsdist.synthesis.distributed.admm import UNSEEN, Budget, Subspaces, View, flattened, free_directions, mixed
from slsdist.synthesis.distributed.terms import (
    EnergyGain,
    LargestRowSum,
    RowBounds,
    RowSums,
    SchurBound,
    Term,
    energy_gain,
)
from slsdist.synthesis.pieces import Piece, Sharing, Solved, placed, square_root, stacked
from slsdist.systems.locality import Patch
from slsdist.systems.specification import Specification
from slsdist.systems.system import System


@dataclass(frozen=True, eq=False)
class Seen:
    """What some rows L see of one bus's columns.

    kept: the rows that are not always zero. For those, base: (p, r, T), and directions: (d, r, T).
    curvature: (d,), the squared length of each direction.
    """

    kept: Bools
    base: Floats
    directions: Floats
    curvature: Floats


class Problem:
    """The coordinates eta of every bus's columns, and the views of them that the objective and the bounds have."""

    def __init__(self, system: System, solved: Sequence[Solved], maps: Sequence[tuple[Sparse, Floats]]) -> None:
        """Each of `maps` is some rows over [x; u], and a scale for each column. Those of the bounds come last."""
        self._system = system
        self._solved = solved
        self._directions = []
        by_column = [sp.csc_array(rows) for rows, _ in maps]
        sharing = Sharing()
        budget = Budget()
        parts = []
        for each in solved:
            piece = each.piece
            numbers, blocks = zip(*(_local_rows(rows, piece, system.n) for rows in by_column), strict=True)
            directions, seen = sharing.call(_bus_part, piece.patch, piece.Q, piece.R, each.both, each.silent, blocks)
            budget.spend(directions.size + sum(view.directions.size for view in seen))
            self._directions.append(directions)
            parts.append([(rows[view.kept], view) for rows, view in zip(numbers, seen, strict=True)])
        self.views = [_view(system, [part[k] for part in parts], scale) for k, (_, scale) in enumerate(maps)]

    def stack(self, eta: Floats) -> Sparse:
        """[Phi_x[0]; Phi_u[0]; Phi_x[1]; ...]"""
        entries = []
        start = 0
        for each, directions in zip(self._solved, self._directions, strict=True):
            count = each.both.shape[2]
            own = eta[start : start + count * len(directions)].reshape(count, len(directions))
            entries.append(placed(self._system, each.piece, each.both + mixed(own.T, directions).T))
            start += own.size
        return stacked(self._system, len(self._solved[0].both), entries)


def _local_rows(rows: Sparse, piece: Piece, n: int) -> tuple[Ints, Floats]:
    """Of a CSC matrix over [x; u], the rows that read the patch: their numbers, and their entries on it."""
    signals = np.concatenate([piece.states, n + piece.inputs])
    lengths = rows.indptr[signals + 1] - rows.indptr[signals]
    stored = spans(rows.indptr[signals], lengths)
    numbers, place = np.unique(rows.indices[stored], return_inverse=True)
    block = np.zeros((len(numbers), len(signals)))
    block[place, owners(lengths)] = rows.data[stored]
    return numbers.astype(np.int64), block


def _bus_part(
    patch: Patch, Q: Floats, R: Floats, both: Floats, silent: Bools | None, blocks: tuple[Floats, ...]
) -> tuple[Floats, list[Seen]]:
    """The bus's directions, turned so that they are orthogonal under the last block too; and what each block sees."""
    directions = free_directions(patch, Q, R, len(both), silent)
    last = flattened(blocks[-1] @ directions)
    directions = mixed(np.linalg.eigh(last @ last.T)[1], directions)
    seen = []
    for block in blocks:
        base = block @ both.T
        moves = block @ directions
        curvature = (moves**2).sum(axis=(1, 2))
        unseen = curvature < UNSEEN * curvature.max(initial=0.0)
        moves[unseen] = 0.0
        curvature[unseen] = 0.0
        kept = np.asarray(base.any(axis=(0, 2)) | moves.any(axis=(0, 2)))
        seen.append(Seen(kept=kept, base=base[:, kept], directions=moves.compress(kept, axis=1), curvature=curvature))
    return directions, seen


def _view(system: System, parts: Sequence[tuple[Ints, Seen]], scale: Floats) -> View:
    scales = np.split(scale, system.state_offsets[1:-1])
    bases = [own[:, None, None] * seen.base for own, (_, seen) in zip(scales, parts, strict=True)]
    subspaces = Subspaces(bases, [seen.directions for _, seen in parts])
    by_coordinate = subspaces.for_coordinates(scale)
    return View(
        subspaces=subspaces,
        row=np.concatenate([np.tile(rows, len(seen.base)) for rows, seen in parts]),
        column=owners(np.repeat([len(rows) for rows, _ in parts], system.state_sizes)),
        scale=by_coordinate,
        curvature=by_coordinate**2 * np.concatenate([np.tile(seen.curvature, len(seen.base)) for _, seen in parts]),
    )


def minimise(
    system: System, weights: Specification, solved: Sequence[Solved], objective: str, demands: Demands, *, local: bool
) -> tuple[Sparse, float]:
    """The stack of [Phi_x[k]; Phi_u[k]], and its norm. `solved` has each bus's best columns for the H2 cost.

    If each step must be `local`, only a bound on the H-infinity norm can be minimised.
    """
    horizon = len(solved[0].both)
    h2_cost = sum(each.cost for each in solved)
    maps = []
    if objective != "h2":
        root = square_root(sp.block_diag([weights.Q, weights.R]))
        maps.append((root, np.ones(system.n)))
    if demands.peaks is not None:
        assert demands.disturbance_max is not None
        rows, most = demands.peaks
        maps.append((sp.diags_array(1 / most) @ rows, demands.disturbance_max))
    if not h2_cost and demands.peaks is None:  # nothing that is weighed ever moves
        return stacked(system, horizon, [placed(system, each.piece, each.both) for each in solved]), 0.0
    problem = Problem(system, solved, maps)
    squares = h2_cost or 1.0
    norm = None if objective == "h2" else _objective(system, problem.views[0], objective, squares, local=local)
    value = squares if norm is None else norm.penalty * squares
    bounds = None if demands.peaks is None else _bounds(problem.views[-1], len(demands.peaks[1]), value)
    eta = _checked(admm.solve(norm, bounds, h2_cost), system, demands, admm.allowed_gap(norm))
    phi = problem.stack(eta)
    if objective == "h2":
        return phi, h2_cost + float(eta @ eta)
    width = system.n + system.m
    taps = [root @ phi[k * width : (k + 1) * width] for k in range(horizon)]
    return phi, energy_gain(taps) if objective == "hinf" else float(abs(sp.hstack(taps)).sum(axis=1).max())


def _objective(system: System, view: View, objective: str, squares: float, *, local: bool) -> admm.Copy:
    """The first penalty is the norm over a mean bus's squared taps, since few buses set the norm of a large network."""
    base = view.subspaces.base
    if objective == "l1":
        term: Term = LargestRowSum(RowSums(view.row, system.n + system.m))
    else:
        term = (SchurBound if local else EnergyGain)(view.row, view.column, base.shape[1])
    first = term.first_copy(base)
    return admm.Copy(term, view, (term.norm(first, first) or 1.0) * len(system) / squares)


def _bounds(view: View, count: int, value: float) -> admm.Copy:
    """The first penalty is the objective's `value`, added up over the buses, over the squared taps."""
    squares = float((view.subspaces.base**2).sum()) or 1.0
    return admm.Copy(RowBounds(RowSums(view.row, count)), view, value / squares)


def _checked(outcome: admm.Outcome, system: System, demands: Demands, allowed_gap: float) -> Floats:
    if outcome.conflict is not None:
        assert demands.peaks is not None
        signals = demands.peaks[0][outcome.conflict >= 0.5 * outcome.conflict.max()].indices
        buses = np.unique(np.r_[owners(system.state_sizes), owners(system.input_sizes)][signals])
        raise InfeasibleError(
            f"No response meets the bounds, above all at subsystems {listing(system.ids[bus] for bus in buses)}. "
            "Widen the bounds, or raise the horizon or the locality."
        )
    if outcome.eta is None:
        raise ConvergenceError(
            f"After {outcome.iterations:,} iterations, the distributed solver has neither met the bounds nor proved "
            "that nothing can. They are probably at the edge of what is possible. Widen them, or pass "
            'solver="centralized".'
        )
    if outcome.gap > allowed_gap:
        admm.warn_of_gap(outcome.gap)
    return outcome.eta
