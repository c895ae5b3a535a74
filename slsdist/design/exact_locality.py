"""Where responses cannot be kept inside their patches. The paper's planner and tracker need that they can."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import owners
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.settings import ControllerSettings
from slsdist.design.survey import FIR_HORIZONS
from slsdist.synthesis.fir import best_column, column_cost, silent_entries
from slsdist.synthesis.pieces import pieces
from slsdist.synthesis.stages import admissible_stages
from slsdist.systems.modes import outside_range
from slsdist.systems.specification import Specification
from slsdist.systems.system import System


def fir_limits(
    system: System, specification: Specification, settings: ControllerSettings
) -> tuple[list[int], float | None]:
    """The subsystems with no FIR response, and the H2 cost if there is none such."""
    sls = settings.sls
    blocked = []
    cost = 0.0
    horizon = sls.horizon if sls.method == "fir" and sls.horizon else FIR_HORIZONS[0]
    for piece in pieces(system, specification, settings.locality):
        silent = silent_entries(piece.patch, horizon, settings.network.delay, settings.network.actuation_delay)
        column = best_column(piece.patch, piece.Q, piece.R, horizon, silent, robust=sls.robust)
        if column is None or column.residual >= 1:
            blocked.append(system.ids[piece.patch.bus])
        else:
            cost += column_cost(column, piece.Q, piece.R)
    return blocked, None if blocked else cost


def plan_limits(
    system: System, specification: Specification, settings: ControllerSettings
) -> tuple[list[int], list[int]]:
    """The subsystems with no local plan, and those whose inputs the local plans do not fully control.

    The localized plans reach every trajectory that a global one can, whatever the state and constraints,
    exactly when the columns' free inputs together span all inputs at every step. The first step has the
    fewest, as the most of the horizon lies ahead of it, so it is the only one to check.
    """
    horizon = settings.mpc.plan_steps
    stuck = []
    triplets = []
    local_models = LocalModels(system, specification, settings.locality, horizon)
    for bus in range(len(system)):
        patch = local_models.planning[bus].in_natural_units()
        stage = admissible_stages(patch, horizon, end_at_rest=False)[0]
        inputs = local_models.indices(patch.members)[1]
        if not stage.admits(patch.own_states):
            stuck.append(system.ids[bus])
        projector = stage.free @ stage.free.T
        i, j = np.nonzero(np.abs(projector) > 1e-12)
        triplets.append((projector[i, j], inputs[i], inputs[j]))
    if stuck or not system.m:
        return stuck, []
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    missed = outside_range(sp.csc_array((values, (rows, columns)), shape=(system.m, system.m)), least=1e-4)
    return [], [system.ids[bus] for bus in np.unique(owners(system.input_sizes)[missed])]
