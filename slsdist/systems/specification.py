"""Costs and constraints: as users write them, and resolved to arrays for one system."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, as_floats, as_sparse, held, offsets, owners
from slsdist.errors import InputError
from slsdist.systems.casadi_functions import plain_function
from slsdist.systems.constraints import (
    Bounds,
    LinearConstraint,
    allows_rest,
    checked_penalties,
    linear_rows,
    output_bounds,
    widest,
)
from slsdist.systems.formulas import Parameters
from slsdist.systems.functions import NonlinearConstraint, function_rows
from slsdist.systems.modes import can_drift_unseen, conserved_states, spare_inputs
from slsdist.systems.output_states import widened
from slsdist.systems.riccati import CostToGo, riccati_terminal
from slsdist.systems.system import System, links_of, with_attributes
from slsdist.systems.units import MAX_STEPS, Sizes, natural_sizes, rescaled
from slsdist.systems.weights import by_position, check_definite, checked_weight, positions_of, repeats

DWARFS = 10.0
FAINT = 1e-2  # a state's own weight, over what it costs a step later through the other states that it moves


@dataclass(frozen=True, eq=False, kw_only=True)
class Cost:
    """The stage cost x'Qx + u'Ru, plus a cost on the change of u, and prices.

    Each weight is a number, a diagonal or a matrix, for one subsystem (then used for all) or for the
    whole system; or a dict from subsystem id to its own, with 1 for the others.

    Attributes:
        Q: on the states, positive semidefinite. It may couple neighbouring subsystems.
        R: on the inputs, block diagonal. R + input_change must be positive definite.
        terminal: the weight on the last state of a plan, which may couple neighbours like Q. If it is omitted or
            "auto", plans look beyond their horizon wherever that matters. "riccati" does so too, and takes each
            subsystem's block of the weight from its patch's Riccati equation.
        input_change: on u(t) - u(t-1), block diagonal.
        input_price: p in the further cost p'u. It takes the forms of a bound, so it may have a row for each step.
        state_price: the same for the state itself, which is the setpoint plus the deviation.
        output: W in the further cost (y - r)'W(y - r) on the system's outputs: a number, a diagonal or a matrix. Set
            Q to 0 to weigh the outputs alone.
        residuals: r in the further cost |r(x, u, p)|^2, a `casadi.Function` as for a NonlinearConstraint.
    """

    Q: Any = 1.0
    R: Any = 1.0
    terminal: Any = None
    input_change: Any = None
    input_price: Any = None
    state_price: Any = None
    output: Any = None
    residuals: Any = None

    def __post_init__(self) -> None:
        if self.residuals is not None:
            object.__setattr__(self, "residuals", plain_function(self.residuals, "The function of the residuals"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraints:
    """Limits on inputs and states.

    Each bound is a number, a vector for one subsystem (then used for all) or for the whole system, or a
    dict from subsystem id to its own. A minimum or maximum that varies in time has a row for the whole system at
    each step, and its last row holds from there on.

    Attributes:
        input_max: the upper bound on u.
        input_min: the lower bound on u; minus `input_max` if omitted.
        input_rate: the bound on |u(t) - u(t-1)|.
        state_max: the upper bound on x.
        state_min: the lower bound on x; minus `state_max` if omitted.
        state_penalty: makes the state bounds soft, at this cost per unit of violation and step. It takes the forms of
            a bound; where it is infinite, the bounds stay hard.
        linear: any number of LinearConstraint.
        absolute: whether the state bounds are on the state itself, or on its deviation from the setpoint. If omitted,
            they are on the deviation in a Scenario, and on the state in a Controller made from a System.
        output_max: the upper bound on the system's outputs themselves: a number, or one for each.
        output_min: the lower bound; minus `output_max` if omitted.
        output_penalty: makes those soft, as `state_penalty` does.
        nonlinear: any number of NonlinearConstraint.
        integer: not supported, and refused with a remedy.
    """

    input_max: Any = np.inf
    input_min: Any = None
    input_rate: Any = np.inf
    state_max: Any = np.inf
    state_min: Any = None
    state_penalty: Any = None
    linear: Sequence[LinearConstraint] = ()
    absolute: bool | None = None
    output_max: Any = None
    output_min: Any = None
    output_penalty: Any = None
    nonlinear: Sequence[NonlinearConstraint] = ()
    integer: InitVar[Any] = None

    def __post_init__(self, integer: Any) -> None:
        if integer is not None:
            raise InputError("Integer inputs are not supported. Plan a continuous one, such as a duty cycle, instead.")
        for name in ("linear", "nonlinear"):
            if not isinstance(getattr(self, name), Sequence):
                raise InputError(f"{name} takes a list of constraints. Put it in brackets.")


@dataclass(frozen=True, eq=False)
class Actuators:
    """The bounds and rate limit of each input."""

    lower: Floats
    upper: Floats
    rate: Floats

    def clip(self, wanted: Floats, last: Floats) -> Floats:
        return wanted.clip(last - self.rate, last + self.rate).clip(self.lower, self.upper)

    def saturated(self, u: Floats) -> Bools:
        """Which inputs are at a bound. A plan meets its bounds only approximately, hence the margin."""
        result: Bools = (u >= self.upper - 1e-4 * np.abs(u)) | (u <= self.lower + 1e-4 * np.abs(u))
        return result


class Specification:
    """A cost and constraints, checked against a system and written out entry by entry.

    R_feedback: R + input_change, for the laws that have no memory of the last input.
    terminal_given: whether the terminal weight is the user's own, and so the whole terminal cost.
    to_go: what the last state of a plan costs beside that weight, if anything.
    state_min and the like: the widest that `bounds` are at any time.
    input_price, state_price: (k, m) and (k, n), where the last row holds from there on.
    functions: of the cost and constraints. A controller has none, since they are states of its system.
    nearly_linear: whether the prices dwarf the weights. delays: (m,), the steps that each input takes to act.
    """

    def __init__(self, system: System, cost: Cost, constraints: Constraints) -> None:
        states = system.state_sizes
        inputs = system.input_sizes
        if cost.output is not None:  # see slsdist.scenarios.weighted_outputs
            raise InputError("A weight on outputs is for a Controller or a run. Here, give Q = C'WC in its place.")
        self._system = self._sized_by = system
        self._sizes: dict[int, Sizes] = {}
        self._spare: dict[bytes, bool] = {}
        self.Q = checked_weight(cost.Q, "Q", system, states, may_couple=True)
        self.R = checked_weight(cost.R, "R", system, inputs)
        change = 0.0 if cost.input_change is None else cost.input_change
        self.input_change = checked_weight(change, "input_change", system, inputs, default=0.0)
        self.R_feedback = sp.csr_array(self.R + self.input_change)
        check_definite(self.R_feedback, "R + input_change" if self.input_change.nnz else "R", system, inputs)
        self._sized_with = self.Q, self.R_feedback
        self.terminal_given = not (cost.terminal is None or isinstance(cost.terminal, str))
        self.terminal = self._terminal_weight(cost.terminal)
        self.to_go: CostToGo | None = None
        self.linear = linear_rows(linear_constraints(constraints, system), system)
        self.functions = function_rows(system, cost.residuals, constraints.nonlinear)
        self.residual_states = np.isin(np.arange(system.n), system.residual_states)
        self._take_the_rest(cost, constraints)
        self.delays = system.input_delay
        self.longest_delay = int(self.delays.max(initial=0))
        self.nearly_linear = False
        if self.has_prices:
            self.size_for_prices(self.input_price, self.state_price)

    def price_weights(self, input_price: Floats, state_price: Floats) -> tuple[Floats, Floats]:
        """(n,) and (m,): the weights that would push as hard as such rows of prices do, at the bounds."""
        on_states = _price_weight(state_price, self.state_min, self.state_max)
        return on_states, _price_weight(input_price, self.input_min, self.input_max)

    def is_outweighed_by(self, input_price: Floats, state_price: Floats) -> bool:
        """Whether such prices dwarf the weights from which the natural sizes come."""
        on_states, on_inputs = self.price_weights(input_price, state_price)
        Q, R = (weight.diagonal() for weight in self._sized_with)
        if on_states.any():  # a state with no weight has one through the inputs that move it
            Q = np.maximum(Q, 0.5 / self.sizes().state ** 2)
        return bool((on_inputs > DWARFS * R).any() or (on_states > DWARFS * Q).any())

    def size_for_prices(self, input_price: Floats, state_price: Floats) -> None:
        """Before the natural sizes are used. Without this, a signal that only its bounds hold back would seem huge."""
        if self.is_outweighed_by(input_price, state_price):
            on_states, on_inputs = map(sp.diags_array, self.price_weights(input_price, state_price))
            self._sized_with = sp.csr_array(self.Q + on_states), sp.csr_array(self.R_feedback + on_inputs)
            self._sizes = {}
            self.nearly_linear = True

    def with_same_weights(self, cost: Cost, constraints: Constraints) -> "Specification":
        """For a cost that differs in its prices at most. That is quicker than making one."""
        twin = copy.copy(self)
        for name in ("idle_states", "conserved_states", "may_drift"):
            twin.__dict__.pop(name, None)
        if (rows := linear_constraints(constraints, self._system)) or len(self.linear.owner):
            twin.linear = linear_rows(rows, self._system)
        twin._take_the_rest(cost, constraints)
        return twin

    def _take_the_rest(self, cost: Cost, c: Constraints) -> None:
        system = self._system
        states = system.state_sizes
        inputs = system.input_sizes
        self.input_price = _prices(cost.input_price, "input_price", system, inputs)
        self.state_price = _prices(cost.state_price, "state_price", system, states)
        self._bounds_outputs = c.output_min is not None or c.output_max is not None
        self.has_prices = bool(self.input_price.any() or self.state_price.any())
        on_inputs = _interval(c.input_min, c.input_max, "input", system, inputs)
        on_states = _interval(c.state_min, c.state_max, "state", system, states)
        self.bounds = Bounds(*on_states, *on_inputs, absolute=bool(c.absolute))
        self.input_min, self.input_max = widest(*on_inputs)
        self.state_min, self.state_max = widest(*on_states)
        self.input_rate = _vector(c.input_rate, "input_rate", system, inputs, np.inf)
        if (self.input_rate <= 0).any():
            raise InputError("input_rate must be above 0. Leave it out for no limit.")
        self.actuators = Actuators(self.input_min, self.input_max, self.input_rate)
        soft = np.inf if c.state_penalty is None else c.state_penalty
        self.state_penalty = checked_penalties(_vector(soft, "state_penalty", system, states, np.inf), "state_penalty")

    def _terminal_weight(self, given: Any) -> Sparse:
        system = self._system
        if self.terminal_given:
            return checked_weight(given, "terminal", system, system.state_sizes, may_couple=True)
        if given is None or given.strip().lower() == "auto":
            return self.Q
        if given.strip().lower() == "riccati":
            return riccati_terminal(system, self.Q, self.R_feedback, self.sizes().units)
        raise InputError(f'terminal is \'{given}\'. Give a weight, "auto" or "riccati".')

    def with_cost_to_go(self, system: System, hops: int | None) -> "Specification":
        """With that of an infinite horizon at the end of a plan. `system` has the graph on which buses talk."""
        to_go = CostToGo(system, self.on_targets(self.Q), self.R_feedback, self.sizes().units, hops)
        return with_attributes(self, terminal=self.Q, to_go=to_go)

    @property
    def whole_terminal(self) -> Sparse:
        """The terminal weight with any cost-to-go."""
        return sp.csr_array(self.terminal + self.to_go.root.T @ self.to_go.root) if self.to_go else self.terminal

    def with_one_terminal(self) -> "Specification":
        """With any cost-to-go as a part of the terminal weight."""
        return with_attributes(self, terminal=self.whole_terminal, to_go=None)

    @cached_property
    def idle_states(self) -> Bools:
        """(n,): those that only record what happens, such as an angle that no equation uses."""
        matters = self.Q.diagonal() + self.terminal.diagonal() > 0
        matters |= np.isfinite(self.state_min) | np.isfinite(self.state_max)
        matters |= self.state_price.any(axis=0)
        matters[self.linear.on_state.indices] = True
        while not matters.all() and ((more := matters @ abs(self._system.A) > 0) & ~matters).any():
            matters |= more
        return np.asarray(~matters)

    @cached_property
    def faint_states(self) -> Bools:
        """(n,): those whose weight is only there to make the problem regular, as on the angles in frequency control."""
        weight = self.Q.diagonal()
        squared = self._system.A.multiply(self._system.A)
        through_others = weight @ squared - weight * squared.diagonal()
        return np.asarray((weight > 0) & (weight < FAINT * through_others))

    @cached_property
    def conserved_states(self) -> Bools:
        """(n,): those in a quantity that nothing but a disturbance changes, such as a load or the water in a loop."""
        if self._system.formulas:  # what one linearization conserves, another need not
            return np.zeros(self._system.n, dtype=bool)
        return conserved_states(self._system, self.sizes().units, ~self.idle_states)

    @cached_property
    def may_drift(self) -> bool:
        """Whether a reference, such as a speed, may be held by a plant that never comes to rest."""
        system = self._system
        return can_drift_unseen(system, self.Q, self.sizes().units, ~self.idle_states)

    def has_spare_inputs(self, targeted: Bools) -> bool:
        """Whether different steady inputs can hold the `targeted` states at the same values."""
        key = targeted.tobytes()
        if key not in self._spare:
            self._spare[key] = spare_inputs(self._system, self.sizes().units, targeted, ~self.idle_states)
        return self._spare[key]

    @cached_property
    def state_after_rest(self) -> Floats:
        """(n,): how far the plant goes from zero with no input. Every linear one stays there."""
        system = self._system
        if system.formulas is None:
            return np.zeros(system.n)
        p = system.typical_parameters
        tried = Parameters.of(np.array([p, p + np.random.default_rng(0).uniform(0.5, 1.0, len(p))]))
        return np.asarray(np.abs(system.formulas.values_at(np.zeros((2, system.n + system.m)), tried)).max(axis=0))

    @cached_property
    def rests_at_zero(self) -> bool:
        return not self.state_after_rest.any()

    @property
    def extent(self) -> float:
        """About the most hops between two buses, in the plant as it was before any outage."""
        from scipy.sparse.csgraph import shortest_path  # a worker has no use for it

        graph = self._sized_by.communication
        hops = shortest_path(graph, unweighted=True, indices=np.diff(graph.indptr).argmax())
        return float(hops[np.isfinite(hops)].max())

    @property
    def cost_links(self) -> Ints:
        """(k, 2): the pairs of different subsystems that the cost couples."""
        pairs = owners(self._system.state_sizes)[np.column_stack((abs(self.Q) + abs(self.terminal)).nonzero())]
        result: Ints = pairs[pairs[:, 0] != pairs[:, 1]]
        return result

    @property
    def needed_links(self) -> Ints:
        """(k, 2): the pairs that must talk for the sake of the cost, of bounds on outputs, or of functions."""
        links = [self.cost_links, *([self.functions.links] if self.functions else [])]
        if self._bounds_outputs and (outputs := self._system.outputs):
            links.append(links_of(self._system, outputs.on_signals, outputs.owner))
        return np.vstack(links)

    def on_targets(self, weight: Sparse) -> Sparse:
        """A weight on the states, without that on residuals. Nothing says around which state those are least."""
        kept = np.where(self.residual_states, 0.0, 1.0)
        return weight if kept.all() else as_sparse(rescaled(weight, kept, kept), "Q")

    @cached_property
    def has_targets(self) -> bool:
        """Whether any state's weight is on its distance from a reference."""
        return bool(self.on_targets(self.Q).nnz or self.on_targets(self.terminal).nnz)

    @property
    def bounds_vary(self) -> bool:
        return self.bounds.varying or len(self.linear.over_time[0]) > 1

    @property
    def lagging_states(self) -> Ints:
        return self._system.lagging_states

    @property
    def lags(self) -> bool:
        """Whether an input acts late, or a constraint shows late."""
        return bool(self.longest_delay or len(self.lagging_states))

    @property
    def conserves(self) -> bool:
        return bool(self.conserved_states.any())

    @property
    def weighted_states(self) -> Bools:
        return np.asarray(self.Q.diagonal() > 0)

    def allows_rest(self, shift: Floats) -> bool:
        return allows_rest(self.bounds, self.linear, shift)

    def resting_input(self) -> Floats:
        """(m,): zero, or the nearest to it that the bounds allow at the first step."""
        return self.bounds.resting_input(0)

    def sizes(self, horizon: int = MAX_STEPS) -> Sizes:
        """The natural size of each state and input."""
        if (steps := min(horizon, MAX_STEPS)) not in self._sizes:
            self._sizes[steps] = natural_sizes(self._sized_by, *self._sized_with, steps)
        return self._sizes[steps]

    def keep_sizes_of(self, other: "Specification") -> None:
        """Go by the natural sizes of the plant as it was, so that a small change to it stays local."""
        self._sized_by = other._sized_by
        self._sizes = other._sizes
        self._sized_with = other._sized_with
        self.nearly_linear = other.nearly_linear

    def keep_modes_of(self, other: "Specification") -> None:
        """Spare their search, for the same plant, with weights and idle states in the same places."""
        self.__dict__.update({key: vars(other)[key] for key in ("conserved_states", "may_drift") if key in vars(other)})

    @property
    def has_state_constraints(self) -> bool:
        return bool(np.isfinite(self.state_min).any() or np.isfinite(self.state_max).any() or len(self.linear.owner))

    @property
    def has_hard_state_constraints(self) -> bool:
        bounded = np.isfinite(self.state_min) | np.isfinite(self.state_max)
        return bool((bounded & np.isinf(self.state_penalty)).any() or np.isinf(self.linear.penalty).any())


def bound_sizes(lower: Floats, upper: Floats) -> Floats:
    """For each pair of bounds: half their distance, or the size of the only one; else infinite. It may be 0."""
    half = (upper - lower) / 2
    return np.where(np.isfinite(half), half, np.minimum(np.abs(lower), np.abs(upper)))


def _price_weight(prices: Floats, lower: Floats, upper: Floats) -> Floats:
    room = bound_sizes(lower, upper)
    return np.asarray(np.divide(np.abs(prices).max(axis=0), 2 * room, out=np.zeros(len(room)), where=room > 0))


def linear_constraints(c: Constraints, system: System) -> list[LinearConstraint]:
    """The user's own, and then those that bound outputs."""
    if c.output_min is None and c.output_max is None:
        if c.output_penalty is not None:
            raise InputError("output_penalty has no effect without output_min or output_max. Remove it.")
        return list(c.linear)
    return [*c.linear, *output_bounds(system, c.output_min, c.output_max, c.output_penalty)]


def _vector(value: Any, name: str, system: System, sizes: Ints, default: float) -> Floats:
    if isinstance(value, Mapping):
        result = np.full(sizes.sum(), default)
        bounds = offsets(sizes)
        for i, own in by_position(value, name, positions_of(system)).items():
            label = f"{name} of subsystem {system.ids[i]}"
            result[bounds[i] : bounds[i + 1]] = _vector(own, label, system, sizes[i : i + 1], default)
        return result
    array = as_floats(value, name, infinite=True)
    if array.ndim > 1:
        raise InputError(f"{name} must be a number or a vector, but has shape {array.shape}.")
    return np.full(sizes.sum(), array) if array.ndim == 0 else np.tile(array, repeats(len(array), name, sizes))


def input_range(constraints: Constraints, system: System) -> tuple[Floats, Floats]:
    """The widest that the input bounds are at any time."""
    return widest(*_interval(constraints.input_min, constraints.input_max, "input", system, system.input_sizes))


def per_state(value: Any, name: str, system: System) -> Floats:
    """(n,), from any of the forms that a bound can take. A subsystem that is left out gets 0, as do output states."""
    added = np.bincount(owners(system.state_sizes)[system.output_states], minlength=len(system))
    return widened(system, _vector(value, name, system, system.state_sizes - added, 0.0), 0.0)


def per_input(value: Any, name: str, system: System) -> Floats:
    """(m,), likewise."""
    return _vector(value, name, system, system.input_sizes, 0.0)


def _over_time(value: Any, name: str, system: System, sizes: Ints, default: float) -> Floats:
    """(k, size): a row per step."""
    if isinstance(value, Mapping) or (array := as_floats(value, name, infinite=True)).ndim != 2:
        return _vector(value, name, system, sizes, default)[None]
    if array.shape[1] != sizes.sum() or not len(array):
        raise InputError(f"{name} has shape {array.shape}. Give a vector, or a row of {sizes.sum()} for each step.")
    return array


def _prices(value: Any, name: str, system: System, sizes: Ints) -> Floats:
    return as_floats(_over_time(0.0 if value is None else value, name, system, sizes, 0.0), name)


def _interval(low: Any, high: Any, kind: str, system: System, sizes: Ints) -> tuple[Floats, Floats]:
    upper = _over_time(high, f"{kind}_max", system, sizes, np.inf)
    lower = -upper if low is None else _over_time(low, f"{kind}_min", system, sizes, -np.inf)
    lower, upper = (held(bound, 0, max(len(lower), len(upper))) for bound in (lower, upper))
    if len(wrong := np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf))):
        bus = system.ids[owners(sizes)[wrong[0, 1]]]
        when = f" at step {wrong[0, 0]}" * (len(lower) > 1)
        raise InputError(f"{kind}_min and {kind}_max leave no value at subsystem {bus}{when}. Widen them.")
    return lower, upper
