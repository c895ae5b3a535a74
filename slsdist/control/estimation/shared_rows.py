"""Each bus knows its own rows of [A B] best. This hands them to every bus whose patch or ring has a part of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, Ints, distinct, offsets, owners, spans
from slsdist.control.messaging.product import PER_BUS, Gather, Ports, own_keys
from slsdist.control.messaging.rounds import Routine, deliver
from slsdist.control.mpc.admm.dynamics import check_reach
from slsdist.control.patches.model import BusModel
from slsdist.control.step.group import Group
from slsdist.control.step.step import Step
from slsdist.synthesis.changing import LocalProblem
from slsdist.systems.locality import Patch

ROW, COLUMN, VALUES = 0, 1, slice(2, None)  # the columns of a table of entries


def own_rows(model: BusModel) -> Floats:
    """(the bus's states, the patch's [x; u])"""
    return model.patch.dynamics[model.patch.own_states]


class SharedRows:
    """For a group. `connect` must run first. Only the entries that are not zero in the given model can travel.

    A ring's bus is beyond the patch, so each entry goes to the bus of its column, which passes it on to its own patch.
    """

    def __init__(self, group: Group) -> None:
        self._group = group
        models = group.given_models
        self._nonzero = [own_rows(model) != 0 for model in models]
        keys = []
        groups = []
        for model, nonzero, (signals, holders) in zip(
            models, self._nonzero, Ports.of_signals(models).by_bus(), strict=True
        ):
            check_reach(model, model.patch, group.settings.locality)
            rows, columns = nonzero.nonzero()
            keys.append(np.column_stack([model.patch.bus * PER_BUS + rows, signals[columns]]))
            groups.append(holders[columns])
        self._keys = np.concatenate(keys)
        self._column_groups = np.concatenate(groups)
        self._listeners = np.array([np.isin([group.me, *group.peers], model.group_of_bus) for model in models])

    def connect(self) -> Routine[None]:
        models = self._group.given_models
        own_units = [model.patch.units[model.patch.own_states, None] for model in models]
        by_entry = [(units * at)[None] for units, at in zip(own_units, self._nonzero, strict=True)]
        table = yield from self._spread(by_entry)
        self._places = [_places(model, table) for model in models]
        self._row_units = []
        for model, (entries, rows, _) in zip(models, self._places, strict=True):
            units = np.ones(max(model.patch.n, rows.max(initial=-1) + 1))
            units[rows] = table[entries, VALUES][:, 0]
            units[: model.patch.n] = model.patch.units[: model.patch.n]
            self._row_units.append(units)

    def share(self, own: Sequence[Floats]) -> Routine[list[Floats]]:
        """From k matrices like each bus's `own_rows`, k that have its patch's rows and then its ring's. Two rounds."""
        values = (yield from self._spread(own))[:, VALUES]
        shared = []
        for mine, units, (entries, rows, columns) in zip(own, self._row_units, self._places, strict=True):
            matrices = np.zeros((len(mine), len(units), mine.shape[2]))
            matrices[:, rows, columns] = values[entries].T
            shared.append(matrices)
        return shared

    def in_natural_units(self, index: int, rows: Floats) -> Floats:
        """For what `share` gave the group's bus at that index."""
        return np.asarray(rows * self._group.given_models[index].patch.units / self._row_units[index][:, None])

    def problem(self, index: int, rows: Floats) -> LocalProblem:
        """For one of the matrices that `share` gave the group's bus at that index."""
        model = self._group.given_models[index]
        Q, R = model.patch.natural_weights(model.Q, model.R)
        return LocalProblem(
            patch=replace(model.patch, units=np.ones(len(model.patch.units))),
            rows=self.in_natural_units(index, rows),
            Q=Q,
            R=R,
            horizon=self._group.settings.tracker_memory,
        )

    def _spread(self, own: Sequence[Floats]) -> Routine[Floats]:
        """The table of the entries in every column of the group's patches. Its order is the same each time."""
        group = self._group
        values = np.hstack([each[:, at] for each, at in zip(own, self._nonzero, strict=True)])
        received = yield from deliver(group.me, group.peers, np.hstack([self._keys, values.T]), self._column_groups)
        columns = np.concatenate(list(received.values()))
        holders = np.searchsorted(group.buses, columns[:, COLUMN] // PER_BUS)
        entries, listeners = self._listeners[holders].nonzero()
        groups = np.array([group.me, *group.peers])[listeners]
        table = np.concatenate(list((yield from deliver(group.me, group.peers, columns[entries], groups)).values()))
        return np.asarray(table[np.argsort(table[:, COLUMN], kind="stable")])


def _places(model: BusModel, table: Floats) -> tuple[Ints, Ints, Ints]:
    """The entries of the table that lie in the patch's columns, and the row and column of each."""
    patch = model.patch
    keys = Ports.of_signals([model]).keys.items
    first = np.searchsorted(table[:, COLUMN], keys)
    counts = np.searchsorted(table[:, COLUMN], keys, side="right") - first
    entries = spans(first, counts)
    row_keys = table[entries, ROW].astype(np.int64)
    states = keys[: patch.n]
    inside = np.isin(row_keys, states)
    ring = distinct(row_keys[~inside])
    rows = np.where(inside, np.searchsorted(states, row_keys), patch.n + np.searchsorted(ring, row_keys))
    return entries, rows, owners(counts)


class Transition(NamedTuple):
    """For one bus, after = (its rows of [A B]) before + w. `size` is that of the terms from which `after` was found."""

    before: Floats
    after: Floats
    size: Floats


def departure(step: Step) -> Floats:
    """(2, n), to keep for the next step: the model state, and what that step will show beyond the dynamics."""
    forecast = step.preview.disturbance[0] if step.preview else 0.0
    return np.array([step.x + step.origin, step.setpoint - step.origin + forecast])


class Transitions:
    """What a group's buses see of their own dynamics. `connect` must run once before `observe`."""

    def __init__(self, group: Group) -> None:
        self._group = group
        ports = Ports.of_signals(group.given_models)
        own = own_keys(group.buses.tolist(), np.column_stack([group.state_sizes, group.input_sizes]))
        self._gather = Gather(ports.keys.items, ports.groups, own)
        self._places = ports.keys.split(self._gather.places)
        self._cuts = offsets(group.state_sizes)[1:-1]

    def connect(self) -> Routine[None]:
        return self._gather.connect(self._group.me, self._group.peers)

    def observe(self, step: Step, departed: Floats) -> Routine[list[Transition]]:
        """`departed` is the last step's `departure`. It takes one round."""
        state, known = departed
        signals = (yield from self._gather.fetch(np.concatenate([state, step.acted])[None]))[:, 0]
        after = np.split(step.x + (step.setpoint - known), self._cuts)
        sizes = np.split(np.abs(step.x) + np.abs(step.setpoint) + np.abs(known), self._cuts)
        return [Transition(signals[at], *own) for at, *own in zip(self._places, after, sizes, strict=True)]


class Remodeller:
    """Gives a group the dynamics that it has come to believe. A bus with the same rows keeps its syntheses."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._latest: dict[int, tuple[BusModel, Floats, BusModel]] = {}  # by index: the given model, rows, the new one

    def adopt(self, step: Step, rows: Sequence[Floats]) -> Routine[None]:
        """`rows` has those of each bus's patch and ring."""
        group = self._group
        group.models = [self._model(index, each) for index, each in enumerate(rows)]
        for stage in reversed(group.stages):
            yield from stage.remodel(step)

    def _model(self, index: int, rows: Floats) -> BusModel:
        given = self._group.given_models[index]
        latest = self._latest.get(index)
        if latest is None or latest[0] is not given or not np.array_equal(latest[1], rows):
            self._latest[index] = given, rows, _with_rows(given, rows)
        return self._latest[index][2]


def _with_rows(model: BusModel, rows: Floats) -> BusModel:
    dynamics, ring = np.split(rows, [model.patch.n])
    patch = replace(model.patch, dynamics=dynamics, ring=ring[ring.any(axis=1)])
    steady = model.steady_patch and _steady(model.steady_patch, model.patch, dynamics)
    return replace(model, patch=patch, steady_patch=steady)


def _steady(steady: Patch, given: Patch, dynamics: Floats) -> Patch:
    """Each member's own states and inputs come first in it. The rows of idle and conserved states stay as they are.

    Estimates never conserve a total exactly, and with them the steady states would have one equation too many.
    """
    states = spans(offsets(steady.state_sizes)[:-1], given.state_sizes)
    inputs = spans(offsets(steady.input_sizes)[:-1], given.input_sizes)
    block = np.ix_(states, np.concatenate([states, steady.n + inputs]))
    changed = steady.dynamics.copy()
    from_model = (changed[block] == given.dynamics).all(axis=1, keepdims=True)
    leaks = np.delete(changed[states], block[1], axis=1).any(axis=1, keepdims=True)  # only conserved states do
    changed[block] = np.where(from_model & ~leaks, dynamics, changed[block])
    return replace(steady, dynamics=changed)
