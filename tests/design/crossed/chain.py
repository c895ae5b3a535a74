"""The problem of a crossed run: three buses in a row, with numbers that make each of its features matter.

With the usual locality a patch holds every bus, so the distributed controllers must give the centralized answers.
With a locality of 1, the consensus planner still must, and the tracker's response is a local one.
"""

from dataclasses import replace
from functools import partial
from zlib import crc32

import numpy as np
from scipy.linalg import block_diag

from tests.design.crossed.covering import LAWS, OWN_PLANT, SWITCHES
from tests.design.crossed.problem import Model, Problem, Row

STEPS = 12
SETPOINT_STEP = 7
OUTAGE_STEP = 4
SWITCH_STEP = 1
DT = 0.4
INVERSE_INERTIA = np.array([0.9, 1.2, 0.7])
DAMPING = np.array([0.5, 0.4, 0.7])
LINES = ((0, 1, 0.8), (1, 2, 0.6))
SPRINGS = np.array([0.2, 0.15, 0.1])  # to the ground, so that a plant of one's own needs a steady input
SOFTENING = np.kron(np.eye(3), [[0, 0], [0.5, 0]])  # what a nonlinear one adds, times sin(x) - x
INPUT_GAINS = np.array([0.9, 1.1, 0.8])
DISTURBANCE_MAX = 0.02

SETTINGS = {
    "MISSING": {"simulation.missing": 0.25},
    "LOCALIZED_FILTERS": {"estimator.method": "localized"},
    "OFFSET_FREE": {"mpc.offset_free": True},
    "ROBUST_MPC": {"mpc.disturbance_max": [0.0, DISTURBANCE_MAX], "mpc.tube": "fixed"},
    "ROBUST_SENSING": {"mpc.noise_max": 0.002},
    "OPTIMIZED_TUBE": {"mpc.tube": "optimized"},
    "TERMINAL_SET": {"mpc.terminal_set": True},
    "PLAN_DELAY": {"mpc.delay": 2},
    "OSQP_ROWS": {"mpc.row_step": "osqp"},
    "ANTI_WINDUP": {"sls.method": "anti-windup"},
    "GAIN_TRACKER": {"sls.method": "lqr"},
    "NEARLY_LOCAL": {"sls.robust": True},
    "LOSS": {"network.loss": 0.1},
    "LINK_DELAY": {"network.delay": 0.6, "network.actuation_delay": 1},
    "PACED": {"realtime.paced": True, "realtime.period": 1e-3},
    "DEADLINE": {"realtime.deadline": 60.0},
    "SENSOR_NOISE": {"simulation.sensor_noise": 0.02},
    "DITHER": {"simulation.dither": 0.02},
    "NONLINEAR_PLANS": {"mpc.model": "nonlinear"},
    "NONLINEAR_TRACKER": {"sls.model": "nonlinear"},
    "FIXED_MODEL": {"mpc.model": "fixed"},
    "RESPONSES": {"mpc.method": "responses"},
    "PERIOD": {"mpc.period": 3},
    "BLOCKS": {"mpc.blocks": [1, 2, 2]},
    "ADAPTIVE": {"sls.adaptive": True},
    "DROPOUTS": {"sls.dropouts": True},
    "TOPOLOGIES": {"switching.topologies": [[], [[0, 1]]], "sls.switching": False},
    "SWITCHED_RESPONSES": {"sls.switching": True},
    "SWITCHING_PLANT": {"switching.sequence": [[SWITCH_STEP, 1]]},
}
# With these, no plan may be able to keep bus 2 within a hard band.
MAY_LEAVE_A_BAND = {
    "RATE_LIMITS",
    "INPUT_DELAY",
    "PLAN_DELAY",
    "OUTAGES",
    "BLOCKS",
    "TERMINAL_SET",
    "ROBUST_SENSING",
    "INPUT_ROWS",
}
SLOW_TO_REST = {"RATE_LIMITS", "INPUT_DELAY", "ROBUST_SENSING"}
# The oracle has these only for patches that hold the whole plant.
NEED_WHOLE_PATCHES = {
    *("SENSORS", "OUTAGES", "INPUT_DELAY", "LINK_DELAY", "LOSS"),
    *("GAIN_TRACKER", "OWN_TRACKER", "ADAPTIVE", "DROPOUTS", "SWITCHED_RESPONSES"),
}
GAINS = {"droop": {"droop.gain": 0.7}}


def tossed(case, what):
    """A choice that differs from run to run, but never between two runs of the same case."""
    return np.random.default_rng(crc32(f"{case} {what}".encode())).random() < 0.5


def on_angles(values):
    return np.kron(values, [1.0, 0.0])


def on_frequencies(values):
    return np.kron(values, [0.0, 1.0])


def settings_of(case):
    on = case.features
    settings = {"mpc.horizon": 6, "mpc.tail": 2 if tossed(case, "tail") else 0, "mpc.accuracy": 1e-5}
    settings["mpc.offset_free"] = False
    settings["mpc.replan"] = "event" if tossed(case, "alarms") else "period"
    settings["sls.model"] = "fixed"
    if not on & {"GAIN_TRACKER", "OWN_TRACKER", "OPTIMIZED_TUBE"}:
        settings["sls.horizon"] = 10 if "INPUT_DELAY" in on else 7
    if on & {"FORMULAS", "NONLINEAR_PLANS"}:  # enough to converge
        settings |= {"mpc.qps": 3, "mpc.first_qps": 5}
    if "TERMINAL_SET" in on:
        settings["mpc.terminal_steps"] = (10 if on & SLOW_TO_REST else 5) * (1 + ("MISSING" in on))
    if "MODEL_ERROR" in on:
        has_sines = on & {"NONLINEAR_PLANS", "FIXED_MODEL"}
        settings |= {"simulation.model": "nonlinear"} if has_sines else {"simulation.inertia_error": 0.3}
    if on & {"FORMULAS", "NONLINEAR_PLANS"} and "INPUT_DELAY" not in on and case.controller == "layered":
        settings["mpc.period"] = 4  # or else it would never track
    is_plain = on.isdisjoint(SWITCHES)
    if is_plain or (not on & {"RESPONSES", "OPTIMIZED_TUBE"} and tossed(case, "planner")):
        settings["mpc.method"] = "consensus"
    if settings.get("mpc.method") == "consensus" and not on & NEED_WHOLE_PATCHES:
        settings |= {"locality": 1, "mpc.replan": "period"}
    for name, more in SETTINGS.items():
        if name in on:
            settings |= more
    return settings | GAINS.get(case.controller, {})


def _line_sines(lines, x, setpoint):
    """What flows of b sin(angle difference) add to the linear ones, about a setpoint that is an equilibrium."""
    added = 0 * x
    for i, j, susceptance in lines:
        held = setpoint[2 * i] - setpoint[2 * j]
        moved = x[2 * i] - x[2 * j]
        flow = susceptance * (np.sin(held + moved) - np.sin(held) - moved)
        added[2 * i + 1] -= DT * INVERSE_INERTIA[i] * flow
        added[2 * j + 1] += DT * INVERSE_INERTIA[j] * flow
    return added


def _soft_springs(x, _setpoint):
    return SOFTENING @ (np.sin(x) - x)


def grid_model(lines, *, sines):
    laplacian = np.zeros((3, 3))
    for i, j, susceptance in lines:
        ends = np.eye(3)[i] - np.eye(3)[j]
        laplacian += susceptance * np.outer(ends, ends)
    gains = DT * np.diag(INVERSE_INERTIA)
    A = np.kron(np.eye(3), [[1, DT], [0, 1]])
    A[1::2, ::2] -= gains @ laplacian
    A[1::2, 1::2] -= gains * DAMPING
    bend = partial(_line_sines, lines) if sines else None
    return Model(A=A, B=np.kron(np.eye(3), [[0], [1]]), working=np.ones(3, bool), bend=bend)


def own_model(*, line_open, nonlinear):
    grid = grid_model(LINES, sines=False)
    A = grid.A.copy()
    A[1::2, ::2] -= np.diag(SPRINGS)
    if line_open:
        A[:2, 2:] = 0
        A[2:, :2] = 0
    return replace(grid, A=A, B=grid.B * INPUT_GAINS, bend=_soft_springs if nonlinear else None)


def _outage(case):
    """Bus 0 loses its sensor, or its line, or its actuator where the others can do its work in time."""
    if "OUTAGES" not in case.features:
        return None
    if "SENSORS" in case.features and "FEEDTHROUGH" not in case.features and tossed(case, "sensor"):
        return {"step": OUTAGE_STEP, "sensors": 0}
    needs_every_input = case.features & {"TERMINAL_SET", "ROBUST_MPC", "OFFSET_FREE", "LINK_DELAY"}
    if not needs_every_input and ("FEEDTHROUGH" in case.features or tossed(case, "outage")):
        return {"step": OUTAGE_STEP, "actuator": 0}
    return {"step": OUTAGE_STEP, "line": (0, 1)}


def _dynamics(case, settings, on_grid):
    on = case.features
    outage = _outage(case)

    def model(*, line_open, sines=False):
        if on_grid:
            return grid_model(LINES[1:] if line_open else LINES, sines=sines)
        return own_model(line_open=line_open, nonlinear="FORMULAS" in on)

    def model_at(step, *, sines, switches):
        lost = outage if outage and step >= OUTAGE_STEP else {}
        found = model(line_open="line" in lost or (switches and step >= SWITCH_STEP), sines=sines)
        working = np.arange(3) != lost.get("actuator")
        return replace(found, B=found.B * working, working=working)

    plant_has_sines = settings.get("simulation.model") == "nonlinear"
    plants = [model_at(t, sines=plant_has_sines, switches="TOPOLOGIES" in on) for t in range(STEPS)]
    return {
        "models": [model_at(t, sines="NONLINEAR_PLANS" in on, switches=False) for t in range(STEPS)],
        "plants": plants,
        "topologies": [model(line_open=False), model(line_open=True)],
        "outage": outage,
        "input_delay": np.array([2, 1, 1]) * ("INPUT_DELAY" in on),
    }


def _is_hit(case):
    """Only a large disturbance reaches the outer zones of anti-windup."""
    return "ANTI_WINDUP" in case.features and not case.features & {"TERMINAL_SET", "FORMULAS", "NONLINEAR_PLANS"}


def _events(case, on_grid):
    on = case.features
    late = (np.arange(STEPS + 1) >= SETPOINT_STEP)[:, None]
    is_blocked = not on & {"TERMINAL_SET", "ROBUST_MPC"} and tossed(case, "blocked") and not on_grid
    wanted = np.where(late, [-0.8 if is_blocked else -0.25, 0.1, 0.3], [0.2, 0.1, -0.1])
    references = wanted if "OUTPUT_REFERENCES" in on else None
    # The first estimate takes the start for a steady state under a load, which a terminal set must be able to hold.
    start = np.array([0.9, 0.1, -0.3, -0.2, 0.4, 0.3]) * (
        0.4 if on >= {"SENSORS", "OFFSET_FREE", "TERMINAL_SET"} else 1
    )
    signs = np.random.default_rng(0).uniform(-1, 1, (STEPS, 3))
    pushes = DISTURBANCE_MAX * np.sign(signs) if "ROBUST_MPC" in on else 0.12 * signs
    if "OFFSET_FREE" in on:  # so that the load shows within a few steps
        pushes /= 20
    if "SWITCHED_RESPONSES" in on:  # full pushes are as large as what the line adds, and would hide it
        pushes[: SWITCH_STEP + 3] /= 4
    if _is_hit(case):
        pushes[8, 0] += 2.0
    forecast = np.array([0.03, -0.02, 0.02]) * tossed(case, "forecast")
    load = np.array([-0.04, 0.05, 0.03]) * ("OFFSET_FREE" in on)
    return {
        "initial_state": start,
        "initial_input": np.array([-0.1, 0.08, -0.05]),
        "setpoints": on_angles(wanted) * (references is None),
        "references": references,
        "pushes": on_frequencies(pushes + forecast + load),
        "forecast": on_frequencies(forecast),
    }


def _cost(case, settings):
    on = case.features
    Q = np.diag([2.0, 0.6, 1.5, 0.9, 2.5, 0.5])
    if "FULL_WEIGHTS" in on:
        Q = Q + np.kron(np.eye(3), [[0, 0.6], [0.6, 0]])
    priced = "PRICES" in on
    waves = np.sin(np.arange(STEPS)[:, None] + [0, 2, 4])
    cost = {
        "Q": Q,
        "R": np.diag([0.8, 1.2, 0.6]),
        "terminal": 3 * Q if settings["mpc.tail"] == 0 and not tossed(case, "terminal") else Q,
        "input_change": np.diag([0.7, 0.4, 1.0]) * ("RATES" in on),
        "input_price": (0.1 + 0.25 * waves) * priced,
        "state_price": on_angles([0.3, -0.2, 0.2]) * priced,
    }
    if "OUTPUT_WEIGHTS" in on:
        C = block_diag([1, 0.5], [0.8, -0.4], [1, 0.3])
        cost["outputs"] = C, np.diag([0.4, 0.3, -0.3]) * ("FEEDTHROUGH" in on)
        cost["output_weight"] = np.diag([2.0, 3.0, 1.5])
    return cost


def _constraints(case):
    on = case.features
    no_input = np.zeros(3)
    rows = []
    if "LINEAR_ROWS" in on:
        gap = on_angles([0, -1, 1])
        rows.append(Row(on_state=gap, on_input=no_input, lower=-0.3, upper=0.45, penalty=2.0))
    if "INPUT_ROWS" in on:
        on_state = on_frequencies([0, 0.2, 0]) * ("INPUT_DELAY" not in on)
        penalty = 1.5 if on & {"TERMINAL_SET", "ROBUST_MPC", "RATE_LIMITS", "BLOCKS"} else np.inf
        rows.append(Row(on_state=on_state, on_input=np.array([0, 1, -1]), lower=-0.3, upper=0.4, penalty=penalty))
    state_bounds = []
    if LAWS[case.controller].plans and ("ROBUST_MPC" in on or tossed(case, "band")):
        penalties = (1.0, 0.6, 1.5 if on & MAY_LEAVE_A_BAND or _is_hit(case) else np.inf)
        for unit, most, penalty in zip(on_frequencies(np.eye(3)), (0.4, 0.38, 0.22), penalties, strict=True):
            state_bounds.append(Row(on_state=unit, on_input=no_input, lower=-1.1 * most, upper=most, penalty=penalty))
    rates = np.array([0.25, 0.2, 0.3]) * (1.6 if on & {"TERMINAL_SET", "ROBUST_MPC"} else 1)
    return {
        "input_min": np.array([-0.35, -0.45, -0.4]),
        "input_max": np.array([0.45, 0.35, 0.4]),
        "input_rate": rates if "RATE_LIMITS" in on else np.full(3, np.inf),
        "state_bounds": state_bounds,
        "rows": rows,
    }


def _sensing(case):
    on = case.features
    if "SENSORS" not in on:
        return {}
    C = block_diag([1, 0.3], [1, 0], [0.9, 0.4])
    return {
        "sensors": (C, np.diag([0.3, -0.2, 0.25]) * ("FEEDTHROUGH" in on)),
        "sensor_noise": np.array([0.01, 0.02, 0.015]) * (0.1 if "ROBUST_MPC" in on else 1),
        "process_noise": np.tile([0.01, 0.07], 3),
    }


def chain_problem(case):
    on = case.features
    settings = settings_of(case)
    needs_grid = on & {"MODEL_ERROR", "NONLINEAR_PLANS"}
    on_grid = not on & OWN_PLANT and bool(needs_grid or tossed(case, "grid"))
    buses = np.arange(3)
    return Problem(
        controller=case.controller,
        features=on,
        settings=settings,
        on_grid=on_grid,
        bus_of_state=buses.repeat(2),
        bus_of_input=buses,
        hops=np.abs(buses - buses[:, None]),
        own_response=(7 if "LINK_DELAY" in on else 5, 6.0) if "OWN_TRACKER" in on else None,
        **_dynamics(case, settings, on_grid),
        **_events(case, on_grid),
        **_cost(case, settings),
        **_constraints(case),
        **_sensing(case),
    )
