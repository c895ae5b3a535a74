"""From a problem and its settings to a `Design`, in which nothing is left to "auto".

`resolve` settles the model, the estimator, the terminal cost, the locality, the planner and the tracker, in that order.
The other modules of this package each make one of those choices for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import shortest_path

from slsdist.arrays import Bools, Floats
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.patches.local_models import LocalModels, Tracking
from slsdist.control.patches.sharing import shared_rows
from slsdist.control.settings import ControllerSettings, check_fits
from slsdist.design.advice import smallest_locality
from slsdist.design.agc import with_agc_gains
from slsdist.design.choice import choose_for_all, with_cheap_locality, with_model
from slsdist.design.estimator import with_estimator
from slsdist.design.features import Use, check_features
from slsdist.design.loads import loads_are_local, with_offset_setting
from slsdist.design.robust import with_robust_method
from slsdist.design.tail import TerminalCost, choose_terminal_cost
from slsdist.design.tracking import tracking_for, with_adaptation
from slsdist.design.transient import Move, hardest_moves, lengthened_for
from slsdist.grids.swing import swing_formulas
from slsdist.io.limits import MAX_HORIZON
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.scenarios.weighted_outputs import as_controlled
from slsdist.settings.config import Config
from slsdist.synthesis.responses import Response
from slsdist.systems.formulas import Formulas
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

SMALL_PLANT = 256  # buses; up to here, the diameter is quick to find and may spare a plan some rounds


@dataclass(frozen=True, eq=False)
class Design:
    """What the buses control, and how. `split` and `settings` give the plain data that each bus is sent.

    system, specification: with a state for each output that the cost weighs.
    config: with every choice written in, so that it repeats the run. reasons: for those choices.
    may_change: whether outages or updates may come.
    machines: whether these are real ones, whose cost trades a lasting frequency error against the storage's power.
    on_grid: whether a dispatch keeps the setpoint. local_loads: as in `ControllerSettings`.
    starts_wide: as in the estimator's `Verdict`.
    """

    system: System
    specification: Specification
    config: Config
    tracking: Tracking
    terminal: TerminalCost
    reasons: Sequence[str]
    warnings: Sequence[str]
    may_change: bool = False
    machines: bool = False
    on_grid: bool = False
    local_loads: bool = False
    starts_wide: bool = False

    @cached_property
    def for_planning(self) -> Specification:
        """The specification, with the terminal weight that was chosen."""
        return self.config.for_planning(self.system, self.specification)

    @cached_property
    def settings(self) -> ControllerSettings:
        settings = self.config.controller_settings(self.for_planning)
        plans_to_reference = self.config.law.plans and not (self.on_grid or self.machines or settings.mpc.terminal_set)
        return replace(
            settings,
            may_change=self.may_change or settings.remodels,
            diameter=_diameter(self.system),
            sensed=self.system.sensors is not None,
            output_states=bool(len(self.system.output_states)),
            may_drift=plans_to_reference and self.specification.may_drift,
            local_loads=self.local_loads,
            shares_limits=bool(self.shared.any()),
        )

    @cached_property
    def shared(self) -> Bools:
        """The linear constraints that reach beyond a patch."""
        return shared_rows(self.system, self.specification.linear, self.config.controller_settings())

    @cached_property
    def formulas(self) -> Formulas | None:
        """If plans are nonlinear. Only a grid can have such plans without formulas of its own."""
        if not self.settings.nonlinear:
            return None
        return self.system.formulas or swing_formulas(self.system)

    @cached_property
    def estimation(self) -> EstimationProblem | None:
        """If Kalman's filters estimate the state."""
        if not self.settings.kalman:
            return None
        formulas = self.formulas or self.system.formulas
        offset_free = self.settings.mpc.offset_free
        return EstimationProblem(self.system, self.specification.sizes(), formulas, offset_free=offset_free)

    def split(self) -> LocalModels:
        settings = self.settings
        return LocalModels(
            self.system,
            self.for_planning,
            locality=settings.locality,
            horizon=settings.mpc.plan_steps,
            tracking=self.tracking,
            formulas=self.formulas,
            estimation=(self.estimation, settings.estimator) if self.estimation else None,
            shared=self.shared,
        )

    def retuned(self, specification: Specification) -> "Design":
        """With other bounds or weights, that leave the settings as they are."""
        design = replace(self, specification=specification)
        vars(design).update(settings=self.settings, formulas=self.formulas, estimation=self.estimation)
        return design

    def with_warnings(self, warnings: Sequence[str]) -> "Design":
        return replace(self, warnings=[*self.warnings, *warnings])


def resolve(
    scenario: Scenario,
    config: Config,
    tracker: Response | None = None,
    *,
    updatable: bool = False,
    moves: Sequence[Move] | None = None,
) -> Design:
    """It refuses what cannot work. `tracker` is the user's own. Plans are sized for the `moves`, or the scenario's."""
    check_fits(config.controller, scenario.system)
    use = Use(scenario, config, own_tracker=tracker is not None)
    check_features(use)
    problem = as_controlled(scenario, config.law)
    config, reasons = with_model(problem, with_offset_setting(use), own_tracker=use.own_tracker)
    if config.law.reads_areas:
        config, reasons = with_agc_gains(problem, config)
    config, estimator = with_estimator(problem, config, asked_for_no_offset=use.config.mpc.asks_for_no_offset)
    may_widen = "locality" not in config.model_fields_set
    config, narrowed = with_cheap_locality(problem, config)
    period = config.controller_settings().period
    starts = hardest_moves(problem) if moves is None else moves
    terminal = terminal_cost(problem, config, period, starts)
    design = _with_methods(problem, config, terminal, tracker, may_widen=may_widen)
    # The terminal cost was chosen for a period and a locality that the tracker and "auto" may since have changed.
    shorter = design.config.controller_settings().period
    if terminal.reason and (shorter < period or config.locality == "auto"):
        config = config.model_copy(update={"locality": design.config.locality}) if config.locality == "auto" else config
        terminal = terminal_cost(problem, config, shorter, starts)
        design = _with_methods(problem, config, terminal, tracker, may_widen=may_widen)
    return replace(
        design,
        tracking=with_adaptation(scenario, config, design.tracking),
        reasons=[*reasons, *narrowed, *design.reasons, *estimator.reasons],
        warnings=[*design.warnings, *estimator.warnings],
        may_change=updatable or bool(scenario.outages),
        machines=scenario.study is not None,
        starts_wide=estimator.starts_wide,
        on_grid=scenario.grid is not None,
        local_loads=loads_are_local(problem, config),
    )


def terminal_cost(scenario: Scenario, config: Config, period: int, moves: Sequence[Move]) -> TerminalCost:
    mpc = config.mpc
    # A plan sees nothing of an input until it acts, so it goes on for that much longer.
    # Likewise, a nonlinear constraint on states shows a step late.
    s = scenario.specification
    delay = (s.longest_delay + bool(len(s.lagging_states))) * (mpc.tail is None)
    if not chooses_terminal_cost(scenario, config):
        return TerminalCost(mpc.tail or delay, mpc.cost_to_go)
    chosen = choose_terminal_cost(
        _plants(scenario),
        horizon=mpc.horizon,
        period=period,
        hops=config.terminal_reach,
        horizon_given="horizon" in mpc.model_fields_set,
    )
    for move in moves:
        chosen = lengthened_for(move, scenario, config, chosen)
    return replace(chosen, tail=min(chosen.tail + delay, MAX_HORIZON))


def chooses_terminal_cost(scenario: Scenario, config: Config) -> bool:
    """A terminal set, or a terminal cost that was asked for, leaves nothing to choose.

    The model of real machines holds each imbalance constant, which is true only for a short time. So they get none.
    """
    mpc = config.mpc
    asked_for = scenario.specification.terminal_given or mpc.terminal_set or mpc.cost_to_go or mpc.tail is not None
    return config.law.plans and not (asked_for or scenario.study)


def with_terminal_cost(config: Config, terminal: TerminalCost) -> Config:
    return config.changed("mpc", tail=terminal.tail, cost_to_go=terminal.cost_to_go) if config.law.plans else config


def _with_methods(
    scenario: Scenario, config: Config, terminal: TerminalCost, tracker: Response | None, *, may_widen: bool
) -> Design:
    """The locality, the planner and the tracker, for plans that end in that way."""
    config = with_terminal_cost(config, terminal)
    design = Design(
        system=scenario.system,
        specification=scenario.specification,
        config=config,
        tracking=Tracking(),
        terminal=terminal,
        reasons=[terminal.reason] if terminal.reason else [],
        warnings=[terminal.warning] if terminal.warning else [],
    )
    if not config.law.distributed:
        return design
    config, reasons = with_robust_method(scenario, config, own_tracker=tracker is not None)
    config, tracking = tracking_for(scenario, config, tracker)
    plants = _plants(scenario)
    system, s = plants[0]
    if config.locality == "auto":
        locality = ControllerSettings.locality  # there is no telling what a user's algorithm needs
        if not config.law.is_users:
            locality = smallest_locality(system, s, config.controller_settings(s), hardest_start(scenario))
        config = config.model_copy(update={"locality": locality})
        config, reasons = with_robust_method(scenario, config, own_tracker=tracker is not None)  # which has waited
    choice = choose_for_all(plants, config.controller_settings(s), may_widen=may_widen)
    return replace(
        design,
        config=config.with_methods(choice.settings),
        tracking=tracking,
        reasons=[*design.reasons, *reasons, *choice.reasons],
        warnings=[*design.warnings, *choice.warnings],
    )


def _plants(scenario: Scenario) -> list[tuple[System, Specification]]:
    """The plant, and what each outage leaves of it."""
    later = [(plant.system, plant.specification) for plant in damage_by_step(scenario).values()]
    return [(scenario.system, scenario.specification), *later]


def _diameter(system: System) -> int:
    """Of the communication graph, in hops; -1 if that is large, or is not connected."""
    widest = shortest_path(system.communication, unweighted=True).max() if len(system) <= SMALL_PLANT else np.inf
    return int(widest) if np.isfinite(widest) else -1


def hardest_start(scenario: Scenario) -> Floats:
    """The initial state or the setpoint step that costs most, for a trial plan."""
    starts = [scenario.initial_state, *(np.asarray(scenario.jump(step)) for step in scenario.setpoints)]
    return max(starts, key=lambda x: (x @ (scenario.specification.Q @ x), x.any()))
