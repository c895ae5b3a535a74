"""Tries a controller on ANDES's own linearization before a run, and says if it does harm there.

It is the very controller of the run, with its locality, tracker and links. The load step is so small that no limit is
reached, so what shows is the linear closed loop.
"""

import contextlib
from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.references.preview import RawPreview
from slsdist.design.resolve import Design
from slsdist.errors import SlsdistError
from slsdist.machines.events import LOAD_STEP, largest_load, total_load
from slsdist.machines.fitting import LinearSimulator
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import Study
from slsdist.plants.machines import area_signals
from slsdist.records.assessment import total_cost
from slsdist.records.logs import RunLog
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.controller import RealtimeTable
from slsdist.systems.machine_layout import FREQUENCY, MECHANICAL
from slsdist.workers.coordination.supervisor import Supervisor
from slsdist.workers.runtime.backend import Launcher, Reporter

SECONDS = 5.0
SMALL = 0.01  # of the default load step
WORSE = 1.02  # than the cost with no control
GROWTH = 2.0  # of the swings, from the first half of the rehearsal to its last fifth


def rehearsal_warnings(scenario: Scenario, design: Design, simulator: Simulator, launcher: Launcher) -> list[str]:
    """`simulator` must be at rest. A user's algorithm is not tried, as its code may have effects of its own."""
    study = scenario.study
    config = design.config
    assert study is not None
    if not (config.simulation.rehearse and config.law.acts and scenario.system.m) or config.law.is_users:
        return []
    steps = min(scenario.steps, round(SECONDS / study.dt))
    loads = [event.bus for event in study.events if event.kind == "load"]
    bus = loads[0] if loads else largest_load(simulator)
    mw = SMALL * LOAD_STEP * total_load(simulator)
    idle = LinearSimulator(simulator, study, bus, mw)
    open_x = [idle.stations.state]
    no_input = np.zeros((steps, scenario.system.m))
    for u in no_input:
        idle.advance(u)
        open_x.append(idle.stations.state)
    try:
        x, u = _closed_loop(scenario, design, launcher, LinearSimulator(simulator, study, bus, mw), mw, steps)
    except SlsdistError:  # the run will meet the same error, and keep a record of it
        return []
    closed, opened = total_cost(scenario, x, u), total_cost(scenario, np.array(open_x), no_input)
    swings = _swings(study, x)
    last = swings[-max(1, steps // 5) :].max()
    grows = last > GROWTH * max(swings[: steps // 2 + 1].max(), _swings(study, np.array(open_x)).max())
    if not grows and closed - opened <= (WORSE - 1) * abs(opened):
        return []
    verdict = "is unstable" if grows else "does harm"
    return [
        f"On ANDES's own linearization, '{config.controller}' {verdict}: over {steps * study.dt:g} s after a small "
        f"load step at bus {bus}, it costs {closed / opened:.3g} times as much as no control. Try a wider locality; a "
        "larger andes.full_power_hz, which makes control gentler; or storage at other buses."
    ]


def _closed_loop(
    scenario: Scenario, design: Design, launcher: Launcher, plant: LinearSimulator, mw: float, steps: int
) -> tuple[Floats, Floats]:
    study = scenario.study
    assert study is not None
    config = design.config.changed("runtime", log_level="warning")
    quick = replace(design, config=config.model_copy(update={"processes": 0, "realtime": RealtimeTable()}))
    raw = RawPreview(None, None, scenario.base, dispatched=True)
    states = [plant.stations.state]
    inputs = []
    supervisor = Supervisor(quick, launcher, Reporter(RunLog()))
    with contextlib.closing(supervisor.runtime):
        for step in range(steps):
            if config.law.reads_areas:
                supervisor.telemetry = area_signals(study, _errors_of_one_area(study, states[-1], mw * bool(step)))
            evaluation = supervisor.evaluate(states[-1], raw)
            supervisor.commit(evaluation)
            inputs.append(plant.advance(evaluation.u))
            states.append(plant.stations.state)
    return np.array(states), np.array(inputs)


def _errors_of_one_area(study: Study, x: Floats, load: float) -> Floats:
    """As `Dispatcher.area_errors`, for a grid that has no ties."""
    surplus = x[study.states(MECHANICAL)].sum() - load
    biased = study.of_generators("droop").sum() * (study.weights @ x[study.states(FREQUENCY)])
    ramp = study.of_generators("ramp")
    return np.outer([surplus, biased], ramp / ramp.sum())


def _swings(study: Study, x: Floats) -> Floats:
    """At each step, the root mean square by inertia of the machines' frequencies about their mean."""
    frequency = x[:, study.states(FREQUENCY)]
    return np.asarray(np.sqrt((frequency - (frequency @ study.weights)[:, None]) ** 2 @ study.weights))
