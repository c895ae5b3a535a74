"""Cuts a design into those of nodes, in terms that stay the same when other buses come and go."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from slsdist.arrays import Ints, distinct, offsets, owners
from slsdist.control.algorithms.source import for_nodes
from slsdist.control.mpc.admm.dynamics import check_reach
from slsdist.control.nodes.design import NodeDesign, SiteSettings
from slsdist.control.patches.model import BusModel, Sensing, Sources
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.arguments import Signature
from slsdist.design.resolve import SMALL_PLANT, Design
from slsdist.design.signature import signature_of
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.systems.bus_specification import BusSpecification
from slsdist.systems.locality import Patch

LABELS = 2**21
WIDEST_GAP = 1_024  # between two labels, for the buses that may be added there
PER_LABEL = 2**16  # signals of a kind; a bus may have eight times as many slopes
MOST_ROUNDS = 32  # of an agreement that crosses the plant
FEW_ROUNDS = 4  # of one that cannot
GROWTH = 1.25  # by which a plant's diameter may grow before all nodes must be told
CUT_AT_ONCE = 64  # buses


def labels_for(ids: tuple[int, ...], earlier: Mapping[int, int]) -> Ints:
    """Ascending. The buses keep their `earlier` labels, unless their order has changed or there is no room."""
    count = len(ids)
    gap = min(WIDEST_GAP, LABELS // (2 * count))
    kept = [k for k, bus in enumerate(ids) if bus in earlier]
    if kept:
        old = [earlier[ids[k]] for k in kept]
        places = [kept[0] - count, *kept, kept[-1] + count]
        labels = np.interp(range(count), places, [old[0] - gap * count, *old, old[-1] + gap * count]).round()
        if (np.diff(labels, prepend=-1, append=LABELS) > 0).all():
            return labels.astype(np.int64)
    return LABELS // 4 + gap * np.arange(count)


class NodeDesigns:
    """For the buses of a design, with these labels. The site's `earlier` settings are kept as far as they serve."""

    def __init__(self, problem: Scenario, design: Design, labels: Ints, earlier: SiteSettings | None) -> None:
        self._problem = problem
        self._design = design
        self._labels = labels
        self._local = design.split()
        self._signature = signature_of(problem, design)
        self._specification = BusSpecification.of(design.system, design.specification)
        system = design.system
        states, inputs = system.state_sizes, system.input_sizes
        kinds = enumerate((states, inputs, states, inputs, states))
        self._variable_keys = np.concatenate([k * LABELS * PER_LABEL + self._keys(sizes) for k, sizes in kinds])
        self._row_keys = self._keys(np.diff(self._local.row_offsets))
        if design.estimation and system.sensors:
            formulas = design.estimation.formulas
            self._sensor_keys = self._keys(system.sensors.sizes)
            slopes = np.diff(formulas.starts[system.state_offsets]) if formulas else 0 * states
            self._slope_keys = self._keys(slopes, 8 * PER_LABEL)
        self._site = self._site_settings(earlier)

    def _keys(self, sizes: Ints, span: int = PER_LABEL) -> Ints:
        """For signals of one kind, in their order."""
        owner = owners(sizes)
        return np.asarray(self._labels[owner] * span + np.arange(len(owner)) - offsets(sizes)[owner])

    def _site_settings(self, earlier: SiteSettings | None) -> SiteSettings:
        design = self._design
        settings = design.settings
        source = settings.algorithm
        settings = replace(settings, algorithm=source and for_nodes(source))
        site = SiteSettings(
            controller=settings,
            rounds=self._rounds(),
            machines=design.machines,
            constrains_states=bool(design.specification.linear.on_state.nnz) and design.config.law.holds_references,
            starts_wide=design.starts_wide,
            parameters=self._signature.parameters,
        )
        if earlier and _serves(earlier.controller, settings):
            kept = replace(settings, diameter=earlier.controller.diameter)
            if replace(site, controller=kept, rounds=earlier.rounds) == earlier:
                return earlier
        return site

    def _rounds(self) -> int:
        """In which news crosses each connected part of the plant, if they are few."""
        count = len(self._labels)
        if count > SMALL_PLANT:
            return FEW_ROUNDS
        talks = np.zeros((count, count))
        for bus, model in enumerate(self._local.models(np.arange(count), np.arange(count))):
            talks[bus, _peers(model)] = 1.0
        rounds = shortest_path(talks, unweighted=True)
        widest = int(rounds[np.isfinite(rounds)].max())
        return widest if widest <= MOST_ROUNDS else FEW_ROUNDS

    def __iter__(self) -> Iterator[NodeDesign]:
        count = len(self._labels)
        for buses in np.split(np.arange(count), range(CUT_AT_ONCE, count, CUT_AT_ONCE)):
            yield from map(self._of_bus, self._local.models(buses, self._labels))

    def _of_bus(self, model: BusModel) -> NodeDesign:
        design = self._design
        system = design.system
        bus = model.patch.bus
        if design.config.law.holds_references:
            check_reach(model, model.planning, design.settings.locality)
        bounds = system.state_offsets, system.input_offsets, self._local.row_offsets
        states, inputs, rows = (slice(*each[bus : bus + 2].tolist()) for each in bounds)
        peers = _peers(model)
        formulas = filter(None, (model.formulas, model.sensing.formulas if model.sensing else None))
        read = distinct(np.concatenate([peers[:0], *(each.parameters for each in formulas)]))
        parameters = self._problem.parameters
        point = system.operating_point
        return NodeDesign(
            site=self._site,
            model=self._relabelled(model),
            specification=self._specification.part(states, inputs, rows),
            signature=self._signature_of(bus, states, inputs, len(read)),
            peers=self._labels[peers],
            peer_ids=np.array([system.ids[peer] for peer in peers.tolist()], dtype=np.int64),
            first_input=self._problem.first_input()[inputs],
            typical_state=np.zeros(model.n) if point is None else point[states],
            parameters_read=read,
            parameters=parameters[:, read] if parameters is not None and len(read) else None,
        )

    def _signature_of(self, bus: int, states: slice, inputs: slice, parameters: int) -> Signature:
        """Its `readings` have zeros for a sensor that reads another bus too."""
        whole = self._signature
        places = whole.output_states - states.start
        is_own = (places >= 0) & (places < states.stop - states.start)
        readings = None
        if sensors := self._design.system.sensors:
            rows = sensors.C[slice(*offsets(sensors.sizes)[bus : bus + 2])]
            is_local = np.diff(rows.indptr) == np.diff(rows[:, states].indptr)
            if whole.dispatched and not is_local.all():
                raise InputError("On a grid, a node's sensors must read its own bus alone. Move the others.")
            readings = sp.csr_array(rows[:, states].toarray() * is_local[:, None])
        return replace(
            whole,
            n=states.stop - states.start,
            m=inputs.stop - inputs.start,
            output_states=places[is_own],
            base=whole.base[states],
            outputs=int(is_own[: whole.outputs].sum()),
            parameters=parameters,
            readings=readings,
        )

    def _relabelled(self, model: BusModel) -> BusModel:
        labels = self._labels

        def patch(old: Patch) -> Patch:
            return replace(old, bus=int(labels[old.bus]), members=labels[old.members])

        shares = model.shares
        if shares:
            links = shares.links.copy()
            links[:, 2] = links[:, 3]
            shares = replace(shares, rows=self._row_keys[shares.rows], links=links)
        return replace(
            model,
            patch=patch(model.patch),
            plan_patch=model.plan_patch and patch(model.plan_patch),
            steady_patch=model.steady_patch and patch(model.steady_patch),
            dual=model.dual and patch(model.dual),
            sensing=model.sensing and self._sensing(model.sensing),
            shares=shares,
        )

    def _sensing(self, old: Sensing) -> Sensing:
        def sources(given: Sources, keys: Ints) -> Sources:
            return Sources(keys[given.keys], given.groups, given.groups)

        return replace(
            old,
            bus=int(self._labels[old.bus]),
            members=old.member_groups,
            variables=self._variable_keys[old.variables],
            estimated=self._variable_keys[old.estimated],
            sensors=self._sensor_keys[old.sensors],
            slopes=self._slope_keys[old.slopes],
            reads=sources(old.reads, self._variable_keys),
            heard_sensors=sources(old.heard_sensors, self._sensor_keys),
            heard_slopes=sources(old.heard_slopes, self._slope_keys),
        )


def with_far_parts_of(node: NodeDesign, earlier: NodeDesign) -> NodeDesign:
    """With that one's cost-to-go and tuning of the estimated loads, which any change of the plant moves a little."""
    model = replace(node.model, to_go=earlier.model.to_go)
    ours, theirs = model.sensing, earlier.model.sensing
    if ours and theirs and (ours.patch.A.shape, ours.patch.loads) == (theirs.patch.A.shape, theirs.patch.loads):
        is_load = np.arange(len(ours.patch.A))[::-1] < ours.patch.loads
        noise = np.where(is_load, theirs.patch.process_noise, ours.patch.process_noise)
        patch = replace(ours.patch, process_noise=noise, usual_errors=theirs.patch.usual_errors)
        model = replace(model, sensing=replace(ours, patch=patch))
    return replace(node, model=model)


def _peers(model: BusModel) -> Ints:
    """The positions of all that a bus talks to."""
    parts = [model.patch.members]
    parts += [model.sensing.members] if model.sensing else []
    parts += [model.shares.links[:, 2]] if model.shares else []
    return np.setdiff1d(np.concatenate(parts), model.patch.bus)


def _serves(earlier: ControllerSettings, needed: ControllerSettings) -> bool:
    """Whether its diameter does. News that falls a little short of the far end is hardly missed there."""
    return earlier.diameter < 0 or 0 <= needed.diameter <= GROWTH * earlier.diameter + 1
