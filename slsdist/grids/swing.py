"""The paper's simplified swing model: an angle and a frequency at each bus."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse
from slsdist.systems.sensors import Sensors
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
