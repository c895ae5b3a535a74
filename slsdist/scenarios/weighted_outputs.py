"""A scenario as the controller sees it: with a state for each weighted output, residual and nonlinear constraint."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, held
from slsdist.control.settings import Law
from slsdist.scenarios.scenario import Scenario, damage_by_step, output_reference, with_attributes
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.output_states import widened, widened_columns, widened_weight, with_output_states
from slsdist.systems.specification import Constraints, Cost, Specification, linear_constraints
from slsdist.systems.system import System
from slsdist.systems.weights import output_weight, positions_of

_MADE: WeakKeyDictionary[Scenario, Scenario] = WeakKeyDictionary()


def as_controlled(scenario: Scenario, law: Law) -> Scenario:
    """The scenario itself, unless it has any of those and the controller goes by them. It is never simulated."""
    return with_states_for_outputs(scenario) if adds_states(scenario) and law.holds_references else scenario


def adds_states(scenario: Scenario) -> bool:
    return scenario.cost.output is not None or scenario.specification.functions is not None


def with_states_for_outputs(scenario: Scenario) -> Scenario:
    if scenario in _MADE:
        return _MADE[scenario]

    def wider_system(own: System) -> System:
        outputs = None if scenario.cost.output is None else own.outputs
        return with_output_states(own, outputs, scenario.specification.functions)

    system = wider_system(scenario.system)
    if scenario.specification.functions:
        point = system.operating_point
        if point is None and not scenario.specification.has_targets:
            point = widened(system, scenario.initial_state, 0.0)
        sizes = scenario.specification.sizes()
        travel = np.concatenate([widened(system, sizes.state, 0.0), sizes.input])
        system = with_attributes(system, operating_point=point, travel=travel)
    cost = _cost(scenario, system)
    constraints = _constraints(scenario, system)
    wider = Scenario(
        system,
        scenario.steps,
        initial_state=widened(system, scenario.initial_state, 0.0),
        setpoints=_setpoints(scenario, system),
        cost=cost,
        constraints=constraints,
        base=widened(system, scenario.base, 0.0),
        initial_input=scenario.initial_input,
        forecast=None if scenario.forecast is None else widened_columns(system, scenario.forecast),
        preview=scenario.preview,
        parameters=scenario.parameters,
    )
    damage = {}
    for step, plant in damage_by_step(scenario).items():
        damaged = wider_system(plant.system)
        specification = Specification(damaged, cost, constraints)
        specification.linear = specification.linear.left_by(plant.working, np.zeros_like(specification.linear.absolute))
        specification.keep_sizes_of(wider.specification)
        damage[step] = replace(plant, system=damaged, specification=specification)
    _MADE[scenario] = with_attributes(wider, outages=scenario.outages, _damage=damage)
    return _MADE[scenario]


def _setpoints(scenario: Scenario, system: System) -> dict[int, Floats]:
    """An output shows in its state a step later, which a controller with a preview can allow for."""
    lag = int(scenario.preview)
    first_output = min(scenario.output_setpoints, default=np.inf)
    first_state = min(scenario.setpoints, default=np.inf)
    changes = {*scenario.setpoints, *scenario.output_setpoints, *(step + lag for step in scenario.output_setpoints)}
    setpoints = {}
    for step in changes - {scenario.steps + 1}:
        states = scenario.reference(step) + (np.nan if first_output <= step < first_state else 0.0)
        asked = max(0, step - lag) if step >= first_output else step
        setpoints[step] = widened(system, states, np.zeros(_weighted(scenario)) + output_reference(scenario, asked))
    return setpoints


def _weighted(scenario: Scenario) -> int:
    """The number of outputs that have a weight."""
    return 0 if scenario.cost.output is None else output_weight(scenario.system, scenario.cost.output).shape[0]


def _cost(scenario: Scenario, system: System) -> Cost:
    s = scenario.specification
    cost = scenario.cost
    weights = [] if cost.output is None else [output_weight(scenario.system, cost.output)]
    weight = sp.block_diag(weights + ([sp.diags_array(1.0 * s.functions.is_residual)] if s.functions else []))
    return replace(
        cost,
        Q=widened_weight(system, s.Q, weight),
        terminal=widened_weight(system, s.terminal, weight) if s.terminal_given else cost.terminal,
        state_price=widened(system, s.state_price, 0.0),
        output=None,
        residuals=None,
    )


def _constraints(scenario: Scenario, system: System) -> Constraints:
    s = scenario.specification
    given = scenario.constraints
    positions = positions_of(system)
    added = system.state_sizes - scenario.system.state_sizes

    def padded(row: LinearConstraint) -> LinearConstraint:
        states = {
            bus: np.pad(np.atleast_2d(on), ((0, 0), (0, added[positions[bus]]))) for bus, on in row.states.items()
        }
        return replace(row, states=states)

    def limits(on_states: Floats, on_functions: Floats, none: float) -> Floats:
        count = max(len(on_states), len(on_functions))
        on_added = np.pad(held(on_functions, 0, count), ((0, 0), (_weighted(scenario), 0)), constant_values=none)
        return widened(system, held(on_states, 0, count), on_added)

    lower = upper = penalty = np.zeros((1, 0))
    if functions := s.functions:
        # A function shows in its state a step later.
        lower, upper = (
            np.vstack([rows[:1], rows]) if len(rows) > 1 else rows for rows in (functions.lower, functions.upper)
        )
        penalty = functions.penalty[None]
    return replace(
        given,
        state_min=limits(s.bounds.state_min, lower, -np.inf),
        state_max=limits(s.bounds.state_max, upper, np.inf),
        state_penalty=limits(s.state_penalty[None], penalty, np.inf)[0],
        nonlinear=(),
        linear=[padded(row) for row in linear_constraints(given, scenario.system)],
        output_min=None,
        output_max=None,
        output_penalty=None,
    )
