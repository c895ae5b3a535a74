"""A grid whose actuators deliver only 90% of what is asked, given to `run` as a function."""

import slsdist

scenario = slsdist.mesh_scenario(3, 3, seed=1)
A, B = scenario.system.A, scenario.system.B

for name in ("central-mpc", "layered"):
    exact = slsdist.run(scenario, name, processes=0)
    weak = slsdist.run(scenario, name, plant=lambda t, x, u: A @ x + B @ (0.9 * u), processes=0)
    print(f"{name}: {weak.status}, at {weak.cost / exact.cost:.3f} times the cost")
