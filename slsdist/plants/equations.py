"""The equations of the built-in plants, in a form that can be cut into parts for the workers.

Each reads one vector of *variables*: the states, then the inputs, and for a grid then the operating point. A part reads
only some of those, but adds the same terms in the same order, so it gives the same bits as the whole.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Csr, Floats, Ints, Sparse, shifted_columns
from slsdist.grids.swing import ANGLES, FREQUENCIES, SwingGrid, incidence
from slsdist.systems.formulas import Formulas, Vector


@dataclass(frozen=True, eq=False)
class Linear:
    """A x + B u. Both matrices have a column for each variable."""

    A: Csr
    B: Csr

    @classmethod
    def of(cls, A: Sparse, B: Sparse) -> "Linear":
        n, m = B.shape
        return cls(shifted_columns(A, 0, n + m), shifted_columns(B, n, n + m))

    @staticmethod
    def variables(x: Vector, u: Vector, operating: Vector) -> Vector:
        return np.concatenate([x, u])

    def from_variables(self, variables: Floats) -> Floats:
        return np.asarray(self.A @ variables + self.B @ variables)

    def rows(self, states: Ints) -> "Linear":
        return Linear(self.A[states], self.B[states])

    def reads(self) -> Ints:
        return np.concatenate([self.A.indices, self.B.indices], dtype=np.int64)

    def reading_only(self, known: Ints) -> "Linear":
        return Linear(on_columns(self.A, known), on_columns(self.B, known))


@dataclass(frozen=True, eq=False)
class Swing:
    """The swing equations with each line carrying b sin(angle difference). The dispatch balances the setpoint.

    angle, frequency, power: for each bus, where its two states and its input lie among the variables.
    across, at_rest: for each line, what gives the difference of angles, in the state and at the operating point.
    ends: (lines, buses), 1 and -1 at the ends of each line.
    """

    dt: float
    gain: Floats
    damping: Floats
    actuated: Floats
    angle: Ints
    frequency: Ints
    power: Ints
    susceptance: Floats
    across: Csr
    at_rest: Csr
    ends: Csr

    @classmethod
    def of(cls, grid: SwingGrid) -> "Swing":
        count = len(grid)
        ends = incidence(grid.ends, count)
        on_angles = sp.csr_array((ends.data, 2 * ends.indices, ends.indptr), shape=(len(grid.ends), 2 * count))
        states = np.arange(2 * count)
        return cls(
            dt=grid.dt,
            gain=grid.dt * grid.inverse_inertia,
            damping=grid.damping,
            actuated=grid.actuated.astype(np.float64),
            angle=states[ANGLES],
            frequency=states[FREQUENCIES],
            power=2 * count + np.arange(count),
            susceptance=grid.susceptance,
            across=shifted_columns(on_angles, 0, 5 * count),
            at_rest=shifted_columns(on_angles, 3 * count, 5 * count),
            ends=ends,
        )

    @staticmethod
    def variables(x: Vector, u: Vector, operating: Vector) -> Vector:
        return np.concatenate([x, u, operating])

    def from_variables(self, variables: Floats) -> Floats:
        at_rest = self.at_rest @ variables
        flows = self.susceptance * (np.sin(at_rest + self.across @ variables) - np.sin(at_rest))
        frequency = variables[self.frequency]
        pushed = self.actuated * variables[self.power]
        following = np.empty(2 * len(frequency))
        following[ANGLES] = variables[self.angle] + self.dt * frequency
        following[FREQUENCIES] = frequency + (pushed - self.gain * (flows @ self.ends + self.damping * frequency))
        return following

    def rows(self, states: Ints) -> "Swing":
        buses = states[ANGLES] // 2
        ends = self.ends[:, buses]
        lines = np.flatnonzero(np.diff(ends.indptr))
        by_bus = ("gain", "damping", "actuated", "angle", "frequency", "power")
        by_line = ("susceptance", "across", "at_rest")
        return replace(
            self,
            **{name: getattr(self, name)[buses] for name in by_bus},
            **{name: getattr(self, name)[lines] for name in by_line},
            ends=ends[lines],
        )

    def reads(self) -> Ints:
        return np.concatenate([self.angle, self.frequency, self.power, self.across.indices, self.at_rest.indices])

    def reading_only(self, known: Ints) -> "Swing":
        return replace(
            self,
            angle=np.searchsorted(known, self.angle),
            frequency=np.searchsorted(known, self.frequency),
            power=np.searchsorted(known, self.power),
            across=on_columns(self.across, known),
            at_rest=on_columns(self.at_rest, known),
        )


Equations = Linear | Swing | Formulas


def on_columns(matrix: Sparse, known: Ints) -> Sparse:
    """With just those columns, which ascend and hold all its entries. The entries keep their order."""
    columns = np.searchsorted(known, matrix.indices)
    return sp.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(known)))
