"""A controller's settings as plain data, so that a worker can hold them. docs/configuration.md explains each.

The names are those of the configuration, and the defaults here are its defaults. None stands for "auto". The
methods and the tracker's horizon are settled before a worker sees them; see `slsdist.control.choice`.
"""

from dataclasses import dataclass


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

    @property
    def plan_period(self) -> int:
        """T_MPC."""
        return self.period or self.horizon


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
class ControllerSettings:
    """All that the buses share. The last two say whether any of them has such a constraint or cost."""

    controller: str = "layered"
    locality: int = 2
    mpc: MpcSettings = MpcSettings()
    sls: SlsSettings = SlsSettings()
    droop: DroopSettings = DroopSettings()
    log_level: str = "info"
    hard_state_constraints: bool = False
    coupled_cost: bool = False
