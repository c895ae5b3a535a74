"""A small dense QP, built from affine expressions and solved by Clarabel.

An affine expression is an array whose last axis has a coefficient for each variable, and then the constant.
"""

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag


class Limits(NamedTuple):
    """lower <= values <= upper, at `penalty` per unit of violation where that is finite. `values` are expressions."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    penalty: np.ndarray


class Qp:
    """Terms are added to it one by one."""

    def __init__(self, size):
        self._one = np.eye(size + 1)[-1]
        self._form = np.zeros((size + 1, size + 1))
        self._zeros = []

    def constant(self, values):
        return np.multiply.outer(values, self._one)

    def weigh(self, expression, weight):
        self._form += expression.T @ weight @ expression

    def charge(self, expression, price):
        self._form += np.outer(price @ expression, self._one)

    def require_zero(self, expression):
        self._zeros += list(expression)

    def solve(self, limits):
        """The variables with a 1 after them, and each limit's multiplier, which is negative at a lower bound."""
        size = len(self._one) - 1
        bounds = np.array([limits.upper, -limits.lower])
        # What no variable moves is not the plan's to keep.
        kept = np.isfinite(bounds) & limits.values[..., :-1].any(axis=-1)
        excess = np.array([limits.values, -limits.values])[kept] - self.constant(bounds[kept])
        penalties = np.broadcast_to(limits.penalty, bounds.shape)[kept]
        soft = np.isfinite(penalties)
        slacks = int(soft.sum())
        equations = len(self._zeros)
        rows = np.vstack([*self._zeros, excess])
        on_slacks = np.vstack([np.zeros((equations, slacks)), -np.eye(len(soft))[:, soft]])
        form = self._form + self._form.T
        P = np.triu(block_diag(form[:-1, :-1], np.zeros((slacks, slacks))))
        q = np.r_[form[-1, :-1], penalties[soft]]
        A = np.block([[rows[:, :-1], on_slacks], [np.zeros((slacks, size)), -np.eye(slacks)]])
        b = np.r_[-rows[:, -1], np.zeros(slacks)]
        cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(soft) + slacks)]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        solution = clarabel.DefaultSolver(sp.csc_matrix(P), q, sp.csc_matrix(A), b, cones, settings).solve()
        assert str(solution.status).endswith("Solved"), f"The oracle's QP is {solution.status}."
        multipliers = np.zeros(bounds.shape)
        multipliers[kept] = solution.z[equations : len(rows)]
        return np.r_[solution.x[:size], 1.0], multipliers[0] - multipliers[1]
