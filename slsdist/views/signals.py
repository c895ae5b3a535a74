"""A run's signals and their names, in the form that plots, reports and exports share."""

from dataclasses import dataclass, replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.settings import law_of
from slsdist.machines.measures import angles_in_degrees, islands_of
from slsdist.records.run import Run, setpoints_of
from slsdist.scenarios.scenario import Scenario
from slsdist.systems.machine_layout import ANGLE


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


def signals(run: Run, steps: range, *, in_degrees: bool = False) -> Signals:
    """`in_degrees` measures the angles of real machines in degrees, from the centre of inertia of their island."""
    scenario = run.scenario
    rows = slice(steps.start, steps.stop, steps.step)

    def padded(values: Floats) -> Floats:
        return np.vstack([values, np.full((len(steps) - len(values), values.shape[1]), np.nan)])

    # Only a periodic planner keeps a plan from one step to the next.
    plan = run.plan[rows] if law_of(run.summary["controller"]).is_layered else run.plan[:0]
    found = Signals(
        steps=np.array(steps, dtype=float),
        x=run.x[rows],
        setpoint=scenario.base + setpoints_of(run, steps),
        plan=padded(plan),
        disturbance=padded(scenario.disturbances[: len(run.u)][rows].toarray()),
        u=padded(run.u[rows]),
    )
    if not (in_degrees and (study := scenario.study)):
        return found
    base = scenario.base
    at = study.states(ANGLE)
    islands = islands_of(study, len(run.x), run.network)
    first = angles_in_degrees(study, run.x[:1], base, islands[:1])
    x, setpoint, plan = (np.array(values) for values in (found.x, found.setpoint, found.plan))
    setpoint[:, at] = first  # where the angle began
    x[:, at] = angles_in_degrees(study, found.x, base, islands[rows]) - first
    plan[:, at] = angles_in_degrees(study, found.plan, base, islands[rows]) - first
    return replace(found, x=x, setpoint=setpoint, plan=plan)


def state_names(scenario: Scenario, *, in_degrees: bool = False) -> list[str]:
    """What the first, second, ... state of a bus is called."""
    count = int(scenario.system.state_sizes.max())
    if scenario.study:
        angle, *others = scenario.study.layout.state_names()
        return ["angle from centre (degrees)" if in_degrees else angle, *others]
    return ["angle", "frequency"] if scenario.grid else [f"x{k + 1}" for k in range(count)]


def input_names(scenario: Scenario) -> list[str]:
    count = int(scenario.system.input_sizes.max())
    if scenario.study:
        return scenario.study.layout.input_names()
    return ["input"] if count == 1 else [f"u{k + 1}" for k in range(count)]
