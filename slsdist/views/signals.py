"""A run's signals over chosen steps, in the form that plots, reports and exports share."""

from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.laws import Planning, law_of
from slsdist.machines.study import ENERGY_STATE, MACHINE_STATES
from slsdist.records.run import Run
from slsdist.scenarios.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Signals:
    """One row per chosen step. x and plan are deviations from `setpoint`, which includes the base point.

    The last state has no input, plan or disturbance, and a controller may have no plan: those are NaN.
    """

    steps: Floats
    x: Floats
    setpoint: Floats
    plan: Floats
    disturbance: Floats
    u: Floats


def signals(run: Run, steps: range) -> Signals:
    scenario = run.scenario
    rows = slice(steps.start, steps.stop, steps.step)

    def padded(values: Floats) -> Floats:
        return np.vstack([values, np.full((len(steps) - len(values), values.shape[1]), np.nan)])

    # Only a periodic planner keeps a plan from one step to the next.
    plan = run.plan[rows] if law_of(run.summary["controller"]).planning is Planning.PERIODIC else run.plan[:0]
    return Signals(
        steps=np.array(steps, dtype=float),
        x=run.x[rows],
        setpoint=np.array([scenario.base + scenario.setpoint(step) for step in steps]),
        plan=padded(plan),
        disturbance=padded(scenario.disturbances[: len(run.u)][rows].toarray()),
        u=padded(run.u[rows]),
    )


def state_names(scenario: Scenario) -> list[str]:
    """What the first, second, ... state of a bus is called."""
    count = int(scenario.system.state_sizes.max())
    if scenario.study:
        more = range(2, count - len(MACHINE_STATES) + 1)
        return [*MACHINE_STATES, ENERGY_STATE, *(ENERGY_STATE.replace("(", f"{k} (") for k in more)][:count]
    return ["angle", "frequency"] if scenario.grid else [f"x{k + 1}" for k in range(count)]


def input_names(scenario: Scenario) -> list[str]:
    count = int(scenario.system.input_sizes.max())
    if scenario.study:
        return ["storage (MW)", *(f"storage {k + 1} (MW)" for k in range(1, count))][:count]
    return ["input"] if count == 1 else [f"u{k + 1}" for k in range(count)]
