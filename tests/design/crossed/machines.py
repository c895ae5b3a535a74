"""The problem of a crossed run on real machines: Kundur's system after a load step."""

from functools import cache

import numpy as np
from scipy.sparse.csgraph import shortest_path

import slsdist
from tests.design.crossed.chain import GAINS, SETTINGS
from tests.design.crossed.problem import Model, Problem, Row
from tests.design.crossed.running import constraints_of, cost_of

FREQUENCY = 1  # its place among a machine's states
AGC_GAINS = {"agc.droop": 40.0, "agc.proportional": 0.05, "agc.integral": 0.1, "agc.bias": 0.0}


@cache
def _study(*, secondary):
    settings = {"andes.seconds": 1.25, "andes.secondary": secondary, "simulation.rehearse": False}
    return slsdist.andes_scenario("kundur/kundur_full.xlsx", settings=settings)


def _settings(case):
    on = case.features
    settings = {"mpc.horizon": 8, "mpc.tail": 0, "mpc.accuracy": 1e-5, "mpc.replan": "period", "sls.model": "fixed"}
    if not on & {"NEARLY_LOCAL", "DROPOUTS", "ROBUST_MPC"}:
        settings["sls.method"] = "lqr"
    settings["mpc.period"] = 5
    for name, more in SETTINGS.items():
        if name in on:
            settings |= more
    if "MODEL_ERROR" in on:
        settings["simulation.inertia_error"] = 0.3
    if "SENSOR_NOISE" in on:
        settings["simulation.sensor_noise"] = 1e-4
    return settings | (GAINS | {"agc": AGC_GAINS}).get(case.controller, {})


def machine_problem(case):
    """With the scenario that states it."""
    on = case.features
    study = _study(secondary="SECONDARY" in on)
    system = study.system
    n, m = system.B.shape
    buses = np.arange(len(system))
    bus_of_state = buses.repeat(system.state_sizes)
    bus_of_input = buses.repeat(system.input_sizes)
    frequencies = np.eye(n)[np.searchsorted(bus_of_state, buses) + FREQUENCY]
    storage = np.eye(m)[np.cumsum(system.input_sizes) - 1]
    Q = np.diag(study.cost.Q)
    if "FULL_WEIGHTS" in on:
        mixed = 10 * frequencies + 0.003 * np.roll(frequencies, 1, axis=1)
        Q = Q + mixed.T @ mixed
    R = np.diag(study.cost.R)
    rows = []
    if "LINEAR_ROWS" in on:
        rows.append(Row(on_state=frequencies[3], on_input=np.zeros(m), lower=-0.003, upper=0.003, penalty=5.0))
    if "INPUT_ROWS" in on:
        rows.append(Row(on_state=np.zeros(n), on_input=storage[2] + storage[3], lower=-4, upper=4, penalty=0.01))
    model = Model(A=system.A.toarray(), B=system.B.toarray(), working=np.ones(m, bool))
    problem = Problem(
        controller=case.controller,
        features=on,
        settings=_settings(case),
        on_grid=True,
        bus_of_state=bus_of_state,
        bus_of_input=bus_of_input,
        hops=shortest_path(system.communication, unweighted=True),
        models=[model] * study.steps,
        plants=None,
        outage={"step": 4, "actuator": int(system.ids[0])} if "OUTAGES" in on else None,
        input_delay=np.zeros(m, int),
        initial_state=np.zeros(n),
        initial_input=np.zeros(m),
        setpoints=np.zeros((study.steps + 1, n)),
        pushes=np.zeros((study.steps, n)),
        forecast=np.zeros(n),
        Q=Q,
        R=R,
        terminal=Q if study.cost.terminal is None else np.diag(study.cost.terminal),
        input_change=R * ("RATES" in on),
        input_price=np.tile(R.diagonal(), (study.steps, 1)) * ("PRICES" in on),
        state_price=np.zeros(n),
        input_min=-study.constraints.input_max,
        input_max=study.constraints.input_max,
        input_rate=np.full(m, 1.0 if "RATE_LIMITS" in on else np.inf),
        rows=rows,
    )
    start = np.full(n, 1e-3 * ("EVENTS" in on))
    constraints = constraints_of(problem, system.ids)
    return problem, study.replace(cost=cost_of(problem), constraints=constraints, initial_state=start)
