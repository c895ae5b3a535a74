"""Awkward plants, crossed with references, forecasts and each kind of constraint: right, or warned of."""

import itertools
import warnings

import numpy as np
import pytest

import slsdist
from tests.awkward import KINDS, LIMITS, SIGNALS, best_trajectory, random_problem, regulation_cost, steady_state

STEPS = 120
PLANNERS = [
    ("central-mpc", {}),
    ("dlmpc", {"mpc.method": "responses"}),
    ("dlmpc", {"mpc.method": "consensus"}),
    ("layered", {}),
    ("dlmpc", {}),
]
# Every combination is tested. The default run has one of each kind of plant, each with another limit, and every signal.
STRIDE = len(LIMITS) * len(SIGNALS) + len(SIGNALS) + 1
CASES = [
    pytest.param(seed, *case, marks=[pytest.mark.slow] * (seed % STRIDE > 0), id=", ".join(case))
    for seed, case in enumerate(itertools.product(KINDS, LIMITS, SIGNALS))
]


@pytest.mark.timeout(600)  # a few cases take over a minute on a slow machine
@pytest.mark.parametrize(("seed", "kind", "limit", "signals"), CASES)
@pytest.mark.slow
def test_a_run_matches_one_long_plan_or_warns(seed, kind, limit, signals):
    problem = random_problem(kind, limit, signals, seed)
    name, settings = PLANNERS[seed % len(PLANNERS)]
    rest = steady_state(problem)
    best = rest and best_trajectory(problem, 3 * STEPS)
    # Where no steady state exists, its search uses up its iterations at every step, and the warning is due early.
    steps = STEPS if rest else 15
    try:
        with warnings.catch_warnings(action="ignore"):
            run = slsdist.run(problem.scenario(steps), name, processes=0, settings=settings)
    except slsdist.InfeasibleError:
        assert not best
        return
    warned = bool(run.summary["warnings"])
    if not best:
        assert warned or run.status == "diverged"
        return
    weights = np.sqrt(problem.Q)
    way = max(np.abs((problem.x0 - rest[0]) * weights).max(), 1e-2)
    blocked = np.nanmax(np.abs(rest[0] - problem.goal) * weights) / way
    if blocked > 0.02:
        assert warned
    elif blocked < 1e-4:  # a warning on every run would pass the rest
        assert not warned, run.summary["warnings"]
        assert np.abs((run.states[-1] - best[0][STEPS]) * weights).max() < 0.01 * way
        least = regulation_cost(problem, best[0][: STEPS + 1], best[1][:STEPS])
        assert regulation_cost(problem, run.states, run.u) == pytest.approx(least, rel=0.05)
