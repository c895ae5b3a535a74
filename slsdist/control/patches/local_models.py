"""Puts the global problem into the form from which each bus's model is cut. Only the coordinator uses this."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners, segment_indices
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.patches.model import BusModel, Sensing, Tuning
from slsdist.control.patches.region import Cutter, Dynamics, Region
from slsdist.control.patches.sharing import Sharing
from slsdist.control.references.steady import needs_wider_system, wider_system
from slsdist.control.settings import EstimatorSettings
from slsdist.synthesis.responses import FirResponse
from slsdist.systems.constraints import LinearRows
from slsdist.systems.formulas import Formulas
from slsdist.systems.locality import neighbourhood
from slsdist.systems.riccati import HOPS as TERMINAL_HOPS
from slsdist.systems.specification import Constraints, Cost, Specification, bound_sizes
from slsdist.systems.system import System, dual_system, with_sensors
from slsdist.systems.units import MAX_STEPS, Sizes, natural_sizes

COMPARED_AT_ONCE = 64  # buses


@dataclass(frozen=True, eq=False)
class Tracking:
    """What the settings add to the problem: the user's own tracker, and the bounds that are described in `Terms`.

    topologies: [A B] in each of those that the buses tell apart.
    """

    response: FirResponse | None = None
    disturbance_max: Floats | float = 0.0
    error_max: Floats | float = 0.0
    topologies: Sequence[Sparse] = ()


class LocalModels(Cutter):
    """Of the whole system. `modes` marks its conserved states, and its idle ones.

    With sensors, `estimation` is the problem for Kalman's filters, and their settings. Without it, they are localized.
    `shared` marks the linear constraints that are not to lie within a patch.
    """

    def __init__(
        self,
        system: System,
        specification: Specification,
        locality: int,
        horizon: int,
        tracking: Tracking | None = None,
        formulas: Formulas | None = None,
        estimation: tuple[EstimationProblem, EstimatorSettings] | None = None,
        shared: Bools | None = None,
    ) -> None:
        linear = specification.linear
        shared = np.zeros(len(linear.owner), dtype=bool) if shared is None else shared
        self.sharing = Sharing(system, linear, shared) if shared.any() else None
        known = with_sensors(system, None) if estimation else system
        super().__init__(_whole(known, specification, locality, horizon, tracking or Tracking(), formulas, shared))
        self.estimation = estimation
        self.modes = specification.conserved_states, specification.idle_states

    def models(self, buses: Ints, group_of_bus: Ints) -> list[BusModel]:
        models = super().models(buses, group_of_bus)
        if self.estimation:
            models = [replace(model, sensing=self.sensing(model.patch.bus, group_of_bus)) for model in models]
        if self.sharing:
            models = [replace(model, shares=self.sharing.of_bus(model.patch.bus, group_of_bus)) for model in models]
        return models

    def sensing(self, bus: int, group_of_bus: Ints) -> Sensing:
        assert self.estimation is not None
        problem, settings = self.estimation
        return problem.for_bus(bus, settings, group_of_bus)

    def indices(self, buses: Ints) -> tuple[Ints, Ints, Ints]:
        """The states, inputs and linear constraints that belong to the buses."""
        return self.patches.states(buses), self.patches.inputs(buses), segment_indices(self.row_offsets, buses)


def _whole(
    system: System,
    s: Specification,
    locality: int,
    horizon: int,
    tracking: Tracking,
    formulas: Formulas | None,
    shared: Bools,
) -> Region:
    sizes = s.sizes(horizon)
    linear = s.linear
    n = system.n
    m = system.m
    k = len(linear.owner)
    row_sizes = linear.sizes(sizes)
    (Q, rest), (terminal, last_rest) = (_split(weight, system) for weight in (s.Q, s.terminal))
    stage = _stage_order(system, linear)
    blocks = [(s.R, Q), (s.R, terminal), (s.input_change, sp.csr_array((n, n)))]
    vectors = [
        *_limits(s),
        (sizes.input, sizes.state, row_sizes),
        (np.zeros(m), s.idle_states, np.zeros(k)),
        (np.zeros(m), np.zeros(n) + tracking.disturbance_max, np.zeros(k)),
        (np.zeros(m), np.zeros(n) + tracking.error_max, np.zeros(k)),
        (np.zeros(m), s.conserved_states, np.zeros(k)),
        (np.ones(m + n), linear.length),
        (s.delays, np.zeros(n + k)),
        (system.typical_input, np.zeros(n + k)),
        (np.zeros(m), s.residual_states, np.zeros(k)),
        (np.zeros(m + n), linear.input_only),
    ]
    local = linear.without(shared)
    values = np.argsort(np.argsort(np.concatenate([owners(system.state_sizes), linear.owner]), kind="stable"))[n:]
    steady = None
    if needs_wider_system(s):
        wider, units, layout = wider_system(system, s, sizes, local)
        steady = Dynamics.of(wider, units, layout.values[shared])
    dual = None
    noise = np.zeros(0)
    given = tracking.response
    if system.sensors:
        noise = system.sensors.assumed_noise(sizes.state)
        estimation = dual_system(system)
        W, V = (sp.diags_array(part**2, format="csr") for part in np.split(noise, [n]))
        dual = Dynamics.of(estimation, natural_sizes(estimation, W, V, horizon).units)
    return Region(
        locality=locality,
        positions=np.arange(len(system)),
        ids=np.array(system.ids),
        graph=system.communication,
        row_sizes=np.bincount(linear.owner, minlength=len(system)),
        plant=Dynamics.of(system, sizes.units),
        planning=Dynamics.of(*planning_system(system, linear, sizes, local), values[shared]) if k else None,
        steady=steady,
        dual=dual,
        noise=noise,
        response=[sp.csr_array(sp.vstack(step).T) for step in zip(given.phi_x, given.phi_u, strict=True)]
        if given
        else [],
        topologies=list(tracking.topologies),
        input_room=bound_sizes(s.input_min, s.input_max),
        Q=s.on_targets(s.Q),
        R=s.R_feedback,
        constraints=sp.hstack([local.on_state, local.on_input], format="csr"),
        coupling=[rest, last_rest] if len(s.cost_links) else [],
        to_go=[s.to_go.root] if s.to_go and not s.to_go.is_local else [],
        finds_to_go=bool(s.to_go and s.to_go.is_local),
        weights=[sp.csr_array(sp.block_diag([*pair, sp.csr_array((k, k))]))[stage][:, stage] for pair in blocks],
        vectors=np.array([np.concatenate(parts)[stage] for parts in vectors]),
        formulas=formulas,
        formula_states=np.arange(n),
    )


def _stage_order(system: System, linear: LinearRows) -> Ints:
    """Sorts the inputs, states and linear constraints by their bus."""
    of_entry = np.concatenate([owners(system.input_sizes), owners(system.state_sizes), linear.owner])
    return np.argsort(of_entry, kind="stable")


def _limits(s: Specification) -> list[tuple[Floats, ...]]:
    """Lower, upper, penalty and rate, each for the inputs, states and linear constraints."""
    linear = s.linear
    return [
        (s.input_min, s.state_min, linear.lower),
        (s.input_max, s.state_max, linear.upper),
        (np.full(len(s.input_min), np.inf), s.state_penalty, linear.penalty),
        (s.input_rate, np.full(len(s.state_min) + len(linear.owner), np.inf)),
    ]


def tuning_for(system: System, s: Specification, *, reweighed: bool) -> Tuning:
    """For all buses. If they are `reweighed`, the weights are diagonal."""
    stage = _stage_order(system, s.linear)
    pairs = [(s.R, s.Q), (s.R, s.terminal), (s.R_feedback, s.Q)] if reweighed else []
    weights = [np.concatenate([R.diagonal(), Q.diagonal(), 0 * s.linear.length])[stage] for R, Q in pairs]
    return Tuning(
        buses=np.arange(len(system)),
        widths=system.input_sizes + system.state_sizes + np.bincount(s.linear.owner, minlength=len(system)),
        limits=np.array([np.concatenate(parts)[stage] for parts in _limits(s)]),
        weights=np.reshape(weights, (len(pairs), len(stage))),
    )


def changed_buses(before: LocalModels, after: LocalModels, near: Ints | None) -> Ints:
    """Those whose model differs, after a change to the plant at the buses `near`, or to anything anywhere."""
    graph = before.region.graph
    groups = np.zeros(len(before.region.ids), dtype=np.int64)
    candidates = list(range(len(groups)))
    # Which disturbances are estimated, and how fast, depends on the whole plant. So may a cost-to-go.
    estimates = before.estimation and before.estimation[0].disturbances.drift.any()
    if near is not None and not (estimates or before.region.to_go or before.sharing or after.sharing):
        reach = max(before.region.locality + TERMINAL_HOPS, (before.estimation and before.estimation[1].reach) or 0)
        # A quantity can become conserved, or a state idle, far from the change.
        far = [np.flatnonzero(a != b) for a, b in zip(before.modes, after.modes, strict=True)]
        centres = {*near.tolist(), *owners(before.region.plant.state_sizes)[np.concatenate(far)].tolist()}
        candidates = sorted({bus for centre in centres for bus in neighbourhood(graph, centre, reach)})
    changed = []
    for first in range(0, len(candidates), COMPARED_AT_ONCE):
        buses = np.array(candidates[first : first + COMPARED_AT_ONCE])
        pairs = zip(before.models(buses, groups), after.models(buses, groups), strict=True)
        changed += [old.patch.bus for old, new in pairs if not _same(old, new)]
    return np.array(changed, dtype=np.int64)


def _same(a: Any, b: Any) -> bool:
    if is_dataclass(a) and is_dataclass(b):
        return all(_same(getattr(a, field.name), getattr(b, field.name)) for field in fields(a))
    return np.array_equal(a, b)


def _split(weight: Sparse, system: System) -> tuple[Sparse, Sparse]:
    """A block-diagonal weight that is at least the given one, and the rest.

    A row step takes the first exactly, and the rest at the last iterate. That converges because the rest is
    negative semidefinite: each coupling adds its size to the diagonal, as in Gershgorin's theorem.
    """
    owner = owners(system.state_sizes)
    entries = weight.tocoo()
    across = owner[entries.row] != owner[entries.col]
    coupling = sp.csr_array((entries.data[across], (entries.row[across], entries.col[across])), shape=weight.shape)
    if not coupling.nnz:
        return weight, coupling
    root = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    rest = sp.csr_array(coupling - sp.diags_array(root * (abs(coupling) @ (1 / root))))
    return sp.csr_array(weight - rest), rest


def planning_system(
    system: System, linear: LinearRows, sizes: Sizes, local: LinearRows | None = None
) -> tuple[System, Floats]:
    """The system with one more state per linear constraint, holding its value, at the bus that owns it; and its units.

    A constraint across buses then becomes a plain bound on one bus's entry of the plan, and needs no
    second consensus loop. Its equations are those of the `local` rows, if they are given.
    """
    if not len(linear.owner):
        return system, sizes.units
    local = local or linear
    ahead = sp.diags_array(linear.state_only.astype(float)) @ local.on_state
    A = sp.vstack([system.A, ahead @ system.A + (local.on_state - ahead)])
    B = sp.vstack([system.B, ahead @ system.B + local.on_input], format="csr")
    A = sp.hstack([A, sp.csr_array((A.shape[0], len(linear.owner)))], format="csr")
    order = np.argsort(np.concatenate([owners(system.state_sizes), linear.owner]), kind="stable")
    counts = system.state_sizes + np.bincount(linear.owner, minlength=len(system))
    wider = System(A[order][:, order], B[order], counts, system.input_sizes, communication=system.links, ids=system.ids)
    return wider, Sizes(np.concatenate([sizes.state, linear.sizes(sizes)])[order], sizes.input).units


def whole_model(system: System, specification: Specification) -> BusModel:
    """The system as one bus, whose localized filter is Kalman's."""
    sensors = system.sensors
    assert sensors is not None
    process, noise = np.split(sensors.assumed_noise(specification.sizes().state), [system.n])
    whole = System(system.A, system.B, system.n, system.m, C=sensors.C, sensor_noise=noise, process_noise=process)
    weights = Specification(whole, Cost(Q=specification.Q, R=specification.R_feedback), Constraints())
    return LocalModels(whole, weights, 0, MAX_STEPS).model(0, np.zeros(1, dtype=np.int64))
