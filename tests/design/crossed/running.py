"""Has slsdist run a problem, as a user would, and reads the run's directory back."""

import json
import tempfile
import tomllib
import warnings
from pathlib import Path

import casadi
import numpy as np

import slsdist
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.settings import law_of
from slsdist.scenarios.weighted_outputs import as_controlled
from slsdist.systems.output_states import narrowed
from tests.design.crossed import chain
from tests.design.crossed.problem import Record
from tests.nodes.rig import deployed


class Neighbourly(slsdist.Algorithm):
    """It opposes its own states, the sum of its past angles, and its neighbours' frequencies."""

    def __init__(self, bus):
        super().__init__(bus)
        self.memory = {"sum": 0.0}

    def step(self, x):
        heard = yield dict.fromkeys(self.bus.neighbours, x[1:2])
        self.memory["sum"] += x[0]
        around = sum(frequency[0] for frequency in heard.values())
        return np.full(self.bus.m, -0.4 * x[0] - 0.6 * x[1] - 0.05 * self.memory["sum"] - 0.1 * around)


def _grid(problem):
    """A scenario file is the public way to a grid with numbers and sensors of one's own."""
    file = {
        "dt": chain.DT,
        "u_max": 1.0,
        "steps": 1,
        "inverse_inertia": chain.INVERSE_INERTIA.tolist(),
        "damping": chain.DAMPING.tolist(),
        "lines": chain.LINES,
        "setpoints": [],
        "disturbances": [],
    }
    if problem.sensors:
        C, D = problem.sensors
        file["sensors"] = {
            "C": C.tolist(),
            "D": D.tolist(),
            "sizes": [1, 1, 1],
            "noise": problem.sensor_noise.tolist(),
            "process_noise": problem.process_noise.tolist(),
        }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "grid.json")
        path.write_text(json.dumps(file))
        return slsdist.load_scenario(path).grid


def _system(problem):
    model = problem.models[0]
    options = {"input_delay": problem.input_delay, "outputs": problem.outputs}
    if problem.sensors:
        C, D = problem.sensors
        options |= {"C": C, "D": D, "sensor_noise": problem.sensor_noise, "process_noise": problem.process_noise}
    if not model.bend:
        return slsdist.System(model.A, model.B, 2, 1, **options)
    x = casadi.SX.sym("x", 6)
    u = casadi.SX.sym("u", 3)
    A, B, softening = (casadi.sparsify(casadi.DM(each)) for each in (model.A, model.B, chain.SOFTENING))
    f = casadi.Function("f", [x, u], [A @ x + B @ u + softening @ (casadi.sin(x) - x)])
    return slsdist.System.from_casadi(f, 2, 1, operating_point=np.zeros(6), **options)


def _by_bus(values, bus_of_value, ids):
    return {ids[bus]: values[bus_of_value == bus] for bus in np.unique(bus_of_value[values != 0])}


def cost_of(problem):
    return slsdist.Cost(
        Q=problem.Q,
        R=problem.R,
        terminal=None if problem.terminal is problem.Q else problem.terminal,
        input_change=problem.input_change,
        input_price=problem.input_price,
        state_price=problem.state_price,
        output=problem.output_weight,
    )


def constraints_of(problem, ids):
    linear = [
        slsdist.LinearConstraint(
            states=_by_bus(row.on_state, problem.bus_of_state, ids),
            inputs=_by_bus(row.on_input, problem.bus_of_input, ids),
            lower=row.lower,
            upper=row.upper,
            penalty=row.penalty,
        )
        for row in problem.rows
    ]
    lower, upper, penalty = np.outer([-1, 1, 1], np.full(len(problem.Q), np.inf))
    for row in problem.state_bounds:
        state = row.on_state.argmax()
        lower[state] = row.lower
        upper[state] = row.upper
        penalty[state] = row.penalty
    return slsdist.Constraints(
        input_min=problem.input_min,
        input_max=problem.input_max,
        input_rate=problem.input_rate,
        state_min=lower,
        state_max=upper,
        state_penalty=penalty,
        linear=linear,
    )


def chain_scenario(problem):
    changes = (0, chain.SETPOINT_STEP)
    if problem.references is None:
        targets = {"setpoints": {step: problem.setpoints[step] for step in changes}}
    else:
        targets = {"output_setpoints": {step: problem.references[step] for step in changes}}
    return slsdist.Scenario(
        _grid(problem) if problem.on_grid else _system(problem),
        problem.steps,
        initial_state=problem.initial_state,
        initial_input=problem.initial_input,
        disturbances=problem.pushes,
        forecast=problem.forecast[None] if problem.forecast.any() else None,
        cost=cost_of(problem),
        constraints=constraints_of(problem, range(3)),
        **targets,
    )


def drive(step, problem):
    """The user's own loop. Returns the true deviations from the setpoint."""
    noise = np.random.default_rng(1)
    x = [problem.initial_state - problem.setpoints[0]]
    inputs = []
    for t, plant in enumerate(problem.plants):
        setpoint = problem.setpoints[t]
        told = {"reference": setpoint} if problem.references is None else {"output_reference": problem.references[t]}
        if problem.forecast.any():
            told["disturbance"] = problem.forecast
        measured = x[t] + setpoint
        if problem.sensors:
            C, D = problem.sensors
            measured = C @ measured + D @ problem.acting(inputs, t - 1) + noise.normal(0, problem.sensor_noise)
        inputs.append(step(measured, **told))
        x.append(problem.following(plant, x[t], inputs, t))
    return np.array(x)


def _logged(directory, buses, event, key):
    """(steps, ...): that field of each bus's events, side by side; None if there is none. A gap is NaN."""
    columns = []
    for bus in buses:
        lines = map(json.loads, (directory / "logs" / f"bus-{bus}.jsonl").read_text().splitlines())
        columns.append([line[key] for line in lines if line["event"] == event and key in line])
    return [np.array(column, dtype=float) for column in columns] if columns[0] else None


def _record(problem, directory, driven):
    run = slsdist.load_run(directory)
    ids = run.scenario.system.ids
    mpc = tomllib.loads((directory / "config.toml").read_text())["mpc"]
    plans = directory / "plans.jsonl"
    lines = map(json.loads, plans.read_text().splitlines()) if plans.exists() else ()

    def joined(event, key, sizes=None):
        if (columns := _logged(directory, ids, event, key)) is None:
            return None
        if sizes is not None:  # the states that hold outputs come last
            columns = [column[:, :size] for column, size in zip(columns, sizes, strict=True)]
        return np.hstack(columns)

    sizes = np.bincount(problem.bus_of_state)
    given = problem.models[0]
    entries = np.bincount(problem.bus_of_state, np.count_nonzero(np.hstack([given.A, given.B]), axis=1)).astype(int)
    asked = joined("step", "input")
    shares = _logged(directory, ids, "margin", "shares")
    return Record(
        x=run.x if driven is None else driven,
        seen=joined("step", "state", sizes),
        asked=asked,
        applied=run.u if driven is None else asked,
        plans={line["step"]: line.get("bus_ids") and [*map(ids.index, line["bus_ids"])] for line in lines},
        period=mpc.get("period", mpc["horizon"]),
        readings=joined("state_estimate", "readings"),
        offsets=joined("state_estimate", "offset", sizes),
        learnt=joined("margin", "estimate", entries),
        shares=shares and np.stack(shares, axis=1),
        tie_flow=run.network and run.network.tie_flow[:, 0],
        first_errors=_first_errors(problem, run.scenario),
    )


def _first_errors(problem, scenario):
    """They go by the natural sizes, which the oracle does not work out."""
    if not problem.sensors or problem.features & {"ROBUST_MPC", "LOCALIZED_FILTERS"}:
        return None
    controlled = as_controlled(scenario, law_of(problem.controller))
    usual = EstimationProblem(controlled.system, controlled.specification.sizes(), offset_free=False).usual_errors
    return narrowed(controlled.system, usual)


def controller_and_options(problem, scenario):
    controller = Neighbourly if problem.controller == "algorithm" else problem.controller
    settings = problem.settings | ({"outages": [problem.outage]} if problem.outage else {})
    options = {"settings": settings}
    if problem.own_response:
        length, R = problem.own_response
        options["tracker"] = slsdist.synthesize(
            scenario.system,
            length,
            locality=2,
            cost=slsdist.Cost(R=R),
            communication_delay=settings.get("network.delay", 0),
            actuation_delay=settings.get("network.actuation_delay", 0),
        )
    return controller, options


def recorded(problem, scenario, directory):
    controller, options = controller_and_options(problem, scenario)
    if "NODES" in problem.features:
        deployed(scenario, controller, **options)
    options |= {"processes": 0, "out": directory}
    driven = None
    with warnings.catch_warnings(action="ignore"):
        if "OWN_LOOP" in problem.features:
            with slsdist.Controller(scenario, controller, **options) as loop:
                driven = drive(loop.step, problem)
        else:
            slsdist.run(scenario, controller, **options)
    return _record(problem, directory, driven)
