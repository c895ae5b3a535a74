"""What a runtime is asked to control."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.messaging.gossip import diameter_of
from slsdist.control.patches.local_models import LocalModels, Tracking
from slsdist.control.settings import ControllerSettings
from slsdist.grids.swing import swing_formulas
from slsdist.records.logs import RunLog
from slsdist.settings.config import Config
from slsdist.systems.formulas import Formulas
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

SMALL_PLANT = 256  # buses; up to here, the diameter is quick to find and may spare a plan some rounds


@dataclass(frozen=True, eq=False)
class Job:
    """What to control, and where to log. A backend calls `idle` while it waits, with what it waits for."""

    system: System
    specification: Specification
    config: Config
    log: RunLog
    idle: Callable[[str], None]
    may_change: bool = False  # by outages or updates
    tracking: Tracking | None = None
    machines: bool = False  # real ones, whose cost trades a lasting frequency error against the storage's power

    @cached_property
    def for_planning(self) -> Specification:
        """The specification, with the terminal weight that the settings ask for."""
        return self.config.for_planning(self.system, self.specification)

    @cached_property
    def settings(self) -> ControllerSettings:
        settings = self.config.controller_settings(self.for_planning)
        if self.tracking and self.tracking.response:
            settings = replace(settings, sls=replace(settings.sls, horizon=len(self.tracking.response.phi_x)))
        needed = settings.mpc.iterations is not None or len(self.system) <= SMALL_PLANT
        diameter = diameter_of(self.system.communication) if needed else -1
        may_change = self.may_change or settings.remodels
        return replace(
            settings, may_change=may_change, diameter=diameter, output_states=bool(len(self.system.output_states))
        )

    @cached_property
    def formulas(self) -> Formulas | None:
        """If plans are nonlinear. Only a grid can have such plans without formulas of its own."""
        if not self.settings.nonlinear:
            return None
        return self.system.formulas or swing_formulas(self.system)

    @cached_property
    def estimation(self) -> EstimationProblem | None:
        """If Kalman's filters estimate the state."""
        settings = self.settings
        if self.system.sensors is None or settings.estimator.method != "kalman":
            return None
        formulas = self.formulas or self.system.formulas
        return EstimationProblem(
            self.system, self.specification.sizes(), formulas, offset_free=settings.mpc.offset_free
        )

    def retuned(self, specification: Specification) -> "Job":
        """With other bounds or weights, that leave the settings as they are."""
        job = replace(self, specification=specification)
        vars(job).update(settings=self.settings, formulas=self.formulas, estimation=self.estimation)
        return job

    def local_models(self) -> LocalModels:
        settings = self.settings
        estimation = (self.estimation, settings.estimator) if self.estimation else None
        return LocalModels(
            self.system,
            self.for_planning,
            settings.locality,
            settings.mpc.plan_steps,
            self.tracking,
            self.formulas,
            estimation,
        )
