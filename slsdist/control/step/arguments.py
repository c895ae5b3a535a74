"""The arguments of a step, as a `Controller` or a `Node` is given them, and what they must be compared with."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Csr, Floats, Ints, as_rows, as_vector, zero_for_nan
from slsdist.control.references.preview import RawPreview
from slsdist.errors import InputError
from slsdist.systems.formulas import NEEDS_PARAMETERS, parameter_rows
from slsdist.systems.output_states import joined_references, widened


class Arguments(NamedTuple):
    """Checked, and over the states that the buses control. All but the first are rows from now on, or None.

    measured: the readings; or the state, without any output states.
    """

    measured: Floats
    reference: Floats | None
    disturbance: Floats | None
    input_price: Floats | None
    state_price: Floats | None
    output_reference: Floats | None
    parameters: Floats | None


@dataclass(frozen=True, eq=False)
class Signature:
    """What a step takes, for a whole plant or for one bus.

    n: counts the `output_states` too. base: (n,), the operating point. dispatched: whether this is a grid.
    outputs, parameters: how many there are. readings: with sensors, their C.
    refusals: why this controller cannot take "gaps" in its readings, "prices" or "outputs", if that is so.
    """

    n: int
    m: int
    output_states: Ints
    base: Floats
    dispatched: bool
    outputs: int
    parameters: int
    readings: Csr | None
    refusals: dict[str, str]

    @property
    def states(self) -> int:
        """The plant's own."""
        return self.n - len(self.output_states)

    @property
    def measurements(self) -> int:
        return self.states if self.readings is None else int(self.readings.shape[0])

    def check(self, what: str) -> None:
        if what in self.refusals:
            raise InputError(self.refusals[what])

    def measurement(self, x: ArrayLike) -> Floats:
        if self.readings is None:
            return as_vector(x, "x", self.states, "states")
        readings = as_vector(x, "x", self.measurements, "sensors", gaps=True)
        if np.isnan(readings).any():
            self.check("gaps")
        return readings

    def checked(
        self,
        measured: Floats,
        history: "History",
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        input_price: ArrayLike | None = None,
        state_price: ArrayLike | None = None,
        output_reference: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
    ) -> Arguments:
        outputs = None
        if output_reference is not None:
            self.check("outputs")
            outputs = as_rows(output_reference, "output_reference", self.outputs, "outputs", gaps=True)
        states = None if reference is None else as_rows(reference, "reference", self.states, gaps=not self.dispatched)
        if input_price is not None or state_price is not None:
            self.check("prices")
        return Arguments(
            measured=measured,
            reference=joined_references(self, states, outputs),
            disturbance=self._on_states(disturbance, "disturbance"),
            input_price=None if input_price is None else as_rows(input_price, "input_price", self.m, "inputs"),
            state_price=self._on_states(state_price, "state_price"),
            output_reference=outputs,
            parameters=history.parameters.from_now(parameters, self.parameters),
        )

    def _on_states(self, rows: ArrayLike | None, name: str) -> Floats | None:
        return None if rows is None else widened(self, as_rows(rows, name, self.states), 0.0)

    def told(self, measured: Floats, reference: Floats) -> Floats:
        """What the buses are told of a measurement: the state less the reference, or the readings."""
        if self.readings is None:
            return widened(self, measured, np.nan) - zero_for_nan(reference)
        # A grid's model is of the deviation from the setpoint.
        return measured - self.readings @ zero_for_nan(reference) if self.dispatched else measured


class ParameterRows(NamedTuple):
    """coming: from the next step on. lasting: whether they are one p for all steps. last: the last step's row."""

    coming: Floats | None
    lasting: bool
    last: Floats | None = None

    @classmethod
    def of(cls, rows: Floats | None) -> "ParameterRows":
        return cls(rows, rows is None or len(rows) == 1)

    def from_now(self, given: ArrayLike | None, count: int) -> Floats | None:
        """For a step of a problem that has so many."""
        if given is not None:
            return parameter_rows(given, count)
        if not count:
            return None
        if self.coming is None or self.coming.shape[1] != count:
            raise InputError(NEEDS_PARAMETERS)
        if not len(self.coming):
            raise InputError("The rows of parameters have run out. Pass `parameters` to this step.")
        return self.coming

    def told(self, rows: Floats | None, count: int) -> Floats | None:
        """As a `RawPreview` has them."""
        if rows is None:
            return None
        last = self.last
        if last is None or last.shape != rows[:1].shape:
            last = rows[:1]
        return np.vstack([last, rows[:count]])

    def after(self, rows: Floats | None) -> "ParameterRows":
        """A step that had those."""
        if rows is None:
            return self
        lasting = self.lasting if rows is self.coming else len(rows) == 1
        return ParameterRows(rows if lasting else rows[1:], lasting, rows[:1])


class Request(NamedTuple):
    """A step's arguments beside those of the last one.

    changed: whether the reference has. surprised: whether a price, forecast or parameter is not as was foreseen.
    after: the history once the step is taken.
    """

    measured: Floats
    raw: RawPreview
    changed: bool
    surprised: bool
    after: "History"


class History(NamedTuple):
    """reference, changed: at the last step. foreseen: both prices and the disturbance, from the next step on."""

    reference: Floats
    parameters: ParameterRows
    changed: bool = False
    foreseen: tuple[Floats | None, ...] = (None, None, None)

    def request(self, signature: Signature, arguments: Arguments, rows: int, period: int) -> Request:
        """For a controller that looks so many `rows` ahead."""
        reference = None if arguments.reference is None else arguments.reference[:rows]
        forecast = None if arguments.disturbance is None else arguments.disturbance[:rows]
        now = np.zeros(signature.n) if reference is None else reference[0]
        changed = now.tobytes() != self.reference.tobytes() and not np.array_equal(now, self.reference, equal_nan=True)
        previews = arguments.input_price, arguments.state_price, forecast
        surprised = not all(map(_as_foreseen, previews, self.foreseen))
        surprised |= period > 1 and not _as_foreseen(arguments.parameters, self.parameters.coming)
        raw = RawPreview(
            reference=reference,
            disturbance=forecast,
            base=signature.base,
            dispatched=signature.dispatched,
            moving=changed and self.changed,
            input_price=arguments.input_price,
            state_price=arguments.state_price,
            parameters=self.parameters.told(arguments.parameters, rows),
        )
        foreseen = tuple(None if each is None else each[min(1, len(each) - 1) :] for each in previews)
        after = History(now, self.parameters.after(arguments.parameters), changed, foreseen)
        return Request(signature.told(arguments.measured, now), raw, changed, surprised, after)


def _as_foreseen(rows: Floats | None, foreseen: Floats | None) -> bool:
    if rows is None or foreseen is None:
        return rows is foreseen
    return np.array_equal(rows[: len(foreseen)], foreseen[: len(rows)])
