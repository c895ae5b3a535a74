"""A controller's settings, each declared once with its default and its rule. docs/configuration.md explains them.

They are plain data, so that a worker can hold them. The tables of a configuration, in slsdist.settings, inherit from
them. None stands for "auto", which is settled before a worker sees it; see `slsdist.design.resolve`.
"""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import Annotated

from slsdist.errors import InputError
from slsdist.io.limits import MAX_BUSES, MAX_HORIZON, MAX_STEPS
from slsdist.io.rules import Flag, OneOf, Real, Whole
from slsdist.systems.system import System

MAX_RICCATI_STATES = 1_200  # the equation is dense, and cubic in the number of states
MAX_CENTRAL_MPC_STATES = 5_000
MAX_ITERATIONS = 100_000
MAX_QPS = 1_000
MAX_DELAY = 50  # steps
STALE_STEPS = 4  # for which a gain goes on using the last error that it heard of

Switch = Annotated[bool, Flag()]
Horizon = Annotated[int, Whole(1, MAX_HORIZON)]
Iterations = Annotated[int, Whole(1, MAX_ITERATIONS)]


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
    """A controller's traits, which choose its stages. Nothing else compares controllers' names.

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
    def looks_ahead(self) -> bool:
        return self.plans or self.is_users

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


@dataclass(frozen=True)
class MpcSettings:
    """The table [mpc]: the planner."""

    horizon: Horizon = 20
    period: Annotated[int | None, Whole(1, auto=True)] = None
    method: Annotated[str, OneOf("auto", "responses", "consensus")] = "auto"
    iterations: Annotated[int | None, Whole(1, MAX_ITERATIONS, auto=True)] = None
    tolerance: Annotated[float | None, Real(above=0)] = None
    max_iterations: Iterations = 5_000
    accuracy: Annotated[float, Real(above=0)] = 5e-4
    row_step: Annotated[str, OneOf("auto", "explicit", "osqp")] = "auto"
    offset_free: Switch = True
    replan: Annotated[str, OneOf("event", "period")] = "event"
    replan_gap: Annotated[int, Whole(1)] = 1
    tube: Annotated[str, OneOf("auto", "fixed", "optimized")] = "auto"
    terminal_set: Switch = False
    terminal_steps: Annotated[int, Whole(0, MAX_HORIZON)] = 10
    delay: Annotated[int, Whole(0, MAX_HORIZON)] = 0
    tail: Annotated[int | None, Whole(0, MAX_HORIZON, auto=True)] = None
    cost_to_go: Switch = False
    model: Annotated[str, OneOf("auto", "fixed", "nonlinear")] = "auto"
    qps: Annotated[int | None, Whole(1, MAX_QPS, auto=True)] = None
    first_qps: Annotated[int | None, Whole(1, MAX_QPS, auto=True)] = None
    blocks: list[Horizon] | None = None

    @property
    def budget(self) -> int | None:
        """A tolerance takes the place of `iterations`."""
        return self.iterations if self.tolerance is None else None

    @property
    def visible_steps(self) -> int:
        """Of a plan as its user sees it: the horizon, and the steps to a terminal set."""
        return self.horizon + self.terminal_steps * self.terminal_set

    @property
    def plan_steps(self) -> int:
        """Of a plan as it is solved. A tail that is still "auto" counts as none."""
        return self.visible_steps + (self.tail or 0)

    @property
    def preview_rows(self) -> int:
        """How far ahead a plan looks, counting the present step."""
        return 1 + self.delay + self.plan_steps

    @property
    def plan_period(self) -> int:
        """T_MPC."""
        return self.period or self.horizon


@dataclass(frozen=True)
class SlsSettings:
    """The table [sls]: the tracker."""

    method: Annotated[str, OneOf("auto", "fir", "lqr", "anti-windup")] = "auto"
    horizon: Annotated[int | None, Whole(1, MAX_HORIZON, auto=True)] = None
    robust: Switch = False
    model: Annotated[str, OneOf("auto", "fixed", "nonlinear")] = "auto"
    adaptive: Switch = False
    uncertainty: Annotated[float, Real(above=1, most=100)] = 3.0
    dropouts: Switch = False
    switching: Switch = True


@dataclass(frozen=True)
class EstimatorSettings:
    """The table [estimator]: how the state is found from sensors. A centralized estimator has no reach."""

    method: Annotated[str, OneOf("kalman", "localized")] = "kalman"
    reach: Annotated[int | None, Whole(0, MAX_BUSES, auto=True)] = None
    boundary: Annotated[str, OneOf("auto", "known", "unknown")] = "auto"


@dataclass(frozen=True)
class DroopSettings:
    """The table [droop]. With no gain, each bus tunes its own."""

    gain: Annotated[float | None, Real(least=0)] = None


@dataclass(frozen=True)
class AgcSettings:
    """The table [agc]. A gain that is left out is tuned.

    droop: the storage's, in ratings per Hz. integral: per second. bias: over each area's natural frequency response.
    """

    droop: Annotated[float | None, Real(least=0)] = None
    proportional: Annotated[float | None, Real(least=0)] = None
    integral: Annotated[float | None, Real(least=0)] = None
    bias: Annotated[float, Real(least=0)] = 1.0


@dataclass(frozen=True)
class LinkSettings:
    """What the table [network] says of every link."""

    loss: Annotated[float, Real(least=0, below=1)] = 0.0
    burst: Annotated[int, Whole(1, MAX_STEPS)] = 1
    delay: Annotated[float, Real(least=0, most=MAX_DELAY)] = 0.0
    actuation_delay: Annotated[int, Whole(0, MAX_DELAY)] = 0


@dataclass(frozen=True)
class NetworkSettings(LinkSettings):
    """What happens to messages between buses. `down` has rows of bus, bus, first and last step."""

    down: list[list[int]] = field(default_factory=list)
    seed: int = 0

    @property
    def loses(self) -> bool:
        return bool(self.loss or self.down)

    @property
    def delays(self) -> bool:
        return bool(self.delay or self.actuation_delay)


@dataclass(frozen=True)
class AlgorithmSource:
    """Where a user's algorithm is, and its packed keyword arguments. See slsdist.control.algorithms.source.

    key: by which the process that starts the run knows the class. The fields after `arguments` are for workers.
    folders: where to look for the module. digest: of its file. numbers: the class's and module's, to compare.
    script, constants: if the class is in the running script, that file, and the packed global values that it uses.
    """

    key: str
    module: str
    name: str
    arguments: bytes
    folders: list[str] = field(default_factory=list)
    digest: str = ""
    numbers: dict[str, str] = field(default_factory=dict)
    script: str = ""
    constants: bytes = b""


@dataclass(frozen=True)
class ControllerSettings:
    """All that the buses share. The flags say whether any of them has such a constraint or cost.

    may_change: whether outages or updates may come, or the buses change their own models.
    full_state_weight: whether Q has entries off its diagonal.
    robust: whether plans leave room for bounded disturbances. diameter: of the communication graph, or -1.
    longest_delay: of any input. output_states: whether some states only hold the last step's outputs.
    may_drift: as in a Specification. local_loads: whether each bus's own inputs can cancel any load on its states.
    topologies: how many the buses tell apart, or 0. sensed: whether the state is estimated from sensors.
    shares_limits: whether some linear constraint reaches beyond a patch.
    """

    controller: str = "layered"
    locality: int = 2
    mpc: MpcSettings = MpcSettings()
    sls: SlsSettings = SlsSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    droop: DroopSettings = DroopSettings()
    agc: AgcSettings = AgcSettings()
    network: NetworkSettings = field(default_factory=NetworkSettings)
    algorithm: AlgorithmSource | None = None
    log_level: str = "info"
    hard_state_constraints: bool = False
    coupled_cost: bool = False
    full_state_weight: bool = False
    state_constraints: bool = False
    may_change: bool = False
    robust: bool = False
    diameter: int = -1
    longest_delay: int = 0
    sensed: bool = False
    output_states: bool = False
    topologies: int = 0
    may_drift: bool = False
    local_loads: bool = False
    shares_limits: bool = False

    @property
    def remodels(self) -> bool:
        """Whether the buses find their dynamics from what they measure."""
        return self.sls.adaptive or self.topologies > 0

    @property
    def has_margin(self) -> bool:
        """Whether the tracker changes as the run goes, and so reports a stability margin."""
        return self.remodels or self.sls.dropouts

    @property
    def changes_responses(self) -> bool:
        """Whether the buses choose a localized response at each step. An adaptive tracker may be a gain instead."""
        return self.has_margin and self.sls.method != "lqr"

    @property
    def kalman(self) -> bool:
        """Whether Kalman's filters estimate the state."""
        return self.sensed and self.estimator.method == "kalman"

    @property
    def nonlinear(self) -> bool:
        return self.mpc.model == "nonlinear"

    @property
    def optimizes_response(self) -> bool:
        """Whether each robust plan brings its own response to disturbances. There is then no tracker."""
        return self.robust and self.mpc.tube == "optimized"

    @property
    def period(self) -> int:
        """The steps from one plan to the next, or from one target to the next for a tracker alone."""
        return self.mpc.plan_period if law_of(self.controller).tracks else 1

    @property
    def obstacle_to_revisions(self) -> str | None:
        """Why a few buses could not revise a plan among themselves."""
        mpc = self.mpc
        obstacles = {
            "the model is nonlinear": self.nonlinear,
            "inputs are delayed": self.longest_delay,
            "many buses share a limit": self.shares_limits,
            "plans must be robust": self.robust,
            "plans end in a terminal set": mpc.terminal_set,
            "plans take time to arrive": mpc.delay,
            "inputs are held in blocks": mpc.blocks,
        }
        return next((why for why, applies in obstacles.items() if applies), None)

    @property
    def revises(self) -> bool:
        """Whether buses raise alarms between plans, which those near them answer."""
        between_plans = law_of(self.controller).plans and self.period > 1
        return between_plans and self.mpc.replan == "event" and not self.obstacle_to_revisions

    def rounds_for(self, hops: int) -> int:
        """In which news goes so far, or across the whole plant if that is less."""
        if self.diameter >= 0:
            hops = min(hops, self.diameter)
        return max(1, math.ceil(hops / max(1, self.locality)))

    @property
    def tracker_memory(self) -> int:
        """The steps of estimates that the tracker keeps. A gain needs more than one only to bridge gaps and delays."""
        if self.sls.method != "lqr":
            return self.sls.horizon or 1
        network = self.network
        return 1 + math.ceil(network.delay * self.locality) + network.actuation_delay + STALE_STEPS * network.loses
