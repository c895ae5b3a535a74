"""The things that happen during a generated run: staged setpoint changes and random disturbances."""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, peak
from slsdist.scenarios.config import NoiseTable, SetpointsTable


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
    """(steps, 2 buses): the paper's disturbances, times `size`, over the first three quarters of the run.

    Each bus gets U[-0.5, 0.5] at a fraction `rate` of those steps. Every 30 steps, a fraction
    `hit_fraction` of the buses also get one hit of U[1.5, 2.5].
    """
    window = math.ceil(0.75 * steps)
    times, targets, values = [], [], []
    for start in range(0, window, 30):
        length = min(30, window - start)
        each, hits = round(table.rate * length), round(table.hit_fraction * buses * length / 30)
        times += [start + rng.random((buses, length)).argsort(axis=1)[:, :each].ravel()]
        times += [start + rng.integers(length, size=hits)]
        targets += [np.repeat(np.arange(buses), each), rng.choice(buses, hits, replace=False)]
        values += [rng.uniform(-0.5, 0.5, buses * each), rng.uniform(1.5, 2.5, hits)]
    where = np.concatenate(times), 2 * np.concatenate(targets) + 1
    return sp.csr_array((table.scale * size * np.concatenate(values), where), shape=(steps, 2 * buses))
