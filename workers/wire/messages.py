"""Every message of a run. `wire` turns these into bytes and checks them on the way back.

    agent  -> coordinator   HostHeartbeat   several times a second; the answer is always an Assignment
    worker -> coordinator   Hello           once it listens; the answer is Models..., then Start
    worker -> coordinator   LogLines, Ready
    coordinator -> worker   Models, Start   again after an outage, with the buses that changed; the answer is Ready
    coordinator -> worker   StepRequest     each step; the answer is a Report, or a Failure
    worker -> coordinator   VoteMessage     when a plan asks whether it may stop; answered with another
    worker -> worker        Frame           each round of an exchange

Heartbeats and Assignments state how things are, not what changed, so losing one does no harm.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.patches.model import BusModel
from slsdist.control.patches.region import Region
from slsdist.control.request import Action, Alarm, StepRequest
from slsdist.control.settings import ControllerSettings

NO_ROWS = np.zeros((0, 0))


@dataclass(frozen=True)
class WorkerHeartbeat:
    """One worker as its agent sees it. `silent` is the time since its last sign of life, in seconds."""

    group: int
    pid: int
    state: str  # working, waiting (for peers), idle (for the coordinator), stopped or dead
    progress: int
    waiting_for: list[int]
    silent: float
    exit_code: int


@dataclass(frozen=True)
class HostHeartbeat:
    """`machine` is the same for agents that share one. `cores` is how many this agent may use."""

    agent: str
    host: str
    pid: int
    workers: list[WorkerHeartbeat]
    problem: str
    machine: str = ""
    cores: int = 0


@dataclass(frozen=True)
class Assignment:
    """The groups that an agent should be running in the message's epoch, and what they will need."""

    groups: list[int]
    timeout: float
    memory: int
    stop: bool


@dataclass(frozen=True)
class Hello:
    """Where a worker listens for its peers."""

    endpoint: str


@dataclass(frozen=True, eq=False)
class Models:
    """Some of a worker's buses: their models, or a region from which to cut those of its `buses`."""

    models: list[BusModel]
    region: Region | None = None
    buses: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    group_of_bus: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class Start:
    """`count` is the number of models sent before it, so that a lost batch is noticed."""

    settings: ControllerSettings
    count: int
    endpoints: dict[int, str]
    estimates: Floats


@dataclass(frozen=True)
class LogLines:
    """Log lines by bus id, and why messages were dropped."""

    lines: dict[int, bytes]
    dropped: list[str]


@dataclass(frozen=True)
class Usage:
    """What a piece of work took: seconds of CPU, wall time and waiting, and the traffic it sent."""

    cpu: float
    wall: float
    wait: float
    rounds: int
    frames: int
    bytes_to: dict[int, int]


@dataclass(frozen=True)
class Ready:
    """Synthesis is done. `residual` is the largest of the group's responses, and `buses` counts those that worked."""

    usage: Usage
    residual: float
    buses: int = 0
    unproven_filters: int = 0


@dataclass(frozen=True, eq=False)
class PlanReport:
    """A group's plan in brief. `history` and `trace` have a row per iteration; see `GroupPlan`.

    `x` and `u` have no rows unless the request asked for them.
    """

    usage: Usage
    buses: int
    iterations: int
    messages: int
    history: Floats
    trace: Floats
    size: float
    worst_bus: int
    violation: float
    largest_multiplier: float
    blocking_bus: int
    inexact: int
    x: Floats
    u: Floats


@dataclass(frozen=True, eq=False)
class Report:
    """A group's answer at one step: its Action, what that took, any plan, and its log lines by bus id.

    On lossy links it also counts the messages to its buses.
    """

    step: int
    u: Floats
    reference: Floats
    estimate: Floats
    usage: Usage
    plan: PlanReport | None
    lines: dict[int, bytes]
    logging_cpu: float
    carried: Floats
    miss: Floats
    ahead: Floats
    x: Floats
    filter: Floats
    alarm: Alarm | None = None
    messages_due: int = 0
    messages_lost: int = 0

    @classmethod
    def of(
        cls,
        step: int,
        action: Action,
        usage: Usage,
        plan: PlanReport | None,
        lines: dict[int, bytes],
        logging_cpu: float = 0.0,
        **counts: Any,
    ) -> "Report":
        sent = {name: value for name, value in vars(action).items() if name != "saturated"}
        return cls(step=step, usage=usage, plan=plan, lines=lines, logging_cpu=logging_cpu, **sent, **counts)


@dataclass(frozen=True)
class VoteMessage:
    """From a worker, its group's values; from the coordinator, the largest of each."""

    values: Floats


@dataclass(frozen=True)
class Failure:
    """A failure that a restart would only repeat. One that was not foreseen has a traceback, for the log."""

    message: str
    exit_status: int
    traceback: str = ""


@dataclass(frozen=True, eq=False)
class Frame:
    """What one group sends another in one round."""

    round: int
    data: Floats


@dataclass(frozen=True, eq=False)
class Probe:
    """Asks a worker for the floors under the cost of this plan. Only benchmarks send it."""

    request: StepRequest


@dataclass(frozen=True)
class ProbeResult:
    """Proportional set size in bytes; CPU seconds of the plan's messages alone, and of its computation alone."""

    pss: int
    bare_cpu: float
    local_cpu: float


KINDS = (
    Frame,
    HostHeartbeat,
    Assignment,
    Hello,
    Models,
    Start,
    LogLines,
    Ready,
    StepRequest,
    Report,
    VoteMessage,
    Failure,
    Probe,
    ProbeResult,
)
