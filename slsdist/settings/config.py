"""Every setting of a run, put together from its subjects. docs/configuration.md is the reference."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr

from slsdist.arrays import is_diagonal
from slsdist.control.settings import (
    AgcSettings,
    AlgorithmSource,
    ControllerSettings,
    DroopSettings,
    EstimatorSettings,
    SlsSettings,
)
from slsdist.io.documents import Flag, NotNegative, Positive, Table, Whole, one_of, values_for, word
from slsdist.settings.controller import ControllerConfig
from slsdist.settings.recipe import Recipe
from slsdist.systems.riccati import HOPS as TERMINAL_HOPS
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

FORMAT = 4
EXTERNAL = "external"  # the model of a run whose plant was the user's own

Share = Annotated[NotNegative, Field(lt=1)]


class RuntimeTable(Table):
    """[runtime]. None of these changes a run's result."""

    max_restarts: Whole = 3
    timeout: Annotated[Positive, Field(ge=1, le=86_400)] = 10.0
    join_timeout: Positive = 60.0
    log_level: Annotated[str, one_of("debug", "info", "warning")] = "info"
    compact_logs: bool = False


class SimulationTable(Table):
    """[simulation]: how the simulated plant differs from the controller's model."""

    model: Annotated[str, BeforeValidator(word)] = "linear"
    inertia_error: Share = 0.0
    susceptance_error: Share = 0.0
    sensor_noise: Any = 0.0
    rehearse: Flag = True
    dither: Any = 0.0
    missing: Share = 0.0

    @property
    def has_errors(self) -> bool:
        return bool(self.inertia_error or self.susceptance_error)

    @property
    def is_random(self) -> bool:
        return self.has_errors or bool(self.sensor_noise or self.dither or self.missing)


class Config(ControllerConfig, Recipe):
    """A whole configuration. The seed serves both the recipe and the simulation."""

    processes: Whole | None = None
    runtime: RuntimeTable = RuntimeTable()
    format: Annotated[Whole, Field(le=FORMAT)] = FORMAT
    seed: Whole = 0
    simulation: SimulationTable = SimulationTable()
    _meant_for_controller: frozenset[str] = PrivateAttr(frozenset())
    _algorithm_source: AlgorithmSource | None = PrivateAttr(None)

    @property
    def meant_for_controller(self) -> frozenset[str]:
        """The dotted keys that were set together with the controller, or after it. Others may be meant for another."""
        return self._meant_for_controller

    def meaning(self, keys: Iterable[str]) -> "Config":
        """A copy with these for `meant_for_controller`."""
        twin = self.model_copy()
        twin._meant_for_controller = frozenset(keys)
        return twin

    def with_algorithm(self, source: AlgorithmSource) -> "Config":
        """A copy that knows where the user's algorithm that it names is found."""
        twin = self.model_copy()
        twin._algorithm_source = source
        return twin

    def changed(self, table: str, **values: Any) -> "Config":
        """A copy with these values in that table. They are not checked."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=values)})

    def controller_settings(self, specification: Specification | None = None) -> ControllerSettings:
        """A locality of "auto" is resolved before a run starts; until then it counts as 0."""
        return ControllerSettings(
            controller=self.controller,
            locality=0 if self.locality == "auto" else self.locality,
            mpc=self.mpc.settings(),
            sls=SlsSettings(**values_for(SlsSettings, self.sls)),
            estimator=EstimatorSettings(**values_for(EstimatorSettings, self.estimator)),
            droop=DroopSettings(**values_for(DroopSettings, self.droop)),
            agc=AgcSettings(**values_for(AgcSettings, self.agc)),
            network=self.network.settings(self.seed),
            algorithm=self._algorithm_source,
            log_level=self.runtime.log_level,
            robust=self.mpc.disturbance_max is not None,
            hard_state_constraints=specification is not None and specification.has_hard_state_constraints,
            coupled_cost=specification is not None and bool(len(specification.cost_links)),
            full_state_weight=specification is not None and not is_diagonal(specification.Q),
            state_constraints=specification is not None and specification.has_state_constraints,
            longest_delay=specification.longest_delay if specification else 0,
            topologies=len(self.switching.topologies) * self.follows_topologies,
        )

    @property
    def terminal_reach(self) -> int | None:
        """The hops that a bus's part of a cost-to-go may read. Responses take it as a weight, which has twice that."""
        if not self.law.distributed:
            return None
        locality = TERMINAL_HOPS if self.locality == "auto" else self.locality
        return locality // 2 if self.mpc.method == "responses" else locality

    def plans_nonlinearly(self, on_grid: bool) -> bool:
        """For a plant that has no formulas of its own."""
        needs_fixed = self.law.distributed and self.mpc.method == "responses"
        follows_plant = self.mpc.model == "auto" and self.simulation.model == "nonlinear" and not needs_fixed
        return on_grid and self.law.plans and (follows_plant or self.mpc.model == "nonlinear")

    def for_planning(self, system: System, specification: Specification) -> Specification:
        """With the terminal cost that `mpc.cost_to_go` asks for."""
        if not (self.mpc.cost_to_go and self.law.plans):
            return specification
        ending = specification.with_cost_to_go(system, self.terminal_reach)
        return ending.with_one_terminal() if self.mpc.method == "responses" else ending

    def with_methods(self, settled: ControllerSettings) -> "Config":
        """With the planner and tracker that were chosen, so that the saved configuration repeats the run."""
        config = self.changed("mpc", method=settled.mpc.method, period=settled.mpc.period)
        horizon = None if settled.sls.method == "lqr" else settled.sls.horizon
        config = config.changed("sls", method=settled.sls.method, horizon=horizon)
        return config.model_copy(update={"locality": settled.locality})

    def run_settings(self) -> dict[str, Any]:
        """What was set apart from the recipe, by dotted key. A scenario carries these to its run."""
        given: dict[str, Any] = {}
        for name in sorted(self.model_fields_set - Recipe.model_fields.keys() - {"format"}):
            if isinstance(value := getattr(self, name), Table):
                given |= {f"{name}.{key}": item for key, item in value.model_dump(exclude_unset=True).items()}
            elif name == "algorithm":
                given |= {f"{name}.{key}": item for key, item in value.items()}
            else:
                given[name] = value
        return given | ({"seed": self.seed} if self.is_random else {})

    @property
    def is_random(self) -> bool:
        """Whether the seed matters beyond the recipe."""
        by_chance = self.network.loss or self.sensors.noise or self.switching.transitions
        return self.simulation.is_random or bool(by_chance) or self.law.is_users
