"""Five pendulums joined by springs stay upright. The controller's model is linear; SciPy integrates the real one."""

import numpy as np
from scipy.integrate import solve_ivp

import slsdist

count, dt = 5, 0.05
springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
A = np.kron(np.eye(count), [[1, dt], [9.81 * dt, 1]]) + np.kron(springs, [[0, 0], [dt, 0]])
model = slsdist.System(A, np.kron(np.eye(count), [[0], [dt]]), state_sizes=2)


def pendulums(t, x, torque):
    return np.column_stack([x[1::2], 9.81 * np.sin(x[::2]) + springs @ x[::2] + torque]).ravel()


x = np.kron(np.linspace(-0.6, 0.6, count), [1, 0])
limits = slsdist.Constraints(input_max=9.0)
with slsdist.Controller(model, "dlmpc", cost=slsdist.Cost(R=0.01), constraints=limits, processes=0) as controller:
    for _ in range(120):
        x = solve_ivp(pendulums, (0, dt), x, args=(controller.step(x),)).y[:, -1]
print(f"largest angle after 6 s: {np.abs(x[::2]).max():.1e} rad")
