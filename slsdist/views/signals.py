"""A run's buses and steps as users name them, and its signals in the form that plots, reports and exports share."""

import re
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.laws import law_of
from slsdist.errors import InputError, listing
from slsdist.machines.measures import angles_in_degrees, islands_of
from slsdist.records.run import Run, setpoints_of
from slsdist.scenarios.scenario import Scenario
from slsdist.systems.machine_layout import ANGLE


class Buses(Protocol):
    """A System, or a run's Outline."""

    @property
    def ids(self) -> tuple[int, ...]: ...

    @property
    def names(self) -> tuple[str, ...] | None: ...


def bus_position(system: Buses, bus: int) -> int:
    if bus not in system.ids:
        raise InputError(f"This run has no bus {bus}. Its buses are {listing(sorted(system.ids))}.")
    return system.ids.index(bus)


def bus_labels(system: Buses) -> dict[int, str]:
    """Each bus's number, with its name on one line if it has one."""
    names = system.names or [""] * len(system.ids)
    return {
        bus: f"{bus} ({' '.join(name.split())})" if name else str(bus)
        for bus, name in zip(system.ids, names, strict=True)
    }


def step_range(text: str | None) -> range:
    """12, 10-15, 10- or -15, with both ends included."""
    if text is None:
        return range(2**62)
    match = re.fullmatch(r"\s*(\d{0,12})\s*(-|:|\.\.)?\s*(\d{0,12})\s*", text)
    if match and (match[1] or match[3]) and (match[2] or not match[3]):
        first = int(match[1] or 0)
        last = int(match[3] or 2**61) if match[2] else int(match[1])
        if first <= last:
            return range(first, last + 1)
    raise InputError(f"'{text}' is not a range of steps. Write 12, 10-15, 10- or -15.")


def recorded_steps(wanted: range, states: int) -> range:
    """The part of a range for which a run has states."""
    if wanted.start >= states:
        raise InputError(f"This run ends at step {states - 1}. Choose earlier steps.")
    return range(wanted.start, min(wanted.stop, states))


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
    return _with_angles_in_degrees(run, found, rows) if in_degrees and scenario.study else found


def _with_angles_in_degrees(run: Run, found: Signals, rows: slice) -> Signals:
    """The setpoint of an angle is then where it began."""
    study = run.scenario.study
    assert study is not None
    base = run.scenario.base
    at = study.states(ANGLE)
    islands = islands_of(study, len(run.x), run.network)
    first = angles_in_degrees(study, run.x[:1], base, islands[:1])
    x, setpoint, plan = (np.array(values) for values in (found.x, found.setpoint, found.plan))
    setpoint[:, at] = first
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
