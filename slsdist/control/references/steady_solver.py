"""Solves the problem of slsdist.control.references.steady for a group of buses, with the consensus planner."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.consensus_planner import ConsensusPlanner
from slsdist.control.mpc.admm.copies import Copies, own_rows
from slsdist.control.mpc.admm.equations import AffineSet, Run
from slsdist.control.mpc.admm.iterate import Gauge, Iterate
from slsdist.control.mpc.admm.local_stopping import Reach, rounds_for
from slsdist.control.mpc.admm.planner import IDLE_PENALTY
from slsdist.control.mpc.admm.varying import Split
from slsdist.control.mpc.plan import GroupPlan, PlanProblem, WarmStart
from slsdist.control.patches.model import BusModel, Diagonals, Terms
from slsdist.control.references.steady import LEAK_WEIGHT, Steady, SteadyLayout, SteadyProblem, SteadyStart
from slsdist.control.settings import ControllerSettings, MpcSettings
from slsdist.synthesis.stages import RANK_TOLERANCE
from slsdist.systems.locality import Patch

ACCURACY = 1e-6  # what is left of it shows as an error at rest
FARTHEST = 128  # hops: a steady state may depend on the whole plant, but ADMM hardly converges over more
PATIENCE = 300  # iterations, before the penalties are eased

# If an entry is in several buses' equations, its penalty is also what makes them agree. So it is eased only by this
# power of the usual factor, and not at all where no two buses hold the same equation.
SHARED_EASING = 0.4
FIXED_PENALTY = 1e3  # times the usual one, on an entry that its bounds leave no choice


class SteadySolver(ConsensusPlanner):
    """A plan in which each stage is a steady state of its own, and only the targeted states cost anything.

    With the usual penalties it finds, of several equally near steady states, about the smallest, as the centralized
    solver does. Where that is slow, it *eases* the penalties on entries that cost nothing, which only hold the others
    back. It goes by the diagonal of Q first, which is faster, and is the answer wherever the reference can be reached.
    """

    varying_ridge = 1e-12  # which rows follow from the others depends on the slopes, so none can be left out

    def __init__(
        self, models: Sequence[BusModel], settings: ControllerSettings, rows: int, tick: Callable[[], None]
    ) -> None:
        reachable = settings.mpc.target == "reachable"
        mpc = replace(
            settings.mpc,
            horizon=rows,
            tail=0,
            blocks=None,
            terminal_steps=0,
            iterations=None if reachable else settings.mpc.iterations,
            tolerance=None,
            accuracy=ACCURACY,
            row_step="explicit",
            stop_early=False,
            terminal_set=settings.mpc.terminal_set and not reachable,
        )
        plain = replace(
            settings, mpc=mpc, log_level="info", hard_state_constraints=False, coupled_cost=False, input_delay=0
        )
        self._plant_models = {model.id: model for model in models}
        wider = _wider_model if reachable else _model_with_input_bounds
        parts = [wider(model) for model in models]
        super().__init__(parts, plain, tick)
        shared = self.layout.tile(np.concatenate([_acts_on_others(part.patch) for part in parts]))
        self._easing = np.where(shared, SHARED_EASING * (settings.locality > 1), 1.0)
        self._signals = steady_layout(models, settings.mpc)
        self._reachable = reachable
        self._off_diagonal: PatchProduct | None = None
        if reachable and settings.full_state_weight:
            factors, rests = zip(*map(_split_weight, models), strict=True)
            self._stiffening = self._signals.z(np.concatenate(factors), 1.0, 1.0)
            self._off_diagonal = PatchProduct.on_patches(models, rests)

    def _take_terms(self) -> None:
        super()._take_terms()
        self._curvature = self.rows.curvature
        self._base = self._penalties.base

    def follow(self, plan: Diagonals, *, reweighed: bool) -> Routine[None]:
        """As `retune`, from the terms of a plan, for a target that is reachable. New weights are diagonal."""
        signals = self._signals
        inputs = np.flatnonzero(self.terms.is_input)
        states = np.flatnonzero(~self.terms.is_input)
        at = np.sort(np.concatenate([inputs[signals.u], states[signals.x], states[signals.values]]))
        new = {name: getattr(self.terms, name).copy() for name in ("lower", "upper", "penalty", "weight")}
        for name in ("lower", "upper", "penalty"):
            new[name][at] = getattr(plan, name)
        if reweighed:
            new["weight"][at] = plan.weight * ~plan.is_input
        return self.retune(replace(self.terms, last_weight=new["weight"], **new), reweighed=reweighed)

    def connect(self, me: int, peers: Sequence[int], channel: Channel | None = None) -> Routine[None]:
        yield from super().connect(me, peers, channel)
        if self._off_diagonal:
            yield from self._off_diagonal.connect(me, peers)

    def _plants(self) -> Sequence[BusModel]:
        return list(self._plant_models.values())

    def _equations(self, model: BusModel, patch: Patch) -> Copies:
        """(I - A) z - B v = push at each stage, less the rows that follow from the others."""
        n = patch.n
        m = patch.m
        horizon = self.layout.horizon
        rows = own_rows(patch, self._settings.locality)
        split = Split.of(self._plant_models[model.id].patch, patch) if self._settings.nonlinear else None
        dynamics = split.fixed if split else patch.dynamics
        block = np.hstack([-dynamics[rows, n:], np.eye(n)[rows] - dynamics[rows, :n]])
        kept = np.flatnonzero(split.whole[rows]) if split else _independent(block)
        used = block[kept].any(axis=0) | (
            np.repeat(np.tile(patch.hops, 2), np.r_[patch.input_sizes, patch.state_sizes]) == 0
        )
        used[m + rows] = True
        labels = np.roll(split.labels[rows[kept]], m, axis=1) if split else None
        if labels is not None:
            used |= labels.any(axis=0)
        position = np.cumsum(used) - 1
        width = int(used.sum())
        steps = np.arange(horizon)[:, None]
        run = Run(block[kept][:, used], width, horizon)
        runs = [run] if labels is None else run.varying(labels[:, used])
        source = np.zeros((horizon * len(kept), 0))
        copies = AffineSet.unpinned(np.flatnonzero(np.tile(used, horizon)), runs, source)
        return Copies(copies, np.zeros(0, dtype=np.int64), (position[m + rows[kept]] + width * steps).ravel())

    def _reach(self) -> Reach:
        rounds = rounds_for(FARTHEST, self._settings)
        return Reach(rounds, rounds)

    def _make_gauge(self) -> Gauge:
        assert self._disturbance is not None
        gauge = super()._make_gauge()
        pushes = gauge.largest(self._disturbance * self._per_residual_unit)
        return replace(gauge, per_size_unit=self._per_residual_unit, least_size=pushes)

    def _couple(self, z: Floats) -> Routine[None]:
        if self._coupling:
            signals = self._signals
            x = (self.layout.states(self._shown(z)) * self._state_unit * self._targeted)[:, signals.x]
            products = yield from self._coupling.apply(x, np.zeros((len(x), len(signals.u))))
            gradient = 2 * signals.z(products, 0.0, 0.0) * self._state_unit * self._targeted
            self._coupling_change = self.rows.couple(self.layout.place(states=gradient))

    def _moved_on(self, warm_start: tuple[Floats, ...]) -> tuple[Floats, ...]:
        if not self._same_step:
            return super()._moved_on(warm_start)
        # The problem or its penalties have changed, so what the penalties had adapted to is of no use.
        _, factors, t, z = warm_start
        return self._penalties.base.copy(), np.ones_like(factors), t.copy(), z

    def _age_of_penalties(self, it: Iterate, iteration: int) -> int:
        if iteration <= PATIENCE or not self._reachable:
            return iteration
        if iteration == PATIENCE + 1:
            self._penalties.restart(self._eased_base, it.u, it.rho, self._stopping.deserted)
            self.rows.reweigh(it.rho)
        return iteration - PATIENCE

    def solve(self, problem: SteadyProblem, before: SteadyStart | None) -> Routine[Steady]:
        self._targeted = targeted = problem.targeted.astype(np.float64)
        self._coupling = None
        self._same_step = False
        eased = before.eased if before else np.zeros(len(self.layout.buses), dtype=bool)
        plan = yield from self._planned(problem, targeted, before.warm_start if before else (), eased)
        eased = eased | (plan.outcome.iterations > PATIENCE)
        start = SteadyStart(len(problem.push), eased, plan.warm_start)
        if self._off_diagonal:  # where the reference is reached, this ends at once
            self._coupling = self._off_diagonal
            self._same_step = True
            plan = yield from self._planned(problem, targeted * self._stiffening, plan.warm_start, eased)
        return Steady(z=plan.x[1:], v=plan.u, accurate=self._converged(plan), start=start)

    def _planned(
        self, problem: SteadyProblem, on_states: Floats, warm_start: WarmStart, eased: Bools
    ) -> Routine[GroupPlan]:
        """`on_states` multiplies the states' weights. The buses that are `eased` are so from the start."""
        self.rows.curvature = self._curvature * self.layout.place(1.0, on_states)
        if self._reachable:
            inputs = self._signals.v(np.ones(len(self._signals.u)), 0.0, 0.0)
            costless = self.layout.place(inputs, np.where(problem.targeted, 0.0, 0.5))
            fixed = self.layout.place(problem.input_min == problem.input_max, problem.state_min == problem.state_max)
            usual = self._base * np.where(fixed, FIXED_PENALTY, 1.0)
            self._eased_base = self._base * np.where(fixed, FIXED_PENALTY, IDLE_PENALTY ** (self._easing * costless))
            self._penalties.base = np.where(eased.repeat(np.diff(self.layout.bounds)), self._eased_base, usual)
        rows, n = problem.push.shape
        posed = PlanProblem(
            x0=np.zeros(n),
            input_steps=np.zeros_like(problem.input_min),
            shift=np.zeros((rows, 0)),
            disturbance=problem.push,
            input_bounds=(problem.input_min, problem.input_max),
            state_bounds=(problem.state_min, problem.state_max),
            slopes=problem.slopes,
        )
        return self.plan(posed, warm_start)

    def _converged(self, plan: GroupPlan) -> Bools:
        """A budget has no test. Otherwise a bus knows that all near it were settled, unless its iterations ran out."""
        mpc = self._settings.mpc
        outcome = plan.outcome
        in_time = (outcome.iterations < mpc.max_iterations) | (mpc.iterations is not None)
        return in_time if outcome.accurate is None else in_time & outcome.accurate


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


def _independent(block: Floats) -> Ints:
    """Rows from which the others follow."""
    lengths = np.linalg.norm(block, axis=1, keepdims=True)
    triangle, order = scipy.linalg.qr((block / np.maximum(lengths, RANK_TOLERANCE)).T, mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-6)])


def _acts_on_others(patch: Patch) -> Floats:
    """1 for each of the bus's [v; z] that appears in another bus's equations."""
    others = np.abs(np.vstack([np.delete(patch.dynamics, patch.own_states, axis=0), patch.ring])).sum(axis=0)
    own_inputs = np.repeat(patch.members == patch.bus, patch.input_sizes)
    return np.asarray(np.sign(np.r_[others[patch.n :][own_inputs], others[patch.own_states]]))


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
        error=np.zeros(len(size)),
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
