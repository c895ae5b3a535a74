"""Each bus predicts its own states, and corrects them by its rows of the Kalman gain of the patch within its reach.

That gain is steady once the first estimate is forgotten, and while all readings arrive. Otherwise, and for a nonlinear
plant, the bus runs its patch's covariance from step to step. A covariance is always that after a step's readings.
Each routine takes one round.

How poor a guessed first estimate is, only the readings can tell. A filter that starts wide magnifies their noise, and
one that starts narrow learns slowly. So what is left of the guess's error has a covariance of its own, the *doubt*,
which is scaled up whenever that makes a step's innovations much more likely.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from slsdist.arrays import (
    Bools,
    Floats,
    Ints,
    block_diagonal,
    offsets,
    or_else,
    owners,
    peak,
    segment_max,
    zero_for_nan,
)
from slsdist.control.messaging.channel import Channel, Links, Stream
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import PatchFilter, Sensing, Sources
from slsdist.systems.formulas import Formulas, Parameters
from slsdist.systems.riccati import RiccatiSteps
from slsdist.systems.units import inverse

DOUBLINGS = 16
# Over the square of the usual error. What no sensor sees may grow without end, and its rounding error with it.
MAX_VARIANCE = 1e10
SETTLED = 1e-3  # the relative distance from its steady value at which a covariance counts as steady again
WIDE = 1e4  # times the usual error: that of a first estimate, of which nothing is known
WIDENINGS = np.geomspace(1, WIDE**2, 33)  # the factors by which a step may scale the doubt
SHOWS = 2.0  # standard deviations of a reading
UNSEEN = 3.0  # standard deviations of a wide filter's error
SURPRISE = 8.0  # twice the gain in log-likelihood from which the doubt is scaled
RETREATS = (0.0, 0.125, 0.25, 0.5, 0.75, 0.875, 1.0)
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
    return _after_readings(patch, _predicted(patch, covariance, A), arrived)


def _predicted(patch: PatchFilter, covariance: Floats, A: Floats) -> Floats:
    predicted = A @ covariance @ A.T + np.diag(patch.process_noise**2)
    shrink = np.minimum(1.0, MAX_VARIANCE * patch.usual_errors**2 / predicted.diagonal()) ** 0.5
    return np.asarray(predicted * shrink * shrink[:, None])


def _first_doubt(patch: PatchFilter) -> Floats:
    """Its root: an error that just shows in the second readings. A larger one is found, and a smaller one is not."""
    usual = np.diag(patch.usual_errors)
    left = np.eye(len(usual)) - _gain(patch, wide_covariance(patch), np.ones(len(patch.C), dtype=bool)) @ patch.C
    shown = peak(patch.C @ patch.A @ left * patch.usual_errors / patch.sensor_noise[:, None])
    return np.asarray(usual * np.clip(SHOWS / (shown or np.inf), 1.0, WIDE))


def _widening(patch: PatchFilter, covariance: Floats, doubt: Floats, innovations: Floats) -> float:
    """The most likely factor on the doubt of that root, if the innovations call for one. NaN is a missing reading."""
    arrived = ~np.isnan(innovations)
    C = patch.C[arrived] / patch.sensor_noise[arrived, None]
    variances, directions = np.linalg.eigh(C @ covariance @ C.T)
    whitening = directions.T / np.sqrt(1 + variances.clip(0))[:, None]
    shown = whitening @ C @ doubt
    doubts, directions = np.linalg.eigh(shown @ shown.T)
    squares = (directions.T @ whitening @ (innovations / patch.sensor_noise)[arrived]) ** 2
    expected = 1 + WIDENINGS[:, None] * doubts.clip(0)
    misfit = (squares / expected + np.log(expected)).sum(axis=1)
    return float(WIDENINGS[misfit.argmin()]) if misfit[0] - misfit.min() > SURPRISE else 1.0


def wide_covariance(patch: PatchFilter) -> Floats:
    return np.diag((WIDE * patch.usual_errors) ** 2)


def without_loads(part: Sensing) -> Sensing:
    """For a filter that takes every constant disturbance to be zero."""
    patch = part.patch
    count = len(patch.A) - patch.loads
    own = patch.own < count
    plain = PatchFilter(
        A=patch.A[:count, :count],
        C=patch.C[:, :count],
        process_noise=patch.process_noise[:count],
        sensor_noise=patch.sensor_noise,
        usual_errors=patch.usual_errors[:count],
        own=patch.own[own],
        loads=0,
    )
    row, column = np.divmod(part.slope_places, len(patch.A))
    return replace(part, patch=plain, estimated=part.estimated[own], slope_places=row * count + column)


def is_steady(covariance: Floats, steady: Floats) -> bool:
    return bool((np.abs(covariance.diagonal() - steady.diagonal()) <= SETTLED * steady.diagonal()).all())


def _after_readings(patch: PatchFilter, predicted: Floats, arrived: Bools) -> tuple[Floats, Floats]:
    gain = _gain(patch, predicted, arrived)
    return _corrected(patch, predicted, gain, arrived), gain


def _gain(patch: PatchFilter, predicted: Floats, arrived: Bools) -> Floats:
    C = patch.C[arrived]
    seen = predicted @ C.T
    return np.asarray(seen @ inverse(C @ seen + np.diag(patch.sensor_noise[arrived] ** 2)))


def _corrected(patch: PatchFilter, predicted: Floats, gain: Floats, arrived: Bools) -> Floats:
    """In Joseph's form. That holds for any gain, and rounding cannot make it indefinite."""
    left = np.eye(len(gain)) - gain @ patch.C[arrived]
    corrected = left @ predicted @ left.T
    corrected += (gain * patch.sensor_noise[arrived] ** 2) @ gain.T
    return np.asarray(corrected + corrected.T) / 2


class Round(IntEnum):
    """What the buses send."""

    ESTIMATES = 0
    PREDICTIONS = 1
    INNOVATIONS = 2
    CORRECTED = 3


@dataclass(frozen=True, eq=False)
class Belief:
    """variables: the group's own. covariances: by the index of each bus whose covariance is not the steady one.

    Each of those is (1, k, k), or (3, k, k) with a root of the doubt, and a wide filter's covariance.
    heard: on lossy links, what each bus last knew of the variables that it reads.
    """

    variables: Floats
    covariances: dict[int, Floats]
    heard: Floats | None = None


class _Post:
    """Brings each bus of a group its own copy of some signals.

    A silent peer's are NaN, if they may have `gaps` or it was never heard.
    """

    def __init__(self, buses: Ints, wanted: Sequence[Sources], own: Ints, channel: Channel, *, gaps: bool) -> None:
        self._may_hold = np.nan if gaps else 0.0
        keys = np.concatenate([each.keys for each in wanted])
        senders = np.concatenate([each.buses for each in wanted])
        groups = np.concatenate([each.groups for each in wanted])
        self.sizes = np.array([len(each.keys) for each in wanted])
        self.gather = Gather(keys, groups, own, remembers=not gaps)
        lossy = channel.network.loses
        self.links = Links(channel, Stream.ESTIMATE, senders, buses.repeat(self.sizes)) if lossy else None

    def fetch(self, own: Floats) -> Routine[Floats]:
        return np.asarray(
            (yield from self.gather.fetch(own[None], unheard=np.nan, may_hold=self._may_hold))[self.gather.places, 0]
        )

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
        self._variables = _Post(buses, [part.reads for part in parts], variables, channel, gaps=False)
        published = [part.sensors for part in parts] + [FIRST_SLOPE + part.slopes for part in parts]
        self._news = _Post(buses, [_news_for(part) for part in parts], np.concatenate(published), channel, gaps=True)
        self._news_offsets = offsets(self._news.sizes)
        self._listener = owners(self._news.sizes)
        self._formulas = _joined_formulas(parts)
        self._reading_slopes, self._read_states = _slopes_on_own_states(parts, self._news_offsets)
        self._slope_count = len(self._formulas.slopes) if self._formulas else 0

    @property
    def heard_sizes(self) -> Ints:
        return self._variables.sizes

    def connect(self, me: int) -> Routine[None]:
        peers = sorted({group for part in self._parts for group in part.member_groups.tolist()} - {me})
        yield from self._variables.gather.connect(me, peers)
        yield from self._news.gather.connect(me, peers)

    def unknown(self) -> dict[int, Floats]:
        """The covariances of a belief that is only a guess."""
        pairs = enumerate(zip((part.patch for part in self._parts), self._steady, strict=True))
        return {k: np.array([steady, _first_doubt(patch), wide_covariance(patch)]) for k, (patch, steady) in pairs}

    def predict(self, belief: Belief, added: Floats, parameters: Parameters) -> Routine[tuple[Belief, Floats]]:
        """The belief a step later, and the slopes of a nonlinear plant. `added` is known to add to the states."""
        known, _ = yield from self._known(belief, Round.ESTIMATES)
        following = self._dynamics @ known
        slopes = np.zeros(0)
        if self._formulas:
            (values,), (slopes,) = self._formulas.at(known[None], parameters)
            # An estimate that was within f's domain may not be so with another input.
            following += np.where(np.isfinite(values), values, belief.variables[self._states])
        variables = belief.variables.copy()
        # A state stays as it is, if it depends on a peer that was never heard.
        variables[self._states] = or_else(following + added, variables[self._states])
        return Belief(variables, belief.covariances, self._kept(known)), slopes

    def misfits(self, belief: Belief, readings: Floats, exchange: Round) -> Routine[tuple[Belief, Floats]]:
        """The readings less what the belief expects. NaN is a missing reading."""
        known, lost = yield from self._known(belief, exchange)
        misfits = readings - self._readings @ known
        if lost is not None:
            misfits[self._sensed @ lost > 0] = np.nan
        return replace(belief, heard=self._kept(known)), misfits

    def correct(self, belief: Belief, innovations: Floats, slopes: Floats | None) -> Routine[Belief]:
        """With no slopes, as at the first step, a nonlinear plant has its typical ones."""
        is_first = slopes is None
        if slopes is None:
            slopes = np.full(self._slope_count, np.nan)
        news = yield from self._news.fetch(np.concatenate([innovations, slopes]))
        if (lost := self._news.lost(Round.INNOVATIONS)) is not None:
            news[lost] = np.nan
        corrections = self._gain @ zero_for_nan(news)
        unsteady = {*belief.covariances, *self._listener[np.isnan(news)].tolist()}
        covariances = {}
        for k in range(len(self._parts)) if self._formulas else sorted(unsteady):
            heard = news[slice(*self._news_offsets[k : k + 2])]
            before = belief.covariances.get(k, self._steady[k][None])
            covariance, correction = _unsteady_step(self._parts[k], before, heard, is_first=is_first)
            corrections[slice(*self._own_rows[k : k + 2])] = correction
            if len(covariance) > 1 or not is_steady(covariance[0], self._steady[k]):
                covariances[k] = covariance
        variables = belief.variables.copy()
        variables[self.estimated] += corrections
        return Belief(variables, covariances, belief.heard)

    def within_domain(self, belief: Belief, before: Belief, parameters: Parameters) -> Routine[Belief]:
        """Noise can take an estimate to where f has no value, and the plant never goes. It takes two rounds.

        Each such row has the states that it reads go back towards the estimate `before`, as far as it needs.
        """
        formulas = self._formulas
        if formulas is None:
            return belief
        states = self._states
        earlier = np.concatenate([before.variables[states], belief.variables[states.stop :]])
        post = self._variables.gather
        now, then = (yield from post.fetch(np.array([belief.variables, earlier])))[post.places].T
        retreats = np.zeros(len(formulas.values))
        for retreat, further in itertools.pairwise(RETREATS):
            failed = ~np.isfinite(formulas.values_at((now + retreat * (then - now))[None], parameters)[0])
            if not (failed := failed & (retreats == retreat)).any():
                break
            retreats[failed] = further
        news = yield from self._news.fetch(np.pad(retreats[formulas.slope_rows], (self._readings.shape[0], 0)))
        asked = np.zeros(states.stop)
        np.maximum.at(asked, self._read_states, zero_for_nan(news[self._reading_slopes]))
        variables = belief.variables.copy()
        variables[states] += asked * (earlier - variables)[states]
        return replace(belief, variables=variables)

    def largest_around(self, values: Floats) -> Routine[Floats]:
        """From a value for each sensor, none below zero, the largest that each bus hears of."""
        news = yield from self._news.fetch(np.pad(values, (0, self._slope_count)))
        return segment_max(zero_for_nan(news), self._news_offsets)

    def offsets(self, belief: Belief) -> Routine[tuple[Belief, Floats]]:
        """What the constant disturbances add to the group's states in a step."""
        known, _ = yield from self._known(belief, Round.CORRECTED)
        return Belief(belief.variables, belief.covariances, self._kept(known)), zero_for_nan(self._offsets @ known)

    def _known(self, belief: Belief, exchange: Round) -> Routine[tuple[Floats, Bools | None]]:
        """The variables that each bus reads, with the last that it heard in place of those that are lost."""
        known = yield from self._variables.fetch(belief.variables)
        if belief.heard is None or (lost := self._variables.lost(exchange)) is None:
            return known, None
        return np.where(lost & ~np.isnan(belief.heard), belief.heard, known), lost

    def _kept(self, known: Floats) -> Floats | None:
        return known if self._variables.links else None


def _unsteady_step(part: Sensing, before: Floats, news: Floats, *, is_first: bool) -> tuple[Floats, Floats]:
    """A bus's next covariances, and its correction."""
    patch = part.patch
    innovations, slopes = np.split(news, [len(part.heard_sensors.keys)])
    A = patch.A.copy()
    usable = np.isfinite(slopes)
    A.flat[part.slope_places[usable]] = slopes[usable]
    arrived = ~np.isnan(innovations)
    if len(before) == 1:
        covariance, gain = a_step_later(patch, before[0], A, arrived)
        after = covariance[None]
    else:
        after, gain = _while_in_doubt(patch, before, None if is_first else A, innovations)
    return after, gain[patch.own] @ innovations[arrived]


def _while_in_doubt(patch: PatchFilter, before: Floats, A: Floats | None, innovations: Floats) -> tuple[Floats, Floats]:
    """The next covariances, and the gain. There is no A at the first step, to whose readings the guess was fitted."""
    covariance, doubt, wide = before
    arrived = ~np.isnan(innovations)
    if A is None:
        gain = _gain(patch, wide, arrived)
    else:
        covariance = _predicted(patch, covariance, A)
        wide = _predicted(patch, wide, A)
        doubt = A @ doubt
        # An error far beyond the wide filter's would have shown earlier. So a later push or load is not taken for one.
        unseen = UNSEEN**2 * ((wide - covariance).diagonal() / patch.usual_errors**2).sum()
        most = unseen / ((doubt / patch.usual_errors[:, None]) ** 2).sum(initial=WIDE**-2)
        doubt *= max(min(_widening(patch, covariance, doubt, innovations), most), 1.0) ** 0.5
        gain = _gain(patch, covariance + doubt @ doubt.T, arrived)
    covariance = _corrected(patch, covariance, gain, arrived)
    doubt = doubt - gain @ patch.C[arrived] @ doubt
    doubt /= max(peak(doubt / patch.usual_errors[:, None]) / MAX_VARIANCE**0.5, 1.0)
    if is_steady(covariance + doubt @ doubt.T, covariance):
        return covariance[None], gain
    return np.array([covariance, doubt, _after_readings(patch, wide, arrived)[0]]), gain


def _news_for(part: Sensing) -> Sources:
    sensors = part.heard_sensors
    slopes = part.heard_slopes
    return Sources(
        keys=np.concatenate([sensors.keys, FIRST_SLOPE + slopes.keys]),
        buses=np.concatenate([sensors.buses, slopes.buses]),
        groups=np.concatenate([sensors.groups, slopes.groups]),
    )


def _slopes_on_own_states(parts: Sequence[Sensing], news_offsets: Ints) -> tuple[Ints, Ints]:
    """Where in their news the buses hear of a slope by one of their own states; and which of the group's that is."""
    places, states = [], []
    firsts = offsets([len(part.dynamics) for part in parts])
    for part, first_news, first_state in zip(parts, news_offsets, firsts, strict=False):
        columns = part.slope_places % len(part.patch.A)
        own = np.flatnonzero(np.isin(columns, part.patch.own))
        places.append(first_news + len(part.heard_sensors.keys) + own)
        states.append(first_state + part.patch.own.searchsorted(columns[own]))
    return np.concatenate(places), np.concatenate(states)


def _joined_formulas(parts: Sequence[Sensing]) -> Formulas | None:
    """Over each bus's own copies of the variables that it reads."""
    starts = offsets([len(part.reads.keys) for part in parts])
    own = [(part.formulas, start) for part, start in zip(parts, starts, strict=False) if part.formulas]
    return Formulas.joined([each.reading(start + each.reads()) for each, start in own]) if own else None
