"""MPC by dual decomposition, with Nesterov's acceleration. See Giselsson and others, Automatica 2013.

Each bus puts a price on breaking its own dynamics. With diagonal weights, the best plan at given prices is a clip.
"""

import numpy as np

import slsdist


class DualMpc(slsdist.Algorithm):
    """A plan has a row [x(t), u(t)] for each step. The weights must be diagonal and above zero."""

    def __init__(self, bus, horizon=10, iterations=100):
        super().__init__(bus)
        patch = bus.patch
        n = len(patch.A)
        self.iterations = iterations
        self.near = (bus.id, *bus.neighbours)
        signals = {j: np.r_[patch.states(j), n + np.r_[patch.inputs(j)]] for j in self.near}
        own = signals[bus.id]
        dynamics = np.hstack([patch.A, patch.B])
        self.acts_on_us = {j: dynamics[patch.states(bus.id)][:, signals[j]] for j in self.near}
        self.we_act_on = {j: dynamics[patch.states(j)][:, own] for j in self.near}
        curvature = 2 * np.r_[patch.Q.diagonal(), patch.R.diagonal()]
        self.curvature = curvature[own]
        self.lower = np.r_[patch.state_min, patch.input_min][own]
        self.upper = np.r_[patch.state_max, patch.input_max][own]
        reach = np.abs(dynamics) + np.eye(*dynamics.shape)  # its products bound the dual problem's curvature
        self.step_size = 1 / (reach[patch.states(bus.id)] @ (reach.sum(axis=0) / curvature))
        self.memory["prices"] = np.zeros((horizon, bus.n))

    def step(self, x):
        n = self.bus.n
        prices = np.vstack([self.memory["prices"][1:], np.zeros(n)])  # the last plan's, a step later
        trial = prices
        for k in range(self.iterations):
            heard = yield dict.fromkeys(self.near, trial)
            slope = np.zeros((len(trial) + 1, len(self.curvature)))
            slope[:-1] = sum(heard[j] @ self.we_act_on[j] for j in self.near)
            slope[1:, :n] -= trial
            plan = np.clip(-slope / self.curvature, self.lower, self.upper)
            plan[0, :n] = x
            heard = yield dict.fromkeys(self.near, plan[:-1])
            gap = sum(heard[j] @ self.acts_on_us[j].T for j in self.near) - plan[1:, :n]
            better = trial + self.step_size * gap
            trial = better + k / (k + 3) * (better - prices)
            prices = better
        self.memory["prices"] = prices
        self.bus.log("dual_plan", gap=np.abs(gap).max())
        return plan[0, n:]


if __name__ == "__main__":
    scenario = slsdist.mesh_scenario(2, 3, settings={"steps": 25})
    for name, controller in {"DualMpc": DualMpc, "layered": "layered", "central-mpc": "central-mpc"}.items():
        print(f"{name}: cost {slsdist.run(scenario, controller, processes=0).cost:.1f}")
