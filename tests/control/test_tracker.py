import cvxpy as cp
import numpy as np
import pytest

import slsdist
from slsdist.systems.specification import Constraints
from tests.oracles import hop_matrices, localized_responses, random_network
from tests.support import published


def impulse_response(scenario, state, *, processes=0, **settings):
    noise = np.zeros((14, scenario.system.n))
    noise[0, state] = 1.0
    quiet = scenario.replace(steps=14, setpoints={}, disturbances=noise, constraints=Constraints())
    return slsdist.run(quiet, "sls", processes=processes, settings=settings)


@pytest.mark.parametrize(("bus", "locality", "horizon", "processes"), [(12, 2, 5, None), (0, 2, 10, 0), (11, 1, 5, 0)])
def test_a_disturbance_stays_in_its_patch_and_ends_after_the_horizon(bus, locality, horizon, processes):
    scenario, state = published("mesh25-00"), 2 * bus + 1
    run = impulse_response(scenario, state, processes=processes, locality=locality, **{"sls.horizon": horizon})
    to_state, to_input = (hops[:, state] for hops in hop_matrices(scenario.system))
    assert np.abs(run.x[:, to_state > locality]).max() < 1e-10
    assert np.abs(run.u[:, to_input > locality]).max() < 1e-10
    assert np.abs(run.u[:, to_input == locality]).max() > 1e-4
    assert np.abs(run.x[horizon]).max() > 1e-4  # the disturbance shows first in x(1)
    assert np.abs(run.x[horizon + 1 :]).max() < 1e-10


@pytest.mark.parametrize("system", [random_network(1), slsdist.mesh_scenario(2, 3).system])
def test_the_closed_loop_has_the_cost_of_a_centralized_synthesis(system):
    phi_x, phi_u, constraints = localized_responses(system, 1, 4)
    cost = sum(cp.sum_squares(phi) for phi in phi_x + phi_u)
    best = cp.Problem(cp.Minimize(cost), [*constraints, phi_x[-1] == 0]).solve(solver="CLARABEL")
    runs = [impulse_response(slsdist.Scenario(system), k, locality=1, **{"sls.horizon": 4}) for k in range(system.n)]
    assert sum(run.cost for run in runs) == pytest.approx(best, rel=1e-6)
