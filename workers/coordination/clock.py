"""Paces a run by the wall clock, and measures how long each step's input takes."""

import time
from collections.abc import Callable

import numpy as np

from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config

DEADLINE = 0.8  # of the period; the rest is for falling back on the last plan
LONGEST_SLEEP = 0.25  # seconds, so that the status stays fresh


def period_of(scenario: Scenario, config: Config) -> float:
    if (period := config.realtime.period or scenario.dt) is None:
        raise InputError("This plant does not say how long a step is. Give the seconds with --set realtime.period=...")
    return period


class Clock:
    """A step that overruns delays the later ones. They are not hurried to catch up."""

    def __init__(self, period: float, idle: Callable[[str], None]) -> None:
        self._period = period
        self._idle = idle
        self._released = -np.inf
        self._latencies: list[float] = []

    def release(self) -> None:
        """Wait until the next step is due."""
        self._released = max(self._released + self._period, time.perf_counter())
        while (left := self._released - time.perf_counter()) > 0:
            time.sleep(min(left, LONGEST_SLEEP))
            if left > 2 * LONGEST_SLEEP:
                self._idle("running")

    def answered(self) -> None:
        self._latencies.append(time.perf_counter() - self._released)

    def statistics(self) -> dict[str, float]:
        median, worst = np.percentile(self._latencies or [0.0], [50, 99]).tolist()
        overruns = sum(latency > self._period for latency in self._latencies)
        return {"latency_median_seconds": median, "latency_p99_seconds": worst, "overrun_steps": overruns}
