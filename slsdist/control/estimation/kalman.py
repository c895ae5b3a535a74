"""Each bus predicts its own states, and corrects them by its rows of the Kalman gain of the patch within its reach.

That gain is steady while all readings arrive. Otherwise, and for a nonlinear plant, the bus runs its patch's covariance
from step to step. A step takes three rounds, and one more to share estimated disturbances. A covariance is always
that after a step's readings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, block_diagonal, offsets, owners, peak, zero_for_nan
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import PatchFilter, Sensing, Sources
from slsdist.systems.formulas import Formulas
from slsdist.systems.riccati import RiccatiSteps
from slsdist.systems.units import inverse

DOUBLINGS = 16
# Over the square of the usual error. What no sensor sees may grow without end, and its rounding error with it.
MAX_VARIANCE = 1e10
SETTLED = 1e-3  # the relative distance from its steady value at which a covariance counts as steady again
FIRST_SLOPE = 2**40  # the key of a slope is its number plus this, which tells it from a sensor's


def steady_state(patch: PatchFilter) -> tuple[Floats, Floats]:
    """The covariance and the whole gain, (k, q), once all readings have been coming for long."""
    unit = patch.usual_errors
    A = patch.A * unit / unit[:, None]
    C = patch.C * unit / patch.sensor_noise[:, None]
    one = RiccatiSteps(A.T, C.T @ C, np.diag((patch.process_noise / unit) ** 2))
    steps = one.until_settled(DOUBLINGS, lambda longer: peak(longer.H) < MAX_VARIANCE)
    return _after_readings(patch, steps.H * unit * unit[:, None], np.ones(len(C), dtype=bool))


def a_step_later(patch: PatchFilter, covariance: Floats, A: Floats, arrived: Bools) -> tuple[Floats, Floats]:
    """The next covariance, and the gain on the readings that have `arrived`, for the dynamics A."""
    predicted = A @ covariance @ A.T + np.diag(patch.process_noise**2)
    shrink = np.minimum(1.0, MAX_VARIANCE * patch.usual_errors**2 / predicted.diagonal()) ** 0.5
    return _after_readings(patch, predicted * shrink * shrink[:, None], arrived)


def is_steady(covariance: Floats, steady: Floats) -> bool:
    return bool((np.abs(covariance.diagonal() - steady.diagonal()) <= SETTLED * steady.diagonal()).all())


def _after_readings(patch: PatchFilter, predicted: Floats, arrived: Bools) -> tuple[Floats, Floats]:
    """In Joseph's form, which rounding cannot make indefinite."""
    C = patch.C[arrived]
    noise = patch.sensor_noise[arrived] ** 2
    seen = predicted @ C.T
    gain = seen @ inverse(C @ seen + np.diag(noise))
    left = np.eye(len(predicted)) - gain @ C
    covariance = left @ predicted @ left.T + (gain * noise) @ gain.T
    return (covariance + covariance.T) / 2, gain


class Round(IntEnum):
    """What the buses send."""

    ESTIMATES = 0
    PREDICTIONS = 1
    INNOVATIONS = 2
    DISTURBANCES = 3


@dataclass(frozen=True, eq=False)
class Belief:
    """variables: the group's own. covariances: by the index of each bus whose covariance is not the steady one.

    heard: on lossy links, what each bus last knew of the variables that it reads.
    """

    variables: Floats
    covariances: dict[int, Floats]
    heard: Floats | None = None


class _Post:
    """Brings each bus of a group its own copy of some signals."""

    def __init__(self, buses: Ints, wanted: Sequence[Sources], own: Ints, channel: Channel) -> None:
        keys = np.concatenate([each.keys for each in wanted])
        senders = np.concatenate([each.buses for each in wanted])
        groups = np.concatenate([each.groups for each in wanted])
        self.sizes = np.array([len(each.keys) for each in wanted])
        self.gather = Gather(keys, groups, own)
        lossy = channel.network.loses
        self.links = Links(channel, Stream.ESTIMATE, senders, buses.repeat(self.sizes)) if lossy else None

    def fetch(self, own: Floats) -> Routine[Floats]:
        return np.asarray((yield from self.gather.fetch(own[None]))[self.gather.places, 0])

    def lost(self, exchange: Round) -> Bools | None:
        return self.links.lost_in_exchange(exchange) if self.links else None


class KalmanFilters:
    """Those of a group. `connect` must run once before anything else."""

    def __init__(self, parts: Sequence[Sensing], channel: Channel, tick: Callable[[], None]) -> None:
        self._parts = parts
        self._steady = []
        gains = []
        for part in parts:
            tick()
            covariance, gain = steady_state(part.patch)
            self._steady.append(covariance)
            gains.append(np.pad(gain[part.patch.own], ((0, 0), (0, len(part.slope_places)))))
        self._gain = block_diagonal(gains)
        self._dynamics = block_diagonal([part.dynamics + part.offsets for part in parts])
        self._offsets = block_diagonal([part.offsets for part in parts])
        self._readings = block_diagonal([part.readings for part in parts])
        self._sensed = abs(self._readings)
        self._states = slice(self._dynamics.shape[0])
        variables = np.sort(np.concatenate([part.variables for part in parts]))
        self.estimated = np.searchsorted(variables, np.concatenate([part.estimated for part in parts]))
        self._own_rows = offsets([len(part.estimated) for part in parts])
        buses = np.array([part.bus for part in parts])
        self._variables = _Post(buses, [part.reads for part in parts], variables, channel)
        published = [part.sensors for part in parts] + [FIRST_SLOPE + part.slopes for part in parts]
        self._news = _Post(buses, [_news_for(part) for part in parts], np.concatenate(published), channel)
        self._news_offsets = offsets(self._news.sizes)
        self._listener = owners(self._news.sizes)
        self._formulas = _joined_formulas(parts)

    @property
    def heard_sizes(self) -> Ints:
        return self._variables.sizes

    def connect(self, me: int) -> Routine[None]:
        peers = sorted({group for part in self._parts for group in part.member_groups.tolist()} - {me})
        yield from self._variables.gather.connect(me, peers)
        yield from self._news.gather.connect(me, peers)

    def predict(self, belief: Belief, added: Floats) -> Routine[tuple[Belief, Floats]]:
        """The belief a step later, and the slopes of a nonlinear plant. `added` is known to add to the states."""
        known, _ = yield from self._known(belief, Round.ESTIMATES)
        following = self._dynamics @ known
        slopes = np.zeros(0)
        if self._formulas:
            (values,), (slopes,) = self._formulas.at(known[None])
            # Noise can take an estimate out of the function's domain, where the plant itself never goes.
            following += np.where(np.isfinite(values), values, belief.variables[self._states])
        variables = belief.variables.copy()
        variables[self._states] = following + added
        return Belief(variables, belief.covariances, self._kept(known)), slopes

    def correct(self, belief: Belief, readings: Floats, slopes: Floats | None) -> Routine[Belief]:
        """NaN is a missing reading. With no slopes, as at the first step, a nonlinear plant has its typical ones."""
        known, lost = yield from self._known(belief, Round.PREDICTIONS)
        innovations = readings - self._readings @ known
        if lost is not None:
            innovations[self._sensed @ lost > 0] = np.nan
        if slopes is None:
            slopes = np.full(len(self._formulas.slopes) if self._formulas else 0, np.nan)
        news = yield from self._news.fetch(np.concatenate([innovations, slopes]))
        if (lost := self._news.lost(Round.INNOVATIONS)) is not None:
            news[lost] = np.nan
        corrections = self._gain @ zero_for_nan(news)
        unsteady = {*belief.covariances, *self._listener[np.isnan(news)].tolist()}
        covariances = {}
        for k in range(len(self._parts)) if self._formulas else sorted(unsteady):
            heard = news[slice(*self._news_offsets[k : k + 2])]
            before = belief.covariances.get(k, self._steady[k])
            covariance, correction = _unsteady_step(self._parts[k], before, heard)
            corrections[slice(*self._own_rows[k : k + 2])] = correction
            if not is_steady(covariance, self._steady[k]):
                covariances[k] = covariance
        variables = belief.variables.copy()
        variables[self.estimated] += corrections
        return Belief(variables, covariances, self._kept(known))

    def offsets(self, belief: Belief) -> Routine[tuple[Belief, Floats]]:
        """What the constant disturbances add to the group's states in a step."""
        known, _ = yield from self._known(belief, Round.DISTURBANCES)
        return Belief(belief.variables, belief.covariances, self._kept(known)), self._offsets @ known

    def _known(self, belief: Belief, exchange: Round) -> Routine[tuple[Floats, Bools | None]]:
        """The variables that each bus reads, with the last that it heard in place of those that are lost."""
        known = yield from self._variables.fetch(belief.variables)
        if belief.heard is None or (lost := self._variables.lost(exchange)) is None:
            return known, None
        return np.where(lost & ~np.isnan(belief.heard), belief.heard, known), lost

    def _kept(self, known: Floats) -> Floats | None:
        return known if self._variables.links else None


def _unsteady_step(part: Sensing, covariance: Floats, news: Floats) -> tuple[Floats, Floats]:
    """A bus's next covariance, and its correction."""
    innovations, slopes = np.split(news, [len(part.heard_sensors.keys)])
    A = part.patch.A.copy()
    usable = np.isfinite(slopes)
    A.flat[part.slope_places[usable]] = slopes[usable]
    arrived = ~np.isnan(innovations)
    covariance, gain = a_step_later(part.patch, covariance, A, arrived)
    return covariance, gain[part.patch.own] @ innovations[arrived]


def _news_for(part: Sensing) -> Sources:
    sensors = part.heard_sensors
    slopes = part.heard_slopes
    return Sources(
        keys=np.concatenate([sensors.keys, FIRST_SLOPE + slopes.keys]),
        buses=np.concatenate([sensors.buses, slopes.buses]),
        groups=np.concatenate([sensors.groups, slopes.groups]),
    )


def _joined_formulas(parts: Sequence[Sensing]) -> Formulas | None:
    """Over each bus's own copies of the variables that it reads."""
    starts = offsets([len(part.reads.keys) for part in parts])
    own = [(part.formulas, start) for part, start in zip(parts, starts, strict=False) if part.formulas]
    return Formulas.joined([each.reading(start + each.reads()) for each, start in own]) if own else None
