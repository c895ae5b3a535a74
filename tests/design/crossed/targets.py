"""The oracle's steady states."""

from dataclasses import dataclass

import numpy as np

from tests.design.crossed.problem import Model
from tests.design.crossed.qp import Limits, Qp

AT_BOUND = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Target:
    """A steady state, with the model, setpoint and constant disturbance for which it is one.

    miss, output_miss: where a bound blocks the reference, how far the steady state is from it; else zero.
    """

    x: np.ndarray
    u: np.ndarray
    miss: np.ndarray
    output_miss: np.ndarray
    model: Model
    setpoint: np.ndarray
    origin: np.ndarray
    disturbance: np.ndarray

    def step(self, x, u):
        return self.model.step(x, u, self.setpoint) + self.disturbance


def _limits(problem, tube, deviation, u):
    rows = problem.state_bounds + problem.rows
    margin = np.r_[tube.inputs[-2], [tube.of_row(row)[-1] for row in rows]] if tube else 0
    return Limits(
        values=np.vstack([u, *(row.on_state @ deviation + row.on_input @ u for row in rows)]),
        lower=np.r_[problem.input_min, [row.lower for row in rows]] + margin,
        upper=np.r_[problem.input_max, [row.upper for row in rows]] - margin,
        penalty=np.r_[np.full(len(u), np.inf), [row.penalty for row in rows]],
    )


def _nearest(problem, model, step, disturbance, tube):
    """The state and the input, by Newton's method; and whether a bound holds them back."""
    n, m = model.B.shape
    setpoint = problem.setpoints[step]
    x, u = np.split(np.eye(n + m, n + m + 1), [n])
    u = u * model.working[:, None]
    guess = problem.origin(step)
    for _ in range(5 if model.bend else 1):
        qp = Qp(n + m)
        unforced = qp.constant(model.step(guess, np.zeros(m), setpoint) + disturbance)
        qp.require_zero(unforced + model.slopes(guess, setpoint) @ (x - qp.constant(guess)) + model.B @ u - x)
        deviation = x - qp.constant(problem.origin(step))
        if problem.references is None:
            qp.weigh(deviation, problem.Q)
        else:
            C, D = problem.outputs
            qp.weigh(C @ x + D @ u - qp.constant(problem.references[step]), problem.output_weight)
        solution, multipliers = qp.solve(_limits(problem, tube, deviation, u))
        guess = x @ solution
    return guess, u @ solution, np.abs(multipliers).max() > 100 * AT_BOUND


def target_at(problem, model, step, disturbance, tube=None):
    """The steady state that is nearest to the reference, within the limits."""
    origin = problem.origin(step)
    x, u, is_blocked = origin, np.zeros(len(problem.R)), False
    # Real machines have no steady state under an estimated offset, so the oracle aims at zero there.
    if "ANDES" not in problem.features:
        x, u, is_blocked = _nearest(problem, model, step, disturbance, tube)
    miss = (x - origin) * is_blocked
    output_miss = np.zeros(len(problem.output_weight) if problem.outputs else 0)
    if problem.references is not None:
        miss = 0 * miss
        output_miss = (np.hstack(problem.outputs) @ np.r_[x, u] - problem.references[step]) * is_blocked
    return Target(
        x=x,
        u=u,
        miss=miss,
        output_miss=output_miss,
        model=model,
        setpoint=problem.setpoints[step],
        origin=origin,
        disturbance=disturbance,
    )
