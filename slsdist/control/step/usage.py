"""What a piece of work took."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Usage:
    """Seconds of CPU time, wall time and waiting; and the traffic that was sent, with its bytes by peer group.

    votes: how often all buses had to agree, which on workers goes through the coordinator.
    """

    cpu: float
    wall: float
    wait: float
    rounds: int
    votes: int
    frames: int
    bytes_to: dict[int, int]
