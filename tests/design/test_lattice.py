"""The frequency-control lattice, whose patches' gains are unstable and whose subsystems may be large."""

from functools import cache

import numpy as np
import pytest

import slsdist
from slsdist.control.mpc.central import CentralMpc
from tests.support import cli


def lattice(steps=2, seed=0, **settings):
    return slsdist.make_scenario("lattice", seed=seed, settings={"steps": steps, **settings})


def test_the_plant_is_the_swing_equation_by_semi_implicit_euler():
    scenario = lattice(**{"plant.side": 4})
    system, load = scenario.system, scenario.forecast.toarray()[0]
    A = system.A.toarray()
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=32), rng.normal(size=system.m)
    following = A @ x + system.B @ u + load
    np.testing.assert_allclose(following[::2], x[::2] + 0.1 * following[1::2])
    row, column = np.divmod(np.arange(16), 4)
    lines = 0.2 * (abs(row[:, None] - row) + abs(column[:, None] - column) == 1)
    inertia = 0.1 * lines.sum(axis=1) / -A[1::2, ::2].diagonal()
    damping = (1 - A[1::2, 1::2].diagonal()) * inertia / 0.1
    assert np.abs(inertia / 0.167 - 1).max() <= 0.1 and np.abs(damping / 0.045 - 1).max() <= 0.1
    power = inertia * (following - x)[1::2] / 0.1 + damping * x[1::2] + (lines * (x[::2, None] - x[::2])).sum(axis=1)
    np.testing.assert_allclose(power[system.input_sizes == 1], u)
    assert 4 <= system.m <= 12 and np.abs(power[system.input_sizes == 0] + 0.05).max() <= 0.05


def test_regions_are_the_same_plant_in_another_order():
    apart, regions = (slsdist.run(lattice(**{"plant.side": 4, "plant.region": k}), "lqr") for k in (1, 2))
    assert len(regions.scenario.system) == 4 and regions.cost == pytest.approx(apart.cost, rel=1e-4)
    assert "does not divide" in cli("run", "lattice", "--set", "plant.region=2", status=2).stderr


@pytest.mark.slow
def test_layered_plans_at_every_step_where_its_tracker_would_be_unstable():
    with slsdist.Controller(lattice(**{"mpc.offset_free": False}), processes=0) as controller:
        assert "at every step, because that tracker would not stabilize" in controller.choices[-1]
    with pytest.warns(RuntimeWarning, match="does not stabilize"):
        slsdist.Controller(lattice(**{"mpc.period": 25, "locality": 2}), processes=0).close()


def test_the_tracker_alone_gets_a_wider_patch():
    scenario = lattice(**{"plant.side": 4}).replace(settings={})
    with pytest.warns(RuntimeWarning, match="does not stabilize"):
        slsdist.run(scenario, "sls", processes=0, settings={"locality": 2})
    run = slsdist.run(scenario, "sls", processes=0)
    assert run.summary["locality"] > 2 and "would not stabilize" in run.summary["choices"][0]


def test_the_centralized_problem_is_factored_stage_by_stage_only_where_a_sparse_factor_fills_in():
    def by_stages(scenario, horizon):
        solver = CentralMpc(scenario.system, scenario.specification, horizon)._solver
        return "multistage" in solver.settings.kkt_solver.name

    assert by_stages(lattice(**{"plant.side": 6, "plant.region": 3}), 100)
    assert not by_stages(slsdist.make_scenario("chain", settings={"plant.subsystems": 200}), 100)


@cache
def central_cost(steps, seed):
    return slsdist.run(lattice(steps, seed), "central-mpc").cost


@pytest.mark.parametrize(("steps", "seed"), [(2, 0), (30, 1)])
@pytest.mark.parametrize(("name", "region", "allowed"), [("dlmpc", 3, 0.01), ("layered", 1, 0.06)])
@pytest.mark.slow
def test_it_runs_as_well_as_centralized_mpc_with_no_warning(name, region, allowed, steps, seed):
    run = slsdist.run(lattice(steps, seed, **{"plant.region": region}), name, processes=0)
    assert run.cost == pytest.approx(central_cost(steps, seed), rel=allowed) and not run.summary["warnings"]
