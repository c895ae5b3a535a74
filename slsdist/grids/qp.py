"""The convex quadratic programs behind optimal power flow, solved by Clarabel, or else by HiGHS."""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse
from slsdist.errors import SlsdistError

MAX_ROUNDS = 60  # of tangents; each round about halves the distance to the minimiser
_UNBOUNDED = "The OPF is unbounded: its cost falls without end. Give every generator finite limits."
_UNSOLVED = "Neither Clarabel nor HiGHS could solve the OPF. Check the data for extreme values."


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
        E, e, G, h = self._standard_form()
        rows = sp.csc_matrix(sp.vstack([E, G]))
        bounds = np.concatenate([e, h])
        cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # single-threaded, so the result repeats bit for bit
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
        hessian = sp.csc_matrix(sp.diags_array(2 * self.quadratic))
        solution = clarabel.DefaultSolver(hessian, self.linear, rows, bounds, cones, settings).solve()
        status = str(solution.status)
        if status in ("Solved", "AlmostSolved"):
            # Across a tiny reactance, a tiny error in an angle is worth much power. The multipliers price it.
            residual = rows @ np.array(solution.x) + np.array(solution.s) - bounds
            if np.abs(residual * np.array(solution.z)).sum() <= 1e-7 * max(1.0, abs(solution.obj_val)):
                return np.array(solution.x)
        if status == "PrimalInfeasible":
            return None
        if status == "DualInfeasible":
            raise SlsdistError(_UNBOUNDED)
        return self.solve_by_highs()

    def solve_by_highs(self) -> Floats | None:
        """As `solve`, but more slowly. It ends on a vertex, and so bears badly scaled data.

        SciPy's HiGHS takes linear programs only. So each square is replaced by the highest of its tangents, and
        tangents are added at the solution until the cost that they miss is negligible.
        """
        E, e, G, h = self._standard_form()
        count = len(self.linear)
        squared = np.flatnonzero(self.quadratic)
        weight = self.quadratic[squared]
        pick = sp.eye_array(count, format="csr")[squared]
        # The tangent at a term's own minimum bounds that term from below.
        points = [np.zeros(len(squared)), -self.linear[squared] / (2 * weight)]
        cost = np.concatenate([self.linear, np.ones(len(squared))])
        for _ in range(MAX_ROUNDS):
            tangents = [[sp.diags_array(2 * weight * p) @ pick, -sp.eye_array(len(squared))] for p in points]
            solution = _linear_minimiser(
                cost,
                sp.hstack([E, sp.csr_array((len(e), len(squared)))]),
                e,
                sp.block_array([[G, None], *tangents]),
                np.concatenate([h, *(weight * p**2 for p in points)]),
            )
            if solution is None:
                return None
            x = solution[:count]
            missed = weight @ np.min((x[squared] - np.array(points)) ** 2, axis=0)
            if missed <= 1e-10 * max(1.0, abs(float(cost @ solution))):
                return x
            points.append(x[squared])
        raise SlsdistError(_UNSOLVED)

    def _standard_form(self) -> tuple[Sparse, Floats, Sparse, Floats]:
        """The constraints as E x = e and G x <= h."""
        A = sp.csr_array(self.A)
        equal = self.lower == self.upper
        above = np.isfinite(self.lower) & ~equal
        below = np.isfinite(self.upper) & ~equal
        h = np.concatenate([-self.lower[above], self.upper[below]])
        return A[equal], self.upper[equal], sp.vstack([-A[above], A[below]]), h


def _linear_minimiser(cost: Floats, E: Sparse, e: Floats, G: Sparse, h: Floats) -> Floats | None:
    from scipy.optimize import linprog  # importing it would slow every command

    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    for method in ("highs-ipm", "highs-ds"):  # the simplex method alone can fail to prove infeasibility
        result = linprog(cost, G, h, E, e, bounds=(None, None), method=method, options=options)
        if result.status == 0:
            return np.array(result.x)
        # SciPy gives the same status to a program that HiGHS will not take as to an infeasible one.
        if result.status == 2 and "infeasible" in result.message.lower():
            return None
        if result.status == 3:
            raise SlsdistError(_UNBOUNDED)
    raise SlsdistError(_UNSOLVED)
