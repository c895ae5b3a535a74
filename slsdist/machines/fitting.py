"""Chooses the controller's model of the machines, by trying each candidate on ANDES's own linearization.

The plain model takes the couplings to be symmetric, and each storage unit to act on its own machine alone. On a weak
or lossy grid that is far from true, and control by it does harm. But the fuller models are no better everywhere: they
hold at one frequency of swing, and cost more to plan with.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Sparse
from slsdist.machines.events import LOAD_STEP, largest_load, total_load
from slsdist.machines.linearization import Linearized, Sensitivities, reliefs, signals_per_mw
from slsdist.machines.model import machine_cost, machine_system, sparse_laplacian
from slsdist.machines.simulator import SWITCHING, Simulator
from slsdist.machines.stations import Stations
from slsdist.machines.study import Study
from slsdist.machines.substeps import LONGEST_SUBSTEP
from slsdist.systems.system import System

SECONDS = 10.0  # for which each candidate is tried
HORIZON = 20  # of the MPC that tries them
WORTHWHILE = 0.9  # a fuller model must cost at most this share of the plainer one's cost
MAX_STATES = 3_000  # the Riccati recursion is dense

_WITH_RELIEFS = "The model shares each storage unit's power among the machines near it"
_WITH_SKEW = f"{_WITH_RELIEFS}, and lets each coupling differ with its direction"


class LinearSimulator:
    """ANDES's own linearization of a case, stepped in time. It is much quicker than ANDES.

    `simulator` must be at rest. The load at `bus` is up by `mw` from the start, and `stations` has the state.
    """

    def __init__(self, simulator: Simulator, study: Study, bus: Any, mw: float) -> None:
        self._simulator = simulator
        self._linearized = linearized = Linearized(simulator)
        self._from_storage = linearized.injections([unit.bus for unit in study.storage])
        self._from_setpoints = linearized.signals() @ sp.diags_array(signals_per_mw(simulator))
        self._load = linearized.injections([bus]) @ np.array([-mw])
        # A variable with no time constant follows its equation at once. The others follow the trapezoidal rule.
        self._explicit = 0.5 * (linearized.mass > 0)
        count = int(np.ceil(study.dt / LONGEST_SUBSTEP))
        switching = min(SWITCHING, study.dt / 8)
        self._substeps = [self._substep(switching), *[self._substep((study.dt - switching) / count)] * count]
        self._z = np.zeros(len(linearized.mass))
        self.stations = Stations(study, simulator.damping, simulator.read()[2])

    def _substep(self, seconds: float) -> tuple[Floats, Any]:
        mass = self._linearized.mass / seconds
        implicit = sp.diags_array(1 - self._explicit) @ self._linearized.jacobian
        return mass, self._linearized.factored(sp.diags_array(mass) - implicit)

    def advance(self, u: Floats) -> Floats:
        """Returns what was applied."""
        simulator = self._simulator
        stations = self.stations
        running = np.ones(len(simulator.machines), dtype=bool)
        applied = stations.actuate(u, running)
        driven = self._load + self._from_storage @ stations.stored + self._from_setpoints @ stations.setpoints
        z = self._z
        for mass, factors in self._substeps:
            z = factors.solve(mass * z + self._explicit * (self._linearized.jacobian @ z) + driven)
        self._z = z
        at = simulator.addresses
        mechanical = z[simulator.andes.dae.n + at["tm"]] * simulator.mva
        stations.measure(z[at["delta"]], z[at["omega"]] * simulator.hz, mechanical, running, running.astype(np.int64))
        return applied


def best_model(
    study: Study, simulator: Simulator, found: Sensitivities, full_power_hz: float
) -> tuple[Study, System, list[str]]:
    """The study with the model's reliefs, the model, and a note if that is not the plain one."""
    names = [f"{kind} at bus {bus}" for kind, bus in zip(simulator.kinds, simulator.buses, strict=True)]
    symmetric = sparse_laplacian(found.synchronizing, simulator.inertia)
    if not study.storage or study.state_sizes.sum() > MAX_STATES:
        return study, machine_system(study, symmetric, found, simulator.damping, names), []
    near = (symmetric != 0) | np.eye(len(names), dtype=bool)
    relieved = study.model_copy(update={"reliefs": _reliefs(study, simulator, near)})
    candidates = [
        (study, symmetric, ""),
        (relieved, symmetric, _WITH_RELIEFS),
        (relieved, _with_skew(symmetric, found.synchronizing * near), _WITH_SKEW),
    ]
    costs = []
    best = 0
    for k, (candidate, laplacian, _) in enumerate(candidates):
        primary = candidate.model_copy(update={"secondary": None})  # the candidates differ only in the fast swings
        system = machine_system(primary, laplacian, found, simulator.damping, names)
        costs.append(_closed_loop_cost(primary, system, simulator, full_power_hz))
        if costs[k] < WORTHWHILE * costs[best]:
            best = k
    chosen, laplacian, what = candidates[best]
    note = f"{what}, since on ANDES's linearization a load step then costs {costs[best]:.3g} and not {costs[0]:.3g}."
    return chosen, machine_system(chosen, laplacian, found, simulator.damping, names), [note] if best else []


def _reliefs(study: Study, simulator: Simulator, near: Bools) -> list[tuple[int, int, float]]:
    """What a unit does for the machines that are not neighbours of its own is credited to its own."""
    own = np.array([unit.machine for unit in study.storage])
    full = reliefs(simulator, [unit.bus for unit in study.storage])
    kept = full * near[:, own]
    kept[own, np.arange(len(own))] += (full - kept).sum(axis=0)
    return [(int(machine), int(unit), float(kept[machine, unit])) for machine, unit in np.argwhere(kept)]


def _with_skew(symmetric: Floats, synchronizing: Floats) -> Floats:
    """Its rows still sum to zero, so that turning all rotors together changes nothing."""
    skew = (synchronizing - synchronizing.T) / 2
    return np.asarray(symmetric + skew - np.diag(skew.sum(axis=1)))


@np.errstate(over="ignore", invalid="ignore")
def _closed_loop_cost(study: Study, system: System, simulator: Simulator, full_power_hz: float) -> float:
    """Of the default load step, under the clipped gain of MPC without constraints."""
    cost = machine_cost(study, full_power_hz)
    gain = _mpc_gain(system.A, system.B, sp.diags_array(cost.Q), sp.diags_array(cost.R))
    plant = LinearSimulator(simulator, study, largest_load(simulator), LOAD_STEP * total_load(simulator))
    most = study.of_storage("mw")
    total = 0.0
    for _ in range(round(SECONDS / study.dt)):
        u = plant.advance((gain @ plant.stations.state).clip(-most, most))
        total += cost.R @ u**2 + cost.Q @ plant.stations.state**2
    return float(np.nan_to_num(total, nan=np.inf))


def _mpc_gain(A: Sparse, B: Sparse, Q: Sparse, R: Sparse) -> Floats:
    P = Q.toarray()
    for _ in range(HORIZON):
        through_inputs = B.T @ P
        coupling = through_inputs @ A
        gain = -np.linalg.solve(R + through_inputs @ B, coupling)
        P = Q + A.T @ (A.T @ P).T + coupling.T @ gain
    return np.asarray(gain)
