"""Chooses the constant disturbances that offset-free control estimates from sensors, and how fast it learns them.

At rest, (I - A) x = E d and y = C x. The columns of E can be told apart, from each other and from the state, if they
are independent once projected on the left null space of [I - A; C]. There are as many as C has independent rows, and
with that many no reading keeps an error (Muske and Badgwell, 2002).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from slsdist.arrays import Bools, Floats, Ints, Sparse, offsets, owners, segment_indices
from slsdist.systems.system import System
from slsdist.systems.units import Sizes, inverse

BLOCK_STATES = 600  # a larger plant is judged in blocks of consecutive subsystems
UNSEEN = 1e-7  # of a disturbance of natural size
LEARNING_RATE = 0.1  # about the share of an estimate's error that goes in a step
# A disturbance on an input can always be cancelled, so it is taken even if it shows much less than one on a state.
FOR_AN_INPUT = 30.0
FOR_OWN_SENSORS = 10.0


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Each array is (m + n,): for one on each input, and then on each state.

    drift: the standard deviation of its change in a step, which is zero if it is not estimated.
    unseen: at rest, it moves no reading.
    """

    drift: Floats
    unseen: Bools

    @classmethod
    def none(cls, system: System) -> "Disturbances":
        return cls(np.zeros(system.m + system.n), np.zeros(system.m + system.n, dtype=bool))


def loads_on_inputs(system: System) -> Sparse:
    """B, but for the states that hold outputs: a term D u has the input that was set, and no load."""
    moved = np.ones(system.n)
    moved[system.output_states] = 0.0
    return sp.csr_array(sp.diags_array(moved) @ system.B)


def choose_disturbances(system: System, sizes: Sizes, noise: Floats) -> Disturbances:
    """`noise` has the standard deviations of [w; v]."""
    sensors = system.sensors
    assert sensors is not None
    found = Disturbances.none(system)
    B = loads_on_inputs(system)
    for buses in _blocks(system):
        x = segment_indices(system.state_offsets, buses)
        u = segment_indices(system.input_offsets, buses)
        y = segment_indices(offsets(sensors.sizes), buses)
        size = sizes.state[x]
        C = sensors.C[y][:, x].toarray() * size
        reading_size = np.abs(C).sum(axis=1) + ~C.any(axis=1)
        at_rest = np.eye(len(x)) - system.A[x][:, x].toarray() * size / size[:, None]
        telling = null_space(np.vstack([at_rest, C / reading_size[:, None]]).T, rcond=1e-10)
        pushes = np.hstack([B[x][:, u].toarray() / size[:, None], np.diag(1 / size)])
        lengths = np.linalg.norm(pushes, axis=0)
        shown = telling[: len(x)].T @ pushes / np.where(lengths > 0, lengths, np.inf)
        owner = np.concatenate([owners(system.input_sizes[buses]), owners(system.state_sizes[buses])])
        chosen = _independent(shown, owner, len(u), sensors.sizes[buses])
        # How well one step's data tell each of them, with the others unknown too.
        scatter = telling.T * np.concatenate([noise[x] / size, noise[system.n + y] / reading_size])
        information = shown[:, chosen].T @ inverse(scatter @ scatter.T) @ shown[:, chosen]
        places = np.concatenate([u, system.m + x])
        found.drift[places[chosen]] = LEARNING_RATE * np.sqrt(inverse(information).diagonal()) / lengths[chosen]
        found.unseen[places] = (lengths > 0) & (np.linalg.norm(shown, axis=0) <= UNSEEN)
    return found


def _blocks(system: System) -> Iterator[Ints]:
    block = (system.state_offsets[1:] - 1) // BLOCK_STATES
    yield from np.split(np.arange(len(system)), np.flatnonzero(np.diff(block)) + 1)


def _independent(shown: Floats, owner: Ints, inputs: int, sensors: Ints) -> Ints:
    """Columns that span all the others, by Gram and Schmidt. The first so many are of `inputs`."""
    left = shown.copy()
    spare = sensors.copy()
    preference = np.where(np.arange(len(owner)) < inputs, FOR_AN_INPUT, 1.0)
    chosen = []
    for _ in range(len(shown)):
        lengths = np.linalg.norm(left, axis=0)
        scores = (lengths > UNSEEN) * lengths * preference * np.where(spare[owner] > 0, FOR_OWN_SENSORS, 1.0)
        if not scores.any():
            break
        best = int(scores.argmax())
        direction = left[:, best] / lengths[best]
        left -= np.outer(direction, direction @ left)
        spare[owner[best]] -= 1
        chosen.append(best)
    return np.array(sorted(chosen), dtype=np.int64)
