"""What each locality would give and cost, worked out before a run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from slsdist.arrays import Bools, Sparse, owners
from slsdist.control.controllers import CONTROLLERS
from slsdist.control.local_models import planning_system
from slsdist.control.settings import ControllerSettings
from slsdist.errors import InfeasibleError, listing
from slsdist.synthesis.fir import column_cost
from slsdist.synthesis.localized import pieces
from slsdist.synthesis.robust import best_column
from slsdist.synthesis.stages import admissible_stages
from slsdist.systems.locality import Patches
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

MAX_LOCALITY = 12  # the search for the smallest gives up here


@dataclass(frozen=True)
class Advice:
    """For one locality. The lists hold subsystem ids, and leave out a layer that the controller lacks.

    synthesis_blocked_by: no FIR response from there stays in the patch. plan_blocked_by: no plan does.
    plan_loses_at: a localized plan cannot move their inputs as freely as a global one.
    h2_cost: of the FIR response, if there is one. messages: between subsystems, in one full round.
    """

    locality: int
    synthesis_blocked_by: list[int]
    plan_blocked_by: list[int]
    plan_loses_at: list[int]
    h2_cost: float | None
    messages: int
    largest_patch: int

    @property
    def blockers(self) -> list[int]:
        return sorted({*self.synthesis_blocked_by, *self.plan_blocked_by, *self.plan_loses_at})


def survey(system: System, specification: Specification, settings: ControllerSettings) -> Iterator[Advice]:
    """Advice for localities 0, 1, 2, ... until the patches stop growing."""
    messages = -1
    for locality in range(MAX_LOCALITY + 1):
        advice = _advise(system, specification, settings, locality)
        if advice.messages == messages:
            return
        messages = advice.messages
        yield advice


def smallest_locality(system: System, specification: Specification, settings: ControllerSettings) -> int:
    for advice in survey(system, specification, settings):
        if not advice.blockers:
            return advice.locality
    raise InfeasibleError(no_locality_message(advice))


def no_locality_message(last: Advice) -> str:
    return (
        f"No locality up to {last.locality} is enough: subsystems {listing(last.blockers)} still block it. "
        "Raise sls.horizon, set sls.robust = true, add actuators or communication links, or choose a locality yourself."
    )


def _advise(system: System, specification: Specification, settings: ControllerSettings, locality: int) -> Advice:
    blocked, cost, sizes = [], 0.0, []
    for piece in pieces(system, specification, locality):
        sizes.append(len(piece.patch.members))
        column = best_column(piece.patch, piece.Q, piece.R, settings.sls.horizon, robust=settings.sls.robust)
        if column is None or column.residual >= 1:
            blocked.append(system.ids[piece.patch.bus])
        else:
            cost += column_cost(column, piece.Q, piece.R)
    stuck, losing = (
        _plan_limits(planning_system(system, specification.linear), locality, settings.mpc.horizon)
        if CONTROLLERS[settings.controller].plans()
        else ([], [])
    )
    return Advice(
        locality,
        blocked if CONTROLLERS[settings.controller].tracks else [],
        stuck,
        losing,
        None if blocked else cost,
        sum(sizes) - len(sizes),
        max(sizes),
    )


def _plan_limits(system: System, locality: int, horizon: int) -> tuple[list[int], list[int]]:
    """The subsystems with no local plan, and those whose inputs the local plans do not fully control.

    The localized plans reach every trajectory that a global one can, whatever the state and constraints,
    exactly when the columns' free inputs together span all inputs at every step. The first step has the
    fewest, as the most of the horizon lies ahead of it, so it is the only one to check.
    """
    patches, stuck, triplets = Patches(system, locality), [], []
    for bus in range(len(system)):
        patch = patches[bus]
        stage, inputs = admissible_stages(patch, horizon, end_at_rest=False)[0], patches.inputs(patch.members)
        if not stage.admits(patch.own_states):
            stuck.append(system.ids[bus])
        projector = stage.free @ stage.free.T
        i, j = np.nonzero(np.abs(projector) > 1e-12)
        triplets.append((projector[i, j], inputs[i], inputs[j]))
    if stuck or not system.m:
        return stuck, []
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    missed = _outside_range(sp.csc_array((values, (rows, columns)), shape=(system.m, system.m)))
    return [], [system.ids[bus] for bus in np.unique(owners(system.input_sizes)[missed])]


def _outside_range(gram: Sparse) -> Bools:
    """The coordinates that the null space of a positive semidefinite matrix touches.

    Inverse iteration with a tiny shift keeps a vector's part in the null space and removes the rest.
    """
    shift = 1e-12
    solver = splu(sp.csc_array(gram + shift * sp.eye_array(gram.shape[0])))
    probes = np.random.default_rng(0).normal(size=(gram.shape[0], 3))
    for _ in range(3):
        probes = shift * solver.solve(probes)
    result: Bools = np.abs(probes).max(axis=1) > 1e-4
    return result
