"""Droop: each input opposes the states of its own bus that it acts on. On a grid, u = -gain frequency."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, offsets, owners
from slsdist.control.laws import Feedback
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import BusModel
from slsdist.control.step.group import Group
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step
from slsdist.systems.locality import Patch

# A gain of 1 cancels those states in one step, and one of 2 overshoots by as much as it corrects.
GAINS = np.concatenate([[0.0], np.geomspace(1e-3, 0.5, 28), np.linspace(0.6, 1.9, 14)])
DOUBLINGS = 6  # a gain is judged over 2^6 steps


class DroopStage(Stage[None]):
    """u_i = -gain B_ii^+ x_i, with no communication."""

    phase = Phase.FEEDBACK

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

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.feedback is Feedback.DROOP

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
