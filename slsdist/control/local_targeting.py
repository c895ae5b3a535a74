"""Targets for a group of buses. The steady state is found by consensus ADMM, so no bus solves a global problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from slsdist.arrays import Floats, Ints, peak
from slsdist.control.consensus_planner import ConsensusPlanner, check_reach, own_rows
from slsdist.control.equations import AffineSet, Run
from slsdist.control.model import BusModel, Terms
from slsdist.control.plan import PlanProblem
from slsdist.control.planner import Iterate
from slsdist.control.product import PatchProduct
from slsdist.control.rounds import Routine
from slsdist.control.settings import ControllerSettings
from slsdist.control.targeting import Steady, SteadyProblem, Targeting
from slsdist.synthesis.stages import RANK_TOLERANCE
from slsdist.systems.locality import Patch

ACCURACY = 1e-6  # what is left of it shows as an error at rest


class LocalTargeting(Targeting):
    """`connect` must run once before anything else."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        for model in models:
            check_reach(model, model.planning, settings.locality)
        self._dynamics = PatchProduct.on_patches(
            models, [model.patch.dynamics[model.patch.own_states] for model in models]
        )
        self._constraints = PatchProduct.on_patches(models, [model.linear for model in models])
        weighted = np.concatenate([model.Q.diagonal()[model.patch.own_states] > 0 for model in models])
        super().__init__(weighted, np.concatenate([~model.linear[:, model.patch.n :].any(axis=1) for model in models]))
        self._models, self._settings, self._tick = models, settings, tick
        self._solvers: dict[int, SteadySolver] = {}

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        self._address = me, peers
        yield from self._dynamics.connect(me, peers)
        yield from self._constraints.connect(me, peers)

    def dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        return self._dynamics.apply(x, u)

    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        return self._constraints.apply(x, u)

    def steady(self, problem: SteadyProblem, before: Steady | None) -> Routine[Steady]:
        if (rows := len(problem.push)) not in self._solvers:
            self._solvers[rows] = SteadySolver(self._models, self._settings, rows, self._tick)
            yield from self._solvers[rows].connect(*self._address)
        warm_start = before.warm_start if before and len(before.x) == rows else None
        return (yield from self._solvers[rows].solve(problem, warm_start))


class SteadySolver(ConsensusPlanner):
    """A plan in which each stage is a steady state of its own, and only the targeted states cost anything."""

    def __init__(
        self, models: Sequence[BusModel], settings: ControllerSettings, rows: int, tick: Callable[[], None]
    ) -> None:
        mpc = replace(
            settings.mpc, horizon=rows, tolerance=None, accuracy=ACCURACY, row_step="explicit", stop_early=False
        )
        plain = replace(settings, mpc=mpc, log_level="info", hard_state_constraints=False, coupled_cost=False)
        super().__init__([replace(model, terms=_steady_terms(model), plan_patch=None) for model in models], plain, tick)
        self._curvature = self.rows.curvature

    def _equations(self, patch: Patch) -> tuple[AffineSet, Ints, Ints]:
        """(I - A) x - B u = push at each stage, less the rows that follow from the others."""
        n, m, horizon = patch.n, patch.m, self.layout.horizon
        rows = own_rows(patch, self._settings.locality)
        block = np.hstack([-patch.dynamics[rows, n:], np.eye(n)[rows] - patch.dynamics[rows, :n]])
        lengths = np.linalg.norm(block, axis=1, keepdims=True)
        triangle, order = scipy.linalg.qr((block / np.maximum(lengths, RANK_TOLERANCE)).T, mode="r", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-6)])
        used = block[kept].any(axis=0) | (
            np.repeat(np.tile(patch.hops, 2), np.r_[patch.input_sizes, patch.state_sizes]) == 0
        )
        used[m + rows] = True
        position, width, steps = np.cumsum(used) - 1, int(used.sum()), np.arange(horizon)[:, None]
        runs, source = [Run(block[kept][:, used], width, horizon)], np.zeros((horizon * len(kept), 0))
        copies = AffineSet.unpinned(np.flatnonzero(np.tile(used, horizon)), runs, source)
        return copies, np.zeros(0, dtype=np.int64), (position[m + rows[kept]] + width * steps).ravel()

    def _size(self, it: Iterate) -> float:
        assert self._disturbance is not None
        return max(peak(it.z * self._per_residual_unit), peak(self._disturbance * self._per_residual_unit))

    def solve(self, problem: SteadyProblem, warm_start: tuple[Floats, ...] | None) -> Routine[Steady]:
        rows, n = problem.push.shape
        self.rows.curvature = self._curvature * self.layout.place(states=problem.targeted.astype(np.float64))
        free = np.full((rows, n), np.inf)
        bounds = (problem.input_min, problem.input_max), (-free, free)
        posed = PlanProblem(np.zeros(n), np.zeros_like(problem.input_min), np.zeros((rows, 0)), problem.push, *bounds)
        plan = yield from self.plan(posed, warm_start)
        # Without a vote there is no telling, since only the largest entry anywhere gives the size.
        budgeted = self._settings.mpc.iterations is not None
        accurate = budgeted or len(plan.history) < self._settings.mpc.max_iterations
        return Steady(plan.x[1:], plan.u, accurate, plan.warm_start)


def _steady_terms(model: BusModel) -> Terms:
    t, width = model.terms, model.terms.m + model.n
    weight = np.diag(np.r_[np.zeros(t.m), model.Q.diagonal()[model.patch.own_states]])
    lower, upper, free = t.lower[:width].copy(), t.upper[:width].copy(), np.full(width, np.inf)
    lower[t.m :], upper[t.m :] = -np.inf, np.inf
    return Terms(
        weight, weight, np.zeros((t.m, t.m)), lower, upper, free, free[: t.m], t.size[:width], *np.zeros((2, width))
    )
