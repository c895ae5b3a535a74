"""Thins the couplings between machines, which join every pair, to a sparse graph with the same slow swings.

Keeping only each machine's strongest couplings would slow the swings between areas by half, since those rest on many
weak ones. So the couplings are chosen and weighted by least squares on the relative error of the swing modes.
"""

import numpy as np
import scipy.linalg
from scipy.optimize import nnls
from scipy.sparse.csgraph import minimum_spanning_tree

from slsdist.arrays import Bools, Floats

PER_MACHINE = 2.5  # couplings on average
MOST_NEIGHBOURS = 7  # of one machine, unless the spanning tree has more
SLOW_EMPHASIS = 0.25  # a mode's weight is its squared frequency to minus this power
ROUNDS = 12
NEGLIGIBLE = 1e-6


def sparse_laplacian(synchronizing: Floats, inertia: Floats) -> Floats:
    """(N, N), symmetric, with rows that sum to zero. Machines that were coupled at all stay connected."""
    full = -(synchronizing + synchronizing.T) / 2
    np.fill_diagonal(full, 0.0)
    couplings = np.maximum(full, 0.0)  # losses make a few of them negative
    relative = couplings / np.sqrt(np.outer(inertia, inertia))
    possible = relative > NEGLIGIBLE * relative.max()
    couplings *= possible
    if possible.sum() / 2 <= PER_MACHINE * len(inertia):
        return _laplacian(couplings)
    squared, shapes = scipy.linalg.eigh(_laplacian(full), np.diag(inertia))
    swinging = squared > NEGLIGIBLE * squared.max()
    # In these coordinates the full network's stiffness is the diagonal `wanted`.
    wanted = (squared[swinging] / squared[swinging].min()) ** (-2 * SLOW_EMPHASIS)
    modes = shapes[:, swinging] * np.sqrt(wanted / squared[swinging])
    tree = minimum_spanning_tree(-relative * possible).toarray() != 0
    least = couplings * (tree | tree.T)
    weights = least
    for _ in range(ROUNDS):
        missing = np.diag(wanted) - modes.T @ _laplacian(weights) @ modes
        gain = _across(modes @ missing @ modes.T) / (_across(modes @ modes.T) + np.eye(len(inertia)))
        weights = least + _fitted(_with_more(weights > 0, gain * possible), modes, wanted, least)
    return _laplacian(weights)


def _with_more(kept: Bools, gain: Floats) -> Bools:
    """Adds the most useful couplings that there is room for, at most one at each machine."""
    kept, busy = kept.copy(), kept.sum(axis=1) >= MOST_NEIGHBOURS
    room = min(PER_MACHINE * len(kept) - kept.sum() / 2, len(kept) / 4)
    for flat in np.argsort(-(gain * ~kept), axis=None)[: 20 * len(kept)].tolist():
        i, j = divmod(flat, len(kept))
        if room > 0 and gain[i, j] > 0 and not (busy[i] or busy[j] or kept[i, j]):
            kept[i, j] = kept[j, i] = busy[i] = busy[j] = True
            room -= 1
    return kept


def _fitted(kept: Bools, modes: Floats, wanted: Floats, least: Floats) -> Floats:
    """What to add to `least` on the kept couplings."""
    i, j = np.triu(kept).nonzero()
    ends = modes[i] - modes[j]
    lengths = np.linalg.norm(ends, axis=1, keepdims=True)
    ends /= lengths
    missing = np.diag(wanted) - modes.T @ _laplacian(least) @ modes
    root = np.linalg.cholesky((ends @ ends.T) ** 2 + 1e-9 * np.eye(len(i)))
    target = scipy.linalg.solve_triangular(root, ((ends @ missing) * ends).sum(axis=1), lower=True)
    added = np.zeros_like(least)
    added[i, j] = added[j, i] = nnls(root.T, target, maxiter=30 * len(i))[0] / lengths[:, 0] ** 2
    return added


def _laplacian(weights: Floats) -> Floats:
    return np.asarray(np.diag(weights.sum(axis=1)) - weights)


def _across(form: Floats) -> Floats:
    """The quadratic form's value on the difference of each pair of machines."""
    result: Floats = np.add.outer(form.diagonal(), form.diagonal()) - 2 * form
    return result
