"""Cuts a synthesis problem into one piece for each bus, solves alike pieces once, and stacks their columns."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, Sparse
from slsdist.systems.locality import Patch, Patches, dense_block
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

T = TypeVar("T")

MAX_KEPT = 128  # results; the one that has gone unused for longest makes room


@dataclass(frozen=True, eq=False)
class Piece:
    """A patch, with its weights and the numbers of its states and inputs in the whole system."""

    patch: Patch
    states: Ints
    inputs: Ints
    Q: Floats
    R: Floats


@dataclass(frozen=True, eq=False)
class Solved:
    """A piece with its best columns for the H2 cost. both: (T, n + m, p). silent: as `fir_column` takes it."""

    piece: Piece
    silent: Bools | None
    both: Floats
    cost: float


def pieces(system: System, weights: Specification, locality: int | None) -> Iterator[Piece]:
    patches = Patches(system, len(system) if locality is None else locality, weights.sizes().units)
    for bus in range(len(system)):
        patch = patches[bus]
        states = patches.states(patch.members)
        inputs = patches.inputs(patch.members)
        yield Piece(patch, states, inputs, dense_block(weights.Q, states), dense_block(weights.R_feedback, inputs))


def placed(system: System, piece: Piece, both: Floats) -> tuple[Floats, Ints, Ints]:
    """The non-zeros of a (T, n + m, p) column, at their places in the stack of [Phi_x[k]; Phi_u[k]]."""
    step, entry, state = both.nonzero()
    rows = step * (system.n + system.m) + np.concatenate([piece.states, system.n + piece.inputs])[entry]
    return both[step, entry, state], rows, system.state_offsets[piece.patch.bus] + state


def stacked(system: System, horizon: int, entries: list[tuple[Floats, Ints, Ints]]) -> Sparse:
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=(horizon * (system.n + system.m), system.n))


def unmet_dynamics(system: System, horizon: int) -> Sparse:
    """The map from the stack of [Phi_x[k]; Phi_u[k]] to Phi_x[0] and then what each step leaves unmet."""
    states = sp.kron(sp.eye_array(horizon + 1, horizon), sp.eye_array(system.n, system.n + system.m))
    return states - sp.kron(sp.eye_array(horizon + 1, horizon, k=-1), sp.hstack([system.A, system.B]))


def square_root(weight: Sparse) -> Sparse:
    """Of a weight, which is positive semidefinite: symmetric, and with the same diagonal blocks."""
    matrix = sp.csr_array(weight)
    _, block = sp.csgraph.connected_components(matrix != 0, directed=False)
    sizes = np.bincount(block)
    alone = np.flatnonzero(sizes[block] == 1)
    parts = [(np.sqrt(np.maximum(matrix.diagonal()[alone], 0.0)), alone, alone)]
    for members in (np.flatnonzero(block == k) for k in np.flatnonzero(sizes > 1)):
        values, vectors = np.linalg.eigh(dense_block(matrix, members))
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        parts.append((root.ravel(), members.repeat(len(members)), np.tile(members, len(members))))
    entries, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    stored = entries != 0
    return sp.csr_array((entries[stored], (rows[stored], columns[stored])), shape=matrix.shape)


class Sharing:
    """The results of recent syntheses. Those who receive one must not change it.

    A bus whose dynamics are new leaves just one number here, so a plant with no two patches alike pays next to nothing.
    The price is that a problem which recurs may be solved twice.
    """

    def __init__(self) -> None:
        self._seen: set[int] = set()
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()

    def call(self, synthesis: Callable[..., T], patch: Patch, *arguments: Any, **options: Any) -> T:
        """synthesis(patch, *arguments, **options), for a function of nothing else whose result names no bus."""
        work = partial(synthesis, patch, *arguments, **options)
        glance = hash((synthesis, patch.dynamics.tobytes()))
        if glance not in self._seen:
            self._seen.add(glance)
            return work()
        if (content := digest((unnumbered(patch), arguments, tuple(options.items())))) is None:
            return work()
        key = synthesis, content
        if key not in self._kept:
            self._kept[key] = work()
            if len(self._kept) > MAX_KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        found: T = self._kept[key]
        return found


def unnumbered(patch: Patch) -> Patch:
    """With its members counted from 0, in the same order."""
    return replace(patch, bus=patch.members.tolist().index(patch.bus), members=np.arange(len(patch.members)))


def digest(value: object) -> bytes | None:
    """Of numbers, arrays, and tuples and dataclasses of those. None if it holds anything else, which is not shared.

    Two problems count as identical only if every number has the same bits and every array the same layout, so a shared
    result is exactly the one that the bus would have found. A key is made by walking through all the fields of the
    arguments: a field that is added later is part of it without anyone having to remember that.
    """
    summary = hashlib.sha256()
    labels: list[object] = []
    pending = [value]
    while pending:
        part = pending.pop()
        if type(part) is np.ndarray and not part.dtype.hasobject:
            labels.append((part.dtype.str, part.shape, part.strides))  # BLAS may round differently in another layout
            summary.update(part.tobytes())
        elif part is None or isinstance(part, int | float | str | np.number):
            labels.append(part)
        elif isinstance(part, tuple):
            labels.append([len(part)])
            pending += part
        elif is_dataclass(part):
            labels.append(type(part))
            pending += [getattr(part, field.name) for field in fields(part)]
        else:
            return None
    summary.update(repr(labels).encode())
    return summary.digest()
