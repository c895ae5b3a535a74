"""Solves the problem of slsdist.control.steady for a group of buses, with the consensus planner."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from slsdist.arrays import Floats, Ints, peak
from slsdist.control.channel import Channel
from slsdist.control.consensus_planner import ConsensusPlanner, own_rows
from slsdist.control.equations import AffineSet, Run
from slsdist.control.model import BusModel, Terms
from slsdist.control.plan import GroupPlan, PlanProblem
from slsdist.control.planner import IDLE_PENALTY, Iterate
from slsdist.control.product import PatchProduct
from slsdist.control.rounds import Routine, Vote
from slsdist.control.settings import ControllerSettings, MpcSettings
from slsdist.control.steady import INPUT_SHARE, LEAK_WEIGHT, Steady, SteadyLayout, SteadyProblem
from slsdist.synthesis.stages import RANK_TOLERANCE
from slsdist.systems.locality import Patch

ACCURACY = 1e-6  # what is left of it shows as an error at rest
ROUGH_ACCURACY, ROUGH_ITERATIONS = 1e-5, 1_000
FIXED_PENALTY = 1e3  # times the usual one, on an entry that its bounds leave no choice
MISSED = 1e-4  # of the steady state's size: a reference that is missed by less is reached


class SteadySolver(ConsensusPlanner):
    """A plan in which each stage is a steady state of its own, and only the targeted states cost anything.

    It goes by the diagonal of Q first. That converges faster, and is the answer wherever the reference can be reached.
    """

    def __init__(
        self, models: Sequence[BusModel], settings: ControllerSettings, rows: int, tick: Callable[[], None]
    ) -> None:
        reachable = settings.mpc.target == "reachable"
        mpc = replace(
            settings.mpc,
            horizon=rows,
            iterations=None if reachable else settings.mpc.iterations,
            tolerance=None,
            accuracy=ACCURACY,
            row_step="explicit",
            stop_early=False,
            terminal_set=settings.mpc.terminal_set and not reachable,
        )
        plain = replace(settings, mpc=mpc, log_level="info", hard_state_constraints=False, coupled_cost=False)
        wider = _wider_model if reachable else _model_with_input_bounds
        super().__init__([wider(model) for model in models], plain, tick)
        self._signals = steady_layout(models, settings.mpc)
        self._curvature = self.rows.curvature
        self._base = self._penalties.base
        self._reachable = reachable
        self._exact = plain
        rough = replace(mpc, accuracy=ROUGH_ACCURACY, max_iterations=min(mpc.max_iterations, ROUGH_ITERATIONS))
        self._rough = replace(plain, mpc=rough)
        self._off_diagonal: PatchProduct | None = None
        if reachable and settings.full_state_weight:
            factors, rests = zip(*map(_split_weight, models), strict=True)
            self._stiffening = self._signals.z(np.concatenate(factors), 1.0, 1.0)
            self._off_diagonal = PatchProduct.on_patches(models, rests)

    def connect(self, me: int, peers: Sequence[int], channel: Channel | None = None) -> Routine[None]:
        yield from super().connect(me, peers, channel)
        if self._off_diagonal:
            yield from self._off_diagonal.connect(me, peers)

    def _equations(self, patch: Patch) -> tuple[AffineSet, Ints, Ints]:
        """(I - A) z - B v = push at each stage, less the rows that follow from the others."""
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

    def _couple(self, z: Floats) -> Routine[None]:
        if self._coupling:
            signals = self._signals
            x = (self.layout.states(z) * self._state_unit * self._targeted)[:, signals.x]
            products = yield from self._coupling.apply(x, np.zeros((len(x), len(signals.u))))
            gradient = 2 * signals.z(products, 0.0, 0.0) * self._state_unit * self._targeted
            self._coupling_change = self.rows.couple(self.layout.place(states=gradient))

    def _moved_on(self, warm_start: tuple[Floats, ...]) -> tuple[Floats, ...]:
        return tuple(each.copy() for each in warm_start) if self._same_step else super()._moved_on(warm_start)

    def solve(self, problem: SteadyProblem, warm_start: tuple[Floats, ...] | None) -> Routine[Steady]:
        self._targeted = targeted = problem.targeted.astype(np.float64)
        self._coupling = None
        self._same_step = False
        if warm_start is None and self._reachable:
            warm_start = (yield from self._planned(problem, targeted, None, inputs_cost=True)).warm_start
            self._same_step = True
        plan = on_diagonal = yield from self._planned(problem, targeted, warm_start)
        if self._off_diagonal and self._converged(plan):
            missed = peak(plan.x[1:] * targeted / self._state_unit)
            missed, size = yield Vote(np.array([missed, plan.size]))
            if missed > MISSED * size:
                self._coupling = self._off_diagonal
                self._same_step = True
                stiffened = targeted * self._stiffening
                plan = yield from self._planned(problem, stiffened, plan.warm_start, inputs_cost=True)
                plan = yield from self._planned(problem, stiffened, plan.warm_start)
        return Steady(z=plan.x[1:], v=plan.u, accurate=self._converged(plan), warm_start=on_diagonal.warm_start)

    def _planned(
        self,
        problem: SteadyProblem,
        on_states: Floats,
        warm_start: tuple[Floats, ...] | None,
        *,
        inputs_cost: bool = False,
    ) -> Routine[GroupPlan]:
        """`on_states` multiplies the states' weights. A solve in which the `inputs_cost` need only be rough."""
        on_inputs = self._signals.v(np.full(len(self._signals.u), float(inputs_cost)), 0.0, 1.0)
        self.rows.curvature = self._curvature * self.layout.place(on_inputs, on_states)
        self._settings = self._rough if inputs_cost else self._exact
        if self._reachable:
            # A penalty on an entry that costs nothing only holds the others back.
            costless = 1.0 if inputs_cost else 0.5
            exponents = self.layout.place(
                self._signals.v(np.ones(len(self._signals.u)), 0.0, 0.0), np.where(problem.targeted, 0.0, costless)
            )
            fixed = self.layout.place(problem.input_min == problem.input_max, problem.state_min == problem.state_max)
            self._penalties.base = self._base * np.where(fixed, FIXED_PENALTY, IDLE_PENALTY**exponents)
        rows, n = problem.push.shape
        posed = PlanProblem(
            x0=np.zeros(n),
            input_steps=np.zeros_like(problem.input_min),
            shift=np.zeros((rows, 0)),
            disturbance=problem.push,
            input_bounds=(problem.input_min, problem.input_max),
            state_bounds=(problem.state_min, problem.state_max),
        )
        return self.plan(posed, warm_start)

    def _converged(self, plan: GroupPlan) -> bool:
        """Without a vote there is no telling, since only the largest entry anywhere gives the size."""
        mpc = self._exact.mpc
        return mpc.iterations is not None or len(plan.history) < mpc.max_iterations


def steady_layout(models: Sequence[BusModel], mpc: MpcSettings) -> SteadyLayout:
    states = np.array([model.n for model in models])
    inputs = np.array([model.terms.m for model in models])
    if mpc.target != "reachable":
        return SteadyLayout.plain(states, inputs)
    conserved = [model.terms.conserved[model.states] > 0 for model in models]
    all_inputs = np.array([_own_inputs(model.steady_patch or model.patch) for model in models])
    return SteadyLayout(
        states=states,
        inputs=inputs,
        rows=np.array([len(model.linear) for model in models]),
        paths=all_inputs - inputs - [each.sum() for each in conserved],
        conserved=np.concatenate(conserved),
    )


def _own_inputs(patch: Patch) -> int:
    return int(patch.input_sizes[patch.members == patch.bus].sum())


def _wider_model(model: BusModel) -> BusModel:
    """The bus as a part of the system of z and v."""
    t = model.terms
    layout = steady_layout([model], MpcSettings())
    conserved = layout.conserved

    def stage(given: Floats, paths: float, leaks: Floats | float, totals: Floats | float) -> Floats:
        """From a stage of the plan, and the entries that it lacks."""
        u, x, values = np.split(given, [t.m, model.states.stop])
        return np.concatenate([layout.v(u, paths, leaks), layout.z(x, values, totals)])

    size = t.size[model.states][conserved]
    weight = np.zeros(t.width)
    weight[model.states] = model.Q.diagonal()[model.patch.own_states]
    weight[: t.m] = INPUT_SHARE * (t.weight.diagonal() + t.on_changes)[: t.m]
    terms = _diagonal_terms(
        weight=stage(weight, 0.0, LEAK_WEIGHT / t.unit[model.states][conserved] ** 2, 0.0),
        lower=stage(t.lower, -np.inf, 0.0, 0.0),
        upper=stage(t.upper, np.inf, 0.0, 0.0),
        penalty=stage(t.penalty, np.inf, np.inf, np.inf),
        size=stage(t.size, 1.0, size, size),
        inputs=layout.m,
    )
    return replace(model, patch=model.steady_patch or model.patch, terms=terms, plan_patch=None)


def _model_with_input_bounds(model: BusModel) -> BusModel:
    t = model.terms
    free = np.full(model.n, np.inf)
    terms = _diagonal_terms(
        weight=np.r_[np.zeros(t.m), model.Q.diagonal()[model.patch.own_states]],
        lower=np.r_[t.lower[: t.m], -free],
        upper=np.r_[t.upper[: t.m], free],
        penalty=np.full(model.states.stop, np.inf),
        size=t.size[: model.states.stop],
        inputs=t.m,
    )
    return replace(model, terms=terms, plan_patch=None)


def _diagonal_terms(
    *, weight: Floats, lower: Floats, upper: Floats, penalty: Floats, size: Floats, inputs: int
) -> Terms:
    return Terms(
        weight=np.diag(weight),
        last_weight=np.diag(weight),
        change_weight=np.zeros((inputs, inputs)),
        lower=lower,
        upper=upper,
        penalty=penalty,
        rate=np.full(inputs, np.inf),
        size=size,
        idle=np.zeros(len(size)),
        disturbance=np.zeros(len(size)),
        conserved=np.zeros(len(size)),
        length=np.ones(len(size)),
    )


def _split_weight(model: BusModel) -> tuple[Floats, Floats]:
    """The factors that make the bus's diagonal of Q dominate the rest, and that rest over the patch's [x; u]."""
    patch = model.patch
    own = patch.own_states
    root = np.sqrt(np.where(model.Q.diagonal() > 0, model.Q.diagonal(), 1.0))
    factors = np.abs(model.Q[own]) @ (1 / root) / root[own]
    rest = np.hstack([model.Q[own], np.zeros((model.n, patch.m))])
    rest[:, own] -= np.diag(factors * model.Q.diagonal()[own])
    return factors, rest
