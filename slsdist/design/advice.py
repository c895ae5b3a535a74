"""What each locality would give and cost, by trying it before a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, owners, peak
from slsdist.control.messaging.rounds import run_alone
from slsdist.control.mpc.central import CentralMpc
from slsdist.control.mpc.distributed import DistributedMpc
from slsdist.control.mpc.plan import PlanProblem
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.patches.sharing import shared_rows
from slsdist.control.settings import (
    MAX_CENTRAL_MPC_STATES,
    MAX_RICCATI_STATES,
    ControllerSettings,
    Feedback,
    NetworkSettings,
    law_of,
)
from slsdist.design.choice import MAX_LOCALITY, choose
from slsdist.design.survey import FIR_HORIZONS, PatchSurvey, cost_ratio
from slsdist.errors import InfeasibleError, SlsdistError, listing
from slsdist.synthesis.fir import admissible_stages, best_column, column_cost, silent_entries
from slsdist.synthesis.pieces import pieces
from slsdist.systems.locality import Patches, neighbourhood
from slsdist.systems.modes import UNSTABLE, outside_range
from slsdist.systems.riccati import patch_riccati
from slsdist.systems.specification import Specification
from slsdist.systems.system import System, with_sensors

MAX_ITERATIONS = 1_000  # of a cold plan, for a locality to be enough
# The most that a plan and a tracker may cost, over the unrestricted optimum
PLAN_LOSS = 1.01
TRACKING_LOSS = 1.25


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
    shared = shared_rows(system, specification.linear, settings)
    local_models = LocalModels(system, specification, settings.locality, horizon, shared=shared)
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


@dataclass(frozen=True)
class Advice:
    """For one locality. What concerns a layer that the controller lacks is None or empty.

    problem: why the locality is not enough, or None if it is.
    planner, iterations, plan_cost_ratio: for a cold trial plan, with its cost over the centralized plan's.
    tracker, tracking_cost_ratio: for unit disturbances, with their cost over the centralized LQR's.
    messages: between subsystems, in one full round.
    The rest is about exact locality, which only the paper's planner and tracker need. The lists hold subsystem ids.
    synthesis_blocked_by: no FIR response from there stays in the patch. plan_blocked_by: no plan does.
    plan_loses_at: localized plans cannot move their inputs as freely as a global one. h2_cost: of the FIR response.
    """

    locality: int
    problem: str | None
    planner: str | None
    iterations: int | None
    plan_cost_ratio: float | None
    tracker: str | None
    tracking_cost_ratio: float | None
    messages: int
    largest_patch: int
    synthesis_blocked_by: list[int]
    plan_blocked_by: list[int]
    plan_loses_at: list[int]
    h2_cost: float | None

    @property
    def blockers(self) -> list[int]:
        return sorted({*self.synthesis_blocked_by, *self.plan_blocked_by, *self.plan_loses_at})


def survey(
    system: System, specification: Specification, settings: ControllerSettings, x0: Floats | None = None
) -> Iterator[Advice]:
    """Advice for localities 0, 1, 2, ... until the patches stop growing. The trial plans start from x0."""
    trials = _Trials(system, specification, settings, x0)
    messages = -1
    for locality in range(MAX_LOCALITY + 1):
        sizes = [len(neighbourhood(system.communication, bus, locality)) for bus in range(len(system))]
        if messages == (messages := sum(sizes) - len(sizes)):
            return
        yield trials.advice(locality, messages, max(sizes))


def smallest_locality(
    system: System, specification: Specification, settings: ControllerSettings, x0: Floats | None
) -> int:
    for advice in survey(system, specification, settings, x0):
        if advice.problem is None:
            return advice.locality
    raise InfeasibleError(no_locality_message(advice))


def no_locality_message(last: Advice) -> str:
    return (
        f"No locality up to {last.locality} is enough: there, {last.problem}. Add actuators or communication links, "
        'leave the methods and mpc.iterations at "auto", or choose a locality yourself.'
    )


class _Trials:
    """Holds the unrestricted optima that each locality is measured against. Too large a system has none."""

    def __init__(
        self, system: System, specification: Specification, settings: ControllerSettings, x0: Floats | None
    ) -> None:
        self._system = with_sensors(system, None)  # the estimator has a reach of its own
        self._specification = specification
        # What a locality loses shows on the typical linear model, with inputs that are free at every step.
        mpc = replace(settings.mpc, model="fixed", blocks=None)
        self._settings = replace(settings, mpc=mpc, longest_delay=0)
        self._law = law_of(settings.controller)
        if self._law.plans and settings.period == 1 and not settings.mpc.delay:
            self._law = replace(self._law, feedback=Feedback.NONE)  # the tracker never acts
        self._sizes = specification.sizes(settings.mpc.plan_steps)
        if x0 is None or not x0.any():
            x0 = 0.1 * self._sizes.state * np.random.default_rng(0).normal(size=system.n)
        rest = specification.resting_input()
        shift = np.zeros(len(specification.linear.owner))
        self._problem = PlanProblem.plain(x0, rest, shift, settings.mpc.plan_steps)
        self._optimum = None
        if self._law.plans and system.n <= MAX_CENTRAL_MPC_STATES:
            central = CentralMpc(system, specification, settings.mpc.plan_steps)
            for share in (1.0, 0.1, 0.01):  # a state that defeats centralized MPC says nothing about locality
                plan = central.plan(share * x0, rest, shift)
                if plan.violation.any():
                    continue
                self._problem = replace(self._problem, x0=share * x0)
                self._optimum = plan.cost
                if peak(plan.x[-1] / self._sizes.state) <= 10 * peak(plan.x[0] / self._sizes.state):
                    break
        self._best_tracking: Floats | None = None
        if self._law.tracks and system.n <= MAX_RICCATI_STATES:
            linked = System(system.A, system.B, system.n, system.m)
            whole = Patches(linked, 0, self._sizes.units)[0]
            weights = whole.natural_weights(specification.Q.toarray(), specification.R_feedback.toarray())
            self._best_tracking = patch_riccati(whole.in_natural_units(), *weights)[0].diagonal()

    def advice(self, locality: int, messages: int, largest_patch: int) -> Advice:
        system = self._system
        specification = self._specification
        law = self._law
        try:
            settings = choose(system, specification, replace(self._settings, locality=locality)).settings
        except InfeasibleError:
            problem = "a cost or constraint reaches beyond a patch"
            return Advice(locality, problem, None, None, None, None, None, messages, largest_patch, [], [], [], None)
        blocked, h2_cost = fir_limits(system, specification, settings)
        stuck, losing = plan_limits(system, specification, settings) if law.plans else ([], [])
        plan_problem, iterations, plan_ratio = self._plan(settings) if law.plans else (None, None, None)
        tracking_problem, tracking_ratio = self._tracking(settings, blocked) if law.tracks else (None, None)
        if losing and settings.mpc.method == "responses":
            plan_problem = plan_problem or f"the plan cannot move the inputs of {listing(losing, 4)} freely"
        return Advice(
            locality=locality,
            problem=plan_problem or tracking_problem,
            planner=settings.mpc.method if law.plans else None,
            iterations=iterations,
            plan_cost_ratio=plan_ratio,
            tracker=settings.sls.method if law.tracks else None,
            tracking_cost_ratio=tracking_ratio,
            messages=messages,
            largest_patch=largest_patch,
            synthesis_blocked_by=blocked if law.tracks else [],
            plan_blocked_by=stuck,
            plan_loses_at=losing,
            h2_cost=h2_cost,
        )

    def _plan(self, settings: ControllerSettings) -> tuple[str | None, int | None, float | None]:
        """What is wrong, the iterations needed, and the cost over the optimum."""
        budget = settings.mpc.budget
        most = max(MAX_ITERATIONS, budget or 0)
        mpc = replace(settings.mpc, iterations=None, tolerance=None, max_iterations=most)
        shared = shared_rows(self._system, self._specification.linear, settings)
        local_models = LocalModels(self._system, self._specification, settings.locality, mpc.plan_steps, shared=shared)
        groups = np.zeros(len(self._system), dtype=np.int64)
        try:
            models = local_models.models(np.arange(len(groups)), groups)
            traced = replace(settings, mpc=mpc, network=NetworkSettings(), log_level="debug")
            planner = DistributedMpc(models, traced, lambda: None)
            run_alone(planner.connect(0, []))
            with np.errstate(over="ignore", invalid="ignore"):
                plan = run_alone(planner.plan(self._problem)).diagnostics
        except SlsdistError:
            return "no plan is feasible within the patches", None, None
        assert plan.trace is not None
        if not plan.outcome.accurate.all():
            return f"a plan is not accurate after {len(plan.history)} iterations", None, None
        ratio = float(plan.trace[-1, 2].sum() / self._optimum) if self._optimum else None
        if ratio and ratio > PLAN_LOSS:
            return f"a plan costs {ratio:.3g} times the optimum", len(plan.history), ratio
        if budget and len(plan.history) > budget:
            return f"a plan needs more than the {budget} of mpc.iterations", len(plan.history), ratio
        return None, len(plan.history), ratio

    def _tracking(self, settings: ControllerSettings, blocked: list[int]) -> tuple[str | None, float | None]:
        patches = PatchSurvey(self._system, self._specification, settings)
        if settings.sls.method == "fir" and blocked:
            return f"no response from {listing(blocked, 4)} stays in its patch", None
        if settings.sls.method == "lqr" and patches.lqr_radius() > UNSTABLE:
            return "the tracker does not stabilize the plant", None
        lqr = settings.sls.method == "lqr"
        costs = patches.lqr_costs() if lqr else patches.fir_costs(settings.sls.horizon or 1)
        if costs is None:  # an approximate response, with its certificate
            return None, None
        best = patches.unrestricted_costs() if self._best_tracking is None else self._best_tracking[patches.states]
        ratio = cost_ratio(costs, best)
        return f"tracking costs {ratio:.3g} times the optimum" if ratio > TRACKING_LOSS else None, ratio
