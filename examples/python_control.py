"""The controller as a block of python-control, in a loop with a plant that is 20% heavier than its model."""

import control
import numpy as np

import slsdist

count, dt = 4, 0.2
springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)


def masses(mass):
    A = np.kron(np.eye(count), [[1, dt], [0, 1]]) + np.kron(springs, [[0, 0], [dt / mass, 0]])
    B = np.kron(np.eye(count), [[0], [dt / mass]])
    return control.ss(A, B, np.eye(2 * count), 0, dt=dt, outputs=[f"x[{k}]" for k in range(2 * count)], name="plant")


model = slsdist.System.from_statespace(masses(1.0), state_sizes=2)
with slsdist.Controller(model, constraints=slsdist.Constraints(input_max=0.5), processes=2) as controller:
    loop = control.interconnect([masses(1.2), controller.to_block(dt)], inplist=[], outlist=["plant"])
    start = np.kron(np.linspace(-1, 1, count), [1, 0])
    response = control.input_output_response(loop, dt * np.arange(150), 0, [*start, 0])
print(f"largest state after 30 s: {np.abs(response.outputs[:, -1]).max():.1e}")
