"""Distributed MPC for a group of buses: it poses a plan as a problem for ADMM, and reads the plan from the solution.

Each feature is a change of that problem, in `DistributedMpc._posed`, or of its structure, in `_structure`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from slsdist.arrays import Floats, block_diagonal, offsets, segment_max, spans
from slsdist.control.messaging.channel import Channel
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.turns import Turns
from slsdist.control.mpc.admm.consensus import ConsensusSolver
from slsdist.control.mpc.admm.dynamics import SlopedDynamics, check_reach, local_dynamics, varying_dynamics
from slsdist.control.mpc.admm.loop import Extension
from slsdist.control.mpc.admm.problem import Problem, Solution, Structure, WarmStart
from slsdist.control.mpc.admm.responses import ResponseSolver
from slsdist.control.mpc.admm.solver import Solver
from slsdist.control.mpc.admm.stopping import Rule
from slsdist.control.mpc.admm.sweeps import Sweeps, admissible_sweeps
from slsdist.control.mpc.plan import GroupPlan, InputTiming, PlanProblem, Slack, reachable_steps
from slsdist.control.patches.model import BusModel, Diagonals, state_only_rows, synthesized
from slsdist.control.settings import ControllerSettings
from slsdist.errors import InfeasibleError
from slsdist.systems.units import rescaled

NEAR = 2  # rounds: the least reach, of a bus that is all but accurate
HOPS_TO_SPARE = 4  # beyond the horizon, in which an effect travels at most a hop a step
STATE_MARGIN = 0.003  # of a bound's size: by how much a state may overstep it before that raises an alarm


class BackOff(Protocol):
    """Keeps plans clear of their constraints, as robust MPC must."""

    @property
    def extension(self) -> Extension | None: ...

    def tightened(self, problem: Problem) -> Problem: ...


class DistributedMpc:
    """Construction is local; `connect` must run once before `plan`. Set any `back_off` before that."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        self._settings = settings
        self._structure = _structure(models, settings)
        self.layout = layout = self._structure.layout
        make = _by_consensus if settings.mpc.method == "consensus" else _by_responses
        self.solver: Solver = make(self._structure, settings, tick)
        self.back_off: BackOff | None = None
        self._state_unit = layout.states(self.solver.units)[0]
        self._input_unit = layout.inputs(self.solver.units)[0]
        sizes = np.array([model.n for model in models])
        self._measured = spans(layout.state_starts[:-1], sizes)
        self._limited = layout.limited(state_constraints=settings.state_constraints)
        self._on_inputs = ~state_only_rows(models)
        self._change_weight = None
        if self.solver.terms.on_changes.any():
            weights = block_diagonal([model.terms.change_weight for model in models])
            self._change_weight = rescaled(weights, self._input_unit, self._input_unit)
        self._to_go = None
        if settings.mpc.cost_to_go and settings.may_drift:
            rows = [np.pad(model.to_go, ((0, 0), (0, model.patch.m))) for model in models]
            self._to_go = PatchProduct.on_patches(models, rows)
        self._coupling = None
        if settings.coupled_cost:
            self._coupling = PatchProduct.on_patches(models, [model.coupling for model in models])
            starts = 2 * offsets(sizes)[:-1]
            self._coupling_rows = spans(starts, sizes), spans(starts + sizes, sizes)

    def connect(self, me: int, peers: Sequence[int], channel: Channel | None = None) -> Routine[None]:
        for product in filter(None, (self._coupling, self._to_go)):
            yield from product.connect(me, peers)
        yield from self.solver.connect(me, peers, channel)

    def retune(self, terms: Diagonals, *, reweighed: bool) -> Routine[None]:
        return self.solver.retune(terms, reweighed=reweighed)

    def plan(
        self, asked: PlanProblem, warm_start: WarmStart = (), deadline: float = 0.0, turns: Turns | None = None
    ) -> Routine[GroupPlan]:
        """The warm start is from the plan of a step before; or with `turns`, of this step."""
        solver = self.solver
        problem = self._posed(asked)
        if asked.centre is not None:
            around = self._around(asked.centre, problem)
            problem = yield from turns.among_the_rest(around) if turns else around
        start = solver.a_step_later(warm_start) if warm_start and not turns else warm_start
        if turns and turns.afresh.any():
            assert isinstance(solver, ConsensusSolver)
            start = solver.forgotten(start, problem.rho, turns.afresh)
        solution = yield from solver.solve(
            problem,
            start,
            deadline=deadline,
            extension=self.back_off.extension if self.back_off else None,
            traced=self._settings.log_level == "debug",
            forces=self._settings.revises or bool(len(self._on_inputs)),
            turns=turns,
        )
        return self._plan(asked, problem, solution)

    def _posed(self, asked: PlanProblem) -> Problem:
        problem = self._with_bounds(asked, self._from_state(asked))
        if self.back_off:
            problem = self.back_off.tightened(problem)
        if self._settings.mpc.terminal_set:
            problem = self._ending_at_rest(problem, asked.rest_tolerance)
        problem = self._as_change(problem, asked.slack) if asked.slack else self._with_linear_cost(asked, problem)
        in_blocks = self._structure.held.any()
        if in_blocks or np.isfinite(problem.rate).any():
            problem = self._within_reach(problem)
        return self._in_blocks(problem) if in_blocks else problem

    def _from_state(self, asked: PlanProblem) -> Problem:
        x0 = np.zeros(len(self.solver.plain.x0))
        x0[self._measured] = asked.x0 / self._state_unit
        known = asked.disturbance
        return replace(
            self.solver.plain,
            x0=x0,
            constant=None if known is None else self.layout.place(states=known / self._state_unit),
            slopes=asked.slopes,
            input_steps=asked.input_steps / self._input_unit,
            coupling=self._coupling_gradient if self._coupling else None,
            least_size=1e-5 * segment_max(np.abs(x0), self.layout.state_starts),
        )

    def _coupling_gradient(self, z: Floats) -> Routine[Floats]:
        assert self._coupling is not None
        layout = self.layout
        each, last = self._coupling_rows
        products = yield from self._coupling.apply(layout.states(z) * self._state_unit, layout.inputs(z))
        return layout.place(states=2 * np.vstack([products[:-1, each], products[-1, last]]) * self._state_unit)

    def _with_bounds(self, asked: PlanProblem, problem: Problem) -> Problem:
        """Bounds that are not the fixed ones, and linear constraints that are moved."""
        layout = self.layout
        units = self.solver.units
        lower = problem.lower
        upper = problem.upper
        if asked.input_bounds:
            pairs = asked.input_bounds, asked.state_bounds, asked.row_bounds
            given = layout.place(*(float(pair is not None) for pair in pairs)) > 0
            low, high = (layout.place(*(pair[side] if pair else 0.0 for pair in pairs)) for side in (0, 1))
            lower = np.where(given, low / units, lower)
            upper = np.where(given, high / units, upper)
        if asked.bound_sizes is not None or self._on_inputs.any():
            # The applied inputs must keep a limit beside its own size, however far their target is from it.
            limits = np.minimum(*(np.abs(layout.constraints(bound * units)) for bound in (lower, upper))) / 2
            on_states = np.inf if asked.bound_sizes is None else asked.bound_sizes
            is_hard = np.isinf(layout.constraints(layout.tile(self.solver.terms.penalty)))
            on_rows = np.where(self._on_inputs & is_hard & (limits > 0), limits, np.inf)
            largest = layout.place(np.inf, on_states, on_rows)
            problem = replace(problem, largest_bound=largest / units)
        if np.count_nonzero(asked.shift):
            moved = layout.place(constraints=asked.shift) / units
            lower = lower - moved
            upper = upper - moved
        return problem if lower is problem.lower else replace(problem, lower=lower, upper=upper)

    def _ending_at_rest(self, problem: Problem, tolerance: Floats | float) -> Problem:
        """A terminal set. To stay at rest, the last input must also be within one step of the steady one."""
        rest = self._structure.at_rest
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        upper[rest] = (self.layout.place(states=tolerance) / self.solver.units)[rest]
        lower[rest] = 0.0 - upper[rest]
        last = self.layout.input_entries[-1]
        lower[last], upper[last] = np.clip([-problem.rate, problem.rate], lower[last], upper[last])
        return replace(problem, lower=lower, upper=upper)

    def _within_reach(self, problem: Problem) -> Problem:
        layout = self.layout
        bounds = layout.inputs(problem.lower), layout.inputs(problem.upper)
        steps, jumps = reachable_steps(problem.input_steps, *bounds, np.where(self._structure.held, 0.0, problem.rate))
        conceded = np.maximum(problem.conceded, layout.largest(layout.place(jumps)))
        return replace(problem, input_steps=steps, conceded=conceded)

    def _in_blocks(self, problem: Problem) -> Problem:
        """The entries of a block are one variable, plus what their target adds. They share the tightest bounds."""
        held = self._structure.held
        entries = self.layout.input_entries.T.ravel()  # one input after another, so that each block's are together
        starts = np.flatnonzero(~held.T.ravel())
        lengths = np.diff(starts, append=held.size)
        added = (problem.input_steps * held).cumsum(axis=0).T.ravel()
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        lower[entries] = np.maximum.reduceat(lower[entries] + added, starts).repeat(lengths) - added
        upper[entries] = np.minimum.reduceat(upper[entries] + added, starts).repeat(lengths) - added
        return replace(problem, lower=np.minimum(lower, upper), upper=upper)

    def _with_linear_cost(self, asked: PlanProblem, problem: Problem) -> Problem:
        """That of prices, and that which a weight on changes puts on the inputs where the target's own change."""
        linear = None
        if asked.prices:  # then an entry may cost much more than its weight says
            linear = self.layout.place(*asked.prices) * self.solver.units
            per_size_unit = np.maximum(problem.per_size_unit, self.solver.entries.per_residual_unit)
            problem = replace(problem, per_size_unit=per_size_unit)
        if self._change_weight is not None:
            on_inputs = 2 * (self._change_weight @ (asked.change_gradient() / self._input_unit).T).T
            linear = self.layout.place(on_inputs) + (0.0 if linear is None else linear)
        return problem if linear is None else replace(problem, linear=linear)

    def _around(self, centre: Floats, problem: Problem) -> Routine[Problem]:
        """Where the weights are on the states plus that centre."""
        layout = self.layout
        held = layout.place(states=centre / self._state_unit)
        linear = self.solver.gradient(held)
        if self._coupling:
            linear += yield from self._coupling_gradient(held)
        at_zero = None
        if self._to_go:
            at_zero = (yield from self._to_go.apply(centre[None], layout.inputs(held)[:1]))[0]
        return replace(
            problem,
            linear=linear if problem.linear is None else linear + problem.linear,
            to_go_at_zero=at_zero,
            least_size=np.maximum(problem.least_size, layout.largest(linear * self.solver.entries.residual_unit) / 2),
        )

    def _as_change(self, problem: Problem, slack: Slack) -> Problem:
        """A change in a plan that has this slack. It counts as no smaller than that plan.

        That plan was optimal, so along the dynamics its cost's gradient is just the opposite of its limits' forces.
        """
        at = self._limited
        # The plan meets its hard bounds only to its accuracy, and the change may be unable to mend that.
        least = np.where(np.isinf(self.solver.entries.penalty[at]), 0.0, -np.inf)
        lower = problem.lower.copy()
        upper = problem.upper.copy()
        lower[at] = -np.maximum(slack.below, least)
        upper[at] = np.maximum(slack.above, least)
        linear, sizes = np.zeros((2, self.layout.size))
        linear[at] = -slack.force
        sizes[at] = slack.size
        least_size = np.maximum(problem.least_size, self.layout.largest(sizes))
        return replace(problem, lower=lower, upper=upper, linear=linear, least_size=least_size)

    def _plan(self, asked: PlanProblem, problem: Problem, solution: Solution) -> GroupPlan:
        slack = self._slack(problem, solution) if self._settings.revises else None
        if slack and asked.slack:
            slack = slack._replace(size=np.maximum(slack.size, asked.slack.size))
        prices = None
        if solution.forces and len(self._on_inputs) and not asked.slack:
            terms = self.solver.terms
            prices = self.layout.constraints(solution.forces.force / self.layout.tile(terms.unit * terms.length))
        return GroupPlan(
            prices=prices,
            x=np.concatenate([asked.x0[None], self.layout.states(solution.y) * self._state_unit]),
            u=self.layout.inputs(solution.y) * self._input_unit,
            slack=slack,
            warm_start=solution.warm_start,
            diagnostics=solution.diagnostics,
        )

    def _slack(self, problem: Problem, solution: Solution) -> Slack:
        layout = self.layout
        at = self._limited
        assert solution.forces is not None
        force, saturated, bound_sizes = solution.forces
        gaps = solution.y - problem.lower, problem.upper - solution.y
        rooms = [np.zeros((layout.horizon, 0))] * 2
        if self._settings.state_constraints:
            margin = STATE_MARGIN * bound_sizes
            rooms = [layout.outcomes((np.maximum(gap, 0.0) + margin) * self.solver.units) for gap in gaps]
        return Slack(
            below=gaps[0][at],
            above=gaps[1][at],
            force=force[at],
            size=layout.largest_in_stage(solution.z * self.solver.plain.per_size_unit)[at],
            saturated=layout.inputs(saturated),
            room_below=rooms[0],
            room_above=rooms[1],
        )

    def slack_at_rest(self) -> Slack:
        """Of a plan that is zero throughout."""
        plain = self.solver.plain
        at = self._limited
        no_room = np.zeros((self.layout.horizon, 0))  # with constraints on states, there is always a first plan
        return Slack(
            below=-plain.lower[at],
            above=plain.upper[at],
            force=np.zeros(at.shape),
            size=np.zeros(at.shape),
            saturated=np.zeros(plain.input_steps.shape),
            room_below=no_room,
            room_above=no_room,
        )


def _structure(models: Sequence[BusModel], settings: ControllerSettings) -> Structure:
    """Inputs on their way, a terminal set and move limits pin some entries. Blocks tie others together."""
    mpc = settings.mpc
    plain = Structure.plain(models, mpc.plan_steps, closed_form=mpc.row_step != "osqp")
    if not (settings.longest_delay or mpc.blocks or mpc.terminal_set or settings.nonlinear):
        return plain
    layout = plain.layout
    terms = Diagonals.of([model.terms for model in models])
    timing = InputTiming.of(terms.delays, mpc)
    last_states = layout.place(states=np.eye(layout.horizon)[:, -1:] * mpc.terminal_set)
    at_rest = np.flatnonzero(last_states * (1 - layout.tile(terms.idle)))
    pinned = [at_rest, layout.input_entries[timing.committed | settings.nonlinear]]
    if mpc.terminal_set:
        pinned.append(layout.input_entries[-1, np.isfinite(terms.rate[terms.is_input])])
    return replace(plain, pinned=np.concatenate(pinned), at_rest=at_rest, held=timing.held)


def stopping_rule(settings: ControllerSettings) -> Rule:
    """A bus reaches as far as anything can matter within the plan, but distant buses need not always wait for it.

    The sum of the responses obeys the dynamics whenever each bus stops, and a linearized plan is made again a step
    later. For these two, only a hard constraint needs all the buses to the end.
    """
    mpc = settings.mpc
    hard = settings.hard_state_constraints or mpc.terminal_set or settings.optimizes_response
    far = settings.rounds_for(mpc.plan_steps + HOPS_TO_SPARE)
    forgiving = mpc.method == "responses" or settings.nonlinear
    return Rule(
        accuracy=mpc.accuracy,
        max_iterations=mpc.max_iterations,
        near=min(NEAR, far) if forgiving and not hard else far,
        far=far,
        tolerance=mpc.tolerance,
        budget=mpc.budget,
        hard=hard,
        applied=True,
    )


def _by_consensus(structure: Structure, settings: ControllerSettings, tick: Callable[[], None]) -> Solver:
    models = structure.models
    horizon = settings.mpc.plan_steps
    staged = varying_dynamics if settings.nonlinear else local_dynamics
    runs = []
    for model in models:
        tick()
        patch = model.planning.in_natural_units()
        check_reach(model, patch, settings.locality)
        work = partial(staged, model, patch, settings.locality, horizon)
        runs.append(synthesized(model, settings, ("copies", horizon, model.to_go.tobytes()), work))
    sweeps = Sweeps.joined([model.planning for model in models], runs)
    return ConsensusSolver(
        structure, stopping_rule(settings), sweeps, SlopedDynamics(models, sweeps) if settings.nonlinear else None
    )


def _by_responses(structure: Structure, settings: ControllerSettings, tick: Callable[[], None]) -> Solver:
    models = structure.models
    found = admissible_sweeps([model.planning for model in models], settings.mpc.plan_steps, tick)
    if isinstance(found, int):
        raise InfeasibleError(
            f"Locality {settings.locality} is infeasible at bus {models[found].id}: no plan keeps the response to its "
            'state inside its patch. Set mpc.method = "auto", which does not need that, or raise the locality.'
        )
    return ResponseSolver(structure, stopping_rule(settings), found)
