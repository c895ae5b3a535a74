"""Terminal weights from the Riccati equation, which stand for the steps beyond a plan."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse
from slsdist.systems.doubling import RiccatiSteps
from slsdist.systems.locality import Patch, Patches, dense_block
from slsdist.systems.riccati import patch_riccati
from slsdist.systems.system import System

HOPS = 2


def riccati_terminal(system: System, Q: Sparse, R: Sparse, units: Floats) -> Sparse:
    """(n, n), block diagonal: each bus's own block of the cost-to-go of its patch, over 100 steps."""
    blocks = []
    for patch, _, weights in _weighted_patches(system, Q, R, units):
        own = patch.own_states
        to_go = patch_riccati(patch.in_natural_units(), *weights)[0]
        block = to_go[own, own] / np.outer(patch.units[own], patch.units[own])
        blocks.append(sp.coo_array((block + block.T) / 2))
    return sp.block_diag(blocks, format="csr")


def cost_to_go(system: System, Q: Sparse, R: Sparse, units: Floats, locality: int) -> Sparse:
    """(n, n): each bus's rows of the infinite-horizon cost-to-go of its patch.

    Where every bus of a connected plant is within the locality of every other, that is the plant's exact cost-to-go.
    Elsewhere only the buses' own blocks are kept, since rows from different patches need not add up to a convex cost.
    """
    patches = list(_weighted_patches(system, Q, R, units))
    farthest = np.array([patch.hops.max() for patch, _, _ in patches])
    sizes = np.array([len(patch.members) for patch, _, _ in patches])
    rows = []
    for patch, states, weights in patches:
        A, B = np.hsplit(patch.in_natural_units().dynamics, [patch.n])
        to_go = RiccatiSteps.one(A, B, *weights).infinite_cost() / np.outer(units[states], units[states])
        neighbours = system.communication[patch.members].indices
        is_whole = np.isin(neighbours, patch.members).all() and (sizes[patch.members] == len(patch.members)).all()
        exact = is_whole and farthest[patch.members].max() <= locality
        columns = slice(None) if exact else patch.own_states
        block = to_go[patch.own_states, columns]
        i, j = block.nonzero()
        rows.append(sp.csr_array((block[i, j], (i, states[columns][j])), shape=(len(block), system.n)))
    return sp.vstack(rows, format="csr")


def _weighted_patches(
    system: System, Q: Sparse, R: Sparse, units: Floats
) -> Iterator[tuple[Patch, Ints, tuple[Floats, Floats]]]:
    """Each bus's patch, with the numbers of its states, and its Q and R in natural units."""
    patches = Patches(system, HOPS, units)
    for bus in range(len(system)):
        patch = patches[bus]
        states = patches.states(patch.members)
        inputs = patches.inputs(patch.members)
        yield patch, states, patch.natural_weights(dense_block(Q, states), dense_block(R, inputs))
