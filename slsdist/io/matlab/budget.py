"""Limits on the memory and work of reading one MATLAB file, with the files that it loads.

Values are counted before they are made. Nothing is subtracted when one is dropped: once the count passes the
limit, what is still held is counted afresh, and the file is refused only if that is too much.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from slsdist.io.matlab.syntax import MAX_NESTING, OverBudget, Unsupported

MAX_MATRIX_VALUES = 20_000_000
MAX_VALUES = 50_000_000
# A large case needs long loops, while an endless loop in a small one should be refused within seconds.
BASE_STEPS = 1_000_000
STEPS_PER_ROW = 300
MAX_STEPS = 50_000_000
VALUES_PER_STEP = 1000
OVERHEAD = 24  # the memory of a field, a cell or a piece of parsed code, in values


class Budget:
    """A step is one statement, operator, name or number, or work on `VALUES_PER_STEP` values."""

    def __init__(self) -> None:
        self._steps = 0.0
        self._allowed_steps = BASE_STEPS
        self._scopes: list[dict[str, Any]] = []
        self._code = 0.0  # the parsed text
        self._outer = 0.0  # made by the statements that enclose this one
        self._temporary = 0.0  # made by this statement
        self._total = 0.0  # no less than all that is held

    def step(self, count: float = 1) -> None:
        self._steps += count
        if self._steps > self._allowed_steps:
            raise OverBudget(f"the file takes more than {self._allowed_steps:,} steps; a loop may never end")

    def start_statement(self) -> None:
        self._temporary = 0
        self.step()

    def allow_for(self, rows: int) -> None:
        """The file holds a matrix with this many rows, and may loop over them."""
        self._allowed_steps = max(self._allowed_steps, min(BASE_STEPS + STEPS_PER_ROW * rows, MAX_STEPS))

    def scan(self, values: float) -> None:
        self.step(values / VALUES_PER_STEP)

    def make(self, rows: float, columns: float = 1) -> None:
        """Call this before a matrix is made."""
        values = rows * columns
        if not (values <= MAX_MATRIX_VALUES and rows <= MAX_MATRIX_VALUES and columns <= MAX_MATRIX_VALUES):
            raise OverBudget(f"a matrix would have more than {MAX_MATRIX_VALUES:,} values")
        self._temporary += values
        self.step(values / VALUES_PER_STEP)
        self._add(values)

    def parse(self, values: int = OVERHEAD) -> None:
        self._code += values
        self._add(values)

    @contextmanager
    def holding(self, variables: dict[str, Any]) -> Iterator[None]:
        """Other statements run inside this one. These variables count, and so does what it has made so far."""
        made = self._temporary
        self._scopes.append(variables)
        self._outer += made
        try:
            yield
        finally:
            self._scopes.pop()
            self._outer = self._outer - made
            self._temporary = made

    def copy(self, value: Any, depth: int = 0) -> Any:
        """Variables are values in MATLAB: a later change to one must not show in another."""
        if depth > MAX_NESTING:
            raise Unsupported(f"structs or cells are nested more than {MAX_NESTING} levels deep")
        if depth:
            self.step()
            self.make(OVERHEAD)
        if isinstance(value, dict):
            return {name: self.copy(field, depth + 1) for name, field in value.items()}
        if not isinstance(value, np.ndarray):
            self.make(len(value) if isinstance(value, str) else 0)
            return value
        self.make(value.size)
        result = value.copy()
        if value.dtype == object:
            for position in range(value.size):
                place = divmod(position, value.shape[1])
                result[place] = self.copy(value[place], depth + 1)
        return result

    def _add(self, values: float) -> None:
        self._total += values
        if self._total > MAX_VALUES:
            self._total = self._code + self._outer + self._temporary + sum(map(self._size, self._scopes))
            if self._total > MAX_VALUES:
                raise OverBudget(f"the file would hold more than {MAX_VALUES:,} values at once")

    def _size(self, value: Any) -> int:
        self.step(0.25)
        if isinstance(value, dict):
            return sum(OVERHEAD + self._size(field) for field in value.values())
        if not isinstance(value, np.ndarray):
            return 0
        return sum(OVERHEAD + self._size(item) for item in value.flat) if value.dtype == object else value.size
