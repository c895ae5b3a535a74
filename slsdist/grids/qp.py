"""The convex quadratic programs behind optimal power flow, solved by Clarabel."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.errors import SlsdistError


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise sum(quadratic x^2 + linear x) subject to lower <= A x <= upper."""

    quadratic: Floats
    linear: Floats
    A: Sparse
    lower: Floats
    upper: Floats

    def solve(self) -> Floats | None:
        """The minimiser, or None if the constraints cannot be met."""
        A, equal = sp.csr_array(self.A), self.lower == self.upper
        above, below = np.isfinite(self.lower) & ~equal, np.isfinite(self.upper) & ~equal
        rows = sp.csc_matrix(sp.vstack([A[equal], -A[above], A[below]]))
        bounds = np.concatenate([self.upper[equal], -self.lower[above], self.upper[below]])
        cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # single-threaded, so the result repeats bit for bit
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
        hessian = sp.csc_matrix(sp.diags_array(2 * self.quadratic))
        solution = clarabel.DefaultSolver(hessian, self.linear, rows, bounds, cones, settings).solve()
        status = str(solution.status)
        if status in ("Solved", "AlmostSolved"):
            return np.array(solution.x)
        if "PrimalInfeasible" in status:
            return None
        if "DualInfeasible" in status:
            raise SlsdistError("The OPF is unbounded: its cost falls without end. Give every generator finite limits.")
        raise SlsdistError(f"The OPF solver stopped with '{status}'. Check the data for extreme values.")
