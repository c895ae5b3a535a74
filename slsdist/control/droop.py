"""Droop: each input opposes the states of its own bus that it acts on. On a grid, u = -gain frequency."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, offsets, owners
from slsdist.control.base import GroupController
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.request import Action, StepRequest
from slsdist.control.settings import ControllerSettings
from slsdist.systems.locality import Patch

# A gain of 1 cancels those states in one step, and one of 2 overshoots by as much as it corrects.
GAINS = np.concatenate([[0.0], np.geomspace(1e-3, 0.5, 28), np.linspace(0.6, 1.9, 14)])
DOUBLINGS = 6  # a gain is judged over 2^6 steps


class Droop(GroupController):
    """u_i = -gain B_ii^+ x_i, with no communication."""

    communicates = False

    def __init__(
        self, me: int, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]
    ) -> None:
        super().__init__(me, models, settings, tick)
        blocks = []
        for model in models:
            tick()
            patch = model.patch
            direction = _directions(model.patch, model.Q.diagonal() > 0)
            own_inputs = patch.members[owners(patch.input_sizes)] == patch.bus
            gain = _best_gain(model, direction, own_inputs) if settings.droop.gain is None else settings.droop.gain
            blocks.append(sp.coo_array(gain * direction[own_inputs, patch.own_states]))
        self._gain = sp.block_diag(blocks, format="csr")

    def act(self, request: StepRequest) -> Routine[Action]:
        yield from ()
        return self.action(request, self._gain @ request.x)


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
