"""A controller's settings as plain data, so that a worker can hold them. docs/configuration.md explains each.

The names are those of the configuration, and the defaults here are its defaults. None stands for "auto". The
methods and the tracker's horizon are settled before a worker sees them; see `slsdist.design.choice`.
"""

import math
from dataclasses import dataclass, field

STALE_STEPS = 4  # for which a gain goes on using the last error that it heard of


@dataclass(frozen=True)
class MpcSettings:
    """The table [mpc]: the planner."""

    horizon: int = 20
    period: int | None = None
    method: str = "auto"
    iterations: int | None = None
    tolerance: float | None = None
    max_iterations: int = 5_000
    accuracy: float = 5e-4
    row_step: str = "osqp"
    from_rest: bool = True
    offset_free: bool = False
    stop_early: bool = True
    replan: str = "event"
    replan_gap: int = 1
    terminal_set: bool = False
    terminal_steps: int = 0  # that `horizon` includes
    delay: int = 0
    tail: int = 0  # steps that `horizon` includes too
    cost_to_go: bool = False
    target: str = "reachable"

    @property
    def plan_period(self) -> int:
        """T_MPC."""
        return self.period or self.horizon - self.terminal_steps - self.tail


@dataclass(frozen=True)
class SlsSettings:
    """The table [sls]: the tracker."""

    method: str = "auto"
    horizon: int | None = None
    robust: bool = False


@dataclass(frozen=True)
class DroopSettings:
    """The table [droop]. With no gain, each bus tunes its own."""

    gain: float | None = None


@dataclass(frozen=True)
class NetworkSettings:
    """The table [network]: what happens to messages between buses. `down` has rows of bus, bus, first and last step."""

    loss: float = 0.0
    burst: int = 1
    delay: float = 0.0
    actuation_delay: int = 0
    down: list[list[int]] = field(default_factory=list)
    seed: int = 0

    @property
    def loses(self) -> bool:
        return bool(self.loss or self.down)

    @property
    def delays(self) -> bool:
        return bool(self.delay or self.actuation_delay)


@dataclass(frozen=True)
class ControllerSettings:
    """All that the buses share. The flags say whether any of them has such a constraint or cost, or an outage.

    full_state_weight: whether Q has entries off its diagonal.
    robust: whether plans leave room for bounded disturbances. diameter: of the communication graph, or -1.
    """

    controller: str = "layered"
    locality: int = 2
    mpc: MpcSettings = MpcSettings()
    sls: SlsSettings = SlsSettings()
    droop: DroopSettings = DroopSettings()
    network: NetworkSettings = field(default_factory=NetworkSettings)
    log_level: str = "info"
    hard_state_constraints: bool = False
    coupled_cost: bool = False
    full_state_weight: bool = False
    state_constraints: bool = False
    outages: bool = False
    robust: bool = False
    diameter: int = -1

    @property
    def tracker_memory(self) -> int:
        """The steps of estimates that the tracker keeps. A gain needs more than one only to bridge gaps and delays."""
        if self.sls.method != "lqr":
            return self.sls.horizon or 1
        network = self.network
        return 1 + math.ceil(network.delay * self.locality) + network.actuation_delay + STALE_STEPS * network.loses
