"""Which entries of a plan a bus holds copies of in consensus ADMM, and the equations that it makes them obey."""

import itertools
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.control.mpc.admm.column import Split
from slsdist.control.mpc.admm.equations import AffineSet, Run
from slsdist.control.patches.model import BusModel
from slsdist.errors import InfeasibleError
from slsdist.systems.locality import Patch


class Copies(NamedTuple):
    """equations: on the copies. measured: the states of the patch that those need. pushed: each one's own copy."""

    equations: AffineSet
    measured: Ints
    pushed: Ints


def check_reach(model: BusModel, patch: Patch, locality: int) -> None:
    if patch.reaches_in[patch.own_states].any():
        raise InfeasibleError(
            f"Locality {locality} is infeasible at bus {model.id}: its dynamics or linear constraints involve a bus "
            'that is further away. Raise the locality, or set it to "auto".'
        )


def own_rows(patch: Patch, locality: int) -> Ints:
    """The states whose equations the bus holds."""
    return np.flatnonzero((np.repeat(patch.hops, patch.state_sizes) < max(1, locality)) & (patch.reaches_in == 0))


def local_dynamics(patch: Patch, locality: int, horizon: int) -> Copies:
    """x(t+1) - A x(t) - B u(t) = 0"""
    rows = own_rows(patch, locality)
    return _staged(patch, rows, np.hstack([-patch.dynamics[rows], np.eye(patch.n)[rows]]), horizon)


def varying_dynamics(model: BusModel, patch: Patch, locality: int, horizon: int) -> Copies:
    """With A(t) and B(t) still to be written. What the measured state adds must come as a known disturbance.

    A constraint on states alone is taken from x(t+1) itself, so that no slope enters it. Only its owner holds it.
    """
    n = patch.n
    split = Split.of(model.patch, patch)
    block = np.hstack([-split.fixed, np.eye(n)])
    values = np.arange(n)[patch.own_states][model.n :]
    on_states, on_inputs = np.hsplit(model.linear, [model.patch.n])
    state_only = ~on_inputs.any(axis=1)
    ahead = values[state_only]
    units = model.planning.units
    block[ahead, : n + patch.m] = 0.0
    block[np.ix_(ahead, n + patch.m + split.states)] = -on_states[state_only] * units[split.states] / units[ahead, None]
    rows = np.intersect1d(own_rows(patch, locality), np.concatenate([split.states, values]))
    return _staged(patch, rows, block[rows], horizon, np.pad(split.labels[rows], ((0, 0), (0, n))))


def _staged(patch: Patch, rows: Ints, block: Floats, horizon: int, labels: Ints | None = None) -> Copies:
    """From one step's equations, over [x(t); u(t); x(t+1)]. The first x(t) is measured."""
    n = patch.n
    m = patch.m
    used = np.asarray((block if labels is None else np.abs(block) + labels).any(axis=0))
    own_inputs = np.repeat(patch.hops, patch.input_sizes) == 0
    held = np.tile(np.concatenate([used[n : n + m] | own_inputs, used[:n]]), (horizon, 1))
    held[-1, m:] = False  # the last states drive nothing
    held[:, m:] |= used[n + m :]
    runs = []
    for step, end in itertools.pairwise(sorted({0, 1, horizon - 1, horizon})):
        columns = np.concatenate([held[step - 1, m:] & (step > 0), held[step]])
        run = Run(block[:, columns], int(held[step].sum()), end - step)
        runs += [run] if labels is None else run.varying(labels[:, columns])
    states = np.flatnonzero(block[:, :n].any(axis=0))
    source = np.zeros((horizon * len(rows), len(states)))
    source[: len(rows)] = -block[:, states]
    position = np.cumsum(held.ravel()).reshape(held.shape) - 1
    return Copies(AffineSet.unpinned(np.flatnonzero(held), runs, source), states, position[:, m + rows].ravel())
