"""Small runs that between them use every feature of a step, by the public API alone."""

import numpy as np

import slsdist
from slsdist import Constraints, Cost, LinearConstraint, Scenario, System

COUNT = 5
SPRINGS = np.eye(COUNT, k=1) + np.eye(COUNT, k=-1) - 2.4 * np.eye(COUNT)
A = np.kron(np.eye(COUNT), [[1, 0.2], [0, 0.93]]) + np.kron(SPRINGS, [[0, 0], [0.2, 0]])
B = np.kron(np.eye(COUNT), [[0], [0.2]])
STEPS = 26
START = np.random.default_rng(1).normal(0, 0.6, 2 * COUNT)
PUSHES = np.random.default_rng(2).uniform(-0.05, 0.05, (STEPS, 2 * COUNT))
TARGET = np.tile([0.5, 0.0], COUNT)
CONSENSUS = {"mpc.method": "consensus"}
RESPONSES = {"mpc.method": "responses"}


def chain(*, sensed=False, **changes):
    sensors = {"C": np.kron(np.eye(COUNT), [[1.0, 0.0]]), "sensor_noise": 0.01} if sensed else {}
    arguments = {"initial_state": START, "disturbances": PUSHES, "constraints": Constraints(input_max=2.0)}
    return Scenario(System(A, B, 2, **sensors), STEPS, **(arguments | changes))


def mesh(**settings):
    return slsdist.mesh_scenario(2, 3, seed=3, settings={"steps": STEPS, "setpoints.first": 4} | settings)


def _foreseeing():
    return chain(setpoints={3: TARGET, 14: -TARGET}, forecast=PUSHES, preview=True)


def _loaded():
    return chain(setpoints={0: TARGET}, disturbances=PUSHES + np.tile([0, 0.05], COUNT))


def _constrained():
    gap = LinearConstraint(states={1: [1, 0], 2: [-1, 0]}, lower=-3.0, upper=3.0)
    limits = Constraints(input_max=3.0, input_rate=2.0, state_max=[np.inf, 1.2], state_penalty=50.0, linear=[gap])
    return chain(constraints=limits, setpoints={9: TARGET})


def _broken():
    return chain(outages=[{"step": 7, "line": (1, 2)}, {"step": 15, "actuator": 4}])


def _coupled():
    return chain(cost=Cost(Q=np.kron(-SPRINGS, np.eye(2)), input_change=0.5), setpoints={5: TARGET})


def _bounded():
    return chain(initial_state=START / 3, constraints=Constraints(input_max=9.0, state_max=4.0))


def _saturating():
    return mesh(**{"grid.u_max": 4.0, "noise.scale": 2.5, "setpoints.changes": 0})


# By name: what makes the scenario, the controller, and its settings.
RUNS = {
    **{f"{name} on a grid": (mesh, name, {}) for name in ("layered", "dlmpc", "sls", "droop", "lqr", "central-mpc")},
    "no control": (chain, "none", {}),
    "unsaturated lqr": (chain, "lqr-unsaturated", {}),
    "alarms": (_saturating, "layered", {}),
    "alarms far apart": (_saturating, "layered", {"mpc.replan_gap": 4}),
    "no alarms": (mesh, "layered", {"mpc.replan": "period", "mpc.period": 6}),
    "a budget": (mesh, "dlmpc", {"mpc.iterations": 30, "mpc.row_step": "explicit", "mpc.period": 7}),
    "a tolerance": (mesh, "dlmpc", {"mpc.tolerance": 1e-2} | CONSENSUS),
    "consensus": (chain, "dlmpc", CONSENSUS),
    "lost messages": (mesh, "layered", {"network.loss": 0.2, "network.burst": 2}),
    "lost messages in consensus": (chain, "dlmpc", {"network.loss": 0.1} | CONSENSUS),
    "lost messages in responses": (mesh, "dlmpc", {"network.loss": 0.1} | RESPONSES),
    "a dead link": (chain, "sls", {"network.down": [{"buses": [1, 2], "first": 5, "last": 12}]}),
    "slow links": (chain, "sls", {"network.delay": 0.5, "network.actuation_delay": 1, "sls.method": "lqr"}),
    "gains with losses": (chain, "layered", {"sls.method": "lqr", "network.loss": 0.2}),
    "anti-windup": (_saturating, "sls", {"sls.method": "anti-windup"}),
    "dither and noise": (_constrained, "layered", {"simulation.dither": 0.1, "simulation.sensor_noise": 0.01}),
    "a nonlinear grid": (_saturating, "layered", {"simulation.model": "nonlinear", "simulation.inertia_error": 0.02}),
    "a terminal set": (_bounded, "dlmpc", {"mpc.terminal_set": True, "mpc.horizon": 8}),
    "a cost to go": (chain, "dlmpc", {"mpc.cost_to_go": True, "mpc.horizon": 5}),
    "a coupled cost": (_coupled, "dlmpc", {}),
}
for _name in ("layered", "dlmpc", "central-mpc"):
    RUNS[f"{_name} with a delay"] = (_foreseeing, _name, {"mpc.delay": 2})
    RUNS[f"{_name} with constraints"] = (_constrained, _name, {})
for _name in ("layered", "dlmpc"):
    RUNS[f"robust {_name}"] = (_bounded, _name, {"mpc.disturbance_max": 0.05, "mpc.horizon": 8})
for _name in ("layered", "dlmpc", "sls", "central-mpc", "lqr"):
    RUNS[f"{_name} with a preview"] = (_foreseeing, _name, {})
    RUNS[f"{_name} with an offset"] = (_loaded, _name, {"mpc.offset_free": True})
    RUNS[f"{_name} with outages"] = (_broken, _name, {})
    RUNS[f"{_name} with sensors"] = (lambda: chain(sensed=True, setpoints={8: TARGET}), _name, {})
RUNS["localized filters"] = (lambda: chain(sensed=True), "sls", {"estimator.method": "localized"})
RUNS["sensors with gaps, loss and an offset"] = (
    lambda: chain(
        sensed=True, setpoints={8: TARGET}, outages=[{"step": 9, "line": (1, 2)}, {"step": 13, "sensors": 0}]
    ),
    "sls",
    {"simulation.missing": 0.3, "network.loss": 0.2, "mpc.offset_free": True},
)
RUNS["weighted outputs"] = (
    lambda: chain().replace(
        plant=System(A, B, 2, outputs=(np.kron(np.eye(COUNT), [1, 0]), 0.3 * np.eye(COUNT))),
        cost=slsdist.Cost(Q=0.1, output=1.0),
        output_setpoints={6: np.full(COUNT, 0.5)},
    ),
    "layered",
    {"mpc.offset_free": True},
)
RUNS["droop with sensors"] = (lambda: chain(sensed=True), "droop", {})
RUNS["an offset, a delay and outages"] = (_broken, "layered", {"mpc.offset_free": True, "mpc.delay": 1})
RUNS["a late plan from rest"] = (lambda: mesh(**{"noise.scale": 0.0}), "dlmpc", {"mpc.delay": 1})
_ADAPTIVE = {"sls.adaptive": True, "simulation.inertia_error": 0.3}
_SWITCHING = {"switching.topologies": [[], [[1, 2]]], "switching.transitions": [[0.8, 0.2], [0.3, 0.7]]}
RUNS["adaptive with alarms"] = (_saturating, "layered", _ADAPTIVE)
RUNS["adaptive gains"] = (_foreseeing, "layered", {"sls.adaptive": True, "sls.method": "lqr", "mpc.offset_free": True})
RUNS["responses for dropouts"] = (mesh, "layered", {"sls.dropouts": True, "network.loss": 0.3, "network.burst": 2})
RUNS["switching topologies"] = (lambda: chain(setpoints={8: TARGET}), "layered", _SWITCHING | {"mpc.period": 5})
