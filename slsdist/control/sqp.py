"""Nonlinear plants: each bus linearizes its rows of f, for a plan by SQP or a steady state by Newton's method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, held, offsets, owners, segment_max
from slsdist.control.messaging.product import Gather, Ports, own_keys
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.plan import P, PlanProblem, Trajectory
from slsdist.control.patches.model import BusModel
from slsdist.control.references.steady import Steady, SteadyLayout, SteadyProblem, SteadyStart
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.step import Order, Step
from slsdist.systems.formulas import Formulas
from slsdist.systems.system import System

STEEP = 100.0  # times the typical slope, or one natural unit for another; as of a square root near zero
TRUST = 0.25  # the error that a linearized row may have, over the size of its terms
HALVINGS = 6
ROUNDING = 1e-9
RETREATS = (0.9, 0.5, 0.25, 0.0)  # shares of the way from the present state to a point where f is of no use
FIRST_ITERATIONS = 12  # of Newton's method, for a reference that is new or changes; other steps take one
UNBOUNDED = 6  # of those: far from the steady state, a tangent may have none within the bounds of the states
UNMET = 1e-3  # of a state's size: what f may add to it in a step, at a steady state that counts as found


class Linearization(NamedTuple):
    """slopes: (k, entries), in the order of `Formulas.columns`. values: (k, n), of the linearized f.

    points, at_points: where it was asked for, with the neighbours' variables; and its values there.
    sound: (k, n), the rows that did not have to retreat from there.
    """

    slopes: Floats
    values: Floats
    points: Floats
    at_points: Floats
    sound: Bools


class Typical(NamedTuple):
    """For each slope: its `value` in A or B, that of one natural unit for another, and 1 on A's `diagonal`."""

    value: Floats
    per_unit: Floats
    diagonal: Floats

    @classmethod
    def of(cls, dynamics: Floats | Sparse, units: Floats, rows: Ints, columns: Ints) -> "Typical":
        return cls(dynamics[rows, columns], units[rows] / units[columns], (rows == columns).astype(np.float64))


class Linearizer:
    """For a group or the whole system. Each argument has rows of its own [x; u; operating point]."""

    def __init__(self, formulas: Formulas, typical: Typical, sizes: Ints, gather: Gather | None = None) -> None:
        """sizes: (buses, 3), how many variables of each kind they have."""
        self._formulas = formulas
        self._typical = typical
        self._steepest = STEEP * np.maximum(np.abs(typical.value), typical.per_unit)
        self._gather = gather
        self._first_states = offsets(sizes[:, 0])[:-1]
        self._bus_of_variable = np.concatenate([owners(each) for each in sizes.T])
        count = len(typical.value)
        self._by_row = sp.csr_array((np.ones(count), np.arange(count), formulas.starts), (len(formulas.values), count))

    @classmethod
    def of_whole(cls, system: System, formulas: Formulas, units: Floats) -> "Linearizer":
        dynamics = sp.hstack([system.A, system.B], format="csr")
        sizes = np.column_stack([system.state_sizes, system.input_sizes, system.state_sizes])
        return cls(formulas, Typical.of(dynamics, units, formulas.slope_rows, formulas.columns), sizes)

    @classmethod
    def of_group(cls, models: Sequence[BusModel]) -> "Linearizer":
        parts, keys, groups, typical = [], [], [], []
        ports = Ports.of(models, [(p.state_sizes, p.input_sizes, p.state_sizes) for p in (m.patch for m in models)])
        for model, (signals, holders) in zip(models, ports.by_bus(), strict=True):
            patch = model.patch
            own = model.formulas
            assert own is not None
            keys.append(signals[own.reads()])
            groups.append(holders[own.reads()])
            parts.append(own.reading(keys[-1]))
            rows = patch.own_states.start + own.slope_rows
            typical.append(Typical.of(patch.dynamics, patch.units, rows, own.columns))
        sizes: Ints = np.array([(model.n, model.terms.m, model.n) for model in models])
        held = own_keys([model.patch.bus for model in models], sizes)
        gather = Gather(np.concatenate(keys), np.concatenate(groups), held)
        formulas = Formulas.joined(parts).reading_only(gather.keys)
        return cls(formulas, Typical(*np.hstack(typical)), sizes, gather)

    @property
    def slope_rows(self) -> Ints:
        return self._formulas.slope_rows

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        if self._gather:
            yield from self._gather.connect(me, peers)

    def values(self, points: Floats) -> Routine[Floats]:
        """Of f itself, at states that the plant is in or is sure to reach. It takes one round."""
        return self._formulas.checked(self._formulas.values_at((yield from self._known(points))))

    def linearize(self, points: Floats, *, present: Floats, value_at: Floats) -> Routine[Linearization]:
        """At the `points`. It takes one round.

        Where a row has no value or is too steep, it alone retreats towards the one `present` point.
        """
        known = yield from self._known(np.vstack([present, points, value_at]))
        present = known[0]
        points, value_at = np.split(known[1:], 2)
        values, slopes = self._formulas.at(points)
        columns = self._formulas.columns
        retreated = np.zeros_like(slopes)
        sound = np.ones(values.shape, dtype=bool)
        for share in RETREATS:
            too_steep = self._sum_by_row(~(np.abs(slopes) <= self._steepest)) > 0
            failed = too_steep | ~np.isfinite(values)
            if not failed.any():
                break
            sound &= ~failed
            nearer = present + share * (points - present) if share else np.broadcast_to(present, points.shape)
            new_values, new_slopes = self._formulas.at(nearer)
            values = np.where(failed, new_values, values)
            slopes = np.where(failed[:, self.slope_rows], new_slopes, slopes)
            retreated = np.where(failed[:, self.slope_rows], (points - nearer)[:, columns], retreated)
        slopes = np.where(np.abs(slopes) <= self._steepest, slopes, self._typical.value)
        at_points = self._formulas.checked(values) + self._sum_by_row(slopes * retreated)
        at_value = at_points + self._sum_by_row(slopes * (value_at - points)[:, columns])
        return Linearization(slopes=slopes, values=at_value, points=points, at_points=at_points, sound=sound)

    def untrusted(self, linear: Linearization, goal: Floats, *, at_rest: bool = False) -> Routine[Floats]:
        """For each variable, the share of the way to the `goal` that its bus should not go. It takes one round.

        A bus goes as far as each of its linearized rows has an error that is small beside its own terms, or makes
        good headway towards what it promised. For a plant that is to be `at_rest`, the rows are those of f(x, u) - x.
        """
        columns = self._formulas.columns
        way = (yield from self._known(goal)) - linear.points
        steps = way[:, columns]
        own_change = self._sum_by_row(self._typical.diagonal * steps) if at_rest else 0.0
        terms = (linear.slopes - self._typical.diagonal if at_rest else linear.slopes) * steps
        promised = self._sum_by_row(terms)
        size = self._sum_by_row(np.abs(terms))
        magnitude = np.abs(linear.at_points) + self._sum_by_row(np.abs(linear.slopes * linear.points[:, columns]))
        shares = np.ones_like(size)
        failed = linear.sound.copy()  # the others can only gain by leaving their point
        for share in 0.5 ** np.arange(HALVINGS):
            trial = linear.points + share * way
            change = self._formulas.values_at(trial) - linear.at_points - share * own_change
            holds = np.abs(change - share * promised) <= TRUST * share * size + ROUNDING * magnitude
            if at_rest:  # where f has gone flat, as below an empty tank, no later slope would lead back
                flat = self._typical.diagonal
                slopes = self._formulas.at(trial)[1]
                holds &= self._sum_by_row(~(np.abs(slopes - flat) > 0) & (linear.slopes != flat)) == 0
            else:
                holds |= np.abs(change - promised) <= (1 - share / 2) * np.abs(promised)
            failed &= ~holds
            if not failed.any():
                break
            shares[failed] /= 2
        return np.asarray(1 - np.minimum.reduceat(shares, self._first_states, axis=1)[:, self._bus_of_variable])

    def _sum_by_row(self, on_slopes: Floats | Bools) -> Floats:
        return np.asarray((self._by_row @ on_slopes.T).T)

    def _known(self, own: Floats) -> Routine[Floats]:
        return (yield from self._gather.fetch(own)).T if self._gather else own


class Sqp:
    """For one plan. `guess` is where to linearize, in deviations from the target; afterwards it is the plan.

    So it moves with a new setpoint. On grids, the old plan itself leads to worse local minima there. With one QP a
    step, this is the real-time iteration of Diehl, Bock and Schlöder. The number of QPs is fixed beforehand, so the
    buses need not agree on when to stop.
    """

    def __init__(
        self, linearizer: Linearizer, step: Step, settings: ControllerSettings, guess: Trajectory | None
    ) -> None:
        self._linearizer = linearizer
        self._step = step
        self._mpc = mpc = settings.mpc
        cold = guess is None or not step.warm
        self._count = max(mpc.qps, mpc.first_qps) if cold else mpc.qps
        self.guess = guess

    def plan(self, problem: PlanProblem, solve: Callable[[PlanProblem, P | None], Routine[P]]) -> Routine[P]:
        """`solve` is also given the plan of the QP before, if there was one at this step."""
        target, operating = self._frame()
        n = len(problem.x0)
        x, u = self.guess or (np.zeros_like(target.x), np.zeros_like(target.u))
        value_at = np.hstack([target.x[:-1], target.u, operating])
        value_at[0, :n] += problem.x0
        known = 0.0 if problem.disturbance is None else problem.disturbance
        plan = None
        for _ in range(self._count):
            points = value_at.copy()
            points[1:, :n] += x[1:-1]
            points[:, n:-n] += u.clip(*problem.input_bounds) if problem.input_bounds else u
            linear = yield from self._linearizer.linearize(points, present=points[:1], value_at=value_at)
            plan = yield from solve(replace(problem, slopes=linear.slopes, disturbance=known + linear.values), plan)
            planned = np.hstack([target.x[:-1] + plan.x[:-1], target.u + plan.u, operating])
            back = (yield from self._linearizer.untrusted(linear, planned)) * (points - planned)
            x = plan.x + np.vstack([back[:, :n], np.zeros(n)])
            u = plan.u + back[:, n:-n]
        assert plan is not None
        self.guess = Trajectory(x, u)
        # The first state is known, so the first input is held back only where f is not linear in the inputs.
        return replace(plan, u=np.vstack([u[:1], plan.u[1:]]))

    def _frame(self) -> tuple[Trajectory, Floats]:
        """What the plan is measured from, in model states, and the operating point; both from the plan's start on."""
        step = self._step
        delay = self._mpc.delay
        steps = self._mpc.plan_steps
        operating = step.operating_points(delay + steps)[delay:]
        if step.target is None:
            return Trajectory(np.zeros((steps + 1, len(step.x))), np.zeros((steps, len(step.last_input)))), operating
        return Trajectory(step.target.x[delay:] + step.origin, step.target.u[delay:-1]), operating


@dataclass(frozen=True, eq=False)
class Newton:
    """Finds a steady state by those of linearized plants, which `solve` gives. idle, size: as in `Traits`."""

    linearizer: Linearizer
    solve: Callable[[SteadyProblem, SteadyStart | None], Routine[Steady]]
    layout: SteadyLayout
    idle: Bools
    size: Floats

    def steady(
        self, step: Step, problem: SteadyProblem, before: SteadyStart | None, last: Trajectory | None
    ) -> Routine[tuple[Steady, Trajectory]]:
        """The problem's push is without f. `last` has the steady states of the step before, and the result the new."""
        layout = self.layout
        assert step.preview is not None
        rows = len(problem.push)
        reference = np.nan_to_num(step.preview.reference[:rows])
        operating = step.operating_points(rows)
        bounds = problem.input_min[:, layout.u], problem.input_max[:, layout.u]
        state = step.x + step.origin
        present = np.concatenate([state, step.last_input, operating[0]])[None]
        at_reference = np.hstack([reference, np.zeros_like(bounds[0]), operating])
        x, u = (held(each, 1, rows) for each in last or (state[None], step.last_input[None]))
        anew = last is None or step.ordered(Order.REPLAN) or not step.preview.constant
        if anew:
            x = np.where(problem.targeted[:, layout.x], reference, x)
        for iteration in range(FIRST_ITERATIONS if anew else 1):
            points = np.hstack([x, u.clip(*bounds), operating])
            linear = yield from self.linearizer.linearize(points, present=present, value_at=at_reference)
            # A state on which nothing depends need not come to rest, so its equation only holds it at zero.
            slopes = linear.slopes * ~self.idle[self.linearizer.slope_rows]
            push = problem.push + layout.z(linear.values * ~self.idle, 0.0, 0.0)
            posed = self._without_state_bounds(problem) if anew and iteration < UNBOUNDED else problem
            found = yield from self.solve(replace(posed, push=push, slopes=slopes), before)
            before = found.start
            goal = np.hstack([reference + found.z[:, layout.x], found.v[:, layout.u], operating])
            back = (yield from self.linearizer.untrusted(linear, goal, at_rest=True)) * (points - goal)
            x, u, _ = np.hsplit(goal + back, [len(state), -len(state)])
        return (yield from self._judged(step, problem, found, goal[-1], present)), Trajectory(x, u)

    def _judged(
        self, step: Step, problem: SteadyProblem, found: Steady, last: Floats, present: Floats
    ) -> Routine[Steady]:
        """By how well its `last` row rests under f.

        With no steady state, Newton's method may end anywhere. A bus aims at the reference if that rests better.
        """
        layout = self.layout
        assert step.preview is not None
        n = len(self.size)
        reference = np.nan_to_num(step.preview.reference[: len(problem.push)])
        x = np.where(problem.targeted[:, layout.x], reference, present[:, :n])
        u = step.last_input.clip(problem.input_min[:, layout.u], problem.input_max[:, layout.u])
        points = np.vstack([last, np.concatenate([x[-1], u[-1], last[-n:]])])
        following = (yield from self.linearizer.linearize(points, present=present, value_at=points)).values
        movements = following + problem.push[-1, layout.x] + reference[-1] - points[:, :n]
        unmet, plainly_unmet = (self._unmet(movement, x[-1]) for movement in movements)
        lost = unmet > np.maximum(plainly_unmet, UNMET)
        return replace(
            found,
            z=np.where(lost.repeat(layout.state_sizes), layout.z(x - reference, 0.0, 0.0), found.z),
            v=np.where(lost.repeat(layout.input_sizes), layout.v(u, 0.0, 0.0), found.v),
            accurate=found.accurate & (unmet <= UNMET),
        )

    def _without_state_bounds(self, problem: SteadyProblem) -> SteadyProblem:
        """Only conserved totals stay as they are."""
        lifted = self.layout.z(np.full(len(self.size), np.inf), np.inf, 0.0)
        return replace(problem, state_min=problem.state_min - lifted, state_max=problem.state_max + lifted)

    def _unmet(self, movement: Floats, x: Floats) -> Floats:
        """For each bus, the most that a step moves a state, over its size near x."""
        shares = np.abs(movement) / np.maximum(self.size, np.abs(x)) * ~self.idle
        return segment_max(self.layout.z(shares, 0.0, 0.0), offsets(self.layout.state_sizes))
