"""Which version of MATPOWER's format a case is in, by the rules of its loadcase.

Columns 12 and 13 of branch are angle limits in version 2, and the flows of a solved case in version 1. The width
cannot tell them apart: a solved branch matrix may have 17 columns in either.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.grids import columns as c

# This key marks a case that came as separate matrices, not as a struct. No MATLAB field can have its name.
SEPARATE = "separate matrices"

_GEN_WIDTH = 21  # in version 2, before it is solved
_SOLVED_WIDTHS = (15, 17)  # of branch in version 1, after a power flow and after an OPF
_REMEDY = "If they are ANGMIN and ANGMAX, give the case as a struct with version = '2'."


def limits_angle(low: Floats, high: Floats) -> Bools:
    """Two zeros mean no limit, and so does +-360. One zero is a limit."""
    limited: Bools = ((low != 0) & (low > -360)) | ((high != 0) & (high < 360)) | ((low == 0) != (high == 0))
    return limited


def in_version_2(fields: Mapping[str, Any], gen: Floats, branch: Floats) -> tuple[Floats, Floats, list[str]]:
    """gen and branch in version 2, and notes on what was in doubt. `fields` has its keys in lower case.

    Raises ValueError if the case contradicts itself where that matters.
    """
    given = fields.get("version")
    declared = None if given is None else _label(given)
    separate = SEPARATE in fields
    matters = branch.shape[1] > c.ANGMAX and limits_angle(branch[:, c.ANGMIN], branch[:, c.ANGMAX]).any()
    if declared not in (None, "1", "2"):
        if matters:
            raise ValueError(
                f"the version is '{declared}', so columns 12 and 13 of branch are unknown. Use '1' or '2'."
            )
        return gen, branch, []
    if declared == "2" or (declared is None and not separate and gen.shape[1] >= _GEN_WIDTH):
        note = "The angle limits count because version is '2'; MATPOWER ignores them in a file of separate matrices."
        return gen, branch, [note] if separate and matters else []
    if declared:
        reason = "its version is 1"
    elif separate:
        reason = "it is given as separate matrices"
    else:
        reason = f"it has no version, and gen has fewer than {_GEN_WIDTH} columns"
    if matters and gen.shape[1] > _GEN_WIDTH:
        raise ValueError(
            f"the case is in version 1, as {reason}, but gen has the columns of version 2. So columns 12 and 13 of "
            f"branch may be flows or limits. {_REMEDY} If not, remove them."
        )
    notes = []
    is_plainly_solved = (separate or declared) and branch.shape[1] in _SOLVED_WIDTHS and gen.shape[1] < _GEN_WIDTH
    if matters and not is_plainly_solved:
        notes.append(
            f"The case is read as version 1, because {reason}. Columns 12 and 13 of branch limit no angles. {_REMEDY}"
        )
    return _widened_gen(gen), _widened_branch(branch), notes


def _label(version: Any) -> str:
    """'2' for '2', 2 and [[2.0]] alike."""
    try:
        return f"{float(np.asarray(version).item()):g}"
    except (TypeError, ValueError):
        return str(version)[:20]


def _widened_gen(gen: Floats) -> Floats:
    multipliers = gen[:, c.PMIN + 1 : c.PMIN + 5] if gen.shape[1] >= c.PMIN + 5 else gen[:, :0]
    return np.hstack([gen[:, : c.PMIN + 1], np.zeros((len(gen), _GEN_WIDTH - c.PMIN - 1)), multipliers])


def _widened_branch(branch: Floats) -> Floats:
    end = max((width for width in _SOLVED_WIDTHS if width <= branch.shape[1]), default=c.ANGMIN)
    multipliers = np.zeros((len(branch), 2 if end == _SOLVED_WIDTHS[1] else 0))
    no_limits = np.tile([-360.0, 360.0], (len(branch), 1))
    return np.hstack([branch[:, : c.ANGMIN], no_limits, branch[:, c.ANGMIN : end], multipliers])
