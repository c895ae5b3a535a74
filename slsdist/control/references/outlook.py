"""From what the caller knows of the coming steps to a `Preview`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slsdist.arrays import Bools, Floats, held, zero_for_nan
from slsdist.control.references.preview import Preview, RawPreview
from slsdist.control.settings import ControllerSettings, law_of
from slsdist.systems.bus_specification import BusSpecification
from slsdist.systems.specification import Specification

SETTLED_ROWS = 3  # two equal rows come of holding a forecast that has a row for each step of a plan
# Each holds for a plant if it does at any bus. With the largest `settled_from`, they decide the kind of preview.
FACTS = (
    "moves",
    "pushed",
    "ends_pushed",
    "bounds_move",
    "priced",
    "has_parameters",
    "outside_limits",
    "has_one_reference",
)


@dataclass(frozen=True, eq=False)
class Outlook:
    """So many `rows` from that `step` of the problem on, for the whole plant or for one bus.

    A bus must be given the whole plant's `FACTS` and `settled_from`, and its `row_values`, in place of its own.
    machines: whether these are real ones.
    """

    raw: RawPreview
    s: Specification | BusSpecification
    settings: ControllerSettings
    step: int
    rows: int
    machines: bool = False

    @cached_property
    def moves(self) -> bool:
        given = self.raw.reference
        return given is not None and bool((given[1:] != given[0]).any() if self.raw.dispatched else given.any())

    @cached_property
    def pushed(self) -> bool:
        return self.raw.disturbance is not None and bool(self.raw.disturbance.any())

    @cached_property
    def ends_pushed(self) -> bool:
        return bool(self._disturbance[-1].any())

    @cached_property
    def bounds_move(self) -> bool:
        s = self.s
        return self.raw.input_bounds is not None or s.bounds_vary or bool(s.bounds.absolute and self.raw.setpoint.any())

    @cached_property
    def priced(self) -> bool:
        return self.raw.input_price is not None or self.raw.state_price is not None or self.s.has_prices

    @cached_property
    def has_parameters(self) -> bool:
        return self.raw.parameters is not None

    @cached_property
    def outside_limits(self) -> bool:
        """Whether rest at the setpoint is, with no input."""
        s = self.s
        lower, upper = s.bounds.on_deviations(len(s.bounds.state_min), self.raw.setpoint[None])
        return not s.allows_rest(self.shift) or bool((lower > 0).any() or (upper < 0).any())

    @cached_property
    def has_one_reference(self) -> bool:
        return self.raw.reference is not None and len(self.raw.reference) == 1

    @cached_property
    def settled_from(self) -> int:
        """The first of the rows that equal the last. If those are few, they may be on their way elsewhere."""
        raw = self.raw
        parameters = np.zeros((self._seen, 0)) if raw.parameters is None else held(raw.parameters, 1, self._seen)
        targets = self.origins, np.isnan(self._reference), self._disturbance, self.setpoints, parameters
        rows = np.hstack([*targets, *self._input_bounds, *self._state_bounds, *self._row_bounds])
        first = int(np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1)) + 1
        return min(self.rows, first) if len(rows) - first >= SETTLED_ROWS else self.rows

    @property
    def _seen(self) -> int:
        return max(self.rows, SETTLED_ROWS)

    def _held(self, given: Floats | None) -> Floats:
        return held(np.zeros((1, len(self.raw.base))) if given is None else given, 0, self._seen)

    @cached_property
    def _given_reference(self) -> Floats:
        return np.where(self.s.residual_states, np.nan, self._held(self.raw.reference))

    @cached_property
    def _reference(self) -> Floats:
        """In model states."""
        return self._held(None) if self.raw.dispatched else self._given_reference

    @cached_property
    def _disturbance(self) -> Floats:
        return self._held(self.raw.disturbance)

    @cached_property
    def setpoints(self) -> Floats:
        return self.raw.base + zero_for_nan(self._given_reference)

    @cached_property
    def origins(self) -> Floats:
        return zero_for_nan(self._reference)

    @cached_property
    def targeted(self) -> Bools:
        """(n,): the states that have a weight, and a reference in the last row."""
        return np.asarray(self.s.weighted_states & ~np.isnan(self._reference[self.rows - 1]))

    @cached_property
    def row_values(self) -> tuple[Floats, Floats]:
        """Of the linear constraints, at the `setpoints` and at the `origins`."""
        on_state = self.s.linear.on_state
        return (on_state @ self.setpoints.T).T, (on_state @ self.origins.T).T

    @cached_property
    def shift(self) -> Floats:
        """(k,): what the present setpoint adds to each linear constraint."""
        linear = self.s.linear
        return linear.absolute * self.row_values[0][0] if len(linear.absolute) else np.zeros(0)

    @cached_property
    def _input_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self.s.bounds.on_inputs(self.step, self._seen)
        if (narrower := self.raw.input_bounds) is not None:
            lower, upper = (held(each, 0, self._seen).clip(lower, upper) for each in narrower)
        return lower, upper

    @cached_property
    def _state_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self.s.bounds.on_deviations(self.step, self.setpoints)
        return lower + self.origins, upper + self.origins

    @cached_property
    def _row_bounds(self) -> tuple[Floats, Floats]:
        return self.s.linear.bounds(self.step, self._seen)

    @property
    def needs_steady_state(self) -> bool:
        """Whether the controller needs one to aim at even for a reference of zero, with nothing foreseen.

        A conserved quantity, such as a constant load, may take a steady input. But real machines are left to the trade
        that their cost makes between that input and the offset.
        """
        s = self.s
        settings = self.settings
        dispatched = self.raw.dispatched
        if settings.may_drift or not s.rests_at_zero:
            return True
        if self._seeks_loads and settings.robust:  # whose margins may exclude rest
            return True
        if not (dispatched or self.machines) and s.conserves and not s.may_drift:
            return True
        keeps_constraints = law_of(settings.controller).plans  # by itself
        return (settings.mpc.terminal_set or not (keeps_constraints or dispatched)) and self.outside_limits

    @property
    def _seeks_loads(self) -> bool:
        """Whether a load that the buses estimate would need a steady state."""
        return self.settings.mpc.offset_free and not self.settings.local_loads

    def preview(self) -> Preview | None:
        """None if there is only the plain thing to do: stay at the setpoint within fixed bounds, foreseeing nothing."""
        raw = self.raw
        s = self.s
        mpc = self.settings.mpc
        rows = self.rows
        always_steady = self.needs_steady_state
        plain = not (self.moves or self.pushed or self.bounds_move or self.priced or always_steady or s.lags)
        plain &= not self.has_parameters
        if plain and not self._seeks_loads:
            return None
        jumps = self._held(None)
        if raw.dispatched:
            jumps[:-1] = -np.diff(self.setpoints, axis=0)
        state_min, state_max = (bound[:rows].copy() for bound in self._state_bounds)
        state_min[1 : 2 + mpc.delay, s.lagging_states] = -np.inf
        state_max[1 : 2 + mpc.delay, s.lagging_states] = np.inf
        shift = np.zeros((rows, 0))
        if len(s.linear.absolute):
            shift = (s.linear.absolute * self.row_values[0] - self.row_values[1])[:rows]
        # A reference that is moving is held only for want of a preview.
        settled_from = rows if raw.moving and self.has_one_reference else self.settled_from
        # On a grid the dispatch keeps the setpoint, but it knows nothing of a load that is forecast to last.
        lasting = settled_from < rows and self.ends_pushed
        steady = always_steady or self._seeks_loads or (lasting if raw.dispatched else self.moves or self.pushed)
        # With no weight on any state there is nothing to hold, and R is on the whole input.
        steady &= s.has_targets or mpc.terminal_set
        input_price, state_price = self._prices() if self.priced else (None, None)
        return Preview(
            reference=self._reference[:rows],
            disturbance=self._disturbance[:rows],
            jumps=jumps[:rows],
            state_min=state_min,
            state_max=state_max,
            input_min=self._input_bounds[0][:rows],
            input_max=self._input_bounds[1][:rows],
            shift=shift,
            row_min=self._row_bounds[0][:rows],
            row_max=self._row_bounds[1][:rows],
            steady=steady,
            constant=self.settled_from == 0,
            settled_from=settled_from,
            may_drift=steady and s.may_drift,
            spare_inputs=steady and s.has_spare_inputs(self.targeted),
            # Machines and the like are left to the trade that their cost makes between that input and the offset.
            holds_totals=self.moves or self.pushed or mpc.terminal_set or not (s.may_drift and s.rests_at_zero),
            only_for_loads=plain and not self.outside_limits,
            input_price=input_price,
            state_price=state_price,
        )

    def _prices(self) -> tuple[Floats, Floats]:
        pairs = (self.raw.input_price, self.s.input_price), (self.raw.state_price, self.s.state_price)
        inputs, states = (
            held(own, self.step, self.rows) if given is None else held(given, 0, self.rows) for given, own in pairs
        )
        return inputs, states


def needs_first_plan(settings: ControllerSettings, preview: Preview | None) -> bool:
    """A run that begins at rest has nothing to plan for yet. But alarms and robust MPC need a plan to go by."""
    return preview is not None or settings.robust or (settings.revises and settings.state_constraints)
