"""Continuous models in discrete time.

An exact zero-order hold couples every subsystem to every other, though weakly beyond a few hops. The controller's
model keeps the couplings within some hops, and the simulated plant keeps them all.

With time in steps, the hold is x(t+1) = x + G (A x + B u), where G is the integral of exp(A s) over one step. Cutting
entries out of the discrete A and B would move the equilibria. So the model cuts G instead: whatever G is, a state
and input with A x + B u = 0 stay at rest.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners
from slsdist.errors import InputError

MAX_STATES = 5_000  # the matrix exponential is dense
# These three are shares of a step's change.
MAX_DROPPED = 0.01  # for the couplings beyond the hops that are kept
MAX_ERROR = 0.05  # for the model's whole error, since keeping the equilibria also changes the nearer couplings
GROSS_ERROR = 0.25  # for a warning, where the user chose the hops
RANK_TOLERANCE = 1e-12
FIT_ITERATIONS = 50


@dataclass(frozen=True, eq=False)
class Sampled:
    """A, B: the model. exact: the whole hold's A and B, if the model drops anything. note: what it drops.

    integral: G, which turns a rate that is held for a step into what it adds to the state.
    """

    A: Sparse
    B: Sparse
    exact: tuple[Sparse, Sparse] | None
    note: str
    integral: Floats


class Hold:
    """The exact hold, in balanced units and with time in steps.

    scale: (n + m,), those units. rates: (n, n + m), the continuous [A B]. integral: (n, n), G.
    exact: (n, n + m), the discrete [A B]. conserved: (n, k), orthonormal columns w with w' rates = 0.
    """

    def __init__(self, A: Sparse, B: Sparse, dt: float) -> None:
        n, m = B.shape
        rates = sp.hstack([A, B]).toarray() * dt
        # Balancing takes the states' units out of the comparison, as far as the dynamics alone can.
        scale = np.r_[scipy.linalg.matrix_balance(rates[:, :n], permute=False, separate=True)[1][0], np.ones(m)]
        reach = np.abs(rates[:, n:] / scale[:n, None]).max(axis=0, initial=0.0)
        scale[n:] = np.exp2(-np.round(np.log2(np.where(reach > 0, reach, 1.0))))
        self.scale = scale
        self.rates = rates * scale / scale[:n, None]
        with np.errstate(all="ignore"):
            both = scipy.linalg.expm(np.block([[self.rates[:, :n], np.eye(n)], [np.zeros((n, 2 * n))]]))[:n]
        if not np.abs(both).max() < 1e30:
            raise InputError(f"The model grows beyond 1e30 within dt = {dt:g}. Choose a shorter step.")
        self.integral = _without_rounding(both[:, n:])
        self.exact = _without_rounding(np.hstack([both[:, :n], both[:, n:] @ self.rates[:, n:]]))
        self.conserved = _conserved(self.rates)

    def share(self, error: Floats) -> float:
        """The most that an error in [A B] makes of what a step does to any state, or of any input's effect."""
        n = len(error)
        change = np.abs(self.exact - np.eye(*error.shape))
        parts = np.r_[np.abs(error[:, :n]).sum(axis=1), np.abs(error[:, n:]).sum(axis=0)]
        wholes = np.r_[change[:, :n].sum(axis=1), change[:, n:].sum(axis=0)]
        return float((parts / np.where(wholes > 0, wholes, 1.0)).max())

    def usable_rates(self, kept: Bools) -> Bools:
        """(n, n): the entries of G that the `kept` entries of [A B] allow. A rate brings in all that it depends on."""
        beyond = sp.csr_array(self.rates != 0).astype(float) @ ~kept.T
        return np.asarray((beyond.T == 0) & kept[:, : len(kept)])

    def model(self, usable: Bools, *, fitted: bool = False) -> Floats:
        """[A B] from the `usable` entries of G, or from a least-squares fit of those."""
        n = len(usable)
        usable = (usable & (self.integral != 0)) | np.eye(n, dtype=bool)
        columns, rows = usable.T.nonzero()
        conserving = self._conserving(usable)
        rates = sp.csr_array(self.rates)

        def beyond_euler(entries: Floats) -> Floats:
            """(G - I) [A B], from the usable entries of G - I, column by column."""
            return np.asarray((sp.csr_array((conserving @ entries, (rows, columns)), shape=(n, n)) @ rates).toarray())

        euler: Floats = np.eye(*self.rates.shape) + self.rates
        cut = euler + beyond_euler(self.integral[rows, columns] - (rows == columns))
        if not fitted:
            return cut
        lengths = _peaks(self.rates, axis=1)[columns, 0]
        effect = sp.linalg.LinearOperator(
            (cut.size, len(rows)),
            matvec=lambda change: beyond_euler(change / lengths).ravel(),
            rmatvec=lambda miss: conserving @ (miss.reshape(cut.shape) @ rates.T)[rows, columns] / lengths,
            dtype=float,
        )
        return cut + beyond_euler(
            sp.linalg.lsqr(effect, (self.exact - cut).ravel(), iter_lim=FIT_ITERATIONS)[0] / lengths
        )

    def _conserving(self, usable: Bools) -> Sparse:
        """Projects the usable entries of each column of G - I on those with w' (G - I) = 0, which conserves w' x."""
        if not self.conserved.size:
            return sp.eye_array(np.count_nonzero(usable), format="csr")
        blocks = []
        for rows in usable.T:
            directions, strengths, _ = np.linalg.svd(self.conserved[rows], full_matrices=False)
            directions = directions[:, strengths > RANK_TOLERANCE]
            blocks.append(sp.coo_array(np.eye(len(directions)) - directions @ directions.T))
        return sp.block_diag(blocks, format="csr")

    def in_user_units(self, both: Floats) -> tuple[Sparse, Sparse]:
        n = len(both)
        scaled = sp.csr_array(both * self.scale[:n, None] / self.scale)
        return scaled[:, :n], scaled[:, n:]


def sample(A: Sparse, B: Sparse, dt: float, sizes: tuple[Ints, Ints], graph: Sparse, hops: int | None) -> Sampled:
    """Keep `hops` hops on the graph, or with None the fewest that stay within MAX_DROPPED and MAX_ERROR."""
    if A.shape[0] > MAX_STATES:
        raise InputError(f"from_continuous takes at most {MAX_STATES:,} states. Give a discrete model instead.")
    hold = Hold(A, B, dt)
    model, kept_hops = _sparse_model(hold, sizes, graph, hops)
    scale = hold.scale[: A.shape[0]]
    integral = dt * hold.integral * scale[:, None] / scale
    note = f"The model is a zero-order hold with dt = {dt:g}"
    if model is hold.exact:
        return Sampled(*hold.in_user_units(model), None, f"{note}, and is exact.", integral)
    error = hold.share(model - hold.exact)
    entries = np.count_nonzero(hold.exact)
    note += (
        f". It keeps the couplings within {kept_hops} hop{'s' * (kept_hops != 1)}, and drops "
        f"{np.count_nonzero(hold.exact[model == 0]):,} of {entries:,} entries, which the plant keeps. "
        f"It is off by at most {error:.2%} of a step's change, and "
        f"{'has' if kept_hops else 'lacks'} the plant's equilibria."
    )
    if not kept_hops or error > GROSS_ERROR:
        warnings.warn(f"{note} Raise hops, or leave it out.", RuntimeWarning, stacklevel=3)
    return Sampled(*hold.in_user_units(model), hold.in_user_units(hold.exact), note, integral)


def _sparse_model(hold: Hold, sizes: tuple[Ints, Ints], graph: Sparse, hops: int | None) -> tuple[Floats, int]:
    """[A B], which is `hold.exact` itself if nothing need be dropped; and the hops that it keeps."""
    of_state = owners(sizes[0])
    of_signal = np.r_[of_state, owners(sizes[1])]
    near = sp.csr_array(sp.eye_array(graph.shape[0]))
    step = graph + near
    kept_hops = 0
    while True:
        kept = near.toarray()[np.ix_(of_state, of_signal)] > 0
        wider = (near @ step) > 0
        if wider.nnz == near.nnz or not hold.exact[~kept].any():
            return hold.exact, kept_hops
        if hops == 0:  # with no coupling at all, no model has the equilibria
            return hold.exact * kept, 0
        if kept_hops == hops or (hops is None and kept_hops and hold.share(hold.exact * ~kept) <= MAX_DROPPED):
            model = _model_within(hold, kept, sizes[0], last_resort=hops is not None)
            if hops is not None or hold.share(model - hold.exact) <= MAX_ERROR:
                return model, kept_hops
        near = wider.astype(float)
        kept_hops += 1


def _model_within(hold: Hold, kept: Bools, state_sizes: Ints, *, last_resort: bool) -> Floats:
    """The model nearest to the hold among a few ways to cut G."""

    def error(model: Floats) -> float:
        return hold.share(model - hold.exact)

    usable = hold.usable_rates(kept)
    # In a stiff subsystem large rates cancel each other, so it is better to use all of them or none.
    whole = np.logical_and.reduceat(usable, offsets(state_sizes)[:-1], axis=1)[:, owners(state_sizes)]
    best = min(hold.model(usable), hold.model(whole), key=error)
    # A fit depends on the units, so more hops are preferred to it.
    if last_resort and error(best) > MAX_ERROR:
        return min(best, hold.model(usable, fitted=True), key=error)
    return best


def _without_rounding(matrix: Floats) -> Floats:
    return np.where(np.abs(matrix) < 1e-18 * np.abs(matrix).max(axis=1, keepdims=True), 0.0, matrix)


def _conserved(rates: Floats) -> Floats:
    """(n, k): an orthonormal basis of the w with w' rates = 0."""
    # A state is in no such sum if some signal drives it alone. That settles most plants with no decomposition.
    acts = rates != 0
    rows = np.arange(len(rates))
    while (alone := acts[rows][:, acts[rows].sum(axis=0) == 1].any(axis=1)).any():
        rows = rows[~alone]
    if not len(rows):
        return np.zeros((len(rates), 0))
    # Rows and columns are scaled to 1, so that a slow leak is not mistaken for none.
    part = rates[rows]
    part = part / _peaks(part, axis=0)
    heights = _peaks(part, axis=1)
    directions, strengths, _ = np.linalg.svd(part / heights, full_matrices=False)
    null = directions[:, strengths <= RANK_TOLERANCE * strengths[0]]
    basis = np.zeros((len(rates), null.shape[1]))
    basis[rows] = np.linalg.qr(null / heights)[0]
    return basis


def _peaks(matrix: Floats, axis: int) -> Floats:
    largest = np.abs(matrix).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)
