"""Distributed averaging integral control (DAPI) of a grid's frequency, after a lasting load step at one bus.

Each bus adds an integral of its frequency error to its droop, and averages that integral with its neighbours'. So the
frequency returns to nominal, and all buses share the load equally. See Simpson-Porco, Dörfler and Bullo, Automatica
2013.
"""

import numpy as np

import slsdist


class Dapi(slsdist.Algorithm):
    """For a grid, whose buses have the state (angle, frequency)."""

    def __init__(self, bus, droop=0.7, integral=0.05, averaging=0.25):
        super().__init__(bus)
        self.droop = droop
        self.integral = integral
        self.averaging = averaging
        self.memory["share"] = np.zeros(1)

    def step(self, x):
        frequency = x[1]
        share = self.memory["share"]
        heard = yield dict.fromkeys(self.bus.neighbours, share)
        disagreement = sum(heard[j] - share for j in self.bus.neighbours)
        self.memory["share"] = share - self.integral * frequency + self.averaging * disagreement
        return self.memory["share"] - self.droop * frequency


if __name__ == "__main__":
    calm = {"steps": 300, "grid.dt": 0.05, "setpoints.changes": 0, "noise.scale": 0}
    grid = slsdist.case_scenario("case9", settings=calm)
    load = np.zeros((grid.steps, grid.system.n))
    load[10:, 9] = -0.1  # at the fifth bus
    scenario = grid.replace(disturbances=load)

    # DAPI lets the angles move, so they get no weight. The layered controller brings them back too.
    runs = {
        "DAPI": slsdist.run(scenario.replace(cost=slsdist.Cost(Q=[0, 1])), Dapi),
        "layered": slsdist.run(scenario, "layered", processes=0),
    }
    for name, run in runs.items():
        error = np.abs(run.x[:, 1::2]).max(axis=1)
        settled = np.flatnonzero(error > 0.05 * error.max())[-1] - 10
        print(f"{name}: dip {error.max():.3f}, settled in {settled} steps, largest final input {run.u[-1].max():.4f}")
