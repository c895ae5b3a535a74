"""Works out what `Controller.update` must change: only the buses' bounds and weights, or the whole design."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from slsdist.arrays import Floats, Sparse, is_diagonal, peak
from slsdist.control.patches.local_models import tuning_for
from slsdist.control.patches.model import Tuning
from slsdist.design.features import Use, check_features
from slsdist.design.resolve import Design, chooses_terminal_cost, resolve, terminal_cost
from slsdist.design.transient import Move, can_be_rehearsed, lengthened_for
from slsdist.errors import InputError
from slsdist.grids.swing import SwingGrid
from slsdist.scenarios.scenario import Scenario, with_attributes
from slsdist.scenarios.weighted_outputs import adds_states, as_controlled
from slsdist.settings.config import Config
from slsdist.synthesis.responses import Response
from slsdist.systems.constraints import row_count, row_limits
from slsdist.systems.functions import NonlinearConstraint
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System, at_operating_point

Part = TypeVar("Part", Cost, Constraints)

# Once the weights' ratios have moved this far, the units, the planner and the tracker are settled again.
MAX_DRIFT = 100.0
FURTHER = 1.5  # times as far as any move before, from which plans are sized again
_OVER_TIME = ("input_price", "state_price", "input_min", "input_max", "state_min", "state_max")
_WEIGHTS = ("Q", "R", "terminal", "input_change")


class Update(NamedTuple):
    """`tuning` is all that the buses need, if there is one. Otherwise the design is a new one."""

    problem: Scenario
    design: Design
    tuning: Tuning | None = None


class Moves(NamedTuple):
    """How far the plant has had to go: at most, and at the last step, which had that reference."""

    furthest: float = 0.0
    last: float = 0.0
    reference: bytes = b""

    def after(self, move: Move, s: Specification) -> tuple["Moves", bool]:
        """And whether that is a new move, and further than any before. One that swings goes on as speed."""
        distance = peak(move.sizes(s))
        reference = move.reference.tobytes()
        goes_on = distance <= FURTHER * self.last and reference == self.reference
        is_further = distance > FURTHER * self.furthest
        return Moves(distance if is_further else self.furthest, distance, reference), is_further and not goes_on


@dataclass(frozen=True, eq=False)
class Updater:
    """asked: the configuration before "auto" was settled. settled_for: the specification for which that was done.

    moves: the one that made the plans longer, if any has.
    """

    asked: Config
    tracker: Response | None
    settled_for: Specification
    moves: tuple[Move, ...] = ()

    def updated(
        self,
        design: Design,
        old: Scenario,
        system: System | Scenario | None,
        cost: Cost | None,
        constraints: Constraints | None,
    ) -> Update:
        """What is None stays as it is in the `old` problem."""
        cost = cost or old.cost
        constraints = constraints or old.constraints
        if (cost.output is None) != (old.cost.output is None):
            raise InputError(
                "A weight on outputs can change, but not come or go. Give it from the start, if only as 0."
            )
        as_it_is = not (adds_states(old) or cost.residuals or constraints.nonlinear)
        if system is None and as_it_is and (update := self._retuned(design, old, cost, constraints)):
            return update
        changes = {} if system is None else {"plant": _new_plant(system, old.system)}
        return self._settled_anew(design, old.replace(**changes, cost=cost, constraints=constraints))

    def fitted(
        self,
        design: Design,
        old: Scenario,
        point: Floats | None,
        parameters: Floats | None,
        input_price: Floats,
        state_price: Floats,
    ) -> Update:
        """The same problem, with natural sizes that allow for an operating point, parameters and rows of prices."""
        changes: dict[str, Any] = {} if point is None else {"plant": at_operating_point(old.system, point)}
        problem = old.replace(**changes, parameters=old.parameters if parameters is None else parameters)
        as_controlled(problem, self.asked.law).specification.size_for_prices(input_price, state_price)
        return self._settled_anew(design, problem)

    def sizes_plans(self, design: Design, problem: Scenario) -> bool:
        """Whether a long move may call for longer plans."""
        return can_be_rehearsed(design.system, design.specification) and chooses_terminal_cost(problem, self.asked)

    def needs_longer_plans(self, design: Design, problem: Scenario, move: Move) -> bool:
        controlled = as_controlled(problem, self.asked.law)
        return lengthened_for(move, controlled, self.asked, design.terminal) is not design.terminal

    def lengthened(self, design: Design, old: Scenario) -> Update:
        """The same problem, with plans that are long enough for the `moves`."""
        return self._settled_anew(design, old.replace())

    def _settled_anew(self, design: Design, problem: Scenario) -> Update:
        """As a new controller would be designed."""
        algorithm = design.settings.algorithm
        config = self.asked.with_algorithm(algorithm) if algorithm else self.asked
        anew = resolve(problem, config, self.tracker, updatable=True, moves=self.moves)
        if not np.array_equal(anew.system.output_states, design.system.output_states):
            raise InputError(
                "The new problem has other outputs than this controller's, or other rows of nonlinear constraints or "
                "residuals. Give each row from the start, if only with infinite bounds, or make a new Controller."
            )
        return Update(problem, anew)

    def _retuned(self, design: Design, old: Scenario, cost: Cost, constraints: Constraints) -> Update | None:
        """None if more changes than the buses can take up in place."""
        settings = design.settings
        law = design.config.law
        from_bounds = settings.robust or settings.sls.method == "anti-windup"
        if not (law.distributed and law.holds_references) or from_bounds:
            return None
        before = design.specification
        if all(_same_setting(getattr(cost, name), getattr(old.cost, name)) for name in _WEIGHTS):
            s = before.with_same_weights(cost, constraints)
        else:
            s = Specification(design.system, cost, constraints)
            s.keep_sizes_of(before)
        reweighed = not all(_equal(getattr(s, name), getattr(before, name)) for name in _WEIGHTS)
        drift = self._drift(s, before, design) if reweighed else 1.0
        if (
            drift > MAX_DRIFT
            or not _same_structure(s, before)
            or (s.has_prices and s.is_outweighed_by(s.input_price, s.state_price))
        ):
            return None
        if self.moves and not (can_be_rehearsed(design.system, s) and s.bounds_vary == before.bounds_vary):
            return None
        s.keep_modes_of(before)
        problem = with_attributes(old, cost=cost, constraints=constraints, specification=s)
        check_features(Use(problem, design.config, own_tracker=self.tracker is not None, own_loop=True))
        if reweighed and law.plans and not design.terminal.surely_suits(drift):
            terminal = terminal_cost(problem, self.asked, settings.period, self.moves)
            if (terminal.tail, terminal.cost_to_go) != (settings.mpc.tail, False):
                return None
        return Update(problem, design.retuned(s), tuning_for(design.system, s, reweighed=reweighed))

    def _drift(self, s: Specification, before: Specification, design: Design) -> float:
        """By what factor the ratios of the weights have moved since the methods were chosen.

        It is infinite unless they are diagonal, and zero where they were.
        """
        if design.system.sensors or design.settings.mpc.cost_to_go or not _equal(s.input_change, before.input_change):
            return np.inf
        weights = [[each.Q, each.terminal, each.R_feedback] for each in (s, self.settled_for)]
        new, old = (np.concatenate([weight.diagonal() for weight in each]) for each in weights)
        if not (all(map(is_diagonal, weights[0] + weights[1])) and np.array_equal(new > 0, old > 0) and old.any()):
            return np.inf
        ratios = new[old > 0] / old[old > 0]
        return float(ratios.max() / ratios.min())


def _same_setting(a: object, b: object) -> bool:
    """A quick test, which may say no to equal arrays."""
    return a is b or (isinstance(a, int | float) and isinstance(b, int | float) and a == b)


def _equal(a: Sparse, b: Sparse) -> bool:
    """Both are in canonical CSR form."""
    return a is b or all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("indptr", "indices", "data"))


def _same_structure(s: Specification, before: Specification) -> bool:
    """Whether all that the buses built from the constraints still fits, but for the numbers in the bounds."""
    rows, old_rows = s.linear, before.linear
    same_rows = np.array_equal(rows.owner, old_rows.owner) and np.array_equal(rows.length, old_rows.length)
    if same_rows and len(rows.owner):
        same_rows = _equal(rows.on_state, old_rows.on_state) and _equal(rows.on_input, old_rows.on_input)
    kinds = ("has_state_constraints", "has_hard_state_constraints", "terminal_given")
    same_kinds = all(getattr(s, name) == getattr(before, name) for name in kinds)
    return same_rows and same_kinds and np.array_equal(s.idle_states, before.idle_states)


def moved_on(part: Part, steps: int) -> Part:
    """With whatever has a row for each step as seen so many steps later."""
    given = {field.name: getattr(part, field.name) for field in fields(part) if field.name in _OVER_TIME}
    rows = {name: np.asarray(value) for name, value in given.items() if np.ndim(value) == 2}
    later: dict[str, Any] = {name: each[min(steps, len(each) - 1) :] for name, each in rows.items()}
    if isinstance(part, Constraints):
        later |= {
            name: [_row_moved_on(each, steps) for each in getattr(part, name)] for name in ("linear", "nonlinear")
        }
    return replace(part, **later)


def _row_moved_on(constraint: Any, steps: int) -> Any:
    if np.ndim(constraint.lower) == np.ndim(constraint.upper) == 0:
        return constraint
    count = len(constraint.g) if isinstance(constraint, NonlinearConstraint) else row_count(constraint)
    lower, upper, _ = row_limits(constraint, "a constraint", count)
    first = min(steps, len(lower) - 1)
    return replace(constraint, lower=lower[first:], upper=upper[first:]) if first else constraint


def _new_plant(given: System | Scenario, old: System) -> System | SwingGrid:
    """One with no operating point takes the old one's."""
    new = given.system if isinstance(given, Scenario) else given
    _check_same_shape(new, old)
    if isinstance(given, Scenario) and given.grid:
        return given.grid
    if new.operating_point is None and old.operating_point is not None:
        return at_operating_point(new, old.operating_point)
    return new


def _check_same_shape(new: System, old: System) -> None:
    """The buses keep their processes, logs and memories."""
    sensors = [each.sensors.sizes if each.sensors else () for each in (new, old)]
    pairs: dict[str, Any] = {
        "subsystem ids": (new.ids, old.ids),
        "state sizes": (new.state_sizes, old.state_sizes),
        "input sizes": (new.input_sizes, old.input_sizes),
        "input delays": (new.input_delay, old.input_delay),
        "sensor counts": sensors,
    }
    for name, (ours, theirs) in pairs.items():
        if not np.array_equal(ours, theirs):
            raise InputError(f"The new system has other {name} than this controller's. Make a new Controller for it.")
