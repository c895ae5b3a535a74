"""Tells the lasting part of some errors from their noise, with no knowledge of either's size.

Each signal keeps the mean of its errors since their level last changed. A change is found as in a generalized
likelihood ratio test: the latest few errors agree with each other, and differ from that mean by more than chance. The
mean counts only as far as it differs from zero by more than chance too. So noise and single pushes leave the estimate
at zero, a large load is taken up in two steps, and a small one once it has shown for long enough.
"""

from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats

RECENT = 16  # errors, within which a change is looked for
LONGEST = 200  # errors, beyond which a mean forgets
CHANGE = 3.4  # standard errors, where the noise is known
LASTING = 3.1
SLOW, FAST = 0.03, 0.25  # the shares of a new sample in the two estimates of the noise
LONE = 6.0  # times the usual square of a change: the most that one counts as
QUIETER = 50.0  # the factor by which the fast one must be smaller, in order to count
AMONG_PUSHES = 3.9  # standard errors, for both, where there is no steady noise
SURE = 150.0  # times its scatter: a run this large, that also dwarfs all noise so far, is a load however short it is
STILL = 1e-3  # of the noise: a change that is smaller shows that
ROUNDING = 1e-12  # of the values whose difference an error is
ROWS = 6 + RECENT  # of a history
_LENGTHS = np.arange(1.0, RECENT + 1)[:, None]


class History(NamedTuple):
    """Each is a row with a column for each signal, but for the `recent` errors, of which the latest comes first.

    seen: the number of errors. length, mean, scatter: the number, mean and variance of those since the last change.
    slow, fast: the variance of the noise.
    """

    seen: Floats
    length: Floats
    mean: Floats
    scatter: Floats
    slow: Floats
    fast: Floats
    recent: Floats

    @classmethod
    def of(cls, rows: Floats) -> "History":
        seen, length, mean, scatter, slow, fast = rows[:6]
        return cls(seen=seen, length=length, mean=mean, scatter=scatter, slow=slow, fast=fast, recent=rows[6:])

    def chance(self, standard_errors: float, scatter: Floats, length: Floats) -> Floats:
        """The square of what chance may add to one error, in a run of that length and scatter.

        Where errors have stood still, what looks like noise is rare pushes. A run must then vouch for itself.
        """
        noise = np.minimum(self.slow, QUIETER * self.fast)
        in_noise = _student(standard_errors, np.minimum(self.seen - 1, 2 / SLOW)) * np.maximum(noise, scatter / 2)
        still = (np.diff(self.recent, axis=0) ** 2 <= STILL**2 * self.slow) & (self.seen > _LENGTHS[:-1])
        among_pushes = np.minimum(_student(AMONG_PUSHES, length - 1) * scatter, SURE * (SURE * scatter + noise))
        return np.where(still.any(axis=0), among_pushes, in_noise)

    def windows(self) -> tuple[Floats, Floats]:
        """The mean and the variance of the latest 1, 2, ... errors."""
        relative = self.recent - self.recent[0]
        means = relative.cumsum(axis=0) / _LENGTHS
        squares = (relative**2).cumsum(axis=0) - _LENGTHS * means**2
        return means + self.recent[0], squares / np.maximum(_LENGTHS - 1, 1)


def _student(standard_errors: float, freedom: Floats) -> Floats:
    """Near the square of the quantile of Student's t that is as rare. Few errors tell little of their variance."""
    freedom = np.maximum(freedom, 1)
    return np.asarray(freedom * np.expm1(standard_errors**2 / freedom))


def remembered(rows: Floats, errors: Floats, sizes: Floats) -> Floats:
    """The history, (ROWS, k), with one more error of values of those sizes. It is zero at first. NaN is no error."""
    old = History.of(rows)
    arrived = np.isfinite(errors)
    recent = np.vstack([np.where(arrived & (np.abs(errors) > ROUNDING * np.abs(sizes)), errors, 0.0), old.recent[:-1]])
    seen = old.seen + 1
    # The noise shows in the changes. One that dwarfs both the usual ones and the next is a lone jump, and is cut down.
    latest, before = np.diff(recent[:3], axis=0) ** 2 / 2
    sample = np.minimum(before, LONE * np.maximum(latest, old.slow)) * (seen > 2)
    first = 1 / np.maximum(seen - 2, 1)
    length = np.minimum(old.length + 1, LONGEST)
    new = History(
        seen=seen,
        length=length,
        mean=old.mean + (recent[0] - old.mean) / length,
        scatter=old.scatter
        + (length > 1) * (recent[0] - old.mean) ** 2 / length
        - old.scatter / np.maximum(length - 1, 1),
        slow=old.slow + np.maximum(SLOW, first) * (sample - old.slow),
        fast=old.fast + np.maximum(FAST, first) * (sample - old.fast),
        recent=recent,
    )
    return np.where(arrived, np.vstack(_after_any_change(new)), rows)


def _after_any_change(history: History) -> History:
    means, scatter = history.windows()
    possible = (_LENGTHS > 1) & (history.length > _LENGTHS)
    earlier = np.maximum(history.length - _LENGTHS, 1)
    evidence = (means - history.mean) ** 2 * _LENGTHS * history.length / earlier
    evidence *= possible & (evidence > history.chance(CHANGE, scatter, _LENGTHS))
    best = evidence.argmax(axis=0)[None]
    changed = evidence.any(axis=0)
    return history._replace(
        length=np.where(changed, best[0] + 1.0, history.length),
        mean=np.where(changed, np.take_along_axis(means, best, axis=0)[0], history.mean),
        scatter=np.where(changed, np.take_along_axis(scatter, best, axis=0)[0], history.scatter),
    )


def certainty(rows: Floats) -> Floats:
    """From 0 to 1: how sure it is that each signal's errors have a lasting part."""
    history = History.of(rows)
    doubt = history.chance(LASTING, history.scatter, history.length)
    evidence = history.mean**2 * history.length * (history.seen > 1)
    return np.asarray(1 - np.divide(doubt, evidence, out=np.ones(len(doubt)), where=evidence > doubt) ** 2)


def lasting_part(rows: Floats) -> Floats:
    return certainty(rows) * History.of(rows).mean
