"""A target trajectory; see slsdist.control.references.targeting."""

from dataclasses import dataclass

from slsdist.arrays import Floats
from slsdist.control.mpc.plan import PlanProblem, Trajectory
from slsdist.control.references.steady import SteadyStart


@dataclass(frozen=True, eq=False)
class Target:
    """x, u: a row per step, with x less the present setpoint. problem: what is left to plan, if the preview is long.

    miss: (n,), by how much the last row's steady state misses its reference; NaN if none was found.
    steady_states: of a nonlinear plant, in model states; the next search sets out from them.
    """

    x: Floats
    u: Floats
    problem: PlanProblem
    miss: Floats
    start: SteadyStart | None
    steady_states: Trajectory | None = None
