"""Five vehicles cross to the far side of a circle, and every pair keeps a metre apart."""

from itertools import combinations

import casadi
import matplotlib.pyplot as plt
import numpy as np

import slsdist

COUNT, STEP = 5, 0.2
A = np.kron([[1, STEP], [0, 1]], np.eye(2))  # a position and a velocity, in the plane
B = np.kron([[STEP**2 / 2], [STEP]], np.eye(2))
fleet = slsdist.System(np.kron(np.eye(COUNT), A), np.kron(np.eye(COUNT), B), state_sizes=4, input_sizes=2)

x, u = casadi.SX.sym("x", 4 * COUNT), casadi.SX.sym("u", 2 * COUNT)
places = [x[4 * k : 4 * k + 2] for k in range(COUNT)]
gaps = casadi.Function("gaps", [x, u], [casadi.vertcat(*(casadi.sumsqr(a - b) for a, b in combinations(places, 2)))])

angles = np.radians([0, 65, 150, 205, 290])
start = 4 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros((COUNT, 2))]).ravel()
scenario = slsdist.Scenario(
    fleet,
    steps=50,
    initial_state=start,
    setpoints={0: -start},
    cost=slsdist.Cost(Q=[1.0, 1.0, 0.1, 0.1], R=0.1),
    constraints=slsdist.Constraints(input_max=1.0, nonlinear=[slsdist.NonlinearConstraint(gaps, lower=1.0)]),
)
run = slsdist.run(scenario)
paths = (run.x - start).reshape(-1, COUNT, 4)[..., :2]  # run.x is measured from the setpoint
distances = np.column_stack([np.hypot(*(paths[:, i] - paths[:, j]).T) for i, j in combinations(range(COUNT), 2)])
print(
    f"the nearest two come within {distances.min():.3f} m; all end within {np.abs(run.x[-1]).max():.3f} of their goals"
)

figure, (plane, apart) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
plane.plot(paths[..., 0], paths[..., 1], marker="o", markevery=[0])
plane.set(aspect="equal", xlabel="m", ylabel="m", title="paths, from the dots")
apart.plot(STEP * np.arange(len(paths)), distances, color="tab:grey")
apart.axhline(1.0, color="tab:red", ls=":")
apart.set(xlabel="s", ylabel="m", ylim=0, title="distance of each pair")
figure.savefig("vehicles.png")
