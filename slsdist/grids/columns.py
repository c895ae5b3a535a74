"""The columns of MATPOWER's case format, version 2, counted from 0."""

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

# The fields that slsdist reads, and those by which a case adds constraints or costs of its own to the OPF.
FIELDS = ("version", "basemva", "bus", "gen", "branch", "gencost", "bus_name", "dcline")
EXTENSIONS = ("A", "N", "H", "Cw", "fparm", "userfcn")
