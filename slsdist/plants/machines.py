"""Real machines in ANDES, as a plant."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats, peak
from slsdist.control.stages.baselines import recharge_power
from slsdist.control.step.signals import Signals
from slsdist.errors import InputError, SlsdistError
from slsdist.machines.dispatcher import Dispatcher
from slsdist.machines.linearization import signals_per_mw
from slsdist.machines.measures import angle_spread
from slsdist.machines.model import steady_powers
from slsdist.machines.network import PER_STEP, TRIPPED, NetworkRecord, OverloadWatch
from slsdist.machines.simulator import Simulator
from slsdist.machines.stations import Stations
from slsdist.machines.study import Study
from slsdist.plants.plant import Plant
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.topologies import split_into
from slsdist.systems.machine_layout import ANGLE, FREQUENCY, MECHANICAL

COLLAPSE = 0.1  # of the nominal frequency; protection would have tripped long before
REPLAYED = 0.02  # of the largest frequency error: how far the replay of a run may end from its record
SMALL_UNIT = 0.05  # of the mean output; a machine with a smaller dispatch has its error measured against this


class MachinePlant(Plant):
    """Its setpoint is the dispatch, which is found as the run goes. A tripped machine's is to give nothing."""

    def __init__(self, scenario: Scenario) -> None:
        assert scenario.study is not None
        self._scenario = scenario
        self._study = study = scenario.study
        self.simulator = simulator = Simulator.of(study)
        if len(simulator.inertia) != len(study.inertia) or not np.allclose(simulator.inertia, study.inertia):
            raise InputError(f"{simulator.name} is not the case that this scenario was made from. Make it again.")
        self._start = simulator.read()
        self._modelled_islands = simulator.islands()
        self._stations = Stations(study, simulator.damping, self._start[2])
        self._dispatcher = Dispatcher(study, simulator) if study.secondary else None
        self._setpoint_steps = [event for event in study.events if event.kind == "setpoint"]
        self._per_mw = signals_per_mw(simulator) if study.secondary or self._setpoint_steps else None
        self._load_shares = np.array(list(simulator.loads().values()))
        self._load_shares /= self._load_shares.sum() or 1.0
        self._overloads = OverloadWatch(simulator.network, study.dt)
        self._rows: dict[str, list[Floats]] = {name: [] for name in PER_STEP}
        self.figures = {"angle_spread_degrees": 0.0, "synchronism_lost": False}
        self._observe(0.0)

    def advance(self, step: int, u: Floats) -> Floats:
        study = self._study
        simulator = self.simulator
        stations = self._stations
        began = step * study.dt
        applied = stations.actuate(u, simulator.running())
        if u.any() and not (self.notes or study.secondary) and stations.at_an_energy_limit:
            self.notes = (
                f"Storage first ran empty or full at {began:g} s. With --secondary the generators take over.",
            )
        signals = None
        if self._per_mw is not None:
            signals = self._per_mw * (stations.setpoints if study.secondary else np.nan_to_num(self._pinned(began)))
        ended = (step + 1) * study.dt
        if problem := simulator.advance(ended, study.dt, stations.stored, signals, self._profile_loads(began)):
            raise SlsdistError(
                f"ANDES's simulation failed at {float(simulator.andes.dae.t):.4g} s: {problem} Voltages may have "
                "collapsed. Try a milder event, such as a fault with more reactance."
            )
        running = simulator.running()
        if not running.any():
            raise SlsdistError("Every machine has tripped, so there is no frequency left to control.")
        angle, frequency, mechanical = (now - first for now, first in zip(simulator.read(), self._start, strict=True))
        stations.measure(angle, frequency, mechanical, running, simulator.islands())
        self._observe(ended)
        self._follow_islands(step + 1, running)
        self._judge(running)
        return applied

    def _follow_islands(self, step: int, running: Bools) -> None:
        """A model that couples two islands would take their drifting apart for a huge flow of power between them."""
        found = self.simulator.islands()[running]
        modelled = self._modelled_islands[running]
        if not np.array_equal(found[:, None] == found, modelled[:, None] == modelled):
            self._modelled_islands = self.simulator.islands()
            self.outages = {**self.outages, step: split_into(self._scenario, self._modelled_islands)}

    def _pinned(self, time: float) -> Floats:
        """(N,): what events have added to each machine's setpoint by then; NaN for one that they have not touched."""
        pinned = np.full(len(self._study.inertia), np.nan)
        for event in self._setpoint_steps:
            if event.time <= time + 1e-9:
                machine = (event.machine or 0) - 1
                pinned[machine] = np.nan_to_num(pinned[machine]) + (event.mw or 0.0)
        return pinned

    def _profile_loads(self, time: float) -> Floats | None:
        if (profile := self._study.profile) is None:
            return None
        row = bisect_right(profile.times, time + 1e-9) - 1
        loads: Floats = np.array(profile.mw[row]) * (row >= 0)
        return loads * self._load_shares if profile.buses is None else loads

    def _observe(self, time: float) -> None:
        """Read the network, dispatch if that is due, and measure the state from the dispatch."""
        simulator = self.simulator
        stations = self._stations
        dispatcher = self._dispatcher
        running = simulator.running()
        self._meters = meters = simulator.network.read()
        self.new_dispatch = None
        if dispatcher and dispatcher.is_due(time):
            dispatcher.solve(time, meters, stations.stored, stations.setpoints, self._pinned(time))
            self.new_dispatch = self._start[2] + dispatcher.dispatch
        if dispatcher:
            dispatcher.watch(meters)
        dispatch = np.where(running, dispatcher.dispatch if dispatcher else 0.0, -self._start[2])
        self.state = stations.state - steady_powers(self._study, dispatch * running)
        self.setpoint = steady_powers(self._study, dispatch)
        islands = np.where(running, simulator.islands(), np.nan)
        first_members = (islands[:, None] == islands).argmax(axis=0)
        row: dict[str, Any] = {
            "voltage": np.where(simulator.andes.Bus.ue.v, meters.voltage, np.nan).astype(np.float32),
            "tie_flow": simulator.network.tie_flows(meters.flow),
            "loading": self._overloads.see(meters),
            "island": np.where(running, first_members, TRIPPED).astype(np.int16),
            "dispatch": dispatch,
        }
        for name, values in row.items():
            self._rows[name].append(values)
        if dispatcher:
            wanted = (self._start[2] + dispatcher.goal)[running]
            missed = np.abs(stations.state[self._study.states(MECHANICAL)] - dispatcher.goal)[running]
            sizes = np.maximum(np.abs(wanted), SMALL_UNIT * np.abs(wanted).mean())
            self.figures["dispatch_error_mw"] = float(missed.max())
            self.figures["dispatch_error_percent"] = 100 * float((missed / sizes).max())
            self.figures["interchange_error_mw"] = peak(simulator.network.exports(meters.flow) - dispatcher.schedule)

    def _judge(self, running: Bools) -> None:
        study = self._study
        simulator = self.simulator
        frequency = self.state[study.states(FREQUENCY)]
        time = float(simulator.andes.dae.t)
        spread, leader = angle_spread(self.state[study.states(ANGLE)], simulator.inertia * running, simulator.islands())
        widest = max(self.figures["angle_spread_degrees"], math.degrees(spread))
        self.figures |= {"angle_spread_degrees": widest, "synchronism_lost": spread > math.pi}
        if abs(frequency[furthest := int(np.abs(frequency).argmax())]) > COLLAPSE * study.hz:
            message = (
                f"The frequency collapsed at {time:.4g} s: machine {furthest + 1} reached "
                f"{study.hz + frequency[furthest]:.4g} Hz. The run ends there. Try a smaller event or more storage."
            )
            self.lost = furthest, message
        if spread > math.pi:
            message = (
                f"Loss of synchronism at {time:.4g} s: machine {leader + 1}, at bus {simulator.buses[leader]}, swung "
                "more than 180 degrees from another. The run ends there. Clear the fault sooner, or add storage near "
                "that machine."
            )
            self.lost = leader, message

    def input_bounds(self, rows: int) -> Floats | None:
        """Plans know nothing of the lines. So no setpoint may stay beyond its dispatch where that loads a full one."""
        dispatcher = self._dispatcher
        if dispatcher is None or not dispatcher.loads_lines.any():
            return None
        ramps = self._study.layout.ramp_inputs
        dt = self._study.dt
        bounds = np.multiply.outer([-np.inf, np.inf], np.ones((rows, self._scenario.system.m)))
        reach = dt * np.arange(rows + 1)[:, None] * self._study.of_generators("ramp")
        homing = np.diff((dispatcher.dispatch - self._stations.setpoints).clip(-reach, reach), axis=0) / dt
        for side, sign in ((0, -1), (1, 1)):
            confined = dispatcher.loads_lines == sign
            bounds[side][:, ramps[confined]] = homing[:, confined]
        return bounds

    def telemetry(self) -> Signals | None:
        if self._dispatcher is None:
            return None
        frequency = self.state[self._study.states(FREQUENCY)]
        lent = self._stations.stored - recharge_power(self.state[self._study.layout.energy_states])
        return area_signals(self._study, self._dispatcher.area_errors(self._meters, frequency, lent))

    def warnings(self) -> list[str]:
        unmet = [*self._dispatcher.warnings, *self._overloads.warnings()] if self._dispatcher else []
        return [*self.simulator.account.warnings, *unmet]

    def network_record(self) -> NetworkRecord:
        network = self.simulator.network
        rows = {name: np.array(values) for name, values in self._rows.items()}
        return NetworkRecord(
            buses=np.array(network.buses),
            machine_buses=network.positions(self.simulator.buses),
            ties=np.array(network.areas)[network.ties],
            **rows,
        )

    def resume(self, states: Floats, inputs: Floats) -> None:
        for step, u in enumerate(inputs):
            self.advance(step, np.array(u))
        frequency = self._study.states(FREQUENCY)
        if peak((self.state - states[-1])[frequency]) > REPLAYED * peak(states[:, frequency]) + 1e-6:
            raise InputError(
                f"ANDES does not repeat this run's first steps, so {self.simulator.name} was read differently when it "
                "began. Start it again from its config.toml."
            )


def area_signals(study: Study, errors: Floats) -> Signals:
    """What `agc` is told, from `Dispatcher.area_errors`."""
    on_inputs = np.zeros((2, study.input_sizes.sum()))
    on_inputs[:, study.layout.ramp_inputs] = errors
    return Signals(inputs={"area_error": on_inputs}, numbers={"dt": study.dt})
