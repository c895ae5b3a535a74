"""One bus's columns of the localized FIR H2 response: exact, approximate, or blended for inputs that saturate.

Locality says that the ring around a patch stays at rest. Working back from the end of the horizon turns that into a
subspace of admissible states and an affine family of admissible inputs for each step. Each matrix is the size of the
patch, never of the patch times the horizon. At that size `dot` takes half the time of `@`.
"""

from dataclasses import dataclass

import numpy as np
import scipy
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, peak
from slsdist.compiled import LIBRARY, NULL, pointer
from slsdist.systems.locality import Patch
from slsdist.systems.units import inverse

# Singular values and entries below this count as zero. The matrices it is applied to are scaled to 1.
RANK_TOLERANCE = 1e-9
EXACT = 1e-7  # a residual below this is rounding error
ROUNDING = 1e-13  # entries this small, relative to the largest, are rounding error and are set to zero
PENALTIES = 10.0 ** np.arange(0.0, 8.1, 0.5)  # on the residual of an approximate column
INPUT_WEIGHTS = (1.0, 30.0, 1_000.0)  # of each zone, times R
# For each zone but the last: what one hit that fills it asks of an input, over that input's room. A little clipping
# uses the actuator fully, and costs less than keeping clear of the bound.
SHARES = (2.0, 2.0)
ZONES = len(INPUT_WEIGHTS)


@dataclass(frozen=True, eq=False)
class Stage:
    """From a state with `forbidden` x = 0, the admissible inputs are u = `gain` x + `free` eta.

    forbidden: (g, n), orthonormal rows. gain: (m, n). free: (m, f), orthonormal columns.
    """

    forbidden: Floats
    gain: Floats
    free: Floats

    def admits(self, states: slice) -> bool:
        """Whether every combination of the given unit states is admissible."""
        return peak(self.forbidden[:, states]) < 1e3 * RANK_TOLERANCE

    def moves(self, dynamics: Floats) -> Floats:
        """(m + n, n + f): how [u; the next x] depends on [x; eta]."""
        n = len(dynamics)
        inputs = np.concatenate([self.gain, self.free], axis=1)
        states = dynamics[:, n:].dot(inputs)
        states[:, :n] += dynamics[:, :n]
        return np.concatenate([inputs, states])


def split(matrix: Floats, *, full: bool = True) -> tuple[Floats, Floats, Floats]:
    """The SVD (U, s, V'), with s cut to the numerical rank."""
    if matrix.size == 0:
        return np.eye(matrix.shape[0]), np.zeros(0), np.eye(matrix.shape[1])
    u, s, vt = np.linalg.svd(matrix, full_matrices=full)
    values = s.tolist()
    least = RANK_TOLERANCE * max(1.0, values[0])
    return u, s[: sum(value > least for value in values)], vt


def row_basis(matrix: Floats) -> Floats:
    """Orthonormal rows that span the rows of the matrix."""
    _, s, vt = split(matrix, full=False)
    return vt[: len(s)]


def unit_ring(patch: Patch) -> Floats:
    """The ring's rows scaled to length 1, so that a weak coupling is not mistaken for none."""
    scaled: Floats = patch.ring / np.sqrt((patch.ring**2).sum(axis=1, keepdims=True))
    return scaled


def stage_before(dynamics: Floats, ring: Floats, forbidden_next: Floats, silent: Bools | None = None) -> Stage:
    """The stage that keeps the ring at rest and reaches a state with `forbidden_next` x = 0.

    `silent` marks the entries of [x; u] that must be zero at this step.
    """
    n = len(dynamics)
    rows = [ring, forbidden_next.dot(dynamics)]
    if silent is not None:
        rows.append(np.eye(len(silent))[silent])
    conditions = np.concatenate(rows)
    u, s, vt = split(conditions[:, n:])
    rank = len(s)
    on_state = u.T.dot(conditions[:, :n])
    return Stage(row_basis(on_state[rank:]), (vt[:rank].T / -s).dot(on_state[:rank]), vt[rank:].T)


def admissible_stages(patch: Patch, horizon: int, *, end_at_rest: bool) -> list[Stage]:
    """The stages for steps 0 to horizon - 1. Equal stages are one object."""
    ring = unit_ring(patch)
    forbidden = np.eye(patch.n) if end_at_rest else np.zeros((0, patch.n))
    stages: list[Stage] = []
    while len(stages) < horizon:
        stage = stage_before(patch.dynamics, ring, forbidden)
        # The admissible subspaces are nested, so once the dimension repeats, so does everything else.
        settled = len(stage.forbidden) == len(forbidden)
        stages += [stage] * (horizon - len(stages) if settled else 1)
        forbidden = stage.forbidden
    return stages[::-1]


@dataclass(frozen=True, eq=False)
class Column:
    """The response on a patch to a unit disturbance in each of the centre bus's p states.

    x: (T, n, p) and u: (T, m, p); index k is k steps after the disturbance shows in the state.
    residual: the largest column sum of |Delta|, where Delta is what the response leaves of the
        dynamics unmet on the patch, the ring and after step T. It is zero for an exact response.
    """

    x: Floats
    u: Floats
    residual: float


def silent_entries(patch: Patch, horizon: int, communication_delay: float, actuation_delay: int) -> Bools | None:
    """(horizon, n + m): the entries of [x; u] that news of the disturbance has not yet reached."""
    if not communication_delay and not actuation_delay:
        return None
    arrival = arrival_steps(patch.hops, communication_delay)
    first = np.concatenate([arrival.repeat(patch.state_sizes), arrival.repeat(patch.input_sizes) + actuation_delay])
    return np.asarray(np.arange(horizon)[:, None] < first)


def arrival_steps(hops: Ints, delay: float) -> Ints:
    return np.asarray(np.ceil(delay * hops - 1e-9), dtype=np.int64)


def fir_column(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None = None) -> Column | None:
    """Minimise sum x'Qx + u'Ru over responses that stay in the patch and end after `horizon` steps.

    `silent`, (horizon, n + m), marks entries of [x; u] that must be zero. Returns None if no response
    meets the conditions. This equality-constrained least-squares problem is solved by a Riccati
    recursion over the admissible inputs, which is linear in the horizon; see compiled/fir.c.
    """
    n, width = patch.dynamics.shape
    own = patch.own_states
    assert (
        Q.shape == (n, n) and R.shape == (width - n, width - n) and (silent is None or silent.shape == (horizon, width))
    )
    both = np.zeros((horizon, width, own.stop - own.start))
    given = [
        pointer(np.ascontiguousarray(each, np.float64)) for each in (patch.dynamics, patch.ring, patch.units, Q, R)
    ]
    zeros = NULL if silent is None else pointer(np.ascontiguousarray(silent))
    residual = LIBRARY.slsdist_fir_column([patch.shape], *given, horizon, zeros, pointer(both))
    if residual < 0:
        raise MemoryError
    # A response that needs enormous inputs is lost in their rounding error, and is as good as none.
    return Column(both[:, :n], both[:, n:], residual) if residual <= EXACT else None


def fir_stages(patch: Patch, horizon: int, silent: Bools | None) -> list[Stage]:
    """The admissible stages of a response that ends at rest, for a patch in natural units."""
    if silent is None:
        return admissible_stages(patch, horizon, end_at_rest=True)
    stages: list[Stage] = []
    ring = unit_ring(patch)
    forbidden = np.eye(patch.n)
    for mask in silent[::-1]:
        stages.insert(0, stage_before(patch.dynamics, ring, forbidden, mask))
        forbidden = stages[0].forbidden
    return stages


def finish_column(patch: Patch, x: Floats, u: Floats, silent: Bools | None) -> Column:
    """Make the zeros of a solved column exact, and measure its residual."""
    both = np.concatenate([x, u], axis=1)
    sizes = np.abs(both)
    both[sizes < ROUNDING * sizes.max()] = 0.0
    if silent is not None:
        both[silent] = 0.0
    unmet = np.concatenate([patch.dynamics, patch.ring]) @ both
    unmet[:-1, : patch.n] -= both[1:, : patch.n]
    residual = np.abs(unmet).reshape(-1, both.shape[2]).sum(axis=0)
    return Column(both[:, : patch.n], both[:, patch.n :], float(residual.max()))


def column_cost(column: Column, Q: Floats, R: Floats) -> float:
    return float(np.vdot(column.x, Q @ column.x) + np.vdot(column.u, R @ column.u))


@np.errstate(all="ignore")
def optimal_loops(patch: Patch, Q: Floats, R: Floats, stages: list[Stage]) -> tuple[list[Floats], Floats]:
    """For each stage, what takes x to the best admissible [u; next x]; and the cost-to-go from the first."""
    n = patch.n
    m = patch.m
    loops = []
    later = None
    weight = np.zeros((m + n, m + n))  # R, and the next stage's cost-to-go
    weight[:m, :m] = R
    for stage in reversed(stages):
        if stage is not later:
            # Rounding error along the forbidden directions is taken out, or it would grow until it drowns the rest.
            allowed = np.eye(n) - stage.forbidden.T.dot(stage.forbidden)
            moves = stage.moves(patch.dynamics)
            forced = moves[:, :n].dot(allowed)
            free = moves[:, n:].copy()
            on_state = allowed.dot(Q).dot(allowed)
        closed = forced
        later = stage
        if free.size:
            pull = free.T.dot(weight)
            closed = forced - free.dot(inverse(pull.dot(free)).dot(pull.dot(forced)))
        np.add(on_state, closed.T.dot(weight).dot(closed), out=weight[m:, m:])
        loops.append(closed)
    return loops[::-1], weight[m:, m:]


def best_column(
    patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None = None, *, robust: bool
) -> Column | None:
    """The exact column if there is one. Otherwise an approximate one if `robust`, and else None."""
    column = fir_column(patch, Q, R, horizon, silent)
    return approximate_column(patch, Q, R, horizon, silent) if column is None and robust else column


def guarantee(column: Column, Q: Floats, R: Floats) -> tuple[float, float]:
    """For ranking: a bound on the norm of the true closed loop; and, where there is none, the residual."""
    norm = np.sqrt(column_cost(column, Q, R))
    return (norm / (1 - column.residual) if column.residual < 1 else np.inf), column.residual


def approximate_column(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None) -> Column:
    """Minimise cost + penalty |Delta|^2 over a range of penalties, and keep the best guarantee.

    Virtually localized SLS: a column that stays in its patch and obeys the dynamics only nearly.

    With the residual Delta, the closed loop is Phi (I + Delta)^-1. It is stable if every column of Delta has an
    absolute sum below 1, which each bus can check for its own columns.
    """
    n = patch.n
    width = patch.n + patch.m
    every = sp.eye_array(horizon)
    following = sp.kron(sp.eye_array(horizon, k=1), np.eye(n, width), format="csr")
    delta = sp.vstack([sp.kron(every, patch.dynamics, "csr") - following, sp.kron(every, patch.ring, "csr")], "csc")
    weight = sp.kron(every, scipy.linalg.block_diag(Q, R), format="csr")
    free = np.ones(horizon * width, dtype=bool) if silent is None else ~silent.ravel()
    free[:n] = False
    start = np.eye(horizon * width, n)[:, patch.own_states]
    unmet = delta @ start
    on_free = delta[:, free]
    own_weight = weight[free][:, free]
    gram = on_free.T @ on_free
    scale = weight.diagonal().mean()
    candidates = []
    for penalty in scale * PENALTIES:
        both = start.copy()
        if free.any():
            both[free] = -sp.linalg.splu(sp.csc_array(own_weight + penalty * gram)).solve(penalty * (on_free.T @ unmet))
        stages = both.reshape(horizon, width, -1)
        candidates.append(finish_column(patch, stages[:, :n], stages[:, n:], silent))
    return min(candidates, key=lambda column: guarantee(column, Q, R))


def approximation_warning(residual: float) -> str:
    verdict = (
        "That is below 1, which certifies stability."
        if residual < 1
        else "That is not below 1, so stability is NOT certified. Raise the locality or the horizon."
    )
    return f"Exact locality is infeasible, so the controller is approximate: its residual is {residual:.3g}. {verdict}"


@dataclass(frozen=True, eq=False)
class Blend:
    """column: the zones' responses side by side. edges: (ZONES - 1, p), where each zone of each state ends."""

    column: Column
    edges: Floats


def blend(patch: Patch, Q: Floats, R: Floats, horizon: int, silent: Bools | None, room: Floats) -> Blend | None:
    """A blend of responses for inputs that saturate, after Yu and Ho's nonlinear SLS (2020).

    Each disturbance estimate is cut into zones by its size. The smallest part gets the best response, and each larger
    part a gentler one. Any such blend is achievable.

    `room` says how far each of the patch's inputs may go. None if no response stays in the patch.
    """
    columns = [c for weight in INPUT_WEIGHTS if (c := fir_column(patch, Q, weight * R, horizon, silent)) is not None]
    if len(columns) < ZONES:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = [np.nan_to_num(room[:, None] / np.abs(c.u).max(axis=0), nan=np.inf, posinf=np.inf) for c in columns]
    widths = [share * each.min(axis=0, initial=np.inf) for share, each in zip(SHARES, reach, strict=False)]
    x, u = (np.concatenate([getattr(c, name) for c in columns], axis=2) for name in "xu")
    return Blend(Column(x, u, max(c.residual for c in columns)), np.cumsum(widths, axis=0))


def zones_of(estimate: Floats, edges: Floats) -> Floats:
    """(ZONES, n), which add up to the estimate."""
    return np.diff(np.vstack([0 * estimate, estimate.clip(-edges, edges), estimate]), axis=0)
