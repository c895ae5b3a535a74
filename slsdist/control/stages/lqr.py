"""The centralized infinite-horizon Riccati gain, about the target."""

import contextlib

import numpy as np
import scipy.linalg

from slsdist.arrays import Floats
from slsdist.control.laws import Feedback
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step
from slsdist.errors import InfeasibleError
from slsdist.systems.modes import UNSTABLE
from slsdist.systems.riccati import RiccatiSteps
from slsdist.systems.units import rescaled


class LqrStage(Stage[None]):
    """The gain is found in natural units."""

    phase = Phase.FEEDBACK

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        assert group.whole is not None
        system = group.whole.system
        s = group.whole.for_planning
        x, u = np.split(s.sizes().units, [system.n])
        natural = (system.A, 1 / x, x), (system.B, 1 / x, u), (s.Q, x, x), (s.R_feedback, u, u)
        A, B, Q, R = (rescaled(*each).toarray() for each in natural)
        conserves = group.settings.mpc.target == "reachable" and bool(s.conserved_states.any())
        self._gain: Floats = _riccati_gain(A, B, Q, R, conserves=conserves) * u[:, None] / x

    @staticmethod
    def applies(group: Group) -> bool:
        return group.law.feedback is Feedback.LQR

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
