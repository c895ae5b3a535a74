"""Costs against an independent implementation, on the ten scenarios in tests/data."""

import numpy as np
import pytest

import slsdist
from tests.support import EXPECTED, plan_once, published, slow_but

pytestmark = pytest.mark.parametrize("name", slow_but(EXPECTED, *list(EXPECTED)[::3]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The run diverged")
def test_the_baselines_match(name):
    scenario, expected = published(name), EXPECTED[name]
    radius = np.abs(np.linalg.eigvals(scenario.system.A.toarray())).max()
    assert radius == pytest.approx(expected["spectral_radius"], rel=1e-6)
    for controller, key in (("lqr-unsaturated", "unsat_lqr"), ("lqr", "sat_lqr"), ("central-mpc", "central_mpc")):
        run = slsdist.run(scenario, controller)
        assert run.cost == pytest.approx(expected[key], rel=1e-4)
        assert (run.status == "diverged") == (expected[key] > 5 * expected["unsat_lqr"])


def test_dlmpc_matches_centralized_mpc(name):
    row_step = "osqp" if name.endswith(("5", "7")) else "auto"  # the two hardest
    run = slsdist.run(published(name), "dlmpc", processes=0, settings={"mpc.row_step": row_step})
    assert run.cost == pytest.approx(EXPECTED[name]["central_mpc"], rel=1e-3)


def test_a_plan_is_accurate_within_forty_iterations(name):
    scenario = published(name)
    x, u, (plan,) = plan_once(scenario, -scenario.setpoints[10])
    assert len(plan.diagnostics.history) <= 40
    assert (x[1:] ** 2).sum() + (u**2).sum() == pytest.approx(EXPECTED[name]["plan_from_step"], rel=1e-3)
    assert np.abs(u).max() <= 9.01


def test_layered_is_within_four_percent_of_centralized_mpc(name):
    run = slsdist.run(published(name), processes=0)
    assert run.cost <= 1.04 * EXPECTED[name]["central_mpc"]
    assert run.summary["plans"][0]["step"] == 10 and all(plan["accurate"] for plan in run.summary["plans"])
