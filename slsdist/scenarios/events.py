"""The things that happen during a generated run: staged setpoint changes and random disturbances."""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, peak
from slsdist.grids.swing import FREQUENCIES
from slsdist.settings.recipe import NoiseTable, SetpointsTable


def change_steps(table: SetpointsTable, steps: int) -> list[int]:
    """The steps at which the load changes."""
    return list(range(table.first, steps, table.every))[: table.changes]


def staged(targets: Mapping[int, Floats], max_step: float, period: int, steps: int) -> dict[int, Floats]:
    """Setpoints that reach each target in equal stages, moving no angle more than `max_step` a period.

    The plant is unstable and its inputs are bounded, so too large a step defeats any controller. If a
    new target comes before the last is reached, the stages head for it from where they are.
    """
    times: list[int] = []
    values: list[Floats] = []
    changes = sorted(targets)
    for start, end in zip(changes, [*changes[1:], steps], strict=False):
        target = targets[start]
        rest = np.zeros_like(target)
        origin = values[-1] if values else rest
        old = bisect_right(times, start - period)
        within_period = [values[old - 1] if old else rest, *values[old:]]
        if old < len(times) and any(peak(target - past) > max_step for past in within_period):
            start = times[-1] + period  # this period's allowance is used up
        stages = max(1, math.ceil(peak(target - origin) / max_step - 1e-9))
        for stage, step in zip(range(1, stages + 1), range(start, end, period), strict=False):
            times.append(step)
            values.append(origin + (target - origin) * (stage / stages))
    return dict(zip(times, values, strict=True))


def frequency_noise(table: NoiseTable, buses: int, steps: int, size: float, rng: np.random.Generator) -> Sparse:
    return random_disturbances(table, np.arange(2 * buses)[FREQUENCIES], 2 * buses, steps, size, rng)


def random_disturbances(
    table: NoiseTable, states: Ints, n: int, steps: int, size: float, rng: np.random.Generator
) -> Sparse:
    """(steps, n): the paper's disturbances on the given states, times `size`, over the first 3/4 of the run.

    Each state gets U[-0.5, 0.5] at a fraction `rate` of those steps. Every 30 steps, a fraction
    `hit_fraction` of them also get one hit of U[1.5, 2.5].
    """
    count = len(states)
    window = math.ceil(0.75 * steps)
    times = []
    targets = []
    values = []
    for start in range(0, window, 30):
        length = min(30, window - start)
        each = round(table.rate * length)
        hits = round(table.hit_fraction * count * length / 30)
        times += [start + rng.random((count, length)).argsort(axis=1)[:, :each].ravel()]
        times += [start + rng.integers(length, size=hits)]
        targets += [np.repeat(np.arange(count), each), rng.choice(count, hits, replace=False)]
        values += [rng.uniform(-0.5, 0.5, count * each), rng.uniform(1.5, 2.5, hits)]
    where = np.concatenate(times), states[np.concatenate(targets)]
    return sp.csr_array((table.scale * size * np.concatenate(values), where), shape=(steps, n))
