"""What a controller is told about the coming steps: references, disturbances and bounds.

The *model state* s is the one that A and B act on. On a plant of the user's it is the setpoint plus the deviation. On a
grid it is the deviation alone, because the dispatch moves with the setpoint and keeps it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slsdist.arrays import Floats, held, zero_for_nan
from slsdist.control.settings import ControllerSettings, MpcSettings, law_of
from slsdist.control.step.signals import Signals
from slsdist.systems.formulas import NO_PARAMETERS, Parameters
from slsdist.systems.specification import Actuators, Specification

SETTLED_ROWS = 3  # two equal rows come of holding a forecast that has a row for each step of a plan
_ON_STATES = ("reference", "disturbance", "jumps", "state_min", "state_max")
_FLAGS = ("steady", "constant", "may_drift", "spare_inputs", "holds_totals", "only_for_loads")


@dataclass(frozen=True, eq=False)
class RawPreview:
    """As the caller knows it. Row k is for k steps from now, and the last row holds from there on.

    reference: (k, n), NaN for a state with no target. disturbance: (k, n). Either may be None.
    base: (n,), the operating point. dispatched: whether this is a grid.
    moving: whether the reference has changed at this step and at the one before.
    input_price, state_price: (k, m) and (k, n), in place of those of the cost. Either may be None.
    input_bounds: (2, k, m), lower and upper ones that narrow those of the constraints; or None.
    parameters: (1 + k, P), which begin with those of the last step; or None.
    """

    reference: Floats | None
    disturbance: Floats | None
    base: Floats
    dispatched: bool
    moving: bool = False
    input_price: Floats | None = None
    state_price: Floats | None = None
    input_bounds: Floats | None = None
    parameters: Floats | None = None

    def parameters_at(self, later: int) -> Parameters:
        return NO_PARAMETERS if self.parameters is None else Parameters.of(self.parameters[1 + later])

    def content(self) -> list[object]:
        """A copy that compares equal only to that of a preview with the same bits."""
        return [(each.shape, each.tobytes()) if isinstance(each, np.ndarray) else each for each in vars(self).values()]

    @property
    def setpoint(self) -> Floats:
        """(n,), with the base point. A state with no target is measured from zero."""
        return self.base if self.reference is None else self.base + zero_for_nan(self.reference[0])


@dataclass(frozen=True, eq=False)
class Preview:
    """For some buses, in terms of the model state. Each array has a row per step, from now on.

    reference: NaN for no target. Row 0, with zero for NaN, is what turns a step's x into s.
    disturbance: the forecast. jumps: what changes of setpoint will add to s.
    state_min, state_max, input_min, input_max: the bounds.
    shift, row_min, row_max: what to add to each linear constraint's value, and its bounds.
    steady: whether inputs are measured from those that hold the reference. constant: whether one row can stand for all.
    settled_from: the first row from which nothing changes any more; the number of rows if there is none.
    holds_totals: whether the steady input also makes up for what conserved quantities now hold, such as a load.
    only_for_loads: whether there would be no preview, but that a load which the buses estimate needs a target.
    may_drift, spare_inputs: as in a Specification. input_price, state_price: both None if there are no prices.
    """

    reference: Floats
    disturbance: Floats
    jumps: Floats
    state_min: Floats
    state_max: Floats
    input_min: Floats
    input_max: Floats
    shift: Floats
    row_min: Floats
    row_max: Floats
    steady: bool
    constant: bool
    settled_from: int
    may_drift: bool
    spare_inputs: bool
    holds_totals: bool
    only_for_loads: bool
    input_price: Floats | None = None
    state_price: Floats | None = None

    def actuators(self, fixed: Actuators, later: int = 0) -> Actuators:
        """With the bounds of this step, or of one `later`."""
        return Actuators(self.input_min[later], self.input_max[later], fixed.rate)

    def add_to(self, signals: Signals) -> None:
        signals.states.update({name: getattr(self, name) for name in _ON_STATES})
        signals.inputs.update(input_min=self.input_min, input_max=self.input_max)
        signals.constraints.update(coming_shift=self.shift, row_min=self.row_min, row_max=self.row_max)
        if self.input_price is not None and self.state_price is not None:
            signals.inputs["input_price"] = self.input_price
            signals.states["state_price"] = self.state_price
        signals.numbers.update({name: getattr(self, name) for name in (*_FLAGS, "settled_from")})

    @classmethod
    def found_in(cls, signals: Signals) -> "Preview | None":
        if "reference" not in signals.states:
            return None
        fields: dict[str, Any] = {name: signals.states[name] for name in _ON_STATES}
        fields |= {name: bool(signals.numbers[name]) for name in _FLAGS}
        return cls(
            input_min=signals.inputs["input_min"],
            input_max=signals.inputs["input_max"],
            shift=signals.constraints["coming_shift"],
            row_min=signals.constraints["row_min"],
            row_max=signals.constraints["row_max"],
            settled_from=int(signals.numbers["settled_from"]),
            input_price=signals.inputs.get("input_price"),
            state_price=signals.states.get("state_price"),
            **fields,
        )


def make_preview(
    raw: RawPreview,
    s: Specification,
    step: int,
    rows: int,
    mpc: MpcSettings,
    *,
    always_steady: bool,
    loads: bool = False,
) -> Preview | None:
    """None if there is only the plain thing to do: stay at the setpoint, within fixed bounds, with nothing foreseen.

    With `always_steady`, even that takes a steady state; see `needs_steady_state`.
    So it does with `loads`, if the buses estimate one.
    """
    given = raw.reference
    n = len(raw.base)
    moves = given is not None and bool((given[1:] != given[0]).any() if raw.dispatched else given.any())
    pushed = raw.disturbance is not None and bool(raw.disturbance.any())
    bounds_move = raw.input_bounds is not None or s.bounds_vary or (s.bounds.absolute and raw.setpoint.any())
    input_price, state_price = _prices(raw, s, step, rows)
    plain = not (moves or pushed or bounds_move or always_steady or input_price is not None or s.longest_delay)
    plain &= raw.parameters is None and not len(s.lagging_states)
    if plain and not loads:
        return None
    seen = max(rows, SETTLED_ROWS)
    reference, disturbance = (held(np.zeros((1, n)) if v is None else v, 0, seen) for v in (given, raw.disturbance))
    reference = np.where(s.residual_states, np.nan, reference)
    setpoints = raw.base + zero_for_nan(reference)
    jumps = np.zeros((seen, n))
    if raw.dispatched:
        jumps[:-1] = -np.diff(setpoints, axis=0)
        reference = np.zeros((seen, n))
    origins = zero_for_nan(reference)
    state_min, state_max = (bound + origins for bound in s.bounds.on_deviations(step, setpoints))
    input_min, input_max = s.bounds.on_inputs(step, seen)
    if raw.input_bounds is not None:
        input_min, input_max = (held(each, 0, seen).clip(input_min, input_max) for each in raw.input_bounds)
    shift = np.zeros((seen, 0))
    if len(s.linear.owner):
        shift = s.linear.absolute * (s.linear.on_state @ setpoints.T).T - (s.linear.on_state @ origins.T).T
    row_min, row_max = s.linear.bounds(step, seen)
    parameters = np.zeros((seen, 0)) if raw.parameters is None else held(raw.parameters, 1, seen)
    targets = np.hstack([origins, np.isnan(reference), disturbance, input_min, input_max, row_min, row_max, parameters])
    settled_from = min(rows, _settled_from(np.hstack([targets, setpoints, state_min, state_max])))
    constant = settled_from == 0
    state_min[1 : 2 + mpc.delay, s.lagging_states] = -np.inf
    state_max[1 : 2 + mpc.delay, s.lagging_states] = np.inf
    if raw.moving and given is not None and len(given) == 1:  # it is held only for want of a preview
        settled_from = rows
    # On a grid the dispatch keeps the setpoint, but it knows nothing of a load that is forecast to last.
    lasting = settled_from < rows and bool(disturbance[-1].any())
    steady = always_steady or loads or (lasting if raw.dispatched else moves or pushed)
    # With no weight on any state there is nothing to hold, and R is on the whole input.
    steady &= s.has_targets or mpc.terminal_set
    return Preview(
        reference=reference[:rows],
        disturbance=disturbance[:rows],
        jumps=jumps[:rows],
        state_min=state_min[:rows],
        state_max=state_max[:rows],
        input_min=input_min[:rows],
        input_max=input_max[:rows],
        shift=shift[:rows],
        row_min=row_min[:rows],
        row_max=row_max[:rows],
        steady=steady,
        constant=constant,
        settled_from=settled_from,
        may_drift=steady and s.may_drift,
        spare_inputs=steady and s.has_spare_inputs((s.Q.diagonal() > 0) & ~np.isnan(reference[rows - 1])),
        # Machines and the like are left to the trade that their cost makes between that input and the offset.
        holds_totals=moves or pushed or mpc.terminal_set or not (s.may_drift and s.rests_at_zero),
        only_for_loads=plain and _is_within_limits(raw, s),
        input_price=input_price,
        state_price=state_price,
    )


def _prices(raw: RawPreview, s: Specification, step: int, rows: int) -> tuple[Floats, Floats] | tuple[None, None]:
    if raw.input_price is None and raw.state_price is None and not s.has_prices:
        return None, None
    inputs, states = (
        held(own, step, rows) if given is None else held(given, 0, rows)
        for given, own in ((raw.input_price, s.input_price), (raw.state_price, s.state_price))
    )
    return inputs, states


def needs_steady_state(raw: RawPreview, s: Specification, settings: ControllerSettings, *, machines: bool) -> bool:
    """Whether the controller needs a steady state to aim at even for a reference of zero, with nothing foreseen.

    A conserved quantity, such as a constant load, may take a steady input. But real `machines` are left to the trade
    that their cost makes between that input and the offset.
    """
    mpc = settings.mpc
    if settings.may_drift or not s.rests_at_zero:
        return True
    if not (raw.dispatched or machines) and s.conserved_states.any() and not s.may_drift:
        return True
    plans = law_of(settings.controller).plans
    if not mpc.terminal_set and (plans or raw.dispatched):  # a plan keeps its constraints by itself
        return False
    return not _is_within_limits(raw, s)


def _is_within_limits(raw: RawPreview, s: Specification) -> bool:
    """Whether rest at the setpoint is, with no input."""
    lower, upper = s.bounds.on_deviations(len(s.bounds.state_min), raw.setpoint[None])
    return s.allows_rest(s.linear.shift(raw.setpoint)) and not ((lower > 0).any() or (upper < 0).any())


def _settled_from(rows: Floats) -> int:
    """The first of the rows that equal the last. If those are few, they may be on their way elsewhere."""
    different = np.flatnonzero((rows != rows[-1]).any(axis=1))
    first = int(different.max(initial=-1)) + 1
    return first if len(rows) - first >= SETTLED_ROWS else len(rows)
