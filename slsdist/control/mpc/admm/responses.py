"""The paper's planner: SLS-MPC by ADMM on localized responses.

The paper runs ADMM on Phi, which is badly scaled by x(0). Here bus j owns v_j = Phi_j x_j(0) instead, and the plan is
y = sum_j v_j. Every iterate y obeys the dynamics; only the bounds are approximate. The plan is y, never z: the plant
would amplify the slightest inconsistency with its dynamics. A bus answers its known disturbances in the same response.
"""

import numpy as np

from slsdist.arrays import Floats
from slsdist.compiled import LIBRARY
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.loop import Iterate
from slsdist.control.mpc.admm.problem import Problem, WarmStart
from slsdist.control.mpc.admm.solver import PER_VARIANCE, Solver
from slsdist.control.patches.model import Diagonals


class ResponseSolver(Solver):
    """Its sweeps are those of `admissible_sweeps`."""

    on_copies = False
    share_per_hop = 0.5
    relaxation = 1.5

    @staticmethod
    def _base_penalty(terms: Diagonals) -> tuple[Floats, Floats]:
        """The cost's curvature; where there is none, what the signal's natural size suggests."""
        each = 2 * terms.weight
        last = 2 * terms.last_weight
        fallback = PER_VARIANCE / terms.size**2
        changes = 2 * terms.on_changes
        each = each + changes
        last = last + changes
        return np.where(each > 0, each, fallback), np.where(last > 0, last, fallback)

    def _weigh_slots(self, heard: Floats) -> None:
        """With the base penalties for weights, the gains give the best responses without constraints."""
        self._columns.weight[:] = heard
        LIBRARY.slsdist_find_feedback(self._columns.struct.c)

    def _first_iterate(self, problem: Problem, start: WarmStart) -> Routine[Iterate]:
        yield from ()
        if not start:
            return self._iterate_from(0.0, 0.0, problem.rho, 1.0)
        z, u, rho = start
        return self._iterate_from(z.values, u.values, rho.values, 1.0)

    def _warm_start(self, it: Iterate) -> WarmStart:
        return self._by_bus(it.z), self._by_bus(it.u), self._by_bus(it.rho)

    def a_step_later(self, start: WarmStart) -> WarmStart:
        return tuple(self._by_bus(self.layout.advanced(each.values)) for each in start)
