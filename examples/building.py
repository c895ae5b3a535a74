"""Four rooms are heated, in kelvin and watts, through a day with a cold front. What does a weather forecast save?"""

import numpy as np

import slsdist

rooms, dt, steps = 4, 1800.0, 48  # seconds; one day
air, wall = 1.5e6, 2e7  # J/K
to_wall, to_outside, to_next = 400.0, 60.0, 30.0  # W/K

# Each room has its air and its wall, as kelvins above 293 K, and a heater.
doors = np.eye(rooms, k=1) + np.eye(rooms, k=-1)
flows = np.kron(np.eye(rooms), [[-to_wall - to_outside, to_wall], [to_wall, -to_wall]])
flows += to_next * np.kron(doors - np.diag(doors.sum(axis=1)), [[1, 0], [0, 0]])
capacity = np.tile([air, wall], rooms)[:, None]
heaters = np.kron(np.eye(rooms), [[1], [0]])
building = slsdist.System.from_continuous(flows / capacity, heaters / capacity, dt, state_sizes=2)

# The outside air acts as a heater does, with negative watts. The front is more than the heaters can make up for.
hours = np.arange(steps + 24) * dt / 3600
outside = 283.0 - 25.0 * np.exp(-(((hours - 14) / 2.5) ** 2))
weather = np.outer(to_outside * (outside - 293.0), building.exact[1] @ np.ones(rooms))

scenario = slsdist.Scenario(
    building,
    steps,
    setpoints={0: np.tile([0.0, np.nan], rooms)},  # the air has a target, and the wall has none
    disturbances=weather[:steps],
    cost=slsdist.Cost(Q=[1.0, 0.0], R=1e-8),
    constraints=slsdist.Constraints(input_min=0.0, input_max=1200.0),
    settings={"mpc.horizon": 24, "processes": 0},
)
costs = []
for label, forecast in (("without a forecast", None), ("with the forecast", weather)):
    run = slsdist.run(scenario.replace(forecast=forecast), "dlmpc")
    costs.append(run.cost)
    coldest, energy = 293 + run.states[:, ::2].min(), run.u.sum() * dt / 3.6e6
    print(f"{label}: coldest {coldest:.2f} K, {energy:.1f} kWh, cost {run.cost:.1f}")
print(f"the forecast saves {100 * (1 - costs[1] / costs[0]):.0f}% of the cost")
