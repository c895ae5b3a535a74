"""The controllers by name, each with the traits that choose its stages and tell the rest of slsdist how to treat it."""

from dataclasses import dataclass
from enum import Enum

from slsdist.errors import InputError
from slsdist.systems.system import System

MAX_RICCATI_STATES = 1_200  # the equation is dense, and cubic in the number of states
MAX_CENTRAL_MPC_STATES = 5_000


class Feedback(Enum):
    """What turns the state into an input, beside any plan."""

    NONE = "none"
    TRACKER = "the SLS tracker"
    LQR = "the Riccati gain"
    DROOP = "droop"
    AGC = "droop with automatic generation control"
    ALGORITHM = "a user's algorithm"


@dataclass(frozen=True)
class Law:
    """Nothing else compares controllers' names.

    distributed: whether it runs bus by bus. Otherwise it sees the whole system, and runs in the caller.
    plans: whether it does so at all; it does at every step, unless it has a tracker.
    clips: whether its inputs are held to their bounds and rates.
    holds_references: whether it applies the steady input that a reference needs.
    """

    distributed: bool
    plans: bool = False
    feedback: Feedback = Feedback.NONE
    clips: bool = True
    holds_references: bool = False
    max_states: int | None = None
    paper_name: str | None = None

    @property
    def acts(self) -> bool:
        return self.plans or self.feedback is not Feedback.NONE

    @property
    def tracks(self) -> bool:
        return self.feedback is Feedback.TRACKER

    @property
    def is_layered(self) -> bool:
        return self.plans and self.tracks

    @property
    def reads_areas(self) -> bool:
        """Whether it needs each area's control error, which only real machines with secondary control give."""
        return self.feedback is Feedback.AGC

    @property
    def is_users(self) -> bool:
        return self.feedback is Feedback.ALGORITHM

    @property
    def communicates(self) -> bool:
        """Whether its buses exchange messages in order to find their inputs."""
        return self.distributed and (self.plans or self.tracks or self.is_users)


CONTROLLERS = {
    "lqr-unsaturated": Law(
        distributed=False,
        feedback=Feedback.LQR,
        clips=False,
        holds_references=True,
        max_states=MAX_RICCATI_STATES,
        paper_name="UnsatCenLin",
    ),
    "lqr": Law(
        distributed=False,
        feedback=Feedback.LQR,
        holds_references=True,
        max_states=MAX_RICCATI_STATES,
        paper_name="SatCenLin",
    ),
    "central-mpc": Law(
        distributed=False,
        plans=True,
        holds_references=True,
        max_states=MAX_CENTRAL_MPC_STATES,
        paper_name="CenMPC",
    ),
    "layered": Law(
        distributed=True,
        plans=True,
        feedback=Feedback.TRACKER,
        holds_references=True,
        paper_name="LocLayered",
    ),
    "dlmpc": Law(distributed=True, plans=True, holds_references=True),
    "sls": Law(distributed=True, feedback=Feedback.TRACKER, holds_references=True),
    "droop": Law(distributed=True, feedback=Feedback.DROOP),
    "agc": Law(distributed=False, feedback=Feedback.AGC),
    "none": Law(distributed=False),
}
USERS_LAW = Law(distributed=True, feedback=Feedback.ALGORITHM)


def law_of(controller: str) -> Law:
    """A name that is not built in is that of a user's algorithm. Nothing is imported in order to tell."""
    return CONTROLLERS.get(controller, USERS_LAW)


def check_fits(controller: str, system: System) -> None:
    law = law_of(controller)
    most = law.max_states
    if most and system.n > most:
        others = ", ".join(name for name, law in CONTROLLERS.items() if law.distributed)
        raise InputError(
            f"The centralized controller '{controller}' takes at most {most:,} states, and this grid of "
            f"{len(system):,} buses has {system.n:,}. Use a smaller grid, or one of {others}."
        )
    if system.sensors and not law.distributed and system.n > MAX_RICCATI_STATES:
        raise InputError(
            f"A centralized estimator takes at most {MAX_RICCATI_STATES:,} states. Use a distributed controller."
        )
