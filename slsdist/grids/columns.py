"""MATPOWER's case format: the columns of version 2, counted from 0, and which version a case is in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats

BUS_I = 0
BUS_TYPE = 1
PD = 2
GS = 4
VA = 8
GEN_BUS = 0
GEN_STATUS = 7
PMAX = 8
PMIN = 9
F_BUS = 0
T_BUS = 1
BR_X = 3
RATE_A = 5
TAP = 8
SHIFT = 9
BR_STATUS = 10
ANGMIN = 11
ANGMAX = 12
MODEL = 0
NCOST = 3
COST = 4

REFERENCE = 3
ISOLATED = 4
PIECEWISE_LINEAR = 1
POLYNOMIAL = 2

# The fields that slsdist reads, and those by which a case adds constraints or costs of its own to the OPF.
FIELDS = ("version", "basemva", "bus", "gen", "branch", "gencost", "bus_name", "dcline")
EXTENSIONS = ("A", "N", "H", "Cw", "fparm", "userfcn")

# This key marks a case that came as separate matrices, not as a struct. No MATLAB field can have its name.
SEPARATE = "separate matrices"

_GEN_WIDTH = 21  # in version 2, before it is solved
_SOLVED_WIDTHS = (15, 17)  # of branch in version 1, after a power flow and after an OPF
_REMEDY = "If they are ANGMIN and ANGMAX, give the case as a struct with version = '2'."


def _numbered(*runs: tuple[int, str]) -> dict[str, int]:
    return {name: first + k for first, names in runs for k, name in enumerate(names.split())}


# What MATPOWER's index functions return, in order, counted from 1. That order is not always the columns'.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered(
        (1, "PQ PV REF NONE"),
        (1, "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN"),
    ),
    "idx_brch": _numbered(
        (1, "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"),
        (14, "PF QF PT QT MU_SF MU_ST"),
        (12, "ANGMIN ANGMAX"),
        (20, "MU_ANGMIN MU_ANGMAX"),
    ),
    "idx_gen": _numbered(
        (1, "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"),
        (22, "MU_PMAX MU_PMIN MU_QMAX MU_QMIN"),
        (11, "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"),
    ),
    "idx_cost": _numbered((1, "PW_LINEAR POLYNOMIAL"), (1, "MODEL STARTUP SHUTDOWN NCOST COST")),
}


def limits_angle(low: Floats, high: Floats) -> Bools:
    """Two zeros mean no limit, and so does +-360. One zero is a limit."""
    limited: Bools = ((low != 0) & (low > -360)) | ((high != 0) & (high < 360)) | ((low == 0) != (high == 0))
    return limited


def in_version_2(fields: Mapping[str, Any], gen: Floats, branch: Floats) -> tuple[Floats, Floats, list[str]]:
    """gen and branch in version 2, and notes on what was in doubt. `fields` has its keys in lower case.

    Raises ValueError if the case contradicts itself where that matters.

    Columns 12 and 13 of branch are angle limits in version 2, and the flows of a solved case in version 1. The width
    cannot tell them apart: a solved branch matrix may have 17 columns in either.
    """
    given = fields.get("version")
    declared = None if given is None else _label(given)
    separate = SEPARATE in fields
    matters = branch.shape[1] > ANGMAX and limits_angle(branch[:, ANGMIN], branch[:, ANGMAX]).any()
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
    multipliers = gen[:, PMIN + 1 : PMIN + 5] if gen.shape[1] >= PMIN + 5 else gen[:, :0]
    return np.hstack([gen[:, : PMIN + 1], np.zeros((len(gen), _GEN_WIDTH - PMIN - 1)), multipliers])


def _widened_branch(branch: Floats) -> Floats:
    end = max((width for width in _SOLVED_WIDTHS if width <= branch.shape[1]), default=ANGMIN)
    multipliers = np.zeros((len(branch), 2 if end == _SOLVED_WIDTHS[1] else 0))
    no_limits = np.tile([-360.0, 360.0], (len(branch), 1))
    return np.hstack([branch[:, :ANGMIN], no_limits, branch[:, ANGMIN:end], multipliers])
