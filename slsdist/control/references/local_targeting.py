"""Targets for a group of buses. The steady state is found by consensus ADMM, so no bus solves a global problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Sparse, block_diagonal, owners
from slsdist.control.messaging.channel import PatchNews
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.trees import LASTING, Trees
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.admm.consensus import RELAX_AFTER, ConsensusSolver
from slsdist.control.mpc.admm.dynamics import check_reach
from slsdist.control.mpc.admm.problem import IDLE_PENALTY, Problem, Structure
from slsdist.control.mpc.admm.slopes import Split
from slsdist.control.mpc.admm.stopping import Rule
from slsdist.control.mpc.admm.sweeps import Sweeps
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.patches.model import BusModel, Diagonals, Terms, shared_rows_of, state_only_rows
from slsdist.control.references.rest import Rest, SlopedRests
from slsdist.control.references.steady import HELD, LEAK_WEIGHT, Steady, SteadyLayout, SteadyProblem, SteadyStart
from slsdist.control.references.targeting import FARTHEST, Targeting, Traits
from slsdist.control.settings import ControllerSettings
from slsdist.systems.locality import Patch

ACCURACY = 1e-6  # what is left of it shows as an error at rest
ROUGHER = 30.0  # than that, beside the way that the plant has still to go

# If an entry is in several buses' equations, its penalty is also what makes them agree. So it is relaxed only by this
# power of the usual factor, and not at all where no two buses hold the same equation.
SHARED_RELAXATION = 0.4
FIXED_PENALTY = 1e3  # times the usual one, on an entry that its bounds leave no choice


class SteadySolver:
    """Each stage of its problem is a steady state of its own, and only the targeted states cost anything.

    Where the usual penalties are slow, it relaxes those on entries that cost nothing, which only hold the others back.
    It goes by the diagonal of Q first, which is faster, and is the answer wherever the reference can be reached. With
    inputs to spare, a last solve holds the targeted states and finds the cheapest input.
    """

    def __init__(
        self, models: Sequence[BusModel], settings: ControllerSettings, rows: int, tick: Callable[[], None]
    ) -> None:
        parts = [_wider_model(model) for model in models]
        rounds = settings.rounds_for(FARTHEST)
        self._max_iterations = settings.mpc.max_iterations
        rests = [_rest(model, part, settings, tick) for model, part in zip(models, parts, strict=True)]
        self._solver = ConsensusSolver(
            replace(Structure.plain(parts, rows, closed_form=True), at_rest_throughout=True),
            Rule(accuracy=ACCURACY, max_iterations=self._max_iterations, near=rounds, far=rounds, gives_up=True),
            Sweeps.joined([part.patch for part in parts], [rest.runs(rows) for rest in rests]),
            SlopedRests(models, rests) if settings.nonlinear else None,
        )
        self._layout = layout = self._solver.layout
        self._state_unit = layout.states(self._solver.units)[0]
        shared = layout.tile(np.concatenate([_acts_on_others(part.patch) for part in parts]))
        self._relaxation = np.where(shared, SHARED_RELAXATION * (settings.locality > 1), 1.0)
        self._signals = steady_layout(models)
        self._models = models
        self._input_weight = self._natural_input_weight()
        self._off_diagonal: PatchProduct | None = None
        if settings.full_state_weight:
            factors, off_diagonal = zip(*map(_split_weight, models), strict=True)
            self._stiffening = self._signals.z(np.concatenate(factors), 1.0, 1.0)
            self._off_diagonal = PatchProduct.on_patches(models, off_diagonal)

    def _natural_input_weight(self) -> Sparse:
        """R, over v."""
        blocks = [model.natural_terms().weight[: model.terms.m, : model.terms.m] for model in self._models]
        into_v = sp.eye_array(self._signals.m, format="csc")[:, self._signals.u]
        return sp.csr_array(into_v @ block_diagonal(blocks) @ into_v.T)

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        yield from self._solver.connect(me, peers)
        if self._off_diagonal:
            yield from self._off_diagonal.connect(me, peers)

    def retune(self, plan: Diagonals, *, reweighed: bool) -> Routine[None]:
        """To the terms of a plan. New weights are diagonal."""
        signals = self._signals
        terms = self._solver.terms
        inputs = np.flatnonzero(terms.is_input)
        states = np.flatnonzero(~terms.is_input)
        at = np.sort(np.concatenate([inputs[signals.u], states[signals.x], states[signals.values]]))
        new = {name: getattr(terms, name).copy() for name in ("lower", "upper", "penalty", "weight")}
        for name in ("lower", "upper", "penalty"):
            new[name][at] = getattr(plan, name)
        if reweighed:
            new["weight"][at] = plan.weight * ~plan.is_input
            self._input_weight = self._natural_input_weight()
        return self._solver.retune(replace(terms, last_weight=new["weight"], **new), reweighed=reweighed)

    def solve(self, asked: SteadyProblem, before: SteadyStart | None, turns: Turns | None) -> Routine[Steady]:
        """`before` is from the last target; or with `turns`, from this step."""
        solver = self._solver
        solve = partial(solver.solve, turns=turns, deadline=asked.deadline)
        layout = self._layout
        relaxed = before.relaxed if before else np.zeros(len(layout.buses), dtype=bool)
        targeted = asked.targeted.astype(np.float64)
        warm_start = before.warm_start if before else ()
        if warm_start and not turns:
            warm_start = solver.a_step_later(warm_start)
        solution = yield from solve(self._posed(asked, targeted, relaxed), warm_start)
        relaxed = relaxed | (solution.diagnostics.outcome.iterations > RELAX_AFTER)
        start = SteadyStart(len(asked.push), relaxed, solution.warm_start)
        if self._off_diagonal:  # where the reference is reached, this ends at once
            problem = self._posed(asked, targeted * self._stiffening, relaxed)
            problem = replace(problem, coupling=partial(self._off_diagonal_gradient, targeted))
            solution = yield from solve(problem, solver.with_penalties(solution.warm_start, problem.rho))
        nearest = solution.diagnostics.outcome
        if asked.spare_inputs:
            problem = self._cheapest(self._posed(asked, 0 * targeted, relaxed), targeted, solution.y)
            solution = yield from solve(problem, solver.with_penalties(solution.warm_start, problem.rho))
        found = solution.y * solver.units
        # A bus knows that all near it were settled, unless its iterations ran out.
        accurate = nearest.accurate & (nearest.iterations < self._max_iterations)
        return Steady(z=layout.states(found), v=layout.inputs(found), accurate=accurate, start=start)

    def _posed(self, asked: SteadyProblem, on_states: Floats, relaxed: Bools) -> Problem:
        """`on_states` multiplies the states' weights. The buses that are `relaxed` are so from the start."""
        solver = self._solver
        layout = self._layout
        entries = solver.entries
        inputs = self._signals.v(np.ones(len(self._signals.u)), 0.0, 0.0)
        costless = layout.place(inputs, np.where(asked.targeted, 0.0, 0.5))
        fixed = layout.place(asked.input_min == asked.input_max, asked.state_min == asked.state_max)
        usual_rho = entries.base * np.where(fixed, FIXED_PENALTY, 1.0)
        relaxed_rho = entries.base * np.where(fixed, FIXED_PENALTY, IDLE_PENALTY ** (self._relaxation * costless))
        push = layout.place(states=asked.push / self._state_unit)
        away = layout.place(states=np.abs(asked.distance) / self._state_unit)
        return replace(
            solver.plain,
            constant=push,
            slopes=asked.slopes,
            curvature=solver.plain.curvature * layout.place(1.0, on_states),
            lower=layout.place(asked.input_min, asked.state_min) / solver.units,
            upper=layout.place(asked.input_max, asked.state_max) / solver.units,
            rho=np.where(layout.on_entries(relaxed), relaxed_rho, usual_rho),
            relaxed_rho=relaxed_rho,
            per_size_unit=entries.per_residual_unit,
            least_size=layout.largest(np.maximum(np.abs(push), ROUGHER * away) * entries.per_residual_unit),
        )

    def _cheapest(self, problem: Problem, targeted: Floats, nearest: Floats) -> Problem:
        """For the input that costs least, of those that hold the targeted states at the `nearest`."""
        layout = self._layout
        weight = self._input_weight
        held = layout.place(states=targeted)
        dominant = abs(weight).sum(axis=1)

        def off_diagonal(z: Floats) -> Routine[Floats]:
            yield from ()
            v = layout.inputs(z)
            return layout.place(2 * ((weight @ v.T).T - dominant * v))

        rho = np.where(held, FIXED_PENALTY * self._solver.entries.base, problem.rho)
        on_inputs = layout.place(2 * dominant)
        return replace(
            problem,
            curvature=problem.curvature + on_inputs + 2 * HELD * held,
            linear=-2 * HELD * held * nearest,
            coupling=off_diagonal,
            rho=np.where(on_inputs, on_inputs, rho),
            relaxed_rho=None,
        )

    def _off_diagonal_gradient(self, targeted: Floats, z: Floats) -> Routine[Floats]:
        assert self._off_diagonal is not None
        signals = self._signals
        x = (self._layout.states(z) * self._state_unit * targeted)[:, signals.x]
        products = yield from self._off_diagonal.apply(x, np.zeros((len(x), len(signals.u))))
        return self._layout.place(states=2 * signals.z(products, 0.0, 0.0) * self._state_unit * targeted)


def _rest(model: BusModel, part: BusModel, settings: ControllerSettings, tick: Callable[[], None]) -> Rest:
    tick()
    patch = part.patch.in_natural_units()
    check_reach(model, patch, settings.locality)
    return Rest(patch, settings.locality, Split.of(model.patch, patch) if settings.nonlinear else None)


def steady_layout(models: Sequence[BusModel]) -> SteadyLayout:
    states = np.array([model.n for model in models])
    inputs = np.array([model.terms.m for model in models])
    conserved = np.concatenate([model.terms.conserved[model.states] for model in models]) > 0
    all_inputs = np.array([own.stop - own.start for own in ((m.steady_patch or m.patch).own_inputs for m in models)])
    return SteadyLayout(
        states=states,
        inputs=inputs,
        rows=np.array([len(model.linear) for model in models]),
        paths=all_inputs - inputs - np.bincount(owners(states)[conserved], minlength=len(models)),
        conserved=conserved,
    )


def _acts_on_others(patch: Patch) -> Floats:
    """1 for each of the bus's [v; z] that appears in another bus's equations."""
    others = np.abs(np.vstack([np.delete(patch.dynamics, patch.own_states, axis=0), patch.ring])).sum(axis=0)
    return np.asarray(np.sign(np.r_[others[patch.own_inputs], others[patch.own_states]]))


def _wider_model(model: BusModel) -> BusModel:
    """The bus as a part of the system of z and v."""
    t = model.terms
    layout = steady_layout([model])
    conserved = layout.conserved

    def stage(given: Floats, paths: float, leaks: Floats | float, totals: Floats | float) -> Floats:
        """From a stage of the plan, and the entries that it lacks."""
        u, x, values = np.split(given, [t.m, model.states.stop])
        return np.concatenate([layout.v(u, paths, leaks), layout.z(x, values, totals)])

    size = t.size[model.states][conserved]
    weight = np.zeros(t.width)
    weight[model.states] = model.Q.diagonal()[model.patch.own_states]
    weights = np.diag(stage(weight, 0.0, LEAK_WEIGHT / t.unit[model.states][conserved] ** 2, 0.0))
    terms = Terms(
        weight=weights,
        last_weight=weights,
        change_weight=np.zeros((layout.m, layout.m)),
        lower=stage(t.lower, -np.inf, 0.0, 0.0),
        upper=stage(t.upper, np.inf, 0.0, 0.0),
        penalty=stage(t.penalty, np.inf, np.inf, np.inf),
        rate=np.full(layout.m, np.inf),
        size=stage(t.size, 1.0, size, size),
        length=np.ones(len(weights)),
        **dict.fromkeys(
            ("idle", "disturbance", "error", "conserved", "delay", "typical", "residual", "firm"),
            np.zeros(len(weights)),
        ),
    )
    return replace(model, patch=model.steady_patch or model.patch, terms=terms, plan_patch=None)


def _split_weight(model: BusModel) -> tuple[Floats, Floats]:
    """The factors that make the bus's diagonal of Q dominate the rest, and that rest over the patch's [x; u]."""
    patch = model.patch
    own = patch.own_states
    root = np.sqrt(np.where(model.Q.diagonal() > 0, model.Q.diagonal(), 1.0))
    factors = np.abs(model.Q[own]) @ (1 / root) / root[own]
    rest = np.hstack([model.Q[own], np.zeros((model.n, patch.m))])
    rest[:, own] -= np.diag(factors * model.Q.diagonal()[own])
    return factors, rest


class LocalTargeting(Targeting):
    """`connect` must run once before anything else."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        for model in models:
            check_reach(model, model.planning, settings.locality)
        self._dynamics = PatchProduct.of_dynamics(models)
        self._constraints = PatchProduct.on_patches(models, [model.linear for model in models])
        traits = Traits(
            weighted=np.concatenate([model.Q.diagonal()[model.patch.own_states] for model in models]) > 0,
            idle=np.concatenate([model.terms.idle[model.states] for model in models]) > 0,
            residual=np.concatenate([model.terms.residual[model.states] for model in models]) > 0,
            size=np.concatenate([model.terms.size[model.states] for model in models]),
            state_only=state_only_rows(models),
            shared=shared_rows_of(models),
        )
        super().__init__(traits, steady_layout(models), settings)
        self.linearizer = Linearizer.of_group(models) if settings.nonlinear else None
        self._models = models
        self._settings = settings
        self._tick = tick
        self._solvers: dict[int, SteadySolver] = {}

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        self._address = me, peers
        self._news = PatchNews(me, self._models, None)
        self._trees = Trees.of(me, self._models)
        yield from self._dynamics.connect(me, peers)
        yield from self._constraints.connect(me, peers)
        if self.linearizer:
            yield from self.linearizer.connect(me, peers)

    def retune(self, terms: Diagonals, *, reweighed: bool) -> Routine[None]:
        """For weights that are zero where they were."""
        for solver in self._solvers.values():
            yield from solver.retune(terms, reweighed=reweighed)

    def dynamics(self, x: Floats, u: Floats, topic: str = "", unheard: float = 0.0) -> Routine[Floats]:
        return self._dynamics.apply(x, u, topic=topic, unheard=unheard)

    @property
    def heard_all(self) -> bool:
        gather = self.linearizer.gather if self.linearizer else self._dynamics.gather
        return gather is None or gather.complete

    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        values = yield from self._constraints.apply(x, u)
        if self._trees:
            values[:, self._trees.rows] = yield from self._trees.values(x, u)
        return values

    def turns(self, near: int, far: int, deadline: float) -> Turns:
        return Turns(len(self._models), self._news, self._trees, near, far, deadline)

    def prepare(self, rows: int) -> Routine[None]:
        """For steady states of so many rows."""
        if rows not in self._solvers:
            self._solvers[rows] = SteadySolver(self._models, self._settings, rows, self._tick)
            yield from self._solvers[rows].connect(*self._address)

    def steady(self, problem: SteadyProblem, before: SteadyStart | None, turns: Turns | None = None) -> Routine[Steady]:
        rows = len(problem.push)
        yield from self.prepare(rows)
        start = before if before and before.rows == rows else None
        return (yield from self._solvers[rows].solve(problem, start, turns))

    def largest_around(self, values: Floats) -> Routine[Floats]:
        if self._trees:
            values = yield from self._trees.largest(values, LASTING)
        return (yield from self._news.spread(values, self._rounds, may_end_early=True))
