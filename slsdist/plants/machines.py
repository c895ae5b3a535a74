"""Real machines in ANDES, as a plant."""

import math

import numpy as np

from slsdist.arrays import Floats
from slsdist.errors import InputError, SlsdistError
from slsdist.machines.measures import angle_spread
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import ANGLE, ELECTRICAL, FREQUENCY, MECHANICAL, Study
from slsdist.plants.plant import Plant

COLLAPSE = 0.1  # of the nominal frequency; protection would have tripped long before


class MachinePlant(Plant):
    """Storage stops giving when it is empty, and taking when it is full, whatever it is asked."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._simulator = simulator = Simulator(study.case, study.storage, study.events, case_events=study.case_events)
        if len(simulator.inertia) != len(study.inertia) or not np.allclose(simulator.inertia, study.inertia):
            raise InputError(f"{simulator.name} is not the case that this scenario was made from. Make it again.")
        self._start = simulator.read()
        self.state = np.zeros(study.state_sizes.sum())
        self.figures = {"angle_spread_degrees": 0.0, "synchronism_lost": False}
        capacity = study.of_storage("mwh")
        charge = study.of_storage("charge")
        self._empty = -charge * capacity
        self._full = (1 - charge) * capacity
        self._nearly = 0.01 * capacity

    def advance(self, step: int, u: Floats) -> Floats:
        study = self._study
        simulator = self._simulator
        hours = self._study.dt / 3600
        energy = study.energy_states
        power = np.clip(u, (self.state[energy] - self._full) / hours, (self.state[energy] - self._empty) / hours)
        left = self.state[energy] - power * hours
        if u.any() and not self.notes and (np.minimum(left - self._empty, self._full - left) < self._nearly).any():
            self.notes = (
                f"Storage first ran empty or full at {step * study.dt:g} s. A plan spends energy as if none were "
                "needed beyond its horizon, so a gentle droop may do better here; `slsdist compare` shows that.",
            )
        if problem := simulator.advance((step + 1) * study.dt, study.dt, power):
            raise SlsdistError(
                f"ANDES's simulation failed at {float(simulator.andes.dae.t):.4g} s: {problem} Voltages may have "
                "collapsed. Try a milder event, such as a fault with more reactance."
            )
        self.state = self._measured(self.state, study.storage_of_machines @ power)
        self.state[energy] = left
        return power

    def _measured(self, before: Floats, stored: Floats) -> Floats:
        study = self._study
        simulator = self._simulator
        state = before.copy()
        angle, frequency, mechanical = (now - first for now, first in zip(simulator.read(), self._start, strict=True))
        running = simulator.running()
        islands = simulator.islands()
        if not running.any():
            raise SlsdistError("Every machine has tripped, so there is no frequency left to control.")
        old = {kind: before[study.states(kind)] for kind in (ANGLE, FREQUENCY, MECHANICAL)}
        # The mean over the step, from the swing equation.
        electrical = old[MECHANICAL] + stored - simulator.inertia * (frequency - old[FREQUENCY]) / study.dt
        electrical -= simulator.damping * old[FREQUENCY]
        for k in np.flatnonzero(~running):  # its storage goes on, and sees the frequency of the others
            others = running & (islands == islands[k])
            weights = simulator.inertia * (others if others.any() else running)
            frequency[k] = np.average(frequency, weights=weights)
            electrical[k] = 0.0
            mechanical[k] = 0.0
            angle[k] = old[ANGLE][k] + np.average(angle - old[ANGLE], weights=weights)
        for kind, values in {
            ANGLE: angle,
            FREQUENCY: frequency,
            ELECTRICAL: electrical,
            MECHANICAL: mechanical,
        }.items():
            state[study.states(kind)] = values
        spread, leader = angle_spread(angle, simulator.inertia * running, islands)
        widest = max(self.figures["angle_spread_degrees"], math.degrees(spread))
        self.figures = {"angle_spread_degrees": widest, "synchronism_lost": spread > math.pi}
        if abs(frequency[furthest := int(np.abs(frequency).argmax())]) > COLLAPSE * study.hz:
            message = (
                f"The frequency collapsed at {float(simulator.andes.dae.t):.4g} s: machine {furthest + 1} reached "
                f"{study.hz + frequency[furthest]:.4g} Hz. The run ends there. Try a smaller event or more storage."
            )
            self.lost = furthest, message
        if spread > np.pi:
            self.lost = (
                leader,
                (
                    f"Loss of synchronism at {float(simulator.andes.dae.t):.4g} s: machine {leader + 1}, at bus "
                    f"{simulator.buses[leader]}, swung more than 180 degrees from another. The run ends there. "
                    "Clear the fault sooner, or add storage near that machine."
                ),
            )
        return state

    def resume(self, states: Floats, inputs: Floats) -> None:
        for step, u in enumerate(inputs):
            self.advance(step, np.array(u))
