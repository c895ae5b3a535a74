"""The oracle's top layer: a plan, or its revision, as one dense QP over the inputs as they are sent."""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from tests.design.crossed.qp import Limits, Qp
from tests.design.crossed.targets import Target


@dataclass(frozen=True, eq=False)
class Tube:
    """How far bounded disturbances can move the states and the inputs, k steps into a plan; and an input's change."""

    states: np.ndarray
    inputs: np.ndarray
    rates: np.ndarray

    def of_row(self, row):
        """At each step of a plan."""
        return self.states[row.steps] @ np.abs(row.on_state) + self.inputs[:-1] @ np.abs(row.on_input)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Its rows count from the step `first`. The inputs before `chosen_from` were on their way when it was made.

    values, multipliers: of its limits at each step, which are on the inputs, on their changes, and then on the rows.
    """

    first: int
    chosen_from: int
    x: np.ndarray
    u: np.ndarray
    target: Target | None = None
    values: np.ndarray | None = None
    multipliers: np.ndarray | None = None

    def at(self, step):
        return self.x[step - self.first], self.u[step - self.first]


def plan_length(settings):
    return settings["mpc.horizon"] + settings.get("mpc.terminal_steps", 0) + settings["mpc.tail"]


def _held(rows, length):
    return rows[np.arange(length).clip(max=len(rows) - 1)]


class Planner:
    """For one plan from the state `x`, at the step after the inputs that were `sent`."""

    def __init__(self, problem, target, x, sent, tube=None):
        n, m = target.model.B.shape
        length = plan_length(problem.settings)
        self._problem = problem
        self._target = target
        self._x = x
        self._sent = list(sent)
        self._now = len(sent)
        self._last = problem.sent_before(sent, len(sent))
        self._length = length
        self._tube = tube or Tube(np.zeros((length + 1, n)), np.zeros((length + 1, m)), np.zeros(m))
        # An input that would act only after the plan's end is no part of it.
        self._free = (np.arange(length)[:, None] + problem.input_delay < length) & target.model.working

    def plan(self):
        """A nonlinear model is linearized along the plan until that settles."""
        guess = np.tile(self._target.x, (self._length + 1, 1))
        for _ in range(30):
            plan = self._plan_along(guess)
            if not self._target.model.bend or np.abs(plan.x - guess).max() < 1e-6:
                return plan
            guess = plan.x
        raise AssertionError("The oracle's nonlinear plan does not settle.")

    def _plan_along(self, guess):
        problem = self._problem
        target = self._target
        qp, u = self._variables()
        acting = self._acting(qp, u)
        x = self._states(qp, acting, guess)
        changes = np.diff(u, axis=0, prepend=qp.constant(self._last)[None])
        errors = x - qp.constant(target.x)
        efforts = acting - qp.constant(target.u)
        self._weigh(qp, errors, efforts, changes, target.miss, target.output_miss)
        for k in range(self._length):
            qp.charge(x[k + 1], problem.state_price)
            qp.charge(u[k], problem.input_price[min(self._now + k, problem.steps - 1)])
        self._hold_blocks(qp, changes)
        limits = self._limits(x - qp.constant(target.origin), u, changes)
        if problem.settings.get("mpc.terminal_set"):
            self._end_at_rest(qp, errors, efforts, limits)
        solution, multipliers = qp.solve(limits)
        return Plan(
            first=self._now,
            chosen_from=self._now,
            x=x @ solution,
            u=u @ solution,
            target=target,
            values=limits.values @ solution,
            multipliers=multipliers,
        )

    def revised(self, old, *, after_outage):
        """The old plan plus the best change. That is as long as a plan, and the old one is held beyond its end."""
        age = self._now - old.first
        left = len(old.u) - age
        model = self._target.model
        unmet = np.zeros((1, len(self._x)))
        if after_outage and left > 1:
            unmet = old.x[age:-2] @ model.A.T + old.u[age:-1] @ model.B.T - old.x[age + 1 : -1]
        qp, u = self._variables()
        x = [qp.constant(self._x - old.x[age])]
        for k, known in enumerate(_held(unmet, self._length)):
            x.append(model.A @ x[k] + model.B @ u[k] + qp.constant(known))
        x = np.array(x)
        changes = np.diff(u, axis=0, prepend=0)
        self._weigh(qp, x, u, changes, miss=0, output_miss=0)
        limits = self._limits(x, u, changes)
        for values, multipliers in zip(limits.values, old.multipliers[age:], strict=False):
            qp.charge(values, -multipliers)
        before = _held(old.values[age:], self._length)
        m = len(self._last)
        before[:, m : 2 * m] = np.diff(before[:, :m], axis=0, prepend=self._last[None])
        limits = limits._replace(values=limits.values + qp.constant(before))
        solution, multipliers = qp.solve(limits)
        return replace(
            old,
            first=self._now,
            x=old.x[age:] + (x @ solution)[: left + 1],
            u=old.u[age:] + (u @ solution)[:left],
            values=(limits.values @ solution)[:left],
            multipliers=multipliers[:left],
        )

    def _variables(self):
        count = int(self._free.sum())
        u = np.zeros((*self._free.shape, count + 1))
        u[self._free] = np.eye(count, count + 1)
        return Qp(count), u

    def _acting(self, qp, u):
        longest = self._problem.input_delay.max()
        earlier = np.array([self._problem.initial_input] * (longest + 1) + self._sent)
        history = np.concatenate([qp.constant(earlier), u])
        steps = len(earlier) + np.arange(self._length)[:, None] - self._problem.input_delay
        return history[steps, np.arange(u.shape[1])] * self._target.model.working[:, None]

    def _states(self, qp, acting, guess):
        target = self._target
        x = [qp.constant(self._x)]
        for k, point in enumerate([self._x, *guess[1:-1]]):
            unforced = qp.constant(target.step(point, 0 * target.u))
            slopes = target.model.slopes(point, target.setpoint)
            x.append(unforced + slopes @ (x[k] - qp.constant(point)) + target.model.B @ acting[k])
        return np.array(x)

    def _weigh(self, qp, errors, efforts, changes, miss, output_miss):
        """Where a bound blocks the reference, the error is from the reference itself."""
        problem = self._problem
        for k in range(self._length):
            qp.weigh(errors[k + 1] + qp.constant(miss), problem.terminal if k + 1 == self._length else problem.Q)
            qp.weigh(efforts[k], problem.R)
            qp.weigh(changes[k] * self._free[k, :, None], problem.input_change)
            if problem.outputs:
                C, D = problem.outputs
                qp.weigh(C @ errors[k] + D @ efforts[k] + qp.constant(output_miss), problem.output_weight)

    def _limits(self, deviation, u, changes):
        """Each less the tube."""
        problem = self._problem
        tube = self._tube
        rows = problem.state_bounds + problem.rows
        values = [u, changes * self._free[..., None]]
        margins = [tube.inputs[:-1], np.tile(tube.rates, (self._length, 1))]
        for row in rows:
            value = row.on_state @ deviation[row.steps] + row.on_input @ u
            value[~self._free[:, row.on_input != 0].all(axis=1)] = 0
            values.append(value[:, None])
            margins.append(tube.of_row(row))
        margin = np.column_stack(margins)
        return Limits(
            values=np.concatenate(values, axis=1),
            lower=np.r_[problem.input_min, -problem.input_rate, [row.lower for row in rows]] + margin,
            upper=np.r_[problem.input_max, problem.input_rate, [row.upper for row in rows]] - margin,
            penalty=np.r_[np.full(2 * u.shape[1], np.inf), [row.penalty for row in rows]],
        )

    def _hold_blocks(self, qp, changes):
        settings = self._problem.settings
        if blocks := settings.get("mpc.blocks"):
            for k in sorted(set(range(1, settings["mpc.horizon"])) - set(accumulate(blocks[:-1]))):
                qp.require_zero(changes[k][self._free[k]])

    def _end_at_rest(self, qp, errors, efforts, limits):
        """It narrows the limits of each last input, which must be within one step of the steady one."""
        problem = self._problem
        qp.require_zero(errors[-1])
        if problem.outputs:  # the model has a state for each
            C, D = problem.outputs
            qp.require_zero(C @ errors[-2] + D @ efforts[-1])
        last = self._length - 1 - problem.input_delay, np.arange(len(self._last))
        rates = problem.input_rate - self._tube.rates
        limits.lower[last] = np.maximum(limits.lower[last], self._target.u - rates)
        limits.upper[last] = np.minimum(limits.upper[last], self._target.u + rates)
