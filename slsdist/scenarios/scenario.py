"""A scenario: the plant, its cost and limits, and everything that happens to it during a run."""

import dataclasses
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Sparse, as_rows, as_sparse, as_vector, held, or_else, peak
from slsdist.errors import InputError
from slsdist.grids.swing import SwingGrid
from slsdist.io.limits import MAX_STEPS, check_size
from slsdist.machines.study import Study
from slsdist.scenarios.outages import DamagedPlant, checked_outages, damaged_plants
from slsdist.settings.recipe import Outage
from slsdist.systems.formulas import (
    NEEDS_PARAMETERS,
    NO_PARAMETERS,
    Parameters,
    parameter_rows,
    typical_input,
    typical_jacobian,
)
from slsdist.systems.functions import parameter_count
from slsdist.systems.specification import Constraints, Cost, Specification, input_range
from slsdist.systems.system import System, with_links
from slsdist.systems.system import with_attributes as with_attributes
from slsdist.systems.weights import checked_weight, output_weight


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scenario:
    """What to simulate. A run records the deviation from the setpoint in force.

    Args:
        plant: the system, with n states.
        steps: the length of the run.
        initial_state: (n,); zero if omitted.
        setpoints: from step to the new setpoint, (n,). A change adds (old - new) to the deviation at that
            step. The setpoint starts at zero. Except on a grid, NaN marks a state that has no target.
        disturbances: (steps, n), dense or sparse. Row t is added to x(t + 1).
        cost: identity weights if omitted.
        constraints: no limits if omitted.
        base: (n,), the operating point from which setpoints are measured; zero if omitted.
        notes: sentences about where the data came from, repeated in a run's summary.
        settings: configuration values by dotted key, with which `run` and `Controller` start. `make_scenario` and
            its kin put there all that they were given beside the recipe. A scenario file does not hold them.
        initial_input: (m,), the input before the first step; zero, or the nearest that its bounds allow, if omitted.
        forecast: (k, n), dense or sparse: the disturbances that the controller expects. The last row holds from there.
        preview: whether the controller knows of setpoint changes within its horizon.
        outages: each is {"step": t, "line": (bus, bus)}, {"step": t, "actuator": bus} or {"step": t, "sensors": bus},
            with the buses' ids.
        output_setpoints: from step to the new reference for the system's p outputs, (p,), with NaN where there is no
            target. The cost needs a weight on the outputs. The states then have only `setpoints` for a target.
        parameters: the p of the plant's function, of nonlinear constraints and of residuals: one vector, or a row for
            each step. Plans see the coming rows, and beyond the last they hold that.
    """

    system: System
    grid: SwingGrid | None
    study: Study | None
    steps: int
    initial_state: Floats
    setpoints: dict[int, Floats]
    disturbances: Sparse
    cost: Cost
    constraints: Constraints
    base: Floats
    notes: tuple[str, ...]
    settings: dict[str, Any]
    initial_input: Floats | None
    forecast: Sparse | None
    preview: bool
    outages: tuple[Outage, ...]
    output_setpoints: dict[int, Floats]
    parameters: Floats | None
    _damage: dict[int, DamagedPlant]
    specification: Specification
    _references: dict[int, Floats]

    def __init__(
        self,
        plant: System | SwingGrid,
        steps: int = 40,
        *,
        initial_state: ArrayLike | None = None,
        setpoints: Mapping[int, ArrayLike] | None = None,
        disturbances: Any = None,
        cost: Cost | None = None,
        constraints: Constraints | None = None,
        base: ArrayLike | None = None,
        notes: Sequence[str] = (),
        settings: Mapping[str, Any] | None = None,
        initial_input: ArrayLike | None = None,
        forecast: Any = None,
        preview: bool = False,
        outages: Sequence[Any] = (),
        output_setpoints: Mapping[int, ArrayLike] | None = None,
        parameters: ArrayLike | None = None,
    ) -> None:
        if not isinstance(plant, System | SwingGrid) or not isinstance(steps, Integral):
            raise InputError("A Scenario takes a slsdist.System, then a whole number of steps.")
        check_size(len(plant), steps)
        system = plant if isinstance(plant, System) else plant.system()
        n = system.n
        setpoints = setpoints or {}
        output_setpoints = output_setpoints or {}
        for step in (*setpoints, *output_setpoints):
            if not isinstance(step, Integral) or not 0 <= step <= steps:
                raise InputError(f"A setpoint is given for step {step}. Use a step from 0 to {steps}.")
        noise = sp.csr_array((steps, n)) if disturbances is None else as_sparse(disturbances, "disturbances")
        if noise.shape != (steps, n):
            raise InputError(f"disturbances has shape {noise.shape}. Give one row per step: {(steps, n)}.")
        cost = cost or Cost()
        constraints = constraints or Constraints()
        references = {int(t): _reference(r, t, n, gaps=plant is system) for t, r in sorted(setpoints.items())}
        expected = None if forecast is None else as_sparse(forecast, "forecast")
        if expected is not None and (expected.shape[1] != n or not expected.shape[0]):
            raise InputError(f"forecast has shape {expected.shape}. Give a row of {n} numbers for each step.")
        start = _state(initial_state, "initial_state", n)
        if (cost.residuals or constraints.nonlinear) and isinstance(plant, SwingGrid):
            raise InputError("A grid has no nonlinear cost or constraints. For those, pass its `system` as the plant.")
        count = parameter_count(system, cost.residuals, constraints.nonlinear)
        rows = None if parameters is None else parameter_rows(parameters, count)
        if rows is not None and 1 < len(rows) < steps:
            raise InputError(
                f"parameters run out after {len(rows)} of {steps} steps. Give a row for each step, or one p."
            )
        if rows is not None or count != len(system.typical_parameters):
            system = with_attributes(system, typical_parameters=np.ones(count) if rows is None else rows.mean(axis=0))
        if system.formulas:
            last = next(reversed(references.values()), np.zeros(n))
            has_targets = checked_weight(cost.Q, "Q", system, system.state_sizes, may_couple=True).nnz
            system = fitted(system, constraints, start, last if has_targets else start)
        if cost.output is not None or output_setpoints:
            output_weight(system, cost.output)
            if isinstance(plant, SwingGrid):
                raise InputError("A grid's cost is on its states. To weigh outputs, pass its `system` as the plant.")
        on_states = dataclasses.replace(cost, output=None)
        specification = Specification(system, on_states, constraints)
        last_input = None if initial_input is None else as_vector(initial_input, "initial_input", system.m, "inputs")
        self.__dict__.update(
            system=with_links(system, specification.needed_links),
            grid=plant if isinstance(plant, SwingGrid) else None,
            study=None,
            steps=int(steps),
            initial_state=start,
            setpoints={t: np.nan_to_num(r) for t, r in references.items()},
            disturbances=noise,
            cost=cost,
            constraints=constraints,
            base=_state(base, "base", n),
            notes=tuple(dict.fromkeys([*system.notes, *notes])),
            settings=dict(settings or {}),
            specification=specification,
            initial_input=last_input,
            forecast=expected,
            preview=bool(preview),
            _references=references,
            parameters=rows,
            outages=checked_outages(outages, steps),
            output_setpoints={int(t): _output_reference(r, t, system) for t, r in sorted(output_setpoints.items())},
        )
        damage = damaged_plants(self.system, self.grid, specification, on_states, constraints, self.outages)
        self.__dict__["_damage"] = damage

    def __repr__(self) -> str:
        return f"Scenario({self.system}, {self.steps} steps, {len(self.setpoints)} setpoint changes)"

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some of the constructor's arguments changed.

        More `steps` add no disturbance; with fewer, the disturbances and setpoints past the end are dropped.

        Args:
            **changes: those arguments, by name.
        """
        same = (
            "steps",
            "cost",
            "constraints",
            "notes",
            "settings",
            "initial_input",
            "forecast",
            "preview",
            "parameters",
        )
        arguments: dict[str, Any] = {name: getattr(self, name) for name in same}
        arguments["plant"] = self.grid or self.system
        # What is zero counts as not given, so that it fits a plant of another size too.
        arguments |= {name: getattr(self, name) for name in ("initial_state", "base") if getattr(self, name).any()}
        steps = changes.get("steps", self.steps)
        if isinstance(steps, Integral) and 1 <= (last := int(steps)) <= MAX_STEPS:  # the constructor refuses any other
            noise = self.disturbances.copy()
            noise.resize((last, self.system.n))
            arguments["disturbances"] = noise if noise.nnz else None
            arguments["setpoints"] = {t: state for t, state in self._references.items() if t <= last}
            arguments["output_setpoints"] = {t: value for t, value in self.output_setpoints.items() if t <= last}
            arguments["outages"] = [outage for outage in self.outages if outage.step < last]
        changed = Scenario(**(arguments | changes))
        return changed if "plant" in changes else with_attributes(changed, study=self.study)

    def setpoint(self, step: int) -> Floats:
        """(n,): the setpoint in force at `step`."""
        count = bisect_right(self._changes, step)
        return self.setpoints[self._changes[count - 1]] if count else np.zeros(self.system.n)

    def reference(self, step: int) -> Floats:
        """(n,): the setpoint in force at `step`, with NaN for each state that has no target."""
        count = bisect_right(self._changes, step)
        return self._references[self._changes[count - 1]] if count else np.zeros(self.system.n)

    @property
    def dt(self) -> float | None:
        """The length of a step in seconds, on a grid or real machines."""
        timed = self.grid or self.study
        return timed.dt if timed else None

    def first_input(self) -> Floats:
        """(m,): u(-1)."""
        return self.specification.resting_input() if self.initial_input is None else self.initial_input

    @cached_property
    def _changes(self) -> list[int]:
        return list(self.setpoints)

    def jump(self, step: int) -> Floats | float:
        """(n,): what a change of setpoint adds to the state at `step`; 0.0 if there is none."""
        return self.setpoint(step - 1) - self.setpoints[step] if step in self.setpoints else 0.0

    def jump_size(self, step: int) -> float:
        """The largest entry of the jump at `step`."""
        return peak(np.asarray(self.jump(step)))

    def first_state(self) -> Floats:
        """(n,): x(0), after any setpoint at step 0."""
        return self.initial_state + self.jump(0)

    def advance(self, step: int, x: Floats, dynamics: Callable[[Floats], ArrayLike]) -> Floats:
        """The deviation at the next step, with the step's disturbance and any change of setpoint.

        Args:
            step: from 0.
            x: (n,), the deviation at that step.
            dynamics: from a state to the next. It is given the setpoint plus x; but on a grid, where the dispatch
                keeps the setpoint, x alone.
        """
        origin = self.setpoint(step) if self.setpoints and self.grid is None else None
        following = np.array(dynamics(x)) if origin is None else np.asarray(dynamics(x + origin)) - origin
        stored = slice(*self.disturbances.indptr[step : step + 2])
        following[self.disturbances.indices[stored]] += self.disturbances.data[stored]
        return np.asarray(following + self.jump(step + 1))

    def next_state(self, step: int, x: Floats, u: Floats) -> Floats:
        """x(step + 1), as a run simulates it by default.

        Args:
            step: from 0.
            x: (n,), the deviation at that step.
            u: (m,), the input that acts at that step. With an input delay, that was sent earlier.
        """
        system = (damage_at(self, step) or self).system
        if formulas := system.formulas:
            p = parameters_at(self, step)
            return self.advance(step, x, lambda state: formulas.from_variables(np.concatenate([state, u]), p))
        A, B = system.exact or (system.A, system.B)
        return self.advance(step, x, lambda state: A @ state + B @ u)


def fitted(system: System, constraints: Constraints, state: Floats, reference: Floats) -> System:
    """A nonlinear system with its A and B from its own operating point, and from inputs that are mid-range.

    If it has none, the point is the reference, or the state where that has a gap.
    """
    assert system.formulas is not None
    lower, upper = input_range(constraints, system)
    point = or_else(reference, state) if system.operating_point is None else system.operating_point
    p = system.typical_parameters
    u = typical_input(system.formulas, point, lower, upper, p)
    A, B = typical_jacobian(system.formulas, point, u, p)
    if system.travel is not None:
        A, B = _with_steeper_outputs(system, sp.hstack([A, B], format="csr"), np.concatenate([point, u]))
    return with_attributes(system, A=A, B=B, typical_input=u)


def _with_steeper_outputs(system: System, slopes: Sparse, point: Floats) -> tuple[Sparse, Sparse]:
    """A function such as a squared speed is flat at the operating point, where its slopes say nothing of its size."""
    assert system.formulas is not None and system.travel is not None
    n = system.n
    elsewhere = point + np.random.default_rng(0).uniform(0.5, 1.0, len(point)) * system.travel
    others = sp.hstack(typical_jacobian(system.formulas, elsewhere[:n], elsewhere[n:], system.typical_parameters))
    steeper = np.isin(np.arange(n), system.output_states) & ((abs(others) - abs(slopes)) @ system.travel > 0)
    both = sp.csr_array(sp.diags_array(1.0 * steeper) @ others + sp.diags_array(1.0 * ~steeper) @ slopes)
    return both[:, :n], both[:, n:]


def parameters_at(scenario: Scenario, step: int, count: int = 1) -> Parameters:
    if not len(scenario.system.typical_parameters):
        return NO_PARAMETERS
    if scenario.parameters is None:
        raise InputError(NEEDS_PARAMETERS)
    return Parameters.of(held(scenario.parameters, step, count))


def output_reference(scenario: Scenario, step: int) -> Floats | float:
    """(p,): the one in force at that step. Before the first it is zero; or NaN, once the states have a setpoint."""
    default = np.nan if step >= min(scenario.setpoints, default=np.inf) else 0.0
    return next((value for first, value in reversed(scenario.output_setpoints.items()) if first <= step), default)


def damage_by_step(scenario: Scenario) -> Mapping[int, DamagedPlant]:
    """For each step that has an outage, the plant from there on."""
    return scenario._damage


def damage_at(scenario: Scenario, step: int) -> DamagedPlant | None:
    """What the outages up to `step` have left; None before the first."""
    return next((plant for first, plant in reversed(scenario._damage.items()) if first <= step), None)


def _state(value: ArrayLike | None, name: str, n: int) -> Floats:
    return np.zeros(n) if value is None else as_vector(value, name, n, "states")


def _output_reference(value: ArrayLike, step: int, system: System) -> Floats:
    assert system.outputs is not None
    return as_vector(value, f"The output setpoint at step {step}", len(system.outputs.owner), "outputs", gaps=True)


def _reference(value: ArrayLike, step: int, n: int, *, gaps: bool) -> Floats:
    name = f"The setpoint at step {step}"
    rows = as_rows(value, name, n, gaps=gaps)
    if len(rows) > 1:
        raise InputError(f"{name} has {len(rows)} rows. Give each step its own entry.")
    return np.asarray(rows[0])
