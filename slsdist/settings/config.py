"""Every setting of a run, put together from its subjects. docs/configuration.md is the reference."""

from typing import Annotated, Any

from pydantic import Field

from slsdist.control.settings import ControllerSettings, DroopSettings, SlsSettings
from slsdist.io.documents import Table, Whole
from slsdist.settings.controller import ControllerConfig
from slsdist.settings.recipe import Recipe
from slsdist.settings.runtime import RuntimeConfig
from slsdist.settings.simulation import SimulationTable
from slsdist.systems.specification import Specification

FORMAT = 2
# What a file of format 1 meant by leaving these out. With them, it repeats its run.
FORMAT_1_DEFAULTS: dict[str, dict[str, Any]] = {
    "mpc": {
        "method": "responses",
        "iterations": 40,
        "max_iterations": 2_000,
        "from_rest": False,
        "replan": "period",
        "stop_early": False,
    },
    "sls": {"method": "fir", "horizon": 10},
}


class Config(RuntimeConfig, ControllerConfig, Recipe):
    """A whole configuration. The seed serves both the recipe and the simulation."""

    format: Annotated[Whole, Field(le=FORMAT)] = FORMAT
    seed: Whole = 0
    simulation: SimulationTable = SimulationTable()

    def controller_settings(self, specification: Specification | None = None) -> ControllerSettings:
        """A locality of "auto" is resolved before a run starts; until then it counts as 0."""
        return ControllerSettings(
            controller=self.controller,
            locality=0 if self.locality == "auto" else self.locality,
            mpc=self.mpc.settings(),
            sls=SlsSettings(self.sls.method, self.sls.horizon, self.sls.robust),
            droop=DroopSettings(**dict(self.droop)),
            network=self.network.settings(self.seed),
            log_level=self.runtime.log_level,
            robust=self.mpc.disturbance_max is not None,
            hard_state_constraints=self.mpc.terminal_set
            or (specification is not None and specification.has_hard_state_constraints),
            coupled_cost=specification is not None and bool(len(specification.cost_links)),
            state_constraints=specification is not None and specification.has_state_constraints,
        )

    def with_methods(self, settled: ControllerSettings) -> "Config":
        """With the planner and tracker that were chosen, so that the saved configuration repeats the run."""
        mpc = self.mpc.model_copy(update={"method": settled.mpc.method, "period": settled.mpc.period})
        horizon = settled.sls.horizon if settled.sls.method != "lqr" and not self.sls.response else None
        sls = self.sls.model_copy(update={"method": settled.sls.method, "horizon": horizon})
        return self.model_copy(update={"mpc": mpc, "sls": sls})

    def run_settings(self) -> dict[str, Any]:
        """What was set apart from the recipe, by dotted key. A scenario carries these to its run."""
        given: dict[str, Any] = {}
        for name in sorted(self.model_fields_set - Recipe.model_fields.keys() - {"format"}):
            if isinstance(value := getattr(self, name), Table):
                given |= {f"{name}.{key}": item for key, item in value.model_dump(exclude_unset=True).items()}
            else:
                given[name] = value
        return given | ({"seed": self.seed} if self.is_random else {})

    @property
    def is_random(self) -> bool:
        """Whether the seed matters beyond the recipe."""
        return self.simulation.is_random or bool(self.network.loss or self.sensors.noise)
