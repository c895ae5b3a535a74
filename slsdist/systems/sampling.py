"""Continuous models in discrete time.

An exact zero-order hold couples every subsystem to every other, though weakly beyond a few hops. The controller's
model keeps the couplings within some hops, and the simulated plant keeps them all.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, owners
from slsdist.errors import InputError

MAX_STATES = 5_000  # the matrix exponential is dense
TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Sampled:
    """A, B: the model. exact: the whole hold's A and B, if the model drops anything. note: what it drops."""

    A: Sparse
    B: Sparse
    exact: tuple[Sparse, Sparse] | None
    note: str


def sample(A: Sparse, B: Sparse, dt: float, sizes: tuple[Ints, Ints], graph: Sparse, hops: int | None) -> Sampled:
    """Keep `hops` hops on the graph, or with None the fewest that drop no more than TOLERANCE of any row."""
    n, m = B.shape
    if n > MAX_STATES:
        raise InputError(f"from_continuous takes at most {MAX_STATES:,} states. Give a discrete model instead.")
    rates = np.vstack([sp.hstack([A, B]).toarray(), np.zeros((m, n + m))]) * dt
    # Balancing takes the states' units out of the comparison, as far as the dynamics alone can.
    scale = np.r_[scipy.linalg.matrix_balance(rates[:n, :n], permute=False, separate=True)[1][0], np.ones(m)]
    reach = np.abs(rates[:n, n:] / scale[:n, None]).max(axis=0, initial=0.0)
    scale[n:] = np.exp2(-np.round(np.log2(np.where(reach > 0, reach, 1.0))))
    with np.errstate(all="ignore"):
        hold = scipy.linalg.expm(rates * scale / scale[:, None])[:n]
    if not np.abs(hold).max() < 1e30:
        raise InputError(f"The model grows beyond 1e30 within dt = {dt:g}. Choose a shorter step.")
    hold[np.abs(hold) < 1e-18 * np.abs(hold).max(axis=1, keepdims=True)] = 0.0
    change, of_state = np.abs(hold - np.eye(n, n + m)), owners(sizes[0])
    step = graph + sp.eye_array(graph.shape[0])
    near, kept_hops = sp.csr_array(sp.eye_array(graph.shape[0])), 0
    while True:
        kept = near.toarray()[np.ix_(of_state, np.r_[of_state, owners(sizes[1])])] > 0
        share = max(_dropped(change[:, :n], kept[:, :n]), _dropped(change[:, n:].T, kept[:, n:].T))
        wider = (near @ step) > 0
        if kept_hops == hops or wider.nnz == near.nnz or (hops is None and kept_hops and share <= TOLERANCE):
            break
        near, kept_hops = wider.astype(float), kept_hops + 1
    hold *= scale[:n, None] / scale
    model, exact = sp.csr_array(hold * kept), sp.csr_array(hold)
    note = f"The model is a zero-order hold with dt = {dt:g}"
    if model.nnz == exact.nnz:
        return Sampled(model[:, :n], model[:, n:], None, f"{note}, and is exact.")
    note += (
        f". It keeps the couplings within {kept_hops} hop{'s' * (kept_hops != 1)}, and drops {exact.nnz - model.nnz:,} "
        f"of {exact.nnz:,} entries, which make at most {100 * share:.2g}% of a step's change. The plant keeps them."
    )
    return Sampled(model[:, :n], model[:, n:], (exact[:, :n], exact[:, n:]), note)


def _dropped(change: Floats, kept: Floats) -> float:
    """The largest share of any row's sum that is not kept."""
    whole = change.sum(axis=1)
    return float(((change * (1 - kept)).sum(axis=1) / np.where(whole > 0, whole, 1.0)).max(initial=0.0))
