"""Tells the lasting part of some errors from their noise. compiled/lasting.c has the test.

A *history* has ROWS rows, and a column for each signal. It is zero at first.
"""

import numpy as np

from slsdist.arrays import Floats
from slsdist.compiled import LIBRARY, pointer

ROWS: int = LIBRARY.HISTORY_ROWS
MEAN = 2  # the row with the mean of the errors since their level last changed


def remembered(history: Floats, errors: Floats, sizes: Floats) -> Floats:
    """With one more error of values of those sizes. NaN is no error."""
    new = np.array(history, order="C")
    assert new.shape == (ROWS, len(errors)) == (ROWS, len(sizes))
    LIBRARY.slsdist_remember(
        pointer(new), len(errors), *(pointer(np.ascontiguousarray(each)) for each in (errors, sizes))
    )
    return new


def certainty(history: Floats) -> Floats:
    """From 0 to 1: how sure it is that each signal's errors have a lasting part."""
    assert len(history) == ROWS
    found = np.empty(history.shape[1])
    LIBRARY.slsdist_certainty(pointer(np.ascontiguousarray(history)), len(found), pointer(found))
    return found


def lasting_part(history: Floats) -> Floats:
    return np.asarray(certainty(history) * history[MEAN])
