"""Riccati recursions: over thousands of steps, on one patch, and for the weight that ends a plan.

Unlike a localized response, a patch's Riccati gain always exists. But it comes with no guarantee of stability.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners, peak
from slsdist.systems.locality import Patch, Patches, dense_blocks, neighbourhood
from slsdist.systems.system import System
from slsdist.systems.units import inverse, natural_dynamics, rescaled, riccati_step

DOUBLINGS = 12  # 4,096 steps stand for an infinite horizon
DIED_AWAY = 1e-4  # a transition matrix this small adds nothing more to a cost
OVERFLOWING = 1e60

STEPS = 100  # of the recursion on a patch
SETTLED = 1e-6  # the relative change in a step at which it ends
# The cost-to-go of a mode that the patch cannot stabilize grows without end, and its rounding error with it.
MAX_COST = 1e9
MAX_STACKED = 48  # states and inputs; on a larger patch, the arithmetic takes longer than the calls that stacking saves

Problem = tuple[Patch, Floats, Floats]  # with its Q and R

HOPS = 2  # of the patches from which terminal weights come
WHOLE_STATES = 400  # up to which a cost-to-go comes from the whole plant instead
COSTLESS = 1e-11  # of the dearest direction of a cost-to-go; less is rounding error
CUT_AT_ONCE = 256  # patches
FAINT_TERM = 1e-6  # of the largest in its row


@dataclass(frozen=True, eq=False)
class RiccatiSteps:
    """Some steps of the Riccati recursion, which together take a cost-to-go P to H + A'P (I + G P)^-1 A.

    Doubling them takes a number of products that grows with the logarithm of the steps. Unlike a solver for the
    algebraic equation, this structure-preserving doubling also answers for a plant with a mode that no input moves.
    """

    A: Floats
    G: Floats
    H: Floats

    @classmethod
    def one(cls, A: Floats, B: Floats, Q: Floats, R: Floats) -> "RiccatiSteps":
        return cls(A, B @ inverse(R) @ B.T, Q)

    def cost_before(self, P: Floats) -> Floats:
        """The cost-to-go at the start of these steps, if it is P at their end."""
        result: Floats = self.H + self.A.T @ P @ np.linalg.solve(np.eye(len(P)) + self.G @ P, self.A)
        return (result + result.T) / 2

    def then(self, later: "RiccatiSteps") -> "RiccatiSteps":
        solved = np.linalg.solve(np.eye(len(self.A)) + self.G @ later.H, np.hstack([self.A, self.G]))
        moved, spread = np.hsplit(solved, 2)
        return RiccatiSteps(
            A=later.A @ moved,
            G=later.G + later.A @ spread @ later.A.T,
            H=self.H + self.A.T @ later.H @ moved,
        )

    def repeated(self, count: int) -> "RiccatiSteps":
        """For a count of 1 or more."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        doubled = half.then(half)
        return doubled.then(self) if count % 2 else doubled

    def until_settled(self, doublings: int, fits: Callable[["RiccatiSteps"], bool]) -> "RiccatiSteps":
        """Doubled until more steps would add nothing, or until the next doubling no longer `fits`."""
        steps = self
        for _ in range(doublings):
            longer = steps.then(steps)
            if not fits(longer):
                break
            steps = longer
            if peak(steps.A) < DIED_AWAY:
                break
        return steps

    def infinite_cost(self) -> Floats:
        """The cost-to-go of an infinite horizon; or of a long one, where an unstable mode has no actuator."""
        steps = self.until_settled(DOUBLINGS + 1, lambda longer: peak(longer.H) + peak(longer.A) < OVERFLOWING)
        return (steps.H + steps.H.T) / 2


def closed_loop_cost(closed: Floats, weight: Floats, period: int = 1) -> Floats:
    """(n, n): the sum of x' weight x along x+ = closed x, which takes `period` steps. Infinite if that runs away."""
    for _ in range(DOUBLINGS - (period - 1).bit_length()):
        weight = weight + closed.T @ weight @ closed
        closed = closed @ closed
        if (size := peak(closed)) < DIED_AWAY:
            break
        if not size < OVERFLOWING:
            return np.full(closed.shape, np.inf)
    return weight


def patch_riccati(patch: Patch, Q: Floats, R: Floats, steps: int = STEPS) -> tuple[Floats, Floats]:
    """The cost-to-go, (n, n), and the gain, (m, n), for a patch and weights in natural units."""
    A = patch.dynamics[:, : patch.n]
    B = patch.dynamics[:, patch.n :]
    P = Q
    K = np.zeros((patch.m, patch.n))
    for _ in range(steps):
        earlier, K, _ = riccati_step(A, B, Q, R, P)
        settled = (abs(earlier.diagonal() - P.diagonal()) <= SETTLED * abs(P.diagonal())).all()
        P = earlier
        if settled or P.max() > MAX_COST:
            break
    return P, K


def own_costs(problems: Sequence[Problem], steps: int = STEPS) -> list[Floats]:
    """For each patch with its Q and R, the diagonal of `patch_riccati`'s cost-to-go at the bus's own states."""
    solved = zip(problems, _solved(problems, steps), strict=True)
    return [P.diagonal()[patch.own_states] for (patch, _, _), (P, _) in solved]


def own_gains(problems: Sequence[Problem]) -> list[Floats]:
    """As `own_gain` for each, to rounding, and several times as fast."""
    natural = [(patch.in_natural_units(), *patch.natural_weights(Q, R)) for patch, Q, R in problems]
    return [_own_rows(patch, K) for (patch, _, _), (_, K) in zip(problems, _solved(natural, STEPS), strict=True)]


def _solved(problems: Sequence[Problem], steps: int) -> list[tuple[Floats, Floats]]:
    """As `patch_riccati` for each."""
    small = [k for k, (patch, _, _) in enumerate(problems) if patch.n + patch.m <= MAX_STACKED]
    stacked = dict(zip(small, _stacked([problems[k] for k in small], steps), strict=True)) if small else {}
    return [stacked.get(k) or patch_riccati(*problem, steps) for k, problem in enumerate(problems)]


def _stacked(problems: Sequence[Problem], steps: int) -> list[tuple[Floats, Floats]]:
    """The patches are padded to one size, with states that cost nothing and inputs that do nothing."""
    count = len(problems)
    n = max(patch.n for patch, _, _ in problems)
    m = max(patch.m for patch, _, _ in problems)
    A = np.zeros((count, n, n))
    B = np.zeros((count, n, m))
    Q = np.zeros((count, n, n))
    R = np.tile(np.eye(m), (count, 1, 1))
    for k, (patch, own_Q, own_R) in enumerate(problems):
        A[k, : patch.n, : patch.n], B[k, : patch.n, : patch.m] = np.split(patch.dynamics, [patch.n], axis=1)
        Q[k, : patch.n, : patch.n] = own_Q
        R[k, : patch.m, : patch.m] = own_R
    costs = Q.copy()
    gains = np.zeros((count, m, n))
    unsettled = np.arange(count)
    P = Q
    for _ in range(steps):
        before = P.diagonal(axis1=1, axis2=2)
        P, gains[unsettled], _ = riccati_step(A, B, Q, R, P)
        costs[unsettled] = P
        done = (abs(P.diagonal(axis1=1, axis2=2) - before) <= SETTLED * abs(before)).all(axis=1)
        done |= P.max(axis=(1, 2)) > MAX_COST
        if done.all():
            break
        if done.any():
            A, B, Q, R, P, unsettled = (each[~done] for each in (A, B, Q, R, P, unsettled))
    return [(P[: p.n, : p.n], K[: p.m, : p.n]) for (p, _, _), P, K in zip(problems, costs, gains, strict=True)]


def own_gain(patch: Patch, Q: Floats, R: Floats) -> Floats:
    """(the bus's inputs, n), in the user's units."""
    if not patch.input_sizes[patch.members == patch.bus].any():
        return np.zeros((0, patch.n))
    return _own_rows(patch, patch_riccati(patch.in_natural_units(), *patch.natural_weights(Q, R))[1])


def _own_rows(patch: Patch, natural_gain: Floats) -> Floats:
    own = np.flatnonzero(patch.members[owners(patch.input_sizes)] == patch.bus)
    result: Floats = natural_gain[own] * patch.units[patch.n + own, None] / patch.units[: patch.n]
    return result


def riccati_terminal(system: System, Q: Sparse, R: Sparse, units: Floats) -> Sparse:
    """(n, n), block diagonal: each bus's own block of the cost-to-go of its patch, over 100 steps."""
    blocks = []
    for _, (patch, *weights) in _weighted_patches(system, Q, R, units, np.arange(len(system))):
        own = patch.own_states
        to_go = patch_riccati(patch.in_natural_units(), *patch.natural_weights(*weights))[0]
        block = to_go[own, own] / np.outer(patch.units[own], patch.units[own])
        blocks.append(sp.coo_array((block + block.T) / 2))
    return sp.block_diag(blocks, format="csr")


@dataclass(frozen=True, eq=False)
class CostToGo:
    """F, such that Q + F'F is about the cost-to-go of an infinite horizon. A bus's rows read so many `hops`.

    F is the symmetric root in natural units, which falls off with distance as the cost-to-go does. However it is cut,
    the cost stays convex.
    """

    system: System
    Q: Sparse
    R: Sparse
    units: Floats
    hops: int | None

    @property
    def is_local(self) -> bool:
        """Whether each bus can find its rows from the patch that it has, by `own_to_go`."""
        return self.system.n > WHOLE_STATES and (self.hops or 0) >= HOPS

    @cached_property
    def root(self) -> Sparse:
        """(n, n)"""
        return self._rows_of(np.arange(len(self.system)))

    def weight_among(self, buses: Ints) -> Sparse:
        """(n, n): F'F, of which only the terms among those buses are whole."""
        near = {other for bus in buses.tolist() for other in neighbourhood(self.system.communication, bus, HOPS)}
        rows = self.root if self.system.n <= WHOLE_STATES else self._rows_of(np.array(sorted(near)))
        return sp.csr_array(rows.T @ rows)

    def _rows_of(self, buses: Ints) -> Sparse:
        system = self.system
        hops = len(system) if self.hops is None else self.hops
        if system.n <= WHOLE_STATES:
            blocks = self._from_whole(buses, hops)
        else:
            patches = _weighted_patches(system, self.Q, self.R, self.units, buses)
            blocks = ((states, own_to_go(*problem, hops)) for states, problem in patches)
        columns, values = zip(*((states, row) for states, block in blocks for row in block), strict=True)
        stored = np.concatenate(values), np.concatenate(columns), offsets(list(map(len, columns)))
        rows = sp.csr_array(stored, shape=(len(columns), system.n))
        rows.eliminate_zeros()
        return rows

    def _from_whole(self, buses: Ints, hops: int) -> Iterator[tuple[Ints, Floats]]:
        system = self.system
        dynamics = natural_dynamics(sp.hstack([system.A, system.B]), self.units).toarray()
        whole = _root(dynamics, *_natural(self.Q, self.R, self.units))
        owner = owners(system.state_sizes)
        for bus in buses.tolist():
            kept = np.isin(owner, list(neighbourhood(system.communication, bus, hops)))
            yield np.arange(system.n), whole.cut(owner == bus, kept) / self.units[: system.n]


def own_to_go(patch: Patch, Q: Floats, R: Floats, hops: int = HOPS) -> Floats:
    """The bus's rows of a `CostToGo`, over the states of a patch that has at least `HOPS`."""
    is_near = patch.hops <= HOPS
    near = patch.restricted(is_near)
    x = is_near.repeat(patch.state_sizes)
    u = is_near.repeat(patch.input_sizes)
    root = _root(near.in_natural_units().dynamics, *near.natural_weights(Q[x][:, x], R[u][:, u]))
    distance = near.hops.repeat(near.state_sizes)
    block = root.cut(distance == 0, distance <= hops)
    rows = np.zeros((len(block), patch.n))
    rows[:, x] = block / near.units[: near.n]
    return rows


class Root(NamedTuple):
    """Of a cost-to-go beyond its first step. The columns of `costless` span the rests that cost nothing."""

    matrix: Floats
    costless: Floats

    def cut(self, rows: Bools, kept: Bools) -> Floats:
        """Those rows, with zeros outside the columns that are kept."""
        block = self.matrix[np.ix_(rows, kept)]
        # What costs nothing, as to move a whole formation, must cost nothing after the cut.
        unseen = scipy.linalg.orth(self.costless[kept], rcond=1e-6) if self.costless.size else self.costless[kept]
        block = block - block @ unseen @ unseen.T
        if not unseen.size:
            block[np.abs(block) < FAINT_TERM * np.abs(block).max(axis=1, keepdims=True)] = 0.0
        whole = np.zeros((len(block), len(kept)))
        whole[:, kept] = block
        return whole


def _natural(Q: Sparse, R: Sparse, units: Floats) -> tuple[Floats, Floats]:
    x, u = np.split(units, [Q.shape[0]])
    return rescaled(Q, x, x).toarray(), rescaled(R, u, u).toarray()


def _root(dynamics: Floats, Q: Floats, R: Floats) -> Root:
    A, B = np.hsplit(dynamics, [len(Q)])
    beyond = RiccatiSteps.one(A, B, Q, R).infinite_cost() - Q
    values, vectors = np.linalg.eigh(beyond)
    values[values < COSTLESS * max(values.max(), peak(Q))] = 0.0
    felt = beyond.diagonal() > 0  # the other states are left out exactly, and not only to rounding
    root = (vectors * np.sqrt(values)) @ vectors.T * np.outer(felt, felt)
    unmoved = np.vstack([A - np.eye(len(A)), Q, np.eye(len(A))[~felt]])
    return Root(root, scipy.linalg.null_space(unmoved, rcond=1e-9) * felt[:, None])


def _weighted_patches(
    system: System, Q: Sparse, R: Sparse, units: Floats, buses: Ints
) -> Iterator[tuple[Ints, Problem]]:
    """Each bus's patch with its Q and R, after the numbers of its states."""
    patches = Patches(system, HOPS, units)
    for first in range(0, len(buses), CUT_AT_ONCE):
        cut = patches.cut(buses[first : first + CUT_AT_ONCE])
        weights = dense_blocks(Q, cut.states, cut.states).blocks, dense_blocks(R, cut.inputs, cut.inputs).blocks
        yield from zip(cut.states.split(cut.states.items), zip(cut.patches, *weights, strict=True), strict=True)
