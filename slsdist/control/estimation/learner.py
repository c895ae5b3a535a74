"""What a bus learns of one of its rows of [A B]: intervals that hold every consistent model, and an estimate in them.

Each entry is its anchor plus an unknown factor times the rest. The anchor is 0, or 1 on the diagonal if that is nearer:
in a sampled plant it is A - I that holds the physical parameters.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from slsdist.arrays import Floats, offsets

MAX_PIVOTS = 40
TOLERANCE = 1e-9  # for rows of length 1, and unknowns of a size near 1
FAR = 1e9  # along a ray of the dual, which shows the polytope to be empty
ITERATIONS = 15  # of `robust_fit`
PRECISION = 1e-5  # of a measurement at best, relative to its regressors; this keeps the equations well conditioned
WINDOW = 40  # the measurements that are kept; an older one lives on in the intervals and the prior
ROUNDING = 1e-9  # of the terms of a measurement, and of a state's natural unit
SMALL_CHANGE = 1e-3  # of a factor, which is not worth a new synthesis
INDEPENDENT = 0.1  # the prior variance of an entry's own factor, beside that of a factor which it shares


def enclosing_box(G: Floats, h: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
    """The smallest around the points in the given box with G x <= h, or None if there are none. No row of G is zero.

    It is the dual simplex method on all faces at once. Each bound is worked out from the multipliers by weak duality,
    so it holds whatever rounding has done to them, and however early the method stops.
    """
    p = len(lower)
    lengths = np.sqrt((G * G).sum(axis=1))
    faces = np.vstack([np.eye(p), -np.eye(p)])
    rows = np.vstack([faces, G / lengths[:, None]])
    limits = np.concatenate([upper, -lower, h / lengths + TOLERANCE])
    multipliers = _multipliers(rows, limits)[:, 2 * p :]
    rest = faces - multipliers @ rows[2 * p :]
    bounds = multipliers @ limits[2 * p :] + np.maximum(rest * lower, rest * upper).sum(axis=1)
    new_lower = np.maximum(lower, -bounds[p:])
    new_upper = np.minimum(upper, bounds[:p])
    return None if (new_lower > new_upper).any() else (new_lower, new_upper)


def _multipliers(rows: Floats, limits: Floats) -> Floats:
    """(2 p, rows), for the programs that maximise each of the first 2 p rows, which are the box's faces."""
    p = rows.shape[1]
    programs = np.arange(2 * p)
    # Each starts from the corner of the box at which its own face is active.
    basis = np.arange(2 * p).reshape(2, p).repeat(p, axis=0)
    inverses = rows[basis]
    weights = np.tile(np.eye(p), (2, 1))
    for _ in range(MAX_PIVOTS):
        corners = (inverses @ limits[basis][:, :, None])[:, :, 0]
        excess = corners @ rows.T - limits
        entering = excess.argmax(axis=1)
        at = np.flatnonzero(excess[programs, entering] > TOLERANCE)
        if not len(at):
            break
        shares = (rows[entering[at]][:, None] @ inverses[at])[:, 0]
        usable = shares > TOLERANCE
        if (blocked := ~usable.any(axis=1)).any():
            k = blocked.argmax()
            ray = np.zeros((2 * p, len(rows)))
            ray[:, basis[at[k]]] = FAR * np.maximum(-shares[k], 0.0)
            ray[:, entering[at[k]]] = FAR
            return ray
        ratios = np.where(usable, (weights[at] + TOLERANCE) / np.where(usable, shares, 1.0), np.inf)
        leaving = ratios.argmin(axis=1)
        pivots = shares[np.arange(len(at)), leaving]
        step = weights[at, leaving] / pivots
        weights[at] = np.maximum(weights[at] - step[:, None] * shares, 0.0)
        weights[at, leaving] = step
        column = inverses[at, :, leaving] / pivots[:, None]
        inverses[at] -= column[:, :, None] * shares[:, None]
        inverses[at, :, leaving] = column
        basis[at, leaving] = entering[at]
    multipliers = np.zeros((2 * p, len(rows)))
    multipliers[programs[:, None], basis] = weights
    return multipliers


def weights_of(regressors: Floats, squared_misses: Floats, variance: float) -> Floats:
    """The inverse variance to give each measurement, where `variance` is the square of the noise's scale."""
    return np.asarray(2 / (variance + squared_misses + PRECISION**2 * (regressors * regressors).sum(axis=-1)))


def robust_fit(regressors: Floats, values: Floats, information: Floats, pull: Floats) -> tuple[Floats, float]:
    """The coefficients and the noise's variance. The prior's precision is `information`; times its mean, `pull`.

    It is variational Bayes, for noise with Cauchy's distribution and an unknown size. Disturbances often come as
    occasional pushes, each of which least squares would take for news about the model.
    """
    squared_misses = (values - regressors @ np.linalg.solve(information, pull)) ** 2
    variance = float(squared_misses.mean())
    weights = weights_of(regressors, squared_misses, variance)
    for _ in range(ITERATIONS):
        weighted = regressors.T * weights
        covariance = np.linalg.inv(information + weighted @ regressors)
        coefficients = covariance @ (pull + weighted @ values)
        doubts = np.abs(((regressors @ covariance) * regressors).sum(axis=1))
        squared_misses = (values - regressors @ coefficients) ** 2 + doubts
        weights = weights_of(regressors, squared_misses, variance)
        variance *= float(weights @ squared_misses) / len(values)
    return coefficients, variance


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Of a row with p uncertain entries.

    lower, upper, estimate: (p,), of the factors.
    samples: (WINDOW, p + 2), the latest first, and zero where there is none yet. Each has the regressors, by how much
        the given model missed the measurement, and the most that a disturbance can account for.
    information, pull: (p, p) and (p,), the prior for the factors less 1; see `robust_fit`.
    variance: (1,), of the noise. contradicted: (1,), 1 once no model within the bounds has fitted.
    """

    lower: Floats
    upper: Floats
    estimate: Floats
    samples: Floats
    information: Floats
    pull: Floats
    variance: Floats
    contradicted: Floats

    def flat(self) -> Floats:
        return np.concatenate([getattr(self, field.name).ravel() for field in fields(self)])

    def filled_with(self, flat: Floats) -> "Knowledge":
        """The reverse of `flat`, for a row of this one's size."""
        like = [getattr(self, field.name) for field in fields(self)]
        parts = np.split(flat, offsets([each.size for each in like])[1:-1])
        return Knowledge(*(part.reshape(each.shape).copy() for part, each in zip(parts, like, strict=True)))


class RowLearner:
    """`row` is the given model's, over the patch's [x; u], of which the first `states` are states.

    diagonal: where the row's own state lies. unit: that state's natural unit.
    factor: by which an entry may be too large or too small. bound: on the disturbance; it may be infinite.
    """

    def __init__(self, row: Floats, *, states: int, diagonal: int, unit: float, factor: float, bound: float) -> None:
        self._row = row
        rest = row.copy()
        rest[diagonal] -= row[diagonal] > 0.5
        self._uncertain = np.flatnonzero(rest)
        self._rest = rest[self._uncertain]
        self._unit = unit
        self._factor = factor
        self._bound = bound
        p = len(self._rest)
        # One parameter, such as a mass, often scales a whole row, or all of its part of A.
        in_A = (self._uncertain < states).astype(np.float64)
        covariance = (np.log(factor) / 2) ** 2 * (0.5 + 0.5 * np.outer(in_A, in_A) + INDEPENDENT * np.eye(p))
        self.at_first = Knowledge(
            lower=np.full(p, 1 / factor),
            upper=np.full(p, factor),
            estimate=np.ones(p),
            samples=np.zeros((WINDOW, p + 2)),
            information=np.linalg.inv(covariance),
            pull=np.zeros(p),
            variance=np.zeros(1),
            contradicted=np.zeros(1),
        )

    def rows(self, known: Knowledge) -> Floats:
        """(3, the patch's [x; u]): the estimate, and the least and the most that each entry can be."""
        rows = np.tile(self._row, (3, 1))
        ends = self._rest * (np.array([known.lower, known.upper]) - 1)
        rows[:, self._uncertain] += [self._rest * (known.estimate - 1), ends.min(axis=0), ends.max(axis=0)]
        return rows

    def shares_left(self, known: Knowledge) -> Floats:
        """(p,): the width of each interval over its first."""
        return (known.upper - known.lower) / (self._factor - 1 / self._factor)

    def learn(self, known: Knowledge, before: Floats, after: float, size: float) -> Knowledge:
        """From one row of a `Transition`."""
        regressors = self._rest * before[self._uncertain]
        miss = after - self._row @ before
        rounding = ROUNDING * (self._unit + size + self._factor * (np.abs(self._row) @ np.abs(before)))
        slack = self._bound + rounding
        excitation = np.abs(regressors).sum()
        if not np.isfinite(miss * miss):  # the run has diverged
            return known
        if excitation <= rounding:
            return self._contradicted(known) if abs(miss) > slack + self._factor * excitation else known
        known = self._narrowed(_with_sample(known, np.array([*regressors, miss, slack])))
        estimate = known.estimate
        if abs(miss - regressors @ (estimate - 1)) > SMALL_CHANGE * excitation:
            samples = _taken(known)
            changes, variance = robust_fit(samples[:, :-2], samples[:, -2], known.information, known.pull)
            known = replace(known, variance=np.array([variance]))
            estimate = 1 + changes
        estimate = estimate.clip(known.lower, known.upper)
        return replace(known, estimate=estimate) if np.abs(estimate - known.estimate).max() > SMALL_CHANGE else known

    def _narrowed(self, known: Knowledge) -> Knowledge:
        """To the factors that fit every sample. Nothing is solved if the latest fits all that are left."""
        latest = known.samples[0]
        ends = latest[:-2] * (np.array([known.lower, known.upper]) - 1)
        worst = max(ends.max(axis=0).sum() - latest[-2], latest[-2] - ends.min(axis=0).sum())
        if known.contradicted[0] or worst <= latest[-1]:
            return known
        samples = _taken(known)
        regressors = samples[:, :-2]
        values = samples[:, -2] + regressors.sum(axis=1)
        limits = np.concatenate([samples[:, -1] + values, samples[:, -1] - values])
        box = enclosing_box(np.vstack([regressors, -regressors]), limits, known.lower, known.upper)
        return self._contradicted(known) if box is None else replace(known, lower=box[0], upper=box[1])

    def _contradicted(self, known: Knowledge) -> Knowledge:
        """The intervals rested on a false assumption, so they go back to the first. The estimate goes on."""
        return replace(known, lower=self.at_first.lower, upper=self.at_first.upper, contradicted=np.ones(1))


def _taken(known: Knowledge) -> Floats:
    return np.asarray(known.samples[known.samples[:, -1] > 0])


def _with_sample(known: Knowledge, sample: Floats) -> Knowledge:
    """The oldest makes room, and goes into the prior with the weight that it now has."""
    newer = replace(known, samples=np.vstack([sample, known.samples[:-1]]))
    regressors = known.samples[-1, :-2]
    if not regressors.any():
        return newer
    miss = known.samples[-1, -2]
    weighted = regressors * weights_of(regressors, (miss - regressors @ (known.estimate - 1)) ** 2, known.variance[0])
    information = known.information + np.outer(weighted, regressors)
    return replace(newer, information=information, pull=known.pull + weighted * miss)
