"""How the machines' powers answer small swings and their governors' setpoints, from ANDES's own Jacobian.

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

from slsdist.arrays import Floats, Ints, Sparse
from slsdist.errors import InputError
from slsdist.machines.simulator import Simulator

SWING = 2 * np.pi * 0.7  # rad/s; swings between machines lie between about 0.2 and 2 Hz
GOVERNOR_BAND = np.geomspace(0.3, 3.0, 6)  # rad/s
GOVERNOR_SECONDS = np.geomspace(0.2, 50.0, 40)

STEADY = 1e-7  # rad/s
BAND = np.geomspace(0.1, 5.0, 10)  # rad/s
LAGS = np.geomspace(0.03, 100.0, 64)  # seconds
LEAST_GAIN = 1e-3  # per unit of power for a unit of signal; a governor with less is held by one of its limits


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
    response = Linearized(simulator)
    count = len(simulator.machines)
    synchronizing = response.powers(SWING, np.eye(count))[0].real
    together = np.ones((count, 1))
    anchoring = response.powers(1e-5, together)[0][:, 0].real
    mechanical = response.droop_responses(GOVERNOR_BAND)
    anchored = anchoring > 1e-3 * np.abs(synchronizing.diagonal())
    return Sensitivities(synchronizing, anchoring * anchored, *_first_order(mechanical))


def reliefs(simulator: Simulator, buses: Sequence[Any]) -> Floats:
    """(N, buses): the part of an injection at each bus of the network that each machine is relieved of."""
    held = np.zeros((len(simulator.machines), len(buses)))
    response = Linearized(simulator)
    return np.asarray(-response.powers(SWING, held, response.injections(buses).toarray())[0].real)


def _first_order(responses: NDArray[np.complex128]) -> tuple[Floats, Floats]:
    """For each column, the K >= 0 and T that fit best."""
    shapes = -1 / (1 + 1j * np.outer(GOVERNOR_SECONDS, GOVERNOR_BAND))
    lengths = np.linalg.norm(shapes, axis=1, keepdims=True)
    along = np.maximum((shapes.conj() @ responses).real / lengths, 0.0)
    best = along.argmax(axis=0)
    machines = np.arange(responses.shape[1])
    return (along / lengths)[best, machines], GOVERNOR_SECONDS[best]


class Linearized:
    """mass dz/dt = jacobian z + what drives it, where z holds ANDES's states and then its algebraic variables."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        dae = simulator.andes.dae
        at = simulator.addresses
        self.jacobian = sp.block_array([[_sparse(dae.fx), _sparse(dae.fy)], [_sparse(dae.gx), _sparse(dae.gy)]]).tocsr()
        self.mass = np.concatenate([dae.Tf, np.zeros(dae.m)])
        self._rest = np.setdiff1d(np.arange(dae.n + dae.m), np.concatenate([at["delta"], at["omega"]]))

    def injections(self, buses: Sequence[Any]) -> Sparse:
        """A column for each bus: how 1 MW that is fed in there drives the equations."""
        andes = self._simulator.andes
        rows = andes.dae.n + andes.Bus.a.a[self._simulator.network.positions(list(buses))]
        return self._columns(rows, np.arange(len(rows)), -1 / self._simulator.mva, len(rows))

    def signals(self) -> Sparse:
        """A column for each machine: how a signal of 1 to its governor does."""
        governors = self._simulator.governors
        machines = np.flatnonzero(governors.present)
        rows = self._simulator.andes.dae.n + governors.equations[machines]
        return self._columns(rows, machines, 1.0, len(governors.present))

    def _columns(self, rows: Ints, columns: Ints, value: float, count: int) -> Sparse:
        return sp.csr_array((np.full(len(rows), value), (rows, columns)), shape=(len(self.mass), count))

    def factored(self, matrix: Sparse) -> Any:
        """The tiny diagonal settles the variables of devices that are switched off, which have no equation."""
        try:
            return splu(sp.csc_array(matrix + 1e-11 * sp.eye_array(matrix.shape[0])))
        except RuntimeError:
            raise InputError(f"The equations of {self._simulator.name} are singular. Check it for islands.") from None

    def powers(self, w: float, angles: Floats, driven: Floats | float = 0.0) -> tuple[Any, Any]:
        """The phasors of electrical and of mechanical power, for each column of rotor angles and of drives."""
        simulator = self._simulator
        rest = self._rest
        at = simulator.addresses
        values = np.zeros((len(self.mass), angles.shape[1]), dtype=complex)
        values[at["delta"]] = angles
        values[at["omega"]] = angles * 1j * w / (2 * np.pi * simulator.hz)
        matrix = sp.csr_array(sp.diags_array(1j * w * self.mass) - self.jacobian)
        values[rest] = self.factored(matrix[rest][:, rest]).solve((self.jacobian @ values + driven)[rest])
        algebraic = values[simulator.andes.dae.n :] * simulator.mva
        return algebraic[at["te"]], algebraic[at["tm"]]

    def droop_responses(self, band: Floats) -> NDArray[np.complex128]:
        """(len(band), N): each machine's mechanical power for a frequency of 1 Hz that swings at those rates."""
        together = np.ones((len(self._simulator.machines), 1))
        return np.array([self.powers(w, together)[1][:, 0] * 2 * np.pi / (1j * w) for w in band])


def _sparse(matrix: Any) -> Sparse:
    """From KVXOPT's."""
    values, rows, columns = (np.array(part).ravel() for part in (matrix.V, matrix.I, matrix.J))
    return sp.coo_array((values, (rows.astype(np.int64), columns.astype(np.int64))), shape=matrix.size)


@dataclass(frozen=True, eq=False)
class Turbines:
    """How each turbine answers its governor's setpoint. Each field is (N,). droop: K, in MW/Hz.

    With the setpoint p and the frequency f, the demand is v = p - K f. A share g of it takes one lag, and the rest
    takes a slow one first, as steam does that passes a reheater:

        T_fast dm/dt = g v + d - m,    T_slow dd/dt = (1 - g) v - d

    That is exact for TGOV1. A water turbine, whose power first moves the wrong way, gets a share below zero.
    """

    droop: Floats
    fast_seconds: Floats
    slow_seconds: Floats
    fast_share: Floats


def setpoint_gains(simulator: Simulator) -> Floats:
    """(N,): the MW that a signal of 1 to its governor gets from each machine in the end; zero if it has no effect.

    The models differ: TGOV1 divides the signal by its droop, and TGOV1N does not.
    """
    gains = _signal_responses(simulator, np.array([STEADY]))[0].real
    return np.asarray(gains * simulator.governors.present * (np.abs(gains) > LEAST_GAIN * simulator.mva))


def signals_per_mw(simulator: Simulator) -> Floats:
    """(N,): the signal that moves each machine's setpoint by 1 MW; zero if none does."""
    gains = setpoint_gains(simulator)
    return np.divide(1.0, gains, out=np.zeros(len(gains)), where=gains != 0)


def fitted_turbines(simulator: Simulator) -> Turbines:
    """The lags and the share are fitted to the setpoint's effect; where there is none, to the frequency's."""
    gains = setpoint_gains(simulator)
    from_frequency = -Linearized(simulator).droop_responses(np.array([1e-4, *BAND]))
    droop = from_frequency[0].real
    shapes = np.ones((len(BAND), len(gains)), dtype=complex)
    np.divide(from_frequency[1:], droop, out=shapes, where=droop > 1e-6)
    np.divide(_signal_responses(simulator, BAND), gains, out=shapes, where=gains != 0)
    fast, slow, share = np.array([_two_lags(shape) for shape in shapes.T]).T
    fitted = _shape(fast, slow, share)
    droop = (fitted.conj() * from_frequency[1:]).sum(axis=0).real / (np.abs(fitted) ** 2).sum(axis=0)
    return Turbines(droop=np.maximum(droop, 0.0), fast_seconds=fast, slow_seconds=slow, fast_share=share)


def _signal_responses(simulator: Simulator, band: Floats) -> NDArray[np.complex128]:
    """(len(band), N). With the rotors held, no governor hears of another, so all are driven at once."""
    linearized = Linearized(simulator)
    held = np.zeros((len(simulator.machines), 1))
    driven = linearized.signals() @ (held + 1)
    return np.array([linearized.powers(w, held, driven)[1][:, 0] for w in band])


def _shape(fast: Floats, slow: Floats, share: Floats | float) -> NDArray[np.complex128]:
    s = 1j * BAND[:, None]
    return np.asarray((share + (1 - share) / (1 + s * slow)) / (1 + s * fast))


def _two_lags(shape: NDArray[np.complex128]) -> tuple[float, float, float]:
    """Of all pairs of lags, each with its best share, the one that fits best."""
    fast, slow = LAGS[np.array(np.triu_indices(len(LAGS)))]
    missing = shape[:, None] - _shape(fast, slow, 0.0)
    direction = _shape(fast, slow, 1.0) - _shape(fast, slow, 0.0)
    share = ((direction.conj() * missing).sum(axis=0).real / (np.abs(direction) ** 2).sum(axis=0)).clip(-3.0, 1.0)
    best = int(np.linalg.norm(missing - share * direction, axis=0).argmin())
    return float(fast[best]), float(slow[best]), float(share[best])
