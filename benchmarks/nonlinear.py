"""Nonlinear MPC against IPOPT, and its trackers. Usage: python -m benchmarks.nonlinear meshes|speed|tracker|swing"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import sys
import time
import warnings
from statistics import fmean, median

import numpy as np

import slsdist
from benchmarks.ipopt import grid_closed_loop, swing_function
from tests.nonlinear import cost_of, ipopt_cost, pendulums, stiffening_chain

NONLINEAR = {"simulation.model": "nonlinear"}
MORE_QPS = {"mpc.qps": 3, "mpc.first_qps": 10}
TOLERANCE = 1e-4  # of IPOPT, where it is timed: about that of our plans


def meshes() -> None:
    """The closed loop's cost over IPOPT's, on the first 30 default meshes."""
    scenarios = [slsdist.mesh_scenario(5, 5, seed=seed) for seed in range(30)]
    loops = [grid_closed_loop(scenario) for scenario in scenarios]
    print(
        f"IPOPT failed at {sum(mpc.failures for *_, mpc in loops)} steps; its largest last state is "
        f"{max(np.abs(x[-1]).max() for _, x, _ in loops):.2f}."
    )
    print("| controller | settings | held | mean | worst |\n|---|---|---|---|---|")
    for name, settings in (
        ("dlmpc", {}),
        ("layered", {}),
        ("dlmpc", MORE_QPS),
        ("central-mpc", {"mpc.model": "fixed"}),
    ):
        runs = [slsdist.run(scenario, name, processes=0, settings=NONLINEAR | settings) for scenario in scenarios]
        ratios = [run.cost / cost for run, (cost, *_) in zip(runs, loops, strict=True) if run.status == "completed"]
        figures = f"{fmean(ratios):.3f} | {max(ratios):.3f}" if ratios else "|"
        print(f"| {name} | {settings} | {len(ratios)} | {figures} |", flush=True)


def swing() -> None:
    """Pendulums that start almost at the bottom, with motors half as strong as gravity."""
    case = pendulums(torque=2.5, start=3.0)
    run = slsdist.run(case.scenario, "dlmpc", processes=0)
    print(f"cost over IPOPT's: {cost_of(case, run.u) / ipopt_cost(case):.3f}")


def speed() -> None:
    """The median step of a closed loop, on one core. Both start warm, from their own last plan."""
    print("| buses | ours, ms | IPOPT, ms | ratio | of the means | our us a bus | iterations | cost ratio |")
    for side in (5, 16, 32):
        scenario = slsdist.mesh_scenario(side, side, seed=0, settings={"steps": 24} | NONLINEAR)
        best, _, ipopt = grid_closed_loop(scenario, tolerance=TOLERANCE)
        seconds, iterations, cost = own_loop(scenario)
        ours, theirs = median(seconds), median(ipopt.seconds)
        print(
            f"| {side * side} | {1e3 * ours:.1f} | {1e3 * theirs:.1f} | {theirs / ours:.1f} | "
            f"{fmean(ipopt.seconds) / fmean(seconds):.1f} | {1e6 * ours / side**2:.0f} | {median(iterations):.0f} | "
            f"{cost / best:.3f} |",
            flush=True,
        )


def own_loop(scenario: slsdist.Scenario) -> tuple[list[float], list[int], float]:
    """The seconds and iterations of each step of dlmpc, and the cost."""
    f = swing_function(scenario)
    x = scenario.first_state()
    seconds, iterations = [], []
    cost = x @ x
    with slsdist.Controller(scenario, "dlmpc", processes=0) as controller:
        for step in range(scenario.steps):
            setpoint = scenario.setpoint(step)
            began = time.perf_counter()
            u = controller.step(x + setpoint, reference=setpoint)
            seconds.append(time.perf_counter() - began)
            assert controller.plan is not None
            iterations.append(controller.plan.iterations)
            following = f(x, u, scenario.base + setpoint).full().ravel()
            x = scenario.advance(step, x, lambda _, result=following: result)
            cost += x @ x + u @ u
    return seconds, iterations, cost


def tracker() -> None:
    def chain(seed: int) -> slsdist.Scenario:
        return stiffening_chain(np.random.default_rng(seed).normal(0, 0.3, (60, 6))).scenario

    def swing_up(seed: int) -> slsdist.Scenario:
        pushes = np.kron(np.random.default_rng(seed).normal(0, 0.15, (50, 5)), [0, 1])
        return pendulums().scenario.replace(disturbances=pushes)

    def mesh(seed: int) -> slsdist.Scenario:
        return slsdist.mesh_scenario(5, 5, seed=seed, settings={"simulation.model": "nonlinear"})

    print("| plant | linear tracker | nonlinear tracker |\n|---|---|---|")
    for name, make in (("a chain with cubic terms", chain), ("5x5 mesh", mesh), ("pendulums", swing_up)):
        ratios = []
        for scenario in map(make, range(6)):
            choices = [{}, {"mpc.period": 10, "sls.model": "fixed"}, {"mpc.period": 10}]
            costs = np.array([slsdist.run(scenario, processes=0, settings=chosen).cost for chosen in choices])
            ratios.append(costs[1:] / costs[0])
        print(f"| {name} | " + " | ".join(f"{ratio:.3g}" for ratio in np.median(ratios, axis=0)) + " |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"meshes": meshes, "speed": speed, "tracker": tracker, "swing": swing}[sys.argv[1]]()
