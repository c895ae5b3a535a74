"""The A and B that stand for a nonlinear plant wherever one linear model must do.

They give the graph, the natural sizes and the length of a plan. A plan itself never rests on them.
"""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.systems.nonlinear.formulas import Formulas

FAINT = 1e-9  # a slope that is zero all around the point, as behind a closed valve


def typical_jacobian(formulas: Formulas, x: Floats, u: Floats) -> tuple[Sparse, Sparse]:
    """At that point, but with every entry that is ever other than zero.

    One that vanishes there is taken from close by, and one that has no finite value from further off.
    """
    n = len(x)
    point = np.concatenate([x, u])
    # No two alike, since a coupling often goes by a difference.
    direction = np.random.default_rng(0).uniform(0.5, 1.0, len(point)) * np.where(point != 0, np.abs(point), 1.0)
    slopes, near, far = formulas.at(point + np.outer([0.0, 0.01, 1.0], direction))[1]
    slopes = np.where(slopes == 0, near, slopes)
    slopes = np.where(_is_usable(slopes), slopes, far)
    slopes = np.where(_is_usable(slopes), slopes, FAINT)
    both = sp.csr_array((slopes, formulas.columns, formulas.starts), shape=(n, len(point)))
    return both[:, :n], both[:, n:]


def _is_usable(slopes: Floats) -> Floats:
    return np.asarray((slopes != 0) & (np.abs(slopes) < 1e20))
