"""Writes a folder for each bus, from which it can run as a `Node`."""

import itertools
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from slsdist.arrays import Floats
from slsdist.control.algorithms.base import Algorithm
from slsdist.control.nodes.design import NodeDesign, SiteSettings
from slsdist.design.features import Use, check_features
from slsdist.design.nodes import NodeDesigns, labels_for, with_far_parts_of
from slsdist.design.resolve import Design
from slsdist.design.transient import hardest_moves
from slsdist.errors import InputError, listing
from slsdist.io.files import write_atomically, writing
from slsdist.launch.launchers.choice import launcher_from
from slsdist.launch.session import as_external, configure, designed, problem_of
from slsdist.records import site as files
from slsdist.records.logs import RunLog
from slsdist.records.site import Card, Contact
from slsdist.scenarios.generate import with_overrides
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.weighted_outputs import as_controlled
from slsdist.settings.config import Config
from slsdist.synthesis.responses import Response
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System
from slsdist.systems.weights import by_position, positions_of
from slsdist.workers.coordination.supervisor import Supervisor
from slsdist.workers.node.folder import host_and_port, packed, read_design, read_key
from slsdist.workers.runtime.backend import Reporter


@dataclass(frozen=True)
class Deployment:
    """What `deploy` did to a site. Each of the first four holds the ids of buses.

    Attributes:
        added: their folders are new. Start a node for each.
        changed: their folders were rewritten. Copy those to their devices, and have the nodes `reload`.
        removed: their folders were moved to `removed`, without their keys. Stop their nodes.
        unchanged: their folders were not touched.
        choices: sentences that say which terminal cost, planner and tracker were chosen, and why.
    """

    added: tuple[int, ...]
    changed: tuple[int, ...]
    removed: tuple[int, ...]
    unchanged: tuple[int, ...]
    choices: tuple[str, ...]

    def __str__(self) -> str:
        kinds = {"Added": self.added, "Changed": self.changed, "Removed": self.removed}
        lines = [f"{kind}: {', '.join(map(str, ids))}" for kind, ids in kinds.items() if ids]
        if count := len(self.unchanged):
            lines.append(f"Unchanged: {count:,} bus{'es' * (count != 1)}")
        return "\n".join(lines)


def deploy(
    system: System | Scenario,
    controller: str | type[Algorithm] | None = None,
    *,
    addresses: Mapping[int, str],
    out: str | os.PathLike[str],
    cost: Cost | None = None,
    constraints: Constraints | None = None,
    settings: Mapping[str, Any] | None = None,
    tracker: Response | None = None,
) -> Deployment:
    """Design a controller, and write the folder `bus-ID` from which each bus runs its part as a `Node`.

    If `out` holds a site already, only the buses near a change are rewritten, and all keep their keys and logs.

    Args:
        system: the model, as for a `Controller`. A Scenario's start and setpoints also size the plans.
        controller: layered (the default), dlmpc, sls, droop or an Algorithm of yours.
        addresses: from each bus's id to the "host:port" at which it listens.
        out: the site's directory.
        cost: identity weights if omitted.
        constraints: no limits if omitted.
        settings: configuration values by dotted key. "realtime.period" is the seconds of a step, if the plant does not
            say; with neither, it is 1.
        tracker: a response of yours, for layered or sls to track with.
    """
    problem = problem_of(system, cost, constraints)
    config = configure(problem, settings, controller=controller, logged=True)
    events = (
        system.replace(cost=problem.cost, constraints=problem.constraints) if isinstance(system, Scenario) else None
    )
    return deployed(problem, events, as_external(problem, config, settings), addresses, Path(out), tracker)


def deployed(
    problem: Scenario,
    events: Scenario | None,
    config: Config,
    addresses: Mapping[int, str],
    site: Path,
    tracker: Response | None = None,
) -> Deployment:
    """`events` is the problem with all that is expected to happen to it. Nothing is written before all is checked."""
    ids = problem.system.ids
    places = _checked(addresses, problem.system)
    earlier = _Earlier(site, ids)
    check_features(Use(problem, config, own_tracker=tracker is not None, own_loop=True, on_nodes=True))
    problem = with_overrides(problem, config)
    moves = hardest_moves(as_controlled(with_overrides(events, config), config.law)) if events else None
    design = designed(problem, config, tracker, for_workers=True, updatable=True, moves=moves)
    for message in (*design.warnings, *_synthesis_warnings(design)):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    secrets = {bus: earlier.secrets.get(bus) or zmq.curve_keypair()[1] for bus in ids}
    contacts = {bus: Contact(bus, places[bus], zmq.curve_public(secrets[bus]).decode()) for bus in ids}
    dt = config.realtime.period or problem.dt or problem.system.dt or 1.0
    names = problem.system.names or [None] * len(ids)
    writes = {}
    for node, name in zip(
        NodeDesigns(problem, design, labels_for(ids, earlier.labels), earlier.site), names, strict=True
    ):
        bus = node.model.id
        data = earlier.kept(node) or packed(node)
        card = _card(node, contacts, name, sha256(data).hexdigest(), dt, config)
        if card != earlier.cards.get(bus) or bus not in earlier.sound:
            writes[bus] = {files.KEY: secrets[bus] + b"\n", files.DESIGN: data, files.CARD: card.to_json()}
    for bus, contents in writes.items():
        _write(files.folder_of(site, bus), contents)
    removed = sorted(earlier.cards.keys() - contacts.keys())
    for bus in removed:
        _remove(site, bus)
    return Deployment(
        added=tuple(bus for bus in ids if bus not in earlier.cards),
        changed=tuple(bus for bus in writes if bus in earlier.cards),
        removed=tuple(removed),
        unchanged=tuple(bus for bus in ids if bus not in writes),
        choices=tuple(design.reasons),
    )


class _Earlier:
    """What a site holds already. sound: the buses whose design and key are as their card says."""

    def __init__(self, site: Path, ids: tuple[int, ...]) -> None:
        if site.is_file() or (site / files.CARD).exists():
            raise InputError(f"{site} is a file, or the folder of one bus. Choose another place for the site.")
        self.cards = {card.own.bus: card for card in files.read_cards(site)}
        self.secrets: dict[int, bytes] = {}
        self._designs: dict[int, NodeDesign] = {}
        self.labels: dict[int, int] = {}
        self.site: SiteSettings | None = None
        for bus in ids:
            folder = files.folder_of(site, bus)
            if card := self.cards.get(bus):
                self._read(folder, card)
            elif folder.is_file() or (
                folder.is_dir() and {each.name for each in folder.iterdir()} - {files.KEY, files.DESIGN}
            ):
                raise InputError(
                    f"{folder} already exists and is not a bus's folder. Choose another place for the site."
                )
        self.sound = self.secrets.keys() & self.labels.keys()

    def _read(self, folder: Path, card: Card) -> None:
        if secret := read_key(folder, card):
            self.secrets[card.own.bus] = secret
        try:
            design = read_design(folder, card)
        except InputError:  # it will be written again
            return
        self._designs[card.own.bus] = design
        self.labels[card.own.bus] = design.label
        self.site = design.site

    def kept(self, node: NodeDesign) -> bytes | None:
        """The bus's earlier design, if nothing near it has changed."""
        if (old := self._designs.get(node.model.id)) is None:
            return None
        data = packed(old)
        return data if packed(with_far_parts_of(node, old)) == data else None


def _checked(addresses: Mapping[int, str], system: System) -> dict[int, str]:
    if not isinstance(addresses, Mapping):
        raise InputError('addresses takes a dict from bus id to "host:port".')
    given = {system.ids[k]: each for k, each in by_position(addresses, "addresses", positions_of(system)).items()}
    if lacking := [bus for bus in system.ids if bus not in given]:
        raise InputError(f"There is no address for bus {listing(lacking)}. Give each bus a host and a port.")
    buses_at: dict[str, int] = {}
    for bus, address in given.items():
        place = "{}:{}".format(*host_and_port(address, f"The address of bus {bus}"))
        if (other := buses_at.setdefault(place, bus)) != bus:
            raise InputError(f"Buses {other} and {bus} both have the address {place}. Give each its own port.")
    return {bus: place for place, bus in buses_at.items()}


def _synthesis_warnings(design: Design) -> list[str]:
    """The buses are set up once here, so that none of them fails later on its device."""
    alone = design.config.model_copy(update={"processes": 0})
    supervisor = Supervisor(replace(design, config=alone), launcher_from(None, None), Reporter(RunLog()))
    try:
        supervisor.runtime.start()
        return supervisor.warnings()
    finally:
        supervisor.runtime.close()


def _card(
    node: NodeDesign, contacts: dict[int, Contact], name: str | None, digest: str, dt: float, config: Config
) -> Card:
    model = node.model

    def finite(bounds: Floats) -> list[float | None]:
        return [bound if np.isfinite(bound) else None for bound in bounds[: node.signature.m].tolist()]

    return Card(
        own=contacts[model.id],
        peers=[contacts[bus] for bus in node.peer_ids.tolist()],
        name=name,
        neighbours=model.member_ids[model.patch.hops == 1].tolist(),
        controller=node.settings.controller,
        locality=node.settings.locality,
        dt=float(dt),
        compact_logs=config.runtime.compact_logs,
        on_grid=node.signature.dispatched and not node.site.machines,
        states=node.signature.states,
        input_min=finite(model.terms.lower),
        input_max=finite(model.terms.upper),
        design_sha256=digest,
    )


def _write(folder: Path, contents: dict[str, bytes]) -> None:
    """The card comes last, since it vouches for the others."""
    with writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
    for name, data in contents.items():
        path = folder / name
        if not (path.is_file() and path.read_bytes() == data):
            write_atomically(path, data, mode=0o600 if name == files.KEY else 0o666)


def _remove(site: Path, bus: int) -> None:
    """Its logs are kept."""
    folder = files.folder_of(site, bus)
    places = (site / files.REMOVED / f"{folder.name}{f'.{k}' * (k > 1)}" for k in itertools.count(1))
    with writing(site / files.REMOVED):
        (site / files.REMOVED).mkdir(exist_ok=True)
        (folder / files.KEY).unlink(missing_ok=True)
        folder.rename(next(place for place in places if not place.exists()))
