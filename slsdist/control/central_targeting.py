"""Targets for the centralized controllers. The steady state is one sparse QP."""

import numpy as np
import piqp
import scipy.sparse as sp

from slsdist.arrays import Floats, peak
from slsdist.control.rounds import Routine
from slsdist.control.targeting import Steady, SteadyProblem, Targeting
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

TIE_BREAK = 1e-10  # a weight on everything, in natural units, so that the smallest of several steady states wins


class CentralTargeting(Targeting):
    """Its routines never yield."""

    def __init__(self, system: System, specification: Specification) -> None:
        super().__init__(specification.Q.diagonal() > 0, specification.linear.state_only)
        self._system, self._linear, self._units = system, specification.linear, specification.sizes().units
        equations = sp.hstack([sp.eye_array(system.n) - system.A, -system.B])
        self._equations = sp.csc_matrix(rescaled(equations, 1 / self._units[: system.n], self._units))
        self._weights = specification.Q.diagonal() * self._units[: system.n] ** 2
        self._solved: dict[bytes, Floats | None] = {}

    def dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        yield from ()
        return np.asarray((self._system.A @ x.T + self._system.B @ u.T).T)

    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        yield from ()
        return np.asarray((self._linear.on_state @ x.T + self._linear.on_input @ u.T).T)

    def steady(self, problem: SteadyProblem, before: Steady | None) -> Routine[Steady]:
        yield from ()
        rows = list(
            zip(problem.push, problem.targeted.astype(float), problem.input_min, problem.input_max, strict=True)
        )
        keys = [np.concatenate(row).tobytes() for row in rows]
        # From one step to the next, all rows but the last are usually the same ones.
        solved = {key: self._solved[key] for key in keys if key in self._solved}
        for key, row in zip(keys, rows, strict=True):
            if key not in solved:
                solved[key] = self._solve(*row)
        self._solved, found = solved, [solved[key] for key in keys]
        both = np.array([np.zeros(len(self._units)) if each is None else each for each in found])
        return Steady(both[:, : self._system.n], both[:, self._system.n :], all(each is not None for each in found))

    def _solve(self, push: Floats, targeted: Floats, input_min: Floats, input_max: Floats) -> Floats | None:
        n, free = len(push), np.full(len(push), np.inf)
        lower, upper = np.r_[-free, input_min] / self._units, np.r_[free, input_max] / self._units
        if not (amplitude := max(peak(push / self._units[:n]), np.maximum(lower, -upper).max())):
            return np.zeros(len(self._units))
        weights = sp.csc_matrix(sp.diags_array(np.r_[self._weights * targeted, np.zeros(len(input_min))] + TIE_BREAK))
        # A bound that is out of all reach would only spoil the solver's accuracy.
        lower, upper = (
            np.where(np.abs(b) > 1e9 * amplitude, np.copysign(np.inf, b), b / amplitude) for b in (lower, upper)
        )
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
        solver.setup(
            weights, np.zeros(len(lower)), self._equations, push / self._units[:n] / amplitude, x_l=lower, x_u=upper
        )
        status, result = solver.solve(), solver.result
        if status != piqp.PIQP_SOLVED and not max(result.info.primal_res, result.info.dual_res) < 1e-8:
            return None
        return np.asarray(result.x * amplitude * self._units)
