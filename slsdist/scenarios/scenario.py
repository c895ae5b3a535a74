"""A scenario: the plant, its cost and limits, and everything that happens to it during a run."""

import copy
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Sparse, as_sparse, as_vector, peak
from slsdist.errors import InputError
from slsdist.grids.swing import SwingGrid
from slsdist.systems.limits import MAX_STEPS, check_size
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Scenario:
    """What to simulate. The state is always the deviation from the setpoint in force.

    Args:
        plant: the system, with n states.
        steps: the length of the run.
        initial_state: (n,); zero if omitted.
        setpoints: from step to the new setpoint, (n,). A change adds (old - new) to the state at that
            step, and no controller knows of it earlier. The setpoint starts at zero.
        disturbances: (steps, n), dense or sparse. Row t is added to x(t + 1).
        cost: identity weights if omitted.
        constraints: no limits if omitted.
        base: (n,), the operating point from which setpoints are measured; zero if omitted.
        notes: sentences about where the data came from, repeated in a run's summary.
        settings: configuration values by dotted key, with which `run` and `Controller` start. `make_scenario` and
            its kin put there all that they were given beside the recipe. A scenario file does not hold them.
    """

    system: System
    grid: SwingGrid | None
    steps: int
    initial_state: Floats
    setpoints: dict[int, Floats]
    disturbances: Sparse
    cost: Cost
    constraints: Constraints
    base: Floats
    notes: tuple[str, ...]
    settings: dict[str, Any]
    specification: Specification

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
    ) -> None:
        if not isinstance(plant, System | SwingGrid) or not isinstance(steps, Integral):
            raise InputError("A Scenario takes a slsdist.System, then a whole number of steps.")
        check_size(len(plant), steps)
        system = plant if isinstance(plant, System) else plant.system()
        n = system.n
        for step in setpoints or {}:
            if not isinstance(step, Integral) or not 0 <= step <= steps:
                raise InputError(f"A setpoint is given for step {step}. Use a step from 0 to {steps}.")
        noise = sp.csr_array((steps, n)) if disturbances is None else as_sparse(disturbances, "disturbances")
        if noise.shape != (steps, n):
            raise InputError(f"disturbances has shape {noise.shape}. Give one row per step: {(steps, n)}.")
        cost, constraints = cost or Cost(), constraints or Constraints()
        self.__dict__.update(
            system=system,
            grid=plant if isinstance(plant, SwingGrid) else None,
            steps=int(steps),
            initial_state=_state(initial_state, "initial_state", n),
            setpoints={int(t): _state(x, f"The setpoint at step {t}", n) for t, x in sorted((setpoints or {}).items())},
            disturbances=noise,
            cost=cost,
            constraints=constraints,
            base=_state(base, "base", n),
            notes=tuple(dict.fromkeys([*system.notes, *notes])),
            settings=dict(settings or {}),
            specification=Specification(system, cost, constraints),
        )

    def __repr__(self) -> str:
        return f"Scenario({self.system}, {self.steps} steps, {len(self.setpoints)} setpoint changes)"

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some of the constructor's arguments changed.

        More `steps` add no disturbance; with fewer, the disturbances and setpoints past the end are dropped.

        Args:
            **changes: those arguments, by name.
        """
        steps, noise, setpoints = changes.get("steps", self.steps), self.disturbances.copy(), self.setpoints
        if isinstance(steps, Integral) and 1 <= int(steps) <= MAX_STEPS:  # the constructor refuses any other
            noise.resize((steps, self.system.n))
            setpoints = {step: state for step, state in setpoints.items() if step <= int(steps)}
        arguments: dict[str, Any] = {
            name: getattr(self, name) for name in ("steps", "cost", "constraints", "notes", "settings")
        }
        # What is zero counts as not given, so that it fits a plant of another size too.
        arguments |= {name: getattr(self, name) for name in ("initial_state", "base") if getattr(self, name).any()}
        arguments |= {"plant": self.grid or self.system, "setpoints": setpoints}
        return Scenario(**(arguments | ({"disturbances": noise} if noise.nnz else {}) | changes))

    def _with_settings(self, settings: Mapping[str, Any]) -> "Scenario":
        """The same as `replace(settings=settings)`, without checking the rest again."""
        twin = copy.copy(self)
        twin.__dict__["settings"] = dict(settings)
        return twin

    def setpoint(self, step: int) -> Floats:
        """(n,): the setpoint in force at `step`."""
        count = bisect_right(self._changes, step)
        return self.setpoints[self._changes[count - 1]] if count else np.zeros(self.system.n)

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

    def disturbed(self, step: int, following: Floats) -> Floats:
        """x(step + 1), with the step's disturbance and any change of setpoint.

        Args:
            step: from 0.
            following: (n,), what the dynamics alone give.
        """
        noise, state = self.disturbances, following.copy()
        stored = slice(noise.indptr[step], noise.indptr[step + 1])
        state[noise.indices[stored]] += noise.data[stored]
        return state + self.jump(step + 1)

    def next_state(self, step: int, x: Floats, u: Floats) -> Floats:
        """x(step + 1), as a run simulates it by default.

        Args:
            step: from 0.
            x: (n,), the state at that step.
            u: (m,), the input as applied.
        """
        A, B = self.system.exact or (self.system.A, self.system.B)
        return self.disturbed(step, A @ x + B @ u)


def _state(value: ArrayLike | None, name: str, n: int) -> Floats:
    return np.zeros(n) if value is None else as_vector(value, name, n, "states")
