"""The controllers that SLS is compared with: droop, LQR and AGC."""

import contextlib

import numpy as np
import scipy
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, offsets, owners
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.step.group import Group
from slsdist.control.step.step import ArrayStage, Stage, Step
from slsdist.errors import InfeasibleError
from slsdist.systems.locality import Patch
from slsdist.systems.machine_layout import FREQUENCY, RECHARGE_SECONDS, SETPOINT, MachineLayout
from slsdist.systems.modes import UNSTABLE
from slsdist.systems.riccati import RiccatiSteps
from slsdist.systems.units import rescaled

# A droop gain of 1 cancels a state in one step, and one of 2 overshoots by as much as it corrects.
GAINS = np.concatenate([[0.0], np.geomspace(1e-3, 0.5, 28), np.linspace(0.6, 1.9, 14)])
DOUBLINGS = 6  # a gain is judged over 2^6 steps


def recharge_power(energy: Floats) -> Floats:
    """The MW with which storage returns to its charge, from `energy` MWh beyond it."""
    return energy * 3600 / RECHARGE_SECONDS


def storage_power(droop: Floats | float, rating: Floats | float, frequency: Floats, energy: Floats) -> Floats:
    """Droop, in ratings per Hz, and a slow return to the charge."""
    return np.asarray(-droop * rating * frequency + recharge_power(energy))


def setpoint_ramp(
    gains: tuple[Floats | float, Floats | float],
    error: Floats,
    integral: Floats,
    setpoint: Floats,
    most: Floats,
    dt: float,
) -> tuple[Floats, Floats]:
    """PI control of the area's error, about the dispatch. Returns the ramp, and the next integral in MW.

    `gains` are the proportional and the integral one. The integral waits while it would ask for more than the most.
    """
    proportional, integrating = gains
    following = integral - integrating * dt * error
    wanted = (following - proportional * error - setpoint) / dt
    winds_up = (np.abs(wanted) > most) & (wanted * error < 0)
    return wanted.clip(-most, most), np.where(winds_up, integral, following)


class DroopStage(Stage[None]):
    """Each input opposes the states of its own bus that it acts on: u_i = -gain B_ii^+ x_i, with no communication."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        given = group.settings.droop.gain
        blocks = []
        for model in group.models:
            group.tick()
            patch = model.patch
            direction = _directions(model.patch, model.Q.diagonal() > 0)
            own_inputs = patch.members[owners(patch.input_sizes)] == patch.bus
            gain = _best_gain(model, direction, own_inputs) if given is None else given
            blocks.append(sp.coo_array(gain * direction[own_inputs, patch.own_states]))
        self._gain = sp.block_diag(blocks, format="csr")

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        step.wanted = self._gain @ step.x


def _directions(patch: Patch, weighted: Bools) -> Floats:
    """(m, n): droop with a gain of 1 at every member of the patch. States with a weight go before the others."""
    states = offsets(patch.state_sizes)
    inputs = offsets(patch.input_sizes)
    direction = np.zeros((patch.m, patch.n))
    B = patch.dynamics[:, patch.n :]
    for k in np.flatnonzero(patch.input_sizes):
        x = slice(states[k], states[k + 1])
        u = slice(inputs[k], inputs[k + 1])
        of_states = patch.units[: patch.n][x]
        of_inputs = patch.units[patch.n :][u, None]
        effect = B[x, u] * weighted[x, None] if B[x, u][weighted[x]].any() else B[x, u]
        direction[u, x] = -np.linalg.pinv(effect * of_inputs.T / of_states[:, None]) * of_inputs / of_states
    return direction


def _best_gain(model: BusModel, direction: Floats, own_inputs: Bools) -> float:
    """The gain that, used all over the patch, makes a disturbance at this bus's inputs cost least."""
    patch = model.patch
    gains = GAINS[:, None, None]
    closed = patch.dynamics[:, : patch.n] + gains * (patch.dynamics[:, patch.n :] @ direction)
    to_go = model.Q + gains**2 * (direction.T @ model.R @ direction)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(DOUBLINGS):
            to_go = to_go + closed.transpose(0, 2, 1) @ to_go @ closed
            closed = closed @ closed
        push = patch.dynamics[:, patch.n :][:, own_inputs]
        costs = np.trace(push.T @ to_go @ push, axis1=1, axis2=2)
    return float(GAINS[np.argmin(np.where(np.isfinite(costs), costs, np.inf))])


class LqrStage(Stage[None]):
    """The centralized infinite-horizon Riccati gain, about the target. It is found in natural units."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        assert group.whole is not None
        system = group.whole.system
        s = group.whole.for_planning
        x, u = np.split(s.sizes().units, [system.n])
        natural = (system.A, 1 / x, x), (system.B, 1 / x, u), (s.Q, x, x), (s.R_feedback, u, u)
        A, B, Q, R = (rescaled(*each).toarray() for each in natural)
        self._gain: Floats = _riccati_gain(A, B, Q, R, conserves=bool(s.conserved_states.any())) * u[:, None] / x

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        if target := step.target:
            step.wanted = target.u[0] + self._gain @ (step.x - target.x[0])
        else:
            step.wanted = self._gain @ step.x


def _riccati_gain(A: Floats, B: Floats, Q: Floats, R: Floats, *, conserves: bool) -> Floats:
    """With a mode at 1 that no input moves or no cost sees, the equation has no stabilizing solution, yet a gain."""

    def gain(P: Floats) -> Floats:
        return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), dtype=np.float64)

    if not conserves:
        with contextlib.suppress(ValueError):
            return gain(scipy.linalg.solve_discrete_are(A, B, Q, R))
    with contextlib.suppress(ValueError), np.errstate(all="ignore"):
        limit = gain(RiccatiSteps.one(A, B, Q, R).infinite_cost())
        if np.abs(np.linalg.eigvals(A + B @ limit)).max() <= UNSTABLE:
            return limit
    raise InfeasibleError("There is no stabilizing LQR gain: an unstable mode has no actuator or no weight. Add one.")


class AgcStage(ArrayStage):
    """Droop at the storage, and PI control of each area's error at the governors. Its state is their integrals.

    The plant tells it each machine's share of the `area_error`, and `dt`.
    """

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._layout = MachineLayout.with_secondary(group.state_sizes, group.input_sizes)

    def sizes(self) -> Ints:
        return np.ones_like(self.group.state_sizes)

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        yield from ()
        layout = self._layout
        gains = self.group.settings.agc
        assert gains.droop is not None and gains.proportional is not None and gains.integral is not None
        most = step.actuators().upper
        ramps = layout.ramp_inputs
        units = layout.storage_inputs
        exported, from_frequency = step.told.inputs["area_error"][:, ramps]
        step.wanted = np.zeros(len(most))
        frequency = step.x[layout.states(FREQUENCY)].repeat(layout.units)
        step.wanted[units] = storage_power(gains.droop, most[units], frequency, step.x[layout.energy_states])
        step.wanted[ramps], integral = setpoint_ramp(
            gains=(gains.proportional, gains.integral),
            error=exported + gains.bias * from_frequency,
            integral=np.zeros(len(ramps)) if state is None else state,
            setpoint=step.x[layout.states(SETPOINT)],
            most=most[ramps],
            dt=step.told.numbers["dt"],
        )
        return integral
