"""Array types, and index arithmetic on vectors that are cut into one segment per bus."""

import contextlib
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slsdist.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse array; scipy ships no type information
Csr: TypeAlias = Annotated[Any, "CSR"]  # one that a message can hold

MAX_MAGNITUDE = 1e30  # keeps the cost of even a diverged run finite
_START = np.zeros(1, dtype=np.int64)


def offsets(sizes: ArrayLike) -> Ints:
    """Where each segment starts, followed by the total length."""
    ends = np.add.accumulate(np.asarray(sizes, dtype=np.int64).ravel())
    return np.concatenate([_START, ends])


def spans(starts: Ints, sizes: Ints) -> Ints:
    """The ranges start, ..., start + size - 1, one after another."""
    ends = np.add.accumulate(sizes, dtype=np.int64)
    positions: Ints = np.arange(ends[-1] if len(ends) else 0) + (starts - ends + sizes).repeat(sizes)
    return positions


def segment_indices(bounds: Ints, segments: Ints) -> Ints:
    """The positions of the chosen segments in a vector with the given `offsets`."""
    starts = bounds[segments]
    return spans(starts, bounds[segments + 1] - starts)


def owners(sizes: Ints) -> Ints:
    """The segment that each position belongs to."""
    return np.arange(len(sizes)).repeat(sizes)


def distinct(values: Ints) -> Ints:
    """As numpy's unique, which in some versions hashes, and takes several times as long."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


class Lists(NamedTuple):
    """Lists of indices, one after another. `bounds` are their `offsets`."""

    items: Ints
    bounds: Ints

    @classmethod
    def of_keys(cls, keys: Ints, count: int, span: int) -> "Lists":
        """The reverse of `keys`, which must ascend."""
        return cls(keys % span, np.searchsorted(keys, span * np.arange(count + 1)))

    @property
    def sizes(self) -> Ints:
        return self.bounds[1:] - self.bounds[:-1]

    def keys(self, span: int) -> Ints:
        """Each item, plus `span` times the number of its list."""
        return self.items + span * owners(self.sizes)

    def expanded(self, bounds: Ints) -> "Lists":
        """With each item replaced by the positions of that segment, in a vector with the given `offsets`."""
        starts = bounds[self.items]
        lengths = bounds[self.items + 1] - starts
        return Lists(spans(starts, lengths), offsets(lengths)[self.bounds])

    def split(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """From a value for each item, a view for each list."""
        return [values[first:end] for first, end in pairwise(self.bounds.tolist())]


def segment_max(values: NDArray[Any], bounds: Ints) -> Floats:
    """The largest value in each segment, and 0 for an empty one."""
    filled = bounds[1:] > bounds[:-1]
    if len(filled) and filled.all():
        return np.maximum.reduceat(values, bounds[:-1], dtype=np.float64)
    result = np.zeros(len(bounds) - 1)
    result[filled] = np.maximum.reduceat(values, bounds[:-1][filled])
    return result


def peak(values: NDArray[Any]) -> float:
    """The largest magnitude. A large array is not copied for it."""
    if values.size < 1_000:
        return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))
    return float(max(values.max(initial=0.0), -values.min(initial=0.0)))


def zero_for_nan(values: Floats) -> Floats:
    """As numpy's nan_to_num, in a tenth of the time."""
    return np.where(np.isnan(values), 0.0, values)


def or_else(values: Floats, default: Floats | float) -> Floats:
    """With the default in place of each NaN."""
    return np.where(np.isnan(values), default, values)


def held(rows: Floats, first: int, count: int) -> Floats:
    """`count` rows from the `first` on, with the last one repeated where they run out."""
    return rows[np.minimum(np.arange(first, first + count), len(rows) - 1)]


def as_floats(value: object, name: str, *, infinite: bool = False) -> Floats:
    """A user's numbers as a new float array. NaN is always refused, infinity unless allowed."""
    try:
        raw = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a rectangular array.") from None
    if raw.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers only.")
    array = raw.astype(np.float64)
    if (size := peak(array)) <= MAX_MAGNITUDE:
        return array
    if np.isnan(size) or (not infinite and np.isinf(size)):
        raise InputError(f"{name} holds NaN or infinity. Replace it with a finite number.")
    if not infinite:
        raise InputError(f"{name} holds a number beyond {MAX_MAGNITUDE:g}. Rescale it.")
    return array


def _with_gaps(value: object, name: str) -> Floats:
    """As `as_floats`, with NaN where the user has NaN or None, or has masked an entry."""
    missing = np.zeros(0, dtype=bool)
    with contextlib.suppress(ValueError, TypeError):  # as_floats says what is wrong
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        if np.asarray(value).dtype.kind in "fO":
            numbers = np.array(value, dtype=np.float64)
            missing = np.isnan(numbers)
            value = np.where(missing, 0.0, numbers)
    array = as_floats(value, name)
    if missing.any():
        array[missing] = np.nan
    return array


def as_vector(value: object, name: str, size: int, entries: str, *, gaps: bool = False) -> Floats:
    """A user's row, column or flat vector as a new flat array. `entries` says what it holds, for a message."""
    array = _with_gaps(value, name) if gaps else as_floats(value, name)
    if array.size != size or array.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {array.shape}. Give one number for each of the {size} {entries}.")
    return array.ravel()


def as_rows(value: object, name: str, size: int, entries: str = "states", *, gaps: bool = False) -> Floats:
    """(k, size), from one vector of states or from several. With `gaps`, NaN or None marks an entry as not given."""
    array = _with_gaps(value, name) if gaps else as_floats(value, name)
    rows = array.reshape(1, -1) if array.size == size and array.squeeze().ndim <= 1 else array
    rows = rows[:, None] if size == 1 and rows.ndim == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
        raise InputError(
            f"{name} has shape {array.shape}. Give one number for each of the {size} {entries}, in each row."
        )
    return rows


def as_sparse(value: Any, name: str) -> Sparse:
    """A user's dense or sparse matrix as a new CSR array with finite entries and no stored zeros."""
    import scipy.sparse as sp  # the commands that only read a run start without it

    if not sp.issparse(value):
        value = as_floats(value, name)
    if value.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {value.shape}.")
    matrix = sp.csr_array(value, copy=True)
    matrix.data = as_floats(matrix.data, name)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def is_diagonal(matrix: Sparse) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))


def nonzeros(blocks: Sequence[Floats]) -> tuple[Ints, Ints, Ints, Floats]:
    """The block, row, column and value of each entry that is not zero, in that order."""
    heights, widths = np.array([block.shape for block in blocks]).T
    values = np.concatenate(blocks, axis=None)
    starts = offsets(heights * widths)
    found = np.flatnonzero(values)
    block = owners(np.diff(np.searchsorted(found, starts)))
    return block, *np.divmod(found - starts[block], widths[block]), values[found]


def block_diagonal(blocks: Sequence[Floats]) -> Sparse:
    """The block-diagonal matrix of dense blocks. scipy's block_diag is slow for thousands of them."""
    import scipy.sparse as sp

    rows = offsets([b.shape[0] for b in blocks])
    columns = offsets([b.shape[1] for b in blocks])
    block, i, j, values = nonzeros(blocks)
    return sp.csr_array((values, (rows[block] + i, columns[block] + j)), shape=(rows[-1], columns[-1]))


def shifted_columns(matrix: Sparse, first: int, width: int) -> Sparse:
    """A CSR matrix within a wider one, from that column on. The entries keep their order."""
    import scipy.sparse as sp

    return sp.csr_array((matrix.data, matrix.indices + first, matrix.indptr), shape=(matrix.shape[0], width))


def delayed(rows: Floats, steps: Ints) -> Floats:
    """Each column so many steps later, or earlier if that is negative. The first and last rows fill the gaps."""
    return np.take_along_axis(rows, (np.arange(len(rows))[:, None] - steps).clip(0, len(rows) - 1), axis=0)
