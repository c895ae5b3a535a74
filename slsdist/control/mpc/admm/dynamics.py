"""The dynamics that a bus's copies obey in consensus, as the runs of a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, spans
from slsdist.control.messaging.rounds import Routine
from slsdist.control.mpc.admm.slopes import PatchSlopes, Split
from slsdist.control.mpc.admm.sweeps import COST, Run, Sweeps
from slsdist.control.patches.model import BusModel
from slsdist.errors import InfeasibleError
from slsdist.systems.locality import Patch


def check_reach(model: BusModel, patch: Patch, locality: int) -> None:
    shared = np.count_nonzero(model.shares.owned >= 0) if model.shares else 0
    if np.count_nonzero(patch.reaches_in[patch.own_states]) > shared:
        raise InfeasibleError(
            f"Locality {locality} is infeasible at bus {model.id}: its dynamics or linear constraints involve a bus "
            'that is further away. Raise the locality, or set it to "auto".'
        )


def own_rows(patch: Patch, locality: int) -> Ints:
    """The states whose equations the bus holds."""
    return np.flatnonzero((np.repeat(patch.hops, patch.state_sizes) < max(1, locality)) & (patch.reaches_in == 0))


class _Equations(NamedTuple):
    """Each is over all the patch's states. dynamics, labels: (n, n + m), as in a `Run`.

    stepped: whether the bus holds x(t+1) = dynamics [x(t); u(t)] for it. read: or x(t+1) = reading x(t+1).
    """

    dynamics: Floats
    labels: Ints | None
    stepped: Bools
    reading: Floats
    read: Bools


def local_dynamics(model: BusModel, patch: Patch, locality: int, horizon: int) -> list[Run]:
    """x(t+1) = A x(t) + B u(t), for a patch in natural units."""
    stepped = np.zeros(patch.n, dtype=bool)
    stepped[own_rows(patch, locality)] = True
    equations = _Equations(patch.dynamics, None, stepped, patch.dynamics[:, : patch.n], np.zeros_like(stepped))
    return _runs(model, patch, equations, horizon)


def varying_dynamics(model: BusModel, patch: Patch, locality: int, horizon: int) -> list[Run]:
    """With A(t) and B(t) still to be written. What the measured state adds must come as a known disturbance.

    A constraint on states alone is taken from x(t+1) itself, so that no slope enters it. Only its owner holds it.
    """
    n = patch.n
    split = Split.of(model.patch, patch)
    values = np.arange(n)[patch.own_states][model.n :]
    on_states, on_inputs = np.hsplit(model.linear, [model.patch.n])
    state_only = ~on_inputs.any(axis=1)
    ahead = values[state_only]
    units = model.planning.units
    reading = np.zeros((n, n))
    reading[np.ix_(ahead, split.states)] = on_states[state_only] * units[split.states] / units[ahead, None]
    stepped, read = np.zeros((2, n), dtype=bool)
    stepped[np.intersect1d(own_rows(patch, locality), np.concatenate([split.states, values[~state_only]]))] = True
    read[ahead] = patch.reaches_in[ahead] == 0
    return _runs(model, patch, _Equations(split.fixed, split.labels, stepped, reading, read), horizon)


def _runs(model: BusModel, patch: Patch, equations: _Equations, horizon: int) -> list[Run]:
    """The measured states, a stage for each step, and one for the end.

    The states whose equations the bus does not hold are free, like inputs. A stage has those of the step before it, and
    so too the values that are read from them.
    """
    dynamics, labels, stepped, reading, read = equations
    n = patch.n
    m = patch.m
    plant = model.patch
    to_go = np.zeros((len(model.to_go), n))
    to_go[:, spans(offsets(patch.state_sizes)[:-1], plant.state_sizes)] = model.to_go * plant.units[: plant.n]
    is_fixed = np.asarray(dynamics[stepped].any(axis=0))
    used = is_fixed if labels is None else is_fixed | labels[stepped].any(axis=0)
    is_read = reading[read].any(axis=0)
    in_each = used[:n] | is_read
    at_end = is_read | to_go.any(axis=0)
    # Nearest first, so that buses of a like shape have their terms in like places.
    input_hops = patch.hops.repeat(patch.input_sizes)
    inputs = np.argsort(input_hops, kind="stable")
    inputs = inputs[(used[n:] | (input_hops == 0))[inputs]]
    states = np.argsort(patch.hops.repeat(patch.state_sizes), kind="stable")
    measured, carried, others, values, outside, last_outside = (
        states[chosen[states]]
        for chosen in (
            is_fixed[:n],
            stepped & (in_each | at_end),
            stepped & ~(in_each | at_end),
            read,
            in_each & ~stepped,
            at_end & ~stepped,
        )
    )
    rows = np.concatenate([others, carried])

    def stage(step: int, repeats: int) -> Run:
        given, free, late = (carried, outside, values) if step else (measured, outside[:0], values[:0])
        columns = np.concatenate([given, free, n + inputs])
        matrix = dynamics[np.concatenate([late, rows])][:, columns]
        matrix[: len(late)] = 0.0
        matrix[: len(late), : len(given) + len(free)] = reading[late][:, columns[: len(given) + len(free)]]
        counts = [len(free), len(inputs), len(late), len(rows)]
        return Run(
            matrix=matrix,
            states=len(given),
            carried=len(carried),
            signals=np.concatenate([m + free, inputs, m + late, m + rows]),
            steps=np.repeat([step - 1, step, step - 1, step], counts),
            pushed=np.repeat([False, False, True, True], counts),
            repeats=repeats,
            labels=None
            if labels is None
            else labels[np.concatenate([late, rows])][:, columns] * ((columns >= n) | (step > 0)),
        )

    each = stage(1, horizon - 1)
    middle = [each] if labels is None else [each._replace(steps=each.steps + k, repeats=1) for k in range(horizon - 1)]
    counts = [len(last_outside), len(values), len(to_go)]
    end = Run(
        matrix=np.vstack([reading[values], to_go])[:, np.concatenate([carried, last_outside])],
        states=len(carried),
        carried=0,
        signals=np.concatenate([m + last_outside, m + values, np.full(len(to_go), COST)]),
        steps=np.full(sum(counts), horizon - 1),
        pushed=np.repeat([False, True, False], counts),
    )
    return [Run.of_constants(m + measured, -1), stage(0, 1), *(middle if horizon > 1 else ()), end]


class SlopedDynamics:
    """The `Varying` of `varying_dynamics`."""

    def __init__(self, models: Sequence[BusModel], sweeps: Sweeps) -> None:
        assert sweeps.labels is not None
        terms = np.flatnonzero(sweeps.labels)
        buses, stages = sweeps.bus_and_stage(terms)
        self._steps = stages - 1
        self._slopes = PatchSlopes(models, buses, sweeps.labels[terms])

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        return self._slopes.connect(me, peers)

    def values(self, slopes: Floats) -> Routine[Floats]:
        return self._slopes.fetch(slopes, self._steps)
