"""Localized H2 synthesis for a ring or torus of identical buses.

Each bus's columns are a shifted copy of one bus's, and those depend only on its patch and the ring around that. So they
are found on a torus that is just large enough for the ring not to meet itself, whatever the size of the real one.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, as_floats
from slsdist.errors import InfeasibleError, InputError
from slsdist.synthesis.fir import column_cost, fir_column, silent_entries
from slsdist.synthesis.localized import check_locality, check_timing, synthesis_weights
from slsdist.synthesis.pieces import pieces
from slsdist.synthesis.responses import FirResponse
from slsdist.systems.specification import Cost
from slsdist.systems.system import System

Offset: TypeAlias = tuple[int, ...]
Stencil: TypeAlias = dict[Offset, Floats]  # the block by which every bus depends on the bus at each offset from it

MAX_SMALL_TORUS = 20_000  # buses
MAX_EXPANDED = 200_000_000  # coefficients


def _whole_numbers(value: Any) -> tuple[int, ...]:
    """From one, or a tuple or list of them. It is empty for anything else."""
    parts = value if isinstance(value, tuple | list) else [value]
    return tuple(map(int, parts)) if all(isinstance(part, Integral) for part in parts) else ()


def checked_shape(shape: Any) -> tuple[int, ...]:
    sides = _whole_numbers(shape)
    if min(sides, default=0) < 1:
        raise InputError(f"shape is {shape!r}. Give the number of buses of a ring, or a tuple of the sides of a torus.")
    return sides


def checked_stencil(value: Any, name: str, axes: int) -> Stencil:
    """From a dict of blocks, or one block for the offset 0. A number is a block of one entry."""
    given = value if isinstance(value, Mapping) else {(0,) * axes: value}
    stencil = {}
    for key, entry in given.items():
        offset = _whole_numbers(key)
        if len(offset) != axes or offset in stencil:
            raise InputError(
                f"{name} has the offset {key!r}. Give each offset once, as one whole number for each of the {axes} "
                "sides in `shape`."
            )
        block = as_floats(entry, f"{name} at the offset {key}")
        if block.ndim not in (0, 2) or not block.size:
            raise InputError(f"{name} has shape {block.shape} at the offset {key}. Give a matrix, or a number.")
        stencil[offset] = np.atleast_2d(block)
    shapes = {block.shape for block in stencil.values()}
    if len(shapes) != 1:
        raise InputError(f"{name} has blocks of the shapes {sorted(shapes)}. Give at least one, and all of one shape.")
    return stencil


def block_shape(stencil: Stencil) -> tuple[int, ...]:
    return next(iter(stencil.values())).shape


def neighbours(shape: tuple[int, ...], offset: Offset) -> Ints:
    """For each bus, the one at this offset from it. Buses are numbered with the last axis running fastest."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return np.roll(numbers, [-step % side for step, side in zip(offset, shape, strict=True)], range(len(shape))).ravel()


def torus_matrix(stencil: Stencil, shape: tuple[int, ...]) -> Sparse:
    """The matrix for the whole torus. Blocks whose offsets lead to the same bus add up."""
    count = math.prod(shape)
    parts = []
    for offset, block in stencil.items():
        shift = sp.csr_array((np.ones(count), (np.arange(count), neighbours(shape, offset))), shape=(count, count))
        parts.append(sp.kron(shift, sp.coo_array(block), format="csr"))
    return sp.csr_array(sum(parts[1:], parts[0]), dtype=np.float64)


def torus_links(offsets: Iterable[Offset], shape: tuple[int, ...]) -> Ints:
    """(k, 2): the pairs of buses that lie at one of the offsets from each other."""
    buses = np.arange(math.prod(shape))
    pairs = [np.column_stack([buses, neighbours(shape, offset)]) for offset in offsets]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The stencils of a plant and of its state weight."""

    A: Stencil
    B: Stencil
    Q: Stencil

    @property
    def couplings(self) -> list[Offset]:
        """The offsets across which buses talk."""
        return [offset for each in (self.A, self.B, self.Q) for offset, block in each.items() if block.any()]

    def system(self, shape: tuple[int, ...]) -> System:
        n, m = block_shape(self.B)
        links = torus_links(self.couplings, shape)
        return System(torus_matrix(self.A, shape), torus_matrix(self.B, shape), n, m, communication=links)

    def small_torus(self, shape: tuple[int, ...], locality: int | None) -> tuple[int, ...]:
        """The sides of a torus on which a bus has the same patch and ring as on one of this shape."""
        if locality is None:
            return shape
        reaches = (max((abs(offset[axis]) for offset in self.couplings), default=0) for axis in range(len(shape)))
        return tuple(min(side, 2 * (int(locality) + 1) * reach + 1) for side, reach in zip(shape, reaches, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class InvariantResponse:
    """The one FIR response that all the buses of a ring or torus share. Each bus has n states and m inputs.

    The state of bus i is x_i(t), the sum of `phi_x[k][s]` w_(i + k)(t - s) over the offsets k and the steps s.

    Attributes:
        shape: the sides of the torus.
        phi_x: for each offset in the patch, an array (T, n, n). On a ring the offsets are numbers, and else tuples.
        phi_u: likewise, (T, m, n).
        cost_per_bus: the H2 cost of the whole torus, over its number of buses.
        lattice: the plant's `A` and `B`, and the weight `Q`, each a dict from a tuple of offsets to a block.
    """

    shape: tuple[int, ...]
    phi_x: dict[Any, Floats]
    phi_u: dict[Any, Floats]
    cost_per_bus: float
    lattice: Lattice

    def __repr__(self) -> str:
        return f"InvariantResponse(shape {self.shape}, {len(self.phi_x)} offsets, cost {self.cost_per_bus:.6g} a bus)"

    def expand(self) -> FirResponse:
        """The response of the whole torus, to simulate, save or track with. This takes time linear in its size.

        Its `system` is the plant, with the buses numbered so that the last axis runs fastest.
        """
        count = math.prod(self.shape)
        if count * sum(taps.size for taps in (*self.phi_x.values(), *self.phi_u.values())) > MAX_EXPANDED:
            raise InputError(
                f"For {count:,} buses that would be more than {MAX_EXPANDED:,} coefficients. Apply phi_x and phi_u as "
                "convolutions, or expand the response of a smaller torus."
            )
        system = self.lattice.system(self.shape)
        return FirResponse(system, self._matrices(self.phi_x), self._matrices(self.phi_u), count * self.cost_per_bus)

    def _matrices(self, kernel: dict[Any, Floats]) -> tuple[Sparse, ...]:
        offsets = [key if isinstance(key, tuple) else (key,) for key in kernel]
        by_step = zip(*kernel.values(), strict=True)
        return tuple(torus_matrix(dict(zip(offsets, blocks, strict=True)), self.shape) for blocks in by_step)


def synthesize_invariant(
    A: Any,
    B: Any,
    shape: int | tuple[int, ...],
    horizon: int = 10,
    *,
    locality: int | None,
    Q: Any = 1.0,
    R: Any = 1.0,
    communication_delay: float = 0.0,
    actuation_delay: int = 0,
) -> InvariantResponse:
    """The best localized H2 response of a ring or torus of identical buses, in time that does not depend on its size.

    The plant is x_i(t+1) = sum over k of A[k] x_(i + k)(t) + B[k] u_(i + k)(t), plus w_i(t).

    Args:
        A: a dict from each offset k to a block, (n, n). An offset is a whole number on a ring, and a tuple of them on
            a torus. A block alone stands for the offset 0, and a number for a block of one entry.
        B: likewise, with blocks (n, m).
        shape: the number of buses of a ring, or the sides of a torus.
        horizon: T, in steps.
        locality: in hops, or None for no limit. A hop is any offset of A, B or Q, in either direction.
        Q: the weight on a bus's states: a number, a diagonal or a matrix. A dict like A couples neighbours.
        R: the weight on a bus's inputs: a number, a diagonal or a matrix.
        communication_delay: as for `synthesize`.
        actuation_delay: as for `synthesize`.

    Returns:
        The coefficients of one bus. They are those that `synthesize` finds for the whole plant.

    Examples:
        >>> import slsdist
        >>> ring = slsdist.synthesize_invariant({-1: 0.4, 0: 0.5, 1: 0.4}, 1.0, 10**9, locality=2)
        >>> ring.phi_u[1].shape
        (10, 1, 1)

    References:
        Bamieh, Paganini and Dahleh (2002), Distributed control of spatially invariant systems.
    """
    sides = checked_shape(shape)
    check_timing(horizon, communication_delay, actuation_delay)
    check_locality(locality)
    lattice = _checked_lattice(A, B, Q, len(sides))
    n, m = block_shape(lattice.B)
    small = lattice.small_torus(sides, locality)
    if math.prod(small) > MAX_SMALL_TORUS:
        raise InputError(
            f"A patch and its ring span {math.prod(small):,} buses, more than {MAX_SMALL_TORUS:,}. Lower the locality."
        )
    system = lattice.system(small)
    cost = Cost(Q=torus_matrix(lattice.Q, small), R=_bus_weight(R, "R", m))
    piece = next(pieces(system, synthesis_weights(system, cost), locality))
    silent = silent_entries(piece.patch, horizon, communication_delay, actuation_delay)
    column = fir_column(piece.patch, piece.Q, piece.R, horizon, silent)
    if column is None:
        raise InfeasibleError(
            f"No response of {horizon} steps meets the locality and delays. Raise the horizon or the locality."
        )
    keys = [_offset_to_origin(member, small) for member in piece.patch.members.tolist()]
    phi_x = dict(zip(keys, column.x.reshape(horizon, len(keys), n, n).swapaxes(0, 1), strict=True))
    phi_u = dict(zip(keys, column.u.reshape(horizon, len(keys), m, n).swapaxes(0, 1), strict=True))
    cost_per_bus = column_cost(column, piece.Q, piece.R)
    return InvariantResponse(shape=sides, phi_x=phi_x, phi_u=phi_u, cost_per_bus=cost_per_bus, lattice=lattice)


def _checked_lattice(A: Any, B: Any, Q: Any, axes: int) -> Lattice:
    dynamics = checked_stencil(A, "A", axes)
    inputs = checked_stencil(B, "B", axes)
    n = block_shape(inputs)[0]
    weights = checked_stencil(Q if isinstance(Q, Mapping) else _bus_weight(Q, "Q", n), "Q", axes)
    for name, stencil in (("A", dynamics), ("Q", weights)):
        if block_shape(stencil) != (n, n):
            raise InputError(f"The blocks of {name} are {block_shape(stencil)}. B has {n} rows, so give them {(n, n)}.")
    return Lattice(dynamics, inputs, weights)


def _bus_weight(value: Any, name: str, size: int) -> Floats:
    weight = as_floats(value, name)
    if weight.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} has shape {weight.shape}. Give a number, {size} of them, or a {size} x {size} matrix."
        )
    return weight if weight.ndim == 2 else weight * np.eye(size)


def _offset_to_origin(bus: int, shape: tuple[int, ...]) -> int | Offset:
    """The shortest that leads from this bus to bus 0, which is the one that was disturbed."""
    place = np.unravel_index(bus, shape)
    offset = tuple(int((side // 2 - at) % side - side // 2) for at, side in zip(place, shape, strict=True))
    return offset if len(shape) > 1 else offset[0]
