"""A scenario whose cost weighs outputs, as the controller sees it: with a state for each of them."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.settings import Law
from slsdist.scenarios.scenario import Scenario, damage_by_step, output_reference, with_attributes
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.output_states import widened, widened_columns, widened_weight, with_output_states
from slsdist.systems.specification import Constraints, Cost, Specification, linear_constraints
from slsdist.systems.system import System
from slsdist.systems.weights import output_weight, positions_of

_MADE: WeakKeyDictionary[Scenario, Scenario] = WeakKeyDictionary()


def as_controlled(scenario: Scenario, law: Law) -> Scenario:
    """The scenario itself, unless its cost weighs outputs and the controller goes by that. It is never simulated."""
    return with_states_for_outputs(scenario) if scenario.cost.output is not None and law.holds_references else scenario


def with_states_for_outputs(scenario: Scenario) -> Scenario:
    if scenario in _MADE:
        return _MADE[scenario]
    system = with_output_states(scenario.system)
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
    )
    damage = {}
    for step, plant in damage_by_step(scenario).items():
        damaged = with_output_states(plant.system)
        specification = Specification(damaged, cost, constraints)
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
        setpoints[step] = widened(system, states, output_reference(scenario, asked))
    return setpoints


def _cost(scenario: Scenario, system: System) -> Cost:
    s = scenario.specification
    cost = scenario.cost
    weight = output_weight(scenario.system, cost.output)
    return replace(
        cost,
        Q=widened_weight(system, s.Q, weight),
        terminal=widened_weight(system, s.terminal, weight) if s.terminal_given else cost.terminal,
        state_price=widened(system, s.state_price, 0.0),
        output=None,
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

    return replace(
        given,
        state_min=widened(system, s.bounds.state_min, -np.inf),
        state_max=widened(system, s.bounds.state_max, np.inf),
        state_penalty=widened(system, s.state_penalty, np.inf),
        linear=[padded(row) for row in linear_constraints(given, scenario.system)],
        output_min=None,
        output_max=None,
        output_penalty=None,
    )
