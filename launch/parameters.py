"""The parameters that a `Controller` has been given, as its steps use them up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats
from slsdist.errors import InputError
from slsdist.scenarios.scenario import NEEDS_PARAMETERS, parameter_rows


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
