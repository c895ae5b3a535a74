"""Values by step, as a CSV file gives them."""

import math
from array import array
from pathlib import Path

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.io.memory import require_memory
from slsdist.io.sizes import check_count

MAX_VALUES = 200_000_000

_VALUES_BETWEEN_CHECKS = 1_000_000
_BYTES_PER_VALUE = 24  # as read, and in the two copies that filling in the gaps makes


class Series:
    """A row of `width` values for each step that the file at `path` names. Other steps take no memory."""

    def __init__(self, path: Path, width: int) -> None:
        self.path = path
        self.width = width
        self._blank = array("d", [math.nan]) * width
        self._values = array("d")
        self._starts: dict[int, int] = {}
        self._checked = 0

    def put(self, step: int, place: int, value: float) -> bool:
        """Returns False, and changes nothing, if that value was given before."""
        if step not in self._starts:
            self._add_row(step)
        at = self._starts[step] + place
        is_new = math.isnan(self._values[at])
        if is_new:
            self._values[at] = value
        return is_new

    def _add_row(self, step: int) -> None:
        size = len(self._values) + self.width
        if size > self._checked + _VALUES_BETWEEN_CHECKS:
            self.check_rows(len(self._starts) + 1, _BYTES_PER_VALUE)
            self._checked = size
        self._starts[step] = len(self._values)
        self._values.extend(self._blank)

    def check_rows(self, rows: int, bytes_per_value: int) -> None:
        """Call this before making that many rows."""
        remedy = f"Each step makes {self.width:,}, so give fewer steps."
        check_count(self.path, rows * self.width, MAX_VALUES, "values once its gaps are filled", remedy)
        require_memory(self.path, bytes_per_value * rows * self.width)

    @property
    def steps(self) -> Ints:
        """(k,): the steps that have a value, in order."""
        return np.array(sorted(self._starts), dtype=np.int64)

    def given(self) -> Floats:
        """(k, width): a row for each of `steps`, with NaN where the file says nothing."""
        rows = np.frombuffer(self._values).reshape(len(self._starts), self.width)
        return rows[np.argsort(list(self._starts))]

    def filled(self, start: Floats) -> Floats:
        """(k + 1, width): `start`, and then a row for each of `steps`. A value holds until it is changed."""
        rows = np.vstack([start, self.given()])
        for k in range(1, len(rows)):
            np.copyto(rows[k], rows[k - 1], where=np.isnan(rows[k]))
        return rows

    def rows_in_force(self, count: int) -> Ints:
        """(count,): the row of `filled` that holds at each of the first steps."""
        return np.searchsorted(self.steps, np.arange(count), side="right")
