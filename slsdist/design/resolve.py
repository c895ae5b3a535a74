"""From a problem and its settings to a `Design`, in which nothing is left to "auto".

`resolve` settles the model, the estimator, the terminal cost, the locality, the planner and the tracker, in that order.
The other modules of this package each make one of those choices for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import shortest_path

from slsdist.arrays import Floats
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.patches.local_models import LocalModels, Tracking
from slsdist.control.settings import ControllerSettings, check_fits
from slsdist.design.advice import smallest_locality
from slsdist.design.agc import with_agc_gains
from slsdist.design.choice import choose_for_all, with_model
from slsdist.design.estimator import with_estimator
from slsdist.design.features import Use, check_features
from slsdist.design.robust import with_robust_method
from slsdist.design.tail import TerminalCost, choose_terminal_cost
from slsdist.design.tracking import tracking_for, with_adaptation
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
    """

    system: System
    specification: Specification
    config: Config
    tracking: Tracking
    terminal: TerminalCost
    reasons: Sequence[str]
    warnings: Sequence[str]
    may_change: bool
    machines: bool

    @cached_property
    def for_planning(self) -> Specification:
        """The specification, with the terminal weight that was chosen."""
        return self.config.for_planning(self.system, self.specification)

    @cached_property
    def settings(self) -> ControllerSettings:
        settings = self.config.controller_settings(self.for_planning)
        return replace(
            settings,
            may_change=self.may_change or settings.remodels,
            diameter=_diameter(self.system),
            sensed=self.system.sensors is not None,
            output_states=bool(len(self.system.output_states)),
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
        )

    def retuned(self, specification: Specification) -> "Design":
        """With other bounds or weights, that leave the settings as they are."""
        design = replace(self, specification=specification)
        vars(design).update(settings=self.settings, formulas=self.formulas, estimation=self.estimation)
        return design

    def with_warnings(self, warnings: Sequence[str]) -> "Design":
        return replace(self, warnings=[*self.warnings, *warnings])


def resolve(scenario: Scenario, config: Config, tracker: Response | None = None, *, updatable: bool = False) -> Design:
    """It refuses what cannot work. `tracker` is the user's own."""
    check_fits(config.controller, scenario.system)
    check_features(Use(scenario, config, own_tracker=tracker is not None))
    problem = as_controlled(scenario, config.law)
    config, reasons = with_model(problem, config)
    if config.law.reads_areas:
        config, reasons = with_agc_gains(problem, config)
    config, estimator = with_estimator(problem, config)
    period = config.controller_settings().period
    design = _with_methods(problem, config, terminal_cost(problem, config, period), tracker)
    # The period goes by the tracker. If that has shortened it, less of each plan is followed, and less tail may do.
    if design.terminal.reason and (shorter := design.config.controller_settings().period) < period:
        design = _with_methods(problem, config, terminal_cost(problem, config, shorter), tracker)
    return replace(
        design,
        tracking=with_adaptation(scenario, config, design.tracking),
        reasons=[*reasons, *design.reasons, *estimator.reasons],
        warnings=[*design.warnings, *estimator.warnings],
        may_change=updatable or bool(scenario.outages),
        machines=scenario.study is not None,
    )


def terminal_cost(scenario: Scenario, config: Config, period: int) -> TerminalCost:
    """A terminal set, or a terminal cost that was asked for, leaves nothing to choose.

    The model of real machines holds each imbalance constant, which is true only for a short time. So they get no tail.
    """
    mpc = config.mpc
    asked_for = scenario.specification.terminal_given or mpc.terminal_set or mpc.cost_to_go or mpc.tail is not None
    # A plan sees nothing of an input until it acts, so it goes on for that much longer.
    delay = scenario.specification.longest_delay * (mpc.tail is None)
    if asked_for or scenario.study or not config.law.plans:
        return TerminalCost(mpc.tail or delay, mpc.cost_to_go)
    chosen = choose_terminal_cost(
        _plants(scenario),
        horizon=mpc.horizon,
        period=period,
        locality=config.terminal_reach,
        horizon_given="horizon" in mpc.model_fields_set,
    )
    return replace(chosen, tail=min(chosen.tail + delay, MAX_HORIZON))


def with_terminal_cost(config: Config, terminal: TerminalCost) -> Config:
    return config.changed("mpc", tail=terminal.tail, cost_to_go=terminal.cost_to_go) if config.law.plans else config


def _with_methods(scenario: Scenario, config: Config, terminal: TerminalCost, tracker: Response | None) -> Design:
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
        may_change=False,
        machines=False,
    )
    if not config.law.distributed:
        return design
    locality_given = "locality" in config.model_fields_set
    config, reasons = with_robust_method(scenario, config, own_tracker=tracker is not None)
    config, tracking = tracking_for(scenario, config, tracker)
    plants = [(system, config.for_planning(system, s)) for system, s in _plants(scenario)]
    system, s = plants[0]
    if config.locality == "auto":
        locality = ControllerSettings.locality  # there is no telling what a user's algorithm needs
        if not config.law.is_users:
            locality = smallest_locality(system, s, config.controller_settings(s), hardest_start(scenario))
        config = config.model_copy(update={"locality": locality})
        config, reasons = with_robust_method(scenario, config, own_tracker=tracker is not None)  # which has waited
    choice = choose_for_all(plants, config.controller_settings(s), may_widen=not locality_given)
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
