"""Checks what a user passes to a Controller's step, and puts it in terms of the system that the buses control."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, as_rows, as_vector
from slsdist.design.features import OUTPUT_REFERENCES, PRICES, check_need
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.systems.output_states import joined_references, widened
from slsdist.systems.system import System
from slsdist.systems.weights import check_has_output_weight


@dataclass(frozen=True, eq=False)
class Arguments:
    """`controlled` is the problem's system, with any states for its outputs."""

    problem: Scenario
    controlled: System
    config: Config

    def measurement(self, x: ArrayLike) -> Floats:
        """The readings; or the problem's own state."""
        system = self.problem.system
        if system.sensors is None:
            return as_vector(x, "x", system.n, "states")
        readings = as_vector(x, "x", len(system.sensors.noise), "sensors", gaps=True)
        if np.isnan(readings).any():
            self._check_kalman("A missing reading")
        return readings

    def estimate(self, x: ArrayLike) -> Floats:
        self._check_kalman("An estimate")
        return widened(self.controlled, as_vector(x, "estimate", self.problem.system.n, "states"), 0.0)

    def _check_kalman(self, what: str) -> None:
        if self.problem.system.sensors is None or self.config.estimator.method != "kalman":
            raise InputError(f'{what} needs a System with sensors, and estimator.method = "kalman".')

    def output_rows(self, reference: ArrayLike | None) -> Floats | None:
        if reference is None:
            return None
        if self.problem.cost.output is None:
            check_has_output_weight(self.problem.system, None)
        check_need(OUTPUT_REFERENCES, self.config)
        return as_rows(reference, "output_reference", len(self.controlled.output_states), "outputs", gaps=True)

    def references(self, on_states: ArrayLike | None, output_rows: Floats | None) -> Floats | None:
        gaps = self.problem.grid is None
        rows = None if on_states is None else as_rows(on_states, "reference", self.problem.system.n, gaps=gaps)
        return joined_references(self.controlled, rows, output_rows)

    def on_states(self, rows: ArrayLike | None, name: str) -> Floats | None:
        """A forecast or prices."""
        return None if rows is None else widened(self.controlled, as_rows(rows, name, self.problem.system.n), 0.0)

    def prices(self, on_inputs: ArrayLike | None, on_states: ArrayLike | None) -> list[Floats | None]:
        if on_inputs is not None or on_states is not None:
            check_need(PRICES, self.config)
        inputs = None if on_inputs is None else as_rows(on_inputs, "input_price", self.controlled.m, "inputs")
        return [inputs, self.on_states(on_states, "state_price")]
