"""How the machines' powers answer small swings, from ANDES's own Jacobian.

The rotors' angles and speeds are prescribed as sinusoids, and everything else (fluxes, exciters, governors,
stabilizers, loads and the network) follows. So this needs to know no device.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from slsdist.arrays import Floats, Sparse
from slsdist.errors import InputError
from slsdist.machines.simulator import Simulator

SWING = 2 * np.pi * 0.7  # rad/s; swings between machines lie between about 0.2 and 2 Hz
GOVERNOR_BAND = np.geomspace(0.3, 3.0, 6)  # rad/s
GOVERNOR_SECONDS = np.geomspace(0.2, 50.0, 40)


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """synchronizing: (N, N), MW of electrical power per radian.

    anchoring: (N,), MW per radian when all rotors turn together; zero unless there is an infinite bus.
    governor_gain, governor_seconds: (N,), K in MW/Hz and T of the nearest governor of the form -K / (1 + T s).
    """

    synchronizing: Floats
    anchoring: Floats
    governor_gain: Floats
    governor_seconds: Floats


def sensitivities(simulator: Simulator) -> Sensitivities:
    response = _Response(simulator)
    count = len(simulator.machines)
    synchronizing = response.powers(SWING, np.eye(count))[0].real
    together = np.ones((count, 1))
    anchoring = response.powers(1e-5, together)[0][:, 0].real
    per_hz = 2 * np.pi / (1j * GOVERNOR_BAND)  # the angle that goes with a frequency of 1 Hz
    mechanical = np.array([response.powers(w, together)[1][:, 0] for w in GOVERNOR_BAND]) * per_hz[:, None]
    anchored = anchoring > 1e-3 * np.abs(synchronizing.diagonal())
    return Sensitivities(synchronizing, anchoring * anchored, *_first_order(mechanical))


def reliefs(simulator: Simulator, buses: Sequence[Any]) -> Floats:
    """(N, buses): the part of an injection at each bus of the network that each machine is relieved of."""
    held = np.zeros((len(simulator.machines), len(buses)))
    return np.asarray(-_Response(simulator).powers(SWING, held, buses)[0].real)


def _first_order(responses: NDArray[np.complex128]) -> tuple[Floats, Floats]:
    """For each column, the K >= 0 and T that fit best."""
    shapes = -1 / (1 + 1j * np.outer(GOVERNOR_SECONDS, GOVERNOR_BAND))
    lengths = np.linalg.norm(shapes, axis=1, keepdims=True)
    along = np.maximum((shapes.conj() @ responses).real / lengths, 0.0)
    best = along.argmax(axis=0)
    machines = np.arange(responses.shape[1])
    return (along / lengths)[best, machines], GOVERNOR_SECONDS[best]


class _Response:
    """The linearized equations, with the machines' swing equations taken out."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        dae = simulator.andes.dae
        at = simulator.addresses
        self._jacobian = sp.block_array(
            [[_sparse(dae.fx), _sparse(dae.fy)], [_sparse(dae.gx), _sparse(dae.gy)]]
        ).tocsr()
        self._mass = np.concatenate([dae.Tf, np.zeros(dae.m)])
        self._rest = np.setdiff1d(np.arange(dae.n + dae.m), np.concatenate([at["delta"], at["omega"]]))

    def powers(self, w: float, angles: Floats, injections: Sequence[Any] = ()) -> tuple[Any, Any]:
        """The phasors of electrical and of mechanical power, for each column of rotor angles and its bus with 1 MW."""
        simulator = self._simulator
        rest = self._rest
        at = self._simulator.addresses
        values = np.zeros((len(self._mass), angles.shape[1]), dtype=complex)
        values[at["delta"]] = angles
        values[at["omega"]] = angles * 1j * w / (2 * np.pi * simulator.hz)
        driven = self._jacobian @ values
        for column, bus in enumerate(injections):
            driven[simulator.andes.dae.n + int(simulator.andes.Bus.get("a", bus, "a")), column] -= 1 / simulator.mva
        # The tiny diagonal settles the variables of devices that are switched off, which have no equation.
        matrix = sp.csr_array(sp.diags_array(1j * w * self._mass + 1e-11) - self._jacobian)
        try:
            values[rest] = splu(sp.csc_array(matrix[rest][:, rest])).solve(driven[rest])
        except RuntimeError:
            raise InputError(f"The equations of {simulator.name} are singular. Check it for islands.") from None
        algebraic = values[simulator.andes.dae.n :] * simulator.mva
        return algebraic[at["te"]], algebraic[at["tm"]]


def _sparse(matrix: Any) -> Sparse:
    """From KVXOPT's."""
    values, rows, columns = (np.array(part).ravel() for part in (matrix.V, matrix.I, matrix.J))
    return sp.coo_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=matrix.size)
