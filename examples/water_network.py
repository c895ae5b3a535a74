"""Pumps lift water through four reservoirs in a row, each of which serves a town. Levels are in m, and steps in hours.

A pump delivers less against a higher head, and its power is its flow times that head.
"""

import casadi
import matplotlib.pyplot as plt
import numpy as np

import slsdist

COUNT = 4
hours = np.arange(72)
demand = np.outer(1 + 0.6 * np.sin(2 * np.pi * (hours - 8) / 24), [0.05, 0.08, 0.04, 0.06])

level, speed, drawn = (casadi.SX.sym(name, COUNT) for name in ("level", "speed", "drawn"))
head = 10 + level - casadi.vertcat(0, level[:-1])
flow = 0.4 * speed * casadi.sqrt(1 - head / 25)
f = casadi.Function("f", [level, speed, drawn], [level + flow - casadi.vertcat(flow[1:], 0) - drawn])
power = casadi.Function("power", [level, speed], [flow * head])

scenario = slsdist.Scenario(
    slsdist.System.from_casadi(f, state_sizes=1, input_sizes=1),
    steps=48,
    initial_state=[2.0, 1.4, 2.6, 1.6],
    setpoints={0: np.full(COUNT, 2.0)},
    parameters=demand,
    cost=slsdist.Cost(Q=1.0, R=0.01, input_change=5.0),
    constraints=slsdist.Constraints(
        input_min=0.0,
        input_max=1.5,
        state_min=1.0,
        state_max=3.0,
        absolute=True,
        nonlinear=[slsdist.NonlinearConstraint(power, upper=3.2)],
    ),
)
run = slsdist.run(scenario)
levels = run.x + 2.0
powers = power(levels[:-1].T, run.u.T).full().T
print(f"the levels stay between {levels.min():.2f} and {levels.max():.2f} m; a pump takes at most {powers.max():.2f}")

figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
top.plot(demand[:48], label=[f"town {k + 1}" for k in range(COUNT)])
top.set(ylabel="demand, m an hour")
middle.plot(powers)
middle.axhline(3.2, color="grey", ls=":", label="motor's rating")
middle.set(ylabel="pump's power")
bottom.plot(levels)
bottom.set(xlabel="hour", ylabel="level, m")
figure.legend(loc="outside upper center", ncols=5, frameon=False)
figure.savefig("water_network.png")
