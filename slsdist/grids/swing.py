"""The paper's swing model, with an angle and a frequency at each bus: as a linear system, and as formulas."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners
from slsdist.systems.formulas import CODES, Formulas
from slsdist.systems.outputs import Sensors
from slsdist.systems.system import System, with_sensors

ANGLES = slice(0, None, 2)
FREQUENCIES = slice(1, None, 2)


@dataclass(frozen=True, eq=False)
class SwingGrid:
    """N buses and L lines.

    dt: the time step in seconds. inverse_inertia, damping, actuated: (N,).
    ends: (L, 2), buses counted from 0. susceptance: (L,).
    ids, names: what logs and plots call the buses. positions: (N, 2), for maps.
    """

    dt: float
    inverse_inertia: Floats
    ends: Ints
    susceptance: Floats
    damping: Floats
    actuated: Bools
    ids: tuple[int, ...] | None = None
    names: tuple[str, ...] | None = None
    positions: Floats | None = None
    sensors: Sensors | None = None

    def __len__(self) -> int:
        return len(self.inverse_inertia)

    def system(self) -> System:
        """angle+ = angle + dt frequency;  frequency+ = frequency - (dt / m) (L angle + D frequency) + u.

        A bus that is not actuated keeps its input, with no effect, so that u has one column per bus.
        """
        count = len(self)
        gain = self.dt * self.inverse_inertia
        stiffness = sp.diags_array(gain) @ laplacian(self.ends, self.susceptance, count)
        A = (
            sp.kron(sp.eye_array(count), [[1.0, self.dt], [0.0, 1.0]])
            - sp.kron(stiffness, [[0.0, 0.0], [1.0, 0.0]], format="csr")
            - sp.kron(sp.diags_array(gain * self.damping), [[0.0, 0.0], [0.0, 1.0]])
        )
        B = sp.kron(sp.diags_array(self.actuated.astype(float)), [[0.0], [1.0]])
        system = System(A, B, 2, 1, communication=self.ends, ids=self.ids, names=self.names)
        return with_sensors(system, self.sensors)


def incidence(ends: Ints, count: int) -> Sparse:
    """(L, N): +1 at each line's first bus and -1 at its second."""
    lines = np.repeat(np.arange(len(ends)), 2)
    return sp.csr_array((np.tile([1.0, -1.0], len(ends)), (lines, ends.ravel())), shape=(len(ends), count))


def laplacian(ends: Ints, susceptance: Floats, count: int) -> Sparse:
    matrix = incidence(ends, count)
    return matrix.T.multiply(susceptance) @ matrix


def state_from_angles(angles: Floats) -> Floats:
    state = np.zeros(2 * len(angles))
    state[ANGLES] = angles
    return state


class _Nodes:
    """Each method adds a node for each entry of its arguments, and returns their numbers."""

    def __init__(self) -> None:
        self.nodes: list[Ints] = []
        self.numbers: list[Floats] = []
        self._count = 0

    def do(self, name: str, first: Ints, second: Ints | None = None) -> Ints:
        operands = first, first if second is None else second
        self.nodes.append(np.column_stack([np.full(len(first), CODES[name]), *operands]))
        self.numbers.append(np.zeros(len(first)))
        self._count += len(first)
        return np.arange(self._count - len(first), self._count)

    def constant(self, values: ArrayLike) -> Ints:
        numbers = np.asarray(values, dtype=np.float64)
        added = self.do("constant", np.zeros(len(numbers), dtype=np.int64))
        self.numbers[-1] = numbers
        return added

    def times(self, factors: ArrayLike, nodes: Ints) -> Ints:
        return self.do("mul", self.constant(factors), nodes)

    def sums(self, start: Ints, terms: Ints, into: Ints) -> Ints:
        """Each of `start`, plus the terms that go `into` it."""
        order = np.argsort(into, kind="stable")
        rank = np.arange(len(into)) - np.searchsorted(into[order], into[order])
        sums = start.copy()
        for k in range(rank.max(initial=-1) + 1):
            at = order[rank == k]
            sums[into[at]] = self.do("add", sums[into[at]], terms[at])
        return sums


def swing_formulas(system: System) -> Formulas:
    """From a grid's linear system, in which the term c (other angle - own angle) of a frequency is a line.

    Each line then carries c sin(angle difference).
    """
    n = system.n
    linear = sp.hstack([system.A, system.B], format="csr")
    linear.sort_indices()
    row = owners(np.diff(linear.indptr))
    column = linear.indices.astype(np.int64)
    on_angles = (row % 2 == 1) & (column < n) & (column % 2 == 0)
    lines = np.flatnonzero(on_angles & (column != row - 1))
    own_angles = np.flatnonzero(on_angles & (column == row - 1))
    plain = np.flatnonzero(~on_angles)
    add = _Nodes()

    def across(first: int) -> Ints:
        return add.do("sub", add.do("variable", first + column[lines]), add.do("variable", first + row[lines] - 1))

    at_rest = across(n + system.m)
    difference = add.do("add", at_rest, across(0))
    flows = add.times(linear.data[lines], add.do("sub", add.do("sin", difference), add.do("sin", at_rest)))
    terms = np.concatenate([add.times(linear.data[plain], add.do("variable", column[plain])), flows])
    zeros = add.constant(np.zeros(n))
    slopes = np.zeros(len(row), dtype=np.int64)
    slopes[plain] = add.constant(linear.data[plain])
    slopes[lines] = add.times(linear.data[lines], add.do("cos", difference))
    slopes[own_angles] = add.do("neg", add.sums(zeros, slopes[lines], row[lines])[row[own_angles]])
    values = add.sums(zeros, terms, np.concatenate([row[plain], row[lines]]))
    return Formulas(
        nodes=np.vstack(add.nodes),
        numbers=np.concatenate(add.numbers),
        values=values,
        ids=np.repeat(system.ids, 2),
        starts=offsets(np.diff(linear.indptr)),
        columns=column,
        slopes=slopes,
    )
