"""ADMM between the columns of a response and its rows (Wang, Matni and Doyle, 2018), in Douglas-Rachford form.

Each term keeps one array s, which is the rows' copy z plus the multipliers over the penalty:

    z = row step(s);    g = column step(2 z - s);    s <- s + RELAXATION (g - z)

Every g is achievable. The multipliers y = penalty (g - 2 z + s) are stationary for the columns at every iteration, so
they give a lower bound on the optimum. The solver stops when a g that meets the bounds is near enough to that.

All of this package lays a response out as *taps*: an array (K, T) with a line for each pair of a row and a column that
may be non-zero. The pairs of one bus are together, column by column.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from slsdist.arrays import Bools, Floats, Ints, offsets
from slsdist.errors import InputError
from slsdist.synthesis.distributed.terms import RowBounds, Term
from slsdist.synthesis.fir import ROUNDING, fir_stages, optimal_loops
from slsdist.systems.locality import Patch

MAX_NUMBERS = 250_000_000  # in the directions of all buses together; that is 2 GB
MAX_BUS_NUMBERS = 10_000_000

UNSEEN = 1e-12  # a direction with less curvature than this share of the most moves no row
GAP = 1e-3  # the share of the optimum to within which the H2 cost is minimised
MAX_ITERATIONS = 20_000
RELAXATION = 1.7
CHECK_EVERY = 10
MAX_CHANGE = 5.0  # of a penalty at one time
OVERSHOOT = 1e-7  # by which a row may pass its bound; that matters only where no response has room to spare


def free_directions(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None) -> Floats:
    """(d, n + m, T): the motions from rest to rest within the patch. They are orthonormal under the H2 cost.

    Each is a push by one free input at one step, followed by the best feedback, which keeps it well scaled.
    """
    natural = patch.in_natural_units()
    weights = patch.natural_weights(Q, R)
    stages = fir_stages(natural, horizon, silent)
    n = patch.n
    m = patch.m
    count = sum(stage.free.shape[1] for stage in stages)
    if count * (n + m) * horizon > MAX_BUS_NUMBERS:
        raise InputError(_too_large(f"{MAX_BUS_NUMBERS:,} numbers for one subsystem"))
    motions = np.zeros((horizon, n + m, count))
    x = np.zeros((n, 0))
    for step, stage, closed in zip(motions, stages, optimal_loops(natural, *weights, stages)[0], strict=True):
        moved = np.hstack([closed @ x, stage.moves(natural.dynamics)[:, n:]])
        step[:n, : x.shape[1]] = x
        step[n:, : moved.shape[1]] = moved[:m]
        x = moved[m:]
    if silent is not None:
        motions[silent] = 0.0
    motions[np.abs(motions) < ROUNDING * np.abs(motions).max(axis=(0, 1))] = 0.0
    flat = motions.reshape(horizon * (n + m), count)
    if count:
        gram = flat.T @ (block_diag(*weights) @ motions).reshape(flat.shape)
        flat = solve_triangular(np.linalg.cholesky(gram), flat.T, lower=True).T
    return np.ascontiguousarray(flat.reshape(motions.shape).T * patch.units[:, None])


def flattened(directions: Floats) -> Floats:
    """(d, r T), from (d, r, T). d may be 0."""
    count, rows, steps = directions.shape
    return directions.reshape(count, rows * steps)


def mixed(mixing: Floats, directions: Floats) -> Floats:
    """The directions that the columns of `mixing` make of these."""
    return np.asarray(mixing.T @ flattened(directions)).reshape(mixing.shape[1], *directions.shape[1:])


class Budget:
    """Stops a set-up that would not fit in memory."""

    def __init__(self) -> None:
        self._numbers = 0

    def spend(self, numbers: int) -> None:
        self._numbers += numbers
        if self._numbers > MAX_NUMBERS:
            raise InputError(_too_large(f"{MAX_NUMBERS:,} numbers"))


def _too_large(limit: str) -> str:
    return f"The distributed solver would need more than {limit}. Lower the locality or the horizon."


class Subspaces:
    """For each bus with p columns, the taps `base` + eta `directions`, where eta is (p, d). Buses work apart.

    The coordinates eta of all buses are one vector.
    """

    def __init__(self, bases: Sequence[Floats], directions: Sequence[Floats]) -> None:
        """For each bus, (p, r, T) and (d, r, T)."""
        self.base = np.concatenate([base.reshape(-1, base.shape[2]) for base in bases])
        self._directions = [flattened(each) for each in directions]
        self._columns = [len(base) for base in bases]
        self._tap_bounds = offsets([base.size for base in bases]).tolist()
        self._bounds = offsets([len(base) * len(each) for base, each in zip(bases, directions, strict=True)]).tolist()
        self.size = self._bounds[-1]

    def _parts(self, eta: Floats, taps: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """Each bus's directions, and views of its coordinates and its taps."""
        flat = taps.reshape(-1)
        return [
            (
                directions,
                eta[self._bounds[bus] : self._bounds[bus + 1]].reshape(count, len(directions)),
                flat[self._tap_bounds[bus] : self._tap_bounds[bus + 1]].reshape(count, directions.shape[1]),
            )
            for bus, (directions, count) in enumerate(zip(self._directions, self._columns, strict=True))
        ]

    def along(self, taps: Floats) -> Floats:
        """The inner products of the taps with the directions."""
        eta = np.empty(self.size)
        for directions, own_eta, own_taps in self._parts(eta, taps):
            np.dot(own_taps, directions.T, out=own_eta)
        return eta

    def motion(self, eta: Floats) -> Floats:
        """The taps that these coordinates add to the base."""
        taps = np.empty(self.base.shape)
        for directions, own_eta, own_taps in self._parts(eta, taps):
            np.dot(own_eta, directions, out=own_taps)
        return taps

    def for_coordinates(self, by_column: Floats) -> Floats:
        """A number for each column, repeated for each of its coordinates."""
        return by_column.repeat(np.repeat([len(each) for each in self._directions], self._columns))


@dataclass(frozen=True, eq=False)
class View:
    """Some rows of weighted taps, L Phi diag(scale), as a function of the coordinates eta.

    Each bus's directions are orthogonal under L, so that the column step needs no factorization.

    row, column: (K,), of each line of the taps. scale: for each coordinate. curvature: its squared effect on the taps.
    """

    subspaces: Subspaces
    row: Ints
    column: Ints
    scale: Floats
    curvature: Floats

    def taps(self, eta: Floats) -> Floats:
        taps = self.subspaces.motion(self.scale * eta)
        taps += self.subspaces.base
        return taps

    def along(self, taps: Floats) -> Floats:
        return self.scale * self.subspaces.along(taps)

    def unreachable_part(self, taps: Floats) -> Floats:
        """What is left of the taps once all that the columns can change is taken out."""
        seen = self.curvature > 0
        eta = np.divide(self.along(taps), self.curvature, out=np.zeros(len(seen)), where=seen)
        return taps - self.subspaces.motion(self.scale * eta)


def column_step(views: Sequence[View], targets: Sequence[Floats], penalties: Sequence[float], h2: bool) -> Floats:
    """The eta that minimises the penalties times half the squared distances to the targets, plus the H2 cost if `h2`.

    That cost is a constant plus |eta|^2.
    """
    pull = np.zeros(len(views[0].scale))
    curvature = np.full(len(pull), 2.0 * h2)
    for view, target, penalty in zip(views, targets, penalties, strict=True):
        pull += penalty * view.along(target - view.subspaces.base)
        curvature += penalty * view.curvature
    return np.asarray(pull / curvature)


@dataclass(frozen=True, eq=False)
class Outcome:
    """eta: the best coordinates that meet the bounds; None if none was found.

    gap: the share by which their objective may exceed the optimum.
    conflict: if the bounds are proved infeasible, each one's weight in the proof.
    """

    eta: Floats | None
    gap: float
    iterations: int
    conflict: Floats | None = None


class Balance:
    """Moves a penalty towards the ratio of how far the multipliers y and the copy z have lately travelled."""

    def __init__(self, z: Floats) -> None:
        self._z = z
        self._y = np.zeros_like(z)

    def penalty(self, present: float, z: Floats, y: Floats) -> float:
        moved = np.linalg.norm(z - self._z)
        pushed = np.linalg.norm(y - self._y)
        self._z = z
        self._y = y
        if not (moved and pushed):
            return present
        return present * float(np.clip(np.sqrt(pushed / moved / present), 1 / MAX_CHANGE, MAX_CHANGE))


def is_time_to_balance(iteration: int) -> bool:
    """At four evenly spaced checks each time that the count doubles, so that the penalty settles."""
    checks, rest = divmod(iteration, CHECK_EVERY)
    return not rest and checks % max(1, 2 ** checks.bit_length() // 8) == 0


def warn_of_gap(gap: float) -> None:
    warnings.warn(
        f"The distributed solver stopped after {MAX_ITERATIONS:,} iterations. Its response is achievable and meets any "
        f"bounds, but is only proved to be within {gap:.1%} of the optimum.",
        RuntimeWarning,
        stacklevel=2,
    )


class Copy:
    """One term's side of the iteration."""

    def __init__(self, term: Term, view: View, penalty: float) -> None:
        self.term = term
        self.view = view
        self.penalty = penalty
        self.s = self.z = self.g = self.target = term.first_copy(view.subspaces.base)
        self._balance = Balance(self.z)

    def row_step(self) -> Floats:
        """Returns the taps that the columns should aim for."""
        self.z = self.term.row_step(self.s, self.penalty)
        self.target = self.z - self.s
        self.target += self.z
        return self.term.taps_of(self.target)

    def receive(self, eta: Floats) -> None:
        self.g = self.term.copy_of(self.view.taps(eta), self.target, self.penalty)
        step = self.g - self.z
        step *= RELAXATION
        self.s = np.add(step, self.s, out=step)

    @property
    def multipliers(self) -> Floats:
        return self.penalty * (self.g - self.target)

    def balance(self) -> None:
        z = self.term.row_step(self.s, self.penalty)
        y = self.penalty * (self.s - z)
        self.penalty = self._balance.penalty(self.penalty, z, y)
        self.s = z + y / self.penalty


def solve(objective: Copy | None, bounds: Copy | None, h2_cost: float) -> Outcome:
    """With no `objective`, it is the H2 cost, which is `h2_cost` at eta = 0."""
    copies = [copy for copy in (objective, bounds) if copy]
    views = [copy.view for copy in copies]
    allowed = allowed_gap(objective)
    best = None
    upper = math.inf
    lower = 0.0
    for iteration in range(1, MAX_ITERATIONS + 1):
        targets = [copy.row_step() for copy in copies]
        eta = column_step(views, targets, [copy.penalty for copy in copies], h2=objective is None)
        for copy in copies:
            copy.receive(eta)
        if iteration % CHECK_EVERY:
            continue
        if objective is None:
            value = least = h2_cost + float(eta @ eta)
            per_unit = 1.0
        else:
            value, least, per_unit = _norm_values(objective)
        feasible = True
        if bounds:
            assert isinstance(bounds.term, RowBounds)
            y = bounds.multipliers
            price = bounds.term.dual_norm(y) * per_unit
            least += float(np.vdot(y, bounds.g)) * per_unit - price
            feasible = bounds.term.norm(bounds.g, bounds.z) <= 1 + OVERSHOOT
            if not feasible and best is None and (conflict := _conflict(bounds, bounds.term)) is not None:
                return Outcome(eta=None, gap=math.inf, iterations=iteration, conflict=conflict)
            if bounds.term.margin * price > allowed * value / 3:
                bounds.term.margin /= 2
        lower = max(lower, least)
        if feasible and value < upper:
            upper = value
            best = eta
        if upper <= (1 + allowed) * lower:
            break
        if is_time_to_balance(iteration):
            for copy in copies:
                copy.balance()
    return Outcome(best, relative_gap(upper, lower), iteration)


def allowed_gap(objective: Copy | None) -> float:
    return objective.term.gap if objective else GAP


def relative_gap(upper: float, lower: float) -> float:
    if upper <= lower:
        return 0.0
    return upper / lower - 1 if lower > 0 else math.inf


def _norm_values(objective: Copy) -> tuple[float, float, float]:
    """The objective; its part of the lower bound; and the factor that makes the multipliers dual feasible."""
    term = objective.term
    y = objective.multipliers
    size = term.dual_norm(y)
    per_unit = 1 / size if size else 0.0
    product = float(np.vdot(term.taps_of(y), term.taps_of(objective.g)))
    return term.norm(objective.g, objective.z), product * per_unit, per_unit


def _conflict(bounds: Copy, term: RowBounds) -> Floats | None:
    """Farkas's proof of infeasibility: a functional that no achievable response changes, and no bounded one reaches."""
    miss = bounds.g - bounds.z
    functional = bounds.view.unreachable_part(miss)
    weights = term.rows.largest(functional)
    beyond_rounding = np.linalg.norm(functional) > 1e-3 * np.linalg.norm(miss)
    return weights if beyond_rounding and np.vdot(functional, bounds.g) > (1 + 10 * OVERSHOOT) * weights.sum() else None
