"""A terminal cost that stands for the steps beyond a plan, so that a short horizon is stable."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.systems.locality import Patches, dense_block
from slsdist.systems.riccati import patch_riccati
from slsdist.systems.system import System

HOPS = 2


def riccati_terminal(system: System, Q: Sparse, R: Sparse, units: Floats) -> Sparse:
    """(n, n), block diagonal: each bus's own block of the cost-to-go of its patch."""
    patches, blocks = Patches(system, HOPS, units), []
    for patch in map(patches.__getitem__, range(len(system))):
        weights = dense_block(Q, patches.states(patch.members)), dense_block(R, patches.inputs(patch.members))
        own, to_go = patch.own_states, patch_riccati(patch.in_natural_units(), *patch.natural_weights(*weights))[0]
        block = to_go[own, own] / np.outer(patch.units[own], patch.units[own])
        blocks.append(sp.coo_array((block + block.T) / 2))
    return sp.block_diag(blocks, format="csr")
