"""Targets for centralized MPC, by PIQP. They share no solver with distributed controllers."""

import numpy as np
import piqp
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, peak
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.turns import Turns
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.references.steady import HELD, LEAK_WEIGHT, Steady, SteadyProblem, SteadyStart, wider_system
from slsdist.control.references.targeting import Targeting, Traits
from slsdist.control.settings import ControllerSettings
from slsdist.systems.formulas import Formulas
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

TIE_BREAK = 1e-10  # a weight on everything, in natural units, so that the smallest of several steady states wins
ON_BOUND = 1e-8


class CentralTargeting(Targeting):
    """The steady state is one sparse QP. Its routines never yield."""

    def __init__(
        self, system: System, s: Specification, settings: ControllerSettings, formulas: Formulas | None = None
    ) -> None:
        self._system = system
        self._linear = linear = s.linear
        wider, units, layout = wider_system(system, s, s.sizes(), linear)
        penalty = layout.z(s.state_penalty, linear.penalty, np.inf)
        traits = Traits(
            weighted=s.Q.diagonal() > 0,
            idle=s.idle_states,
            residual=s.residual_states,
            size=s.sizes().state,
            state_only=linear.state_only,
            shared=np.zeros_like(linear.state_only),
        )
        super().__init__(traits, layout, settings)
        self._units = units
        equations = sp.hstack([sp.eye_array(wider.n) - wider.A, -wider.B])
        self._equations = sp.csc_matrix(rescaled(equations, 1 / units[: wider.n], units))
        placing = sp.eye_array(len(units), format="csc")[:, layout.x]
        self._weights = rescaled(placing @ s.Q @ placing.T, units, units)
        placing = sp.eye_array(len(units), format="csc")[:, layout.n + layout.u]
        self._input_weights = rescaled(placing @ s.R @ placing.T, units, units)
        self._fixed_weights = np.r_[np.zeros(wider.n), layout.v(np.zeros(system.m), 0.0, LEAK_WEIGHT)] + TIE_BREAK
        self._soft = np.flatnonzero(np.isfinite(penalty))
        self._penalty = (penalty * units[: wider.n])[self._soft]
        self._solved: dict[bytes, Floats | None] = {}
        if formulas:
            self.linearizer = Linearizer.of_whole(system, formulas, s.sizes().units)
            signals = np.concatenate([layout.x, layout.n + layout.u])
            self._slope_places = layout.x[formulas.slope_rows], signals[formulas.columns]
            of_plant = sp.diags_array(np.isin(np.arange(len(units)), signals).astype(float), format="csr")
            plant = of_plant[: wider.n, : wider.n] @ sp.hstack([wider.A, wider.B]) @ of_plant
            self._without_slopes = equations + plant

    def _equations_with(self, slopes: Floats) -> Sparse:
        """In natural units. A linear plant has no slopes."""
        if not self.linearizer:
            return self._equations
        equations = self._without_slopes - sp.csr_array((slopes, self._slope_places), shape=self._equations.shape)
        return rescaled(equations, 1 / self._units[: self._layout.n], self._units)

    def dynamics(self, x: Floats, u: Floats, topic: str = "", unheard: float = 0.0) -> Routine[Floats]:
        yield from ()
        return np.asarray((self._system.A @ x.T + self._system.B @ u.T).T)

    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        yield from ()
        return np.asarray((self._linear.on_state @ x.T + self._linear.on_input @ u.T).T)

    def turns(self, near: int, far: int, deadline: float) -> Turns:
        return Turns(len(self._system))

    def steady(self, problem: SteadyProblem, before: SteadyStart | None, turns: Turns | None = None) -> Routine[Steady]:
        yield from ()
        lower = np.hstack([problem.state_min, problem.input_min]) / self._units
        upper = np.hstack([problem.state_max, problem.input_max]) / self._units
        n = self._layout.n
        slopes = lower[:, :0] if problem.slopes is None else problem.slopes
        pushes = problem.push / self._units[:n]
        rows = list(zip(pushes, problem.targeted.astype(float), lower, upper, slopes, strict=True))
        keys = [np.concatenate(row).tobytes() for row in rows]
        # From one step to the next, all rows but the last are usually the same ones.
        self._solved = {key: self._solved[key] for key in keys if key in self._solved}
        for key, row in zip(keys, rows, strict=True):
            if key not in self._solved:
                self._solved[key] = self._solve(*row, spare_inputs=problem.spare_inputs)
        found = [self._solved[key] for key in keys]
        both = np.array([np.zeros(len(self._units)) if each is None else each for each in found])
        solved = all(each is not None for each in found)
        return Steady(both[:, :n], both[:, n:], np.full(len(self._system), solved))

    def largest_around(self, values: Floats) -> Routine[Floats]:
        yield from ()
        return np.full(len(values), values.max())

    def _solve(
        self, push: Floats, targeted: Floats, lower: Floats, upper: Floats, slopes: Floats, *, spare_inputs: bool
    ) -> Floats | None:
        """From arguments in natural units, [z; v] in the user's."""
        if not (amplitude := max(peak(push), np.maximum(lower, -upper).max())):
            return np.zeros(len(self._units))
        # A bound that is out of all reach would only spoil the solver's accuracy.
        lower = np.where(np.abs(lower) > 1e9 * amplitude, np.copysign(np.inf, lower), lower / amplitude)
        upper = np.where(np.abs(upper) > 1e9 * amplitude, np.copysign(np.inf, upper), upper / amplitude)
        counted = np.r_[targeted, np.zeros(self._layout.m)]
        equations = self._equations_with(slopes)
        posed = equations, push / amplitude, lower, upper, self._penalty / amplitude
        found = self._nearest(rescaled(self._weights, counted, counted), 0 * counted, *posed)
        if found is not None and spare_inputs:
            found = self._nearest(self._input_weights + sp.diags_array(HELD * counted), counted * found, *posed)
        return None if found is None else found * amplitude * self._units

    def _nearest(
        self, weights: Sparse, goal: Floats, equations: Sparse, push: Floats, lower: Floats, upper: Floats, soft: Floats
    ) -> Floats | None:
        """To the goal, by those weights and the penalties of `soft` bounds."""
        weights = weights + sp.diags_array(self._fixed_weights)
        # An entry with a soft bound is a part within the bound, plus a slack above it, less one below.
        slack = sp.eye_array(len(lower), format="csc")[:, self._soft]
        whole = sp.hstack([sp.eye_array(len(lower)), slack, -slack], format="csc")
        count = 2 * len(self._soft)
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
        solver.setup(
            sp.csc_matrix(whole.T @ weights @ whole),
            np.r_[np.zeros(len(lower)), np.tile(soft, 2) / 2],  # PIQP halves the weights
            sp.csc_matrix(equations @ whole),
            push - equations @ goal,
            x_l=np.r_[lower - goal, np.zeros(count)],
            x_u=np.r_[upper - goal, np.full(count, np.inf)],
        )
        status = solver.solve()
        result = solver.result
        if status != piqp.PIQP_SOLVED and not max(result.info.primal_res, result.info.dual_res) < 1e-8:
            return None
        found = goal + whole @ result.x
        # An interior-point method stops just short of a bound.
        for bound in (upper, lower):
            found = np.where(np.abs(found - bound) < ON_BOUND, bound, found)
        return np.asarray(found)
