"""Tracking over links that are slow or lossy."""

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.tracking.coefficients import HOPS, LAG, OWNER, SOURCE, VALUE
from slsdist.synthesis.fir import arrival_steps
from slsdist.systems.locality import MAX_PATCH_STATES


class Arrivals:
    """Which coefficients can act at a step. A message repeats the recent estimates, so only the newest can lack."""

    def __init__(self, channel: Channel, table: Floats, for_inputs: int, horizon: int, *, newest_only: bool) -> None:
        self._channel = channel
        self._for_inputs = for_inputs
        self._horizon = horizon
        self._newest_only = newest_only
        self._values = table[:, VALUE].copy()
        self._lags = table[:, LAG].astype(np.int64)
        self._travel = arrival_steps(table[:, HOPS].astype(np.int64), channel.network.delay)
        self._links: Links | None = None
        if channel.network.loses:
            self._links = Links(channel, Stream.TRACKING, table[:, SOURCE] // MAX_PATCH_STATES, table[:, OWNER])

    def coefficients(self) -> list[Floats]:
        """Those of Phi_u and of Phi_x, with zero where the estimate is unknown."""
        parts = slice(self._for_inputs), slice(self._for_inputs, None)
        # An estimate is made before this step's messages are sent.
        known = [self._newest(np.maximum(self._travel, least))[part] for least, part in enumerate(parts)]
        lags = np.concatenate([known[0] + self._channel.network.actuation_delay, known[1]])
        if self._links:
            self._links.count_step()
        values = self._values * (self._lags == lags if self._newest_only else self._lags >= lags)
        return [values[part] for part in parts]

    def _newest(self, travel: Ints) -> Ints:
        """For each coefficient, the lag of the newest estimate that has arrived."""
        if not self._links:
            return travel
        of_link = np.zeros(self._links.of_value.max(initial=-1) + 1, dtype=np.int64)
        of_link[self._links.of_value] = travel
        return np.asarray(
            travel + self._links.silence(self._channel.step - of_link, self._horizon)[self._links.of_value]
        )
