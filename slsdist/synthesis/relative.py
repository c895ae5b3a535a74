"""Whether a controller with a localized closed loop can work from sensors that leave part of the state unread.

Let the columns of N span what the sensors do not read, C N = 0. For differences, that is a shift common to all buses.
A controller u = K x uses only the readings exactly when K N = 0. Since Phi_u (zI - A) = (I + Phi_u B) K, that is

    Phi_u[0] N = 0,    Phi_u[k + 1] N = Phi_u[k] A N,

which is linear, and couples the columns. Written side by side, all the columns are the state of one *lifted* system.
The question is then whether some input keeps certain outputs of that system at zero while the cost dies away, and
invariant subspaces answer it for every horizon at once. All matrices are in natural units, and a subspace is held as
orthonormal rows.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, qr, schur, svd

from slsdist.arrays import Floats, Ints, peak
from slsdist.errors import InputError, listing
from slsdist.synthesis.fir import RANK_TOLERANCE, Stage, admissible_stages, stage_before
from slsdist.synthesis.localized import checked_problem
from slsdist.synthesis.pieces import Piece, pieces
from slsdist.systems.specification import Cost
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

LASTING = 1 - 1e-6  # a mode of at least this modulus does not die away

MAX_STATES = 2_500
MAX_LIFTED = 1_200  # states
MISSED = 1e-6  # a unit vector that is further than this from a subspace is not in it
BARELY_SEEN = 1e-5


def unit_rows(matrix: Floats) -> Floats:
    """Those that are not zero, scaled to length 1."""
    rows = matrix[matrix.any(axis=1)]
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def span(rows: Floats, tolerance: float = RANK_TOLERANCE) -> Floats:
    """Of rows whose lengths are near 1 or below."""
    if not rows.size:
        return rows[:0]
    _, sizes, directions = svd(rows, full_matrices=False)
    return np.asarray(directions[sizes > tolerance * max(1.0, sizes[0])])


def complement(rows: Floats) -> Floats:
    return np.asarray(qr(rows.T)[0].T[len(rows) :]) if rows.size else np.eye(rows.shape[1])


def outside(vectors: Floats, rows: Floats) -> Floats:
    """What is left of each vector once its part in the subspace is taken out."""
    return np.asarray(vectors - vectors @ rows.T @ rows)


def observable(A: Floats, C: Floats, tolerance: float = RANK_TOLERANCE) -> Floats:
    """The span of the rows of C, C A, C A^2, ... For A' and B', it is the reachable subspace."""
    rows = newest = span(C, tolerance)
    while len(newest) and len(rows) < len(A):
        # A short remainder is mostly rounding error, which its scaling to length 1 would carry into the basis.
        newest = span(outside(span(outside(newest @ A, rows), tolerance), rows), 0.5)
        rows = np.vstack([rows, newest])
    return rows


def lasting(A: Floats) -> Floats:
    """The invariant subspace of the modes that do not die away."""
    if not A.size:
        return A
    _, vectors, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) >= LASTING)
    return np.asarray(vectors.T[:count])


@dataclass(frozen=True)
class Existence:
    """The answer of `local_controller_exists`. It is true or false as `exists` is.

    Attributes:
        exists: whether there is such a controller.
        reason: a sentence that says why, with the remedy if there is none.
    """

    exists: bool
    reason: str

    def __bool__(self) -> bool:
        return self.exists


@dataclass(frozen=True, eq=False)
class Motions:
    """The system s+ = `dynamics` [s; v], from s = `start`. Its outputs are rows over [s; v].

    weighed: the states that the cost sees. inputs: entries of Phi_u, in the rows `row` and the columns `column`.
    """

    dynamics: Floats
    start: Floats
    weighed: Floats
    inputs: Floats
    row: Ints
    column: Ints


def local_controller_exists(system: System, *, locality: int | None, cost: Cost | None = None) -> Existence:
    """Whether some linear controller that reads only the system's sensors gives a localized closed loop of finite cost.

    The responses of the states and inputs to each disturbance must stay within `locality` hops, for any length of time.
    The inputs and all that Q weighs must die away. States that Q does not weigh, such as the position of a whole
    formation, may drift. The test is meant for relative sensors, which read differences, but it takes any C.

    Args:
        system: a plant with sensors C.
        locality: in hops, or None for no limit.
        cost: identity weights if omitted. Only which states Q weighs matters.

    Returns:
        A yes or no, with its reason.

    Examples:
        >>> import numpy as np, slsdist
        >>> D = np.diff(np.eye(5), axis=0)
        >>> agents = slsdist.System(np.eye(5), np.eye(5), C=D, sensor_sizes=[1, 1, 1, 1, 0])
        >>> bool(slsdist.local_controller_exists(agents, locality=4, cost=slsdist.Cost(Q=D.T @ D)))
        True

    References:
        Jensen and Bamieh, On structured-closed-loop versus structured-controller design: the case of relative
        measurement feedback, arXiv:2008.11291.
    """
    weights = checked_problem(system, locality, cost)
    if not system.sensors:
        raise InputError("This test is of the sensors. Give the System its C.")
    if system.n > MAX_STATES:
        raise InputError(f"This test is centralized: it takes at most {MAX_STATES:,} states. Use a smaller plant.")
    units = weights.sizes().units[: system.n]
    A = rescaled(system.A, 1 / units, units).toarray()
    C = unit_rows(system.sensors.C.toarray() * units)
    Q = unit_rows(rescaled(weights.Q, units, units).toarray())
    parts = list(pieces(system, weights, locality))
    if reason := _unseen_drift(A, C, Q, parts, RANK_TOLERANCE):
        return Existence(False, reason)
    stages = [admissible_stages(p.patch.in_natural_units(), p.patch.n + 1, end_at_rest=False)[0] for p in parts]
    blocked = [bus for bus, p, s in zip(system.ids, parts, stages, strict=True) if not s.admits(p.patch.own_states)]
    if blocked:
        return Existence(
            False,
            f"Even with every state measured, no response stays in the patch of subsystems {listing(blocked)}. "
            "Raise the locality.",
        )
    if not _can_settle(_lifted(parts, stages), A, complement(span(C)).T):
        return Existence(
            False,
            "No controller that reads only these sensors both keeps every disturbance in its patch and makes the cost "
            "die away. Raise the locality, or add sensors or actuators.",
        )
    if _unseen_drift(A, C, Q, parts, BARELY_SEEN):
        warnings.warn(
            "The answer is yes only because the sensors barely see a mode that does not die away, which would take "
            "enormous gains. If the plant is meant to be relative, check A and C for rounding error.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Existence(True, "A controller that reads only these sensors has a localized closed loop of finite cost.")


def _unseen_drift(A: Floats, C: Floats, Q: Floats, parts: Sequence[Piece], tolerance: float) -> str | None:
    """The obstacle of Jensen and Bamieh, if there is one. It takes no lifting, so it serves for large plants.

    No controller changes a lasting mode that the sensors never see. That mode is the sum of what the disturbances at
    the single buses leave behind, and each of those must stay in its patch at no cost.
    """
    unseen = complement(observable(A, C, tolerance))
    drift = lasting(unseen @ A @ unseen.T) @ unseen
    if not len(drift):
        return None
    if peak(Q @ drift.T) > max(MISSED, tolerance):
        return (
            "The cost weighs a mode that the sensors cannot see and that does not die away, so no controller has a "
            "finite cost, local or not. Add an absolute sensor, or weigh only differences."
        )
    costless = span(np.vstack([_costless_motions(piece, len(A)) for piece in parts]))
    if np.linalg.norm(outside(drift, costless)) > max(MISSED, tolerance):
        return (
            "A disturbance leaves a lasting shift that the sensors cannot see, and no shift within the patches is free "
            "of cost. Add absolute sensors, or raise the locality until a patch holds all that shifts together."
        )
    return None


def _weighed(piece: Piece) -> Floats:
    return unit_rows(piece.patch.natural_weights(piece.Q, piece.R)[0])


def _costless_motions(piece: Piece, n: int) -> Floats:
    """(k, n): the states from which the plant, left alone, stays in the patch at no cost."""
    patch = piece.patch.in_natural_units()
    noticed = np.vstack([_weighed(piece), unit_rows(patch.ring[:, : patch.n])])
    own = complement(observable(patch.dynamics[:, : patch.n], noticed))
    motions = np.zeros((len(own), n))
    motions[:, piece.states] = own
    return motions


def _restricted(dynamics: Floats, stage: Stage) -> tuple[Floats, Floats, Floats]:
    """The admissible states. In their coordinates s, with the free inputs v: the dynamics, and [x; u] over [s; v]."""
    basis = complement(stage.forbidden)
    states = np.hstack([basis.T, np.zeros((len(dynamics), stage.free.shape[1]))])
    signals = np.vstack([states, np.hstack([stage.gain @ basis.T, stage.free])])
    return basis, basis @ dynamics @ signals, signals


def _lifted(parts: Sequence[Piece], stages: Sequence[Stage]) -> Motions:
    """All the localized columns side by side."""
    sizes = [p.patch.n - len(s.forbidden) for p, s in zip(parts, stages, strict=True)]
    _check_size(int(np.dot(sizes, [p.patch.state_sizes[p.patch.hops == 0][0] for p in parts])))
    blocks = []
    starts = []
    places = []
    is_input = []
    for piece, stage in zip(parts, stages, strict=True):
        patch = piece.patch.in_natural_units()
        basis, dynamics, signals = _restricted(patch.dynamics, stage)
        for state in range(patch.n)[patch.own_states]:
            blocks.append((dynamics, _weighed(piece) @ signals[: patch.n], signals[patch.n :]))
            starts.append(basis[:, state])
            places.append([piece.inputs, np.full(patch.m, piece.states[state])])
            is_input.append(np.arange(dynamics.shape[1]) >= len(basis))
    states_first = np.argsort(np.concatenate(is_input), kind="stable")
    joined, weighed, inputs = (block_diag(*each)[:, states_first] for each in zip(*blocks, strict=True))
    row, column = np.hstack(places)
    start = np.concatenate(starts)
    return Motions(dynamics=joined, start=start, weighed=weighed, inputs=inputs, row=row, column=column)


def _check_size(states: int) -> None:
    if states > MAX_LIFTED:
        raise InputError(
            f"No lasting mode rules a controller out, and the full test would need more than {MAX_LIFTED:,} lifted "
            "states. Lower the locality, or try a smaller plant of the same kind."
        )


def _sensor_conditions(motions: Motions, A: Floats, N: Floats) -> tuple[Floats, Floats]:
    """Rows over [s; v]. The first at one step must equal the second at the step before, or zero at the start."""
    moved = A @ N
    now = [motions.inputs[:0]]
    before = [motions.inputs[:0]]
    for own in (motions.row == row for row in np.unique(motions.row)):
        columns = motions.column[own]
        on_present, on_past = np.hsplit(span(np.vstack([N[columns], moved[columns]]).T), 2)
        now.append(on_present @ motions.inputs[own])
        before.append(on_past @ motions.inputs[own])
    return np.vstack(now), np.vstack(before)


def _can_settle(motions: Motions, A: Floats, N: Floats) -> bool:
    """Whether some input meets the sensors' conditions for ever, and makes the cost die away."""
    now, before = _sensor_conditions(motions, A, N)
    remembered = len(now)  # further states, ahead of the others, which hold `before` for a step
    _check_size(remembered + len(motions.start))
    dynamics = np.pad(np.vstack([before, motions.dynamics]), ((0, 0), (remembered, 0)))
    outputs = np.pad(np.vstack([motions.weighed, motions.inputs]), ((0, 0), (remembered, 0)))
    start = np.pad(motions.start, (remembered, 0))
    stage = _for_ever(dynamics, np.hstack([-np.eye(remembered), now]))
    if peak(stage.forbidden @ start) > MISSED:
        return False
    basis, allowed, signals = _restricted(dynamics, stage)
    drift, push = np.hsplit(allowed, [len(basis)])
    # What is left once the motions that cost nothing and those that the free inputs can undo are taken out.
    seen = observable(drift, outputs @ signals[:, : len(basis)])
    fixed = complement(observable((seen @ drift @ seen.T).T, (seen @ push).T)) @ seen
    return peak(lasting((fixed @ drift @ fixed.T).T) @ fixed @ basis @ start) <= MISSED


def _for_ever(dynamics: Floats, zeroed: Floats) -> Stage:
    """The states and inputs that keep those rows over [s; v] at zero at all steps."""
    forbidden = np.zeros((0, len(dynamics)))
    while len((stage := stage_before(dynamics, zeroed, forbidden)).forbidden) > len(forbidden):
        forbidden = stage.forbidden
    return stage
