"""The four-tank process of Johansson (2000), with square-root outflows. Levels are in cm, and pumps in volts."""

import casadi
import numpy as np

import slsdist

h = casadi.SX.sym("h", 4)  # a lower tank, the one above it, the other lower tank, and the one above that
v = casadi.SX.sym("v", 2)
outflow = casadi.DM([0.071, 0.071, 0.057, 0.057]) * casadi.sqrt(2 * 981 * h)
pumped = casadi.DM([3.33, 3.35]) * v
rates = casadi.vertcat(
    (outflow[1] - outflow[0] + 0.7 * pumped[0]) / 28,
    (0.4 * pumped[1] - outflow[1]) / 28,
    (outflow[3] - outflow[2] + 0.6 * pumped[1]) / 32,
    (0.3 * pumped[0] - outflow[3]) / 32,
)
f = casadi.Function("f", [h, v], [h + 3.0 * rates])  # a step of three seconds

scenario = slsdist.Scenario(
    slsdist.System.from_casadi(f, state_sizes=2, input_sizes=1),
    steps=60,
    initial_state=[4.0, 20.0, 0.5, 6.0],
    setpoints={0: [12.0, np.nan, 13.0, np.nan]},
    cost=slsdist.Cost(Q=[1.0, 0.0], R=0.1),
    constraints=slsdist.Constraints(input_min=0.2, input_max=8.0),
)
run = slsdist.run(scenario, "dlmpc")
print(f"cost {run.cost:.2f}; the lower tanks end within {np.abs(run.x[-1, ::2]).max():.3f} cm of their references")
