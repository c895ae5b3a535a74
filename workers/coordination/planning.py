"""Puts the groups' reports on one plan together, and judges the result."""

from collections.abc import Sequence
from functools import reduce
from statistics import median
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.mpc.admm.stopping import USELESS
from slsdist.control.mpc.plan import NO_BUS, PlanReport
from slsdist.control.settings import MpcSettings
from slsdist.design.resolve import Design
from slsdist.design.robust import robust_remedy
from slsdist.workers.wire.messages import Report

USELESS_ON_A_BUDGET = 100.0  # in place of USELESS, since a fixed budget may be short on purpose
UNCONVERGED = "Smooth any jump in f, bound the states to where f holds, or shorten its time step."
# What plans.jsonl has beyond the entries of summary.json.
DETAILS = ("bus_ids", "primal_history", "dual_history", "cost_history", "excess_history")


def plan_reports(reports: Sequence[Report]) -> list[PlanReport]:
    """Empty if the step made no plan."""
    return [PlanReport.found_in(each.notes, each.laps["plan"]) for each in reports if "plan" in each.laps]


def plan_record(step: int, reports: Sequence[PlanReport], wall: float) -> dict[str, Any]:
    length = max(len(report.history) for report in reports)
    history = reduce(np.maximum, [_extended(report.history, length) for report in reports])
    primal, dual = history[-1].tolist()
    size = max(report.size for report in reports)
    central = reports[0].worst_bus == NO_BUS
    usages = [report.usage for report in reports]
    per_bus = [report.usage.cpu / report.buses for report in reports]
    worst = max(reports, key=lambda report: (report.inaccurate > 0, report.worst_residual)).worst_bus
    unconverged = [report.unconverged_bus for report in reports if report.unconverged_bus != NO_BUS]
    record = {
        "step": step,
        "iterations": max(report.iterations for report in reports),
        "qps": max(report.qps for report in reports),
        "primal_residual": primal,
        "dual_residual": dual,
        "size": None if central else size,
        "accurate": not (unconverged or any(report.inaccurate or report.inexact for report in reports)),
        "feasible": not any(report.violation or report.unrest for report in reports),
        "worst_bus": None if central else worst,
        "cpu_seconds": sum(usage.cpu for usage in usages),
        "wall_seconds": wall,
        "wait_seconds": sum(usage.wait for usage in usages) / len(usages),
        "cpu_per_bus_median": median(per_bus),
        "cpu_per_bus_worst": max(per_bus),
        "rounds": max(usage.rounds for usage in usages),
        "messages": sum(report.messages for report in reports),
        "frames": sum(usage.frames for usage in usages),
        "bytes": sum(sum(usage.bytes_to.values()) for usage in usages),
        "primal_history": history[:, 0].tolist(),
        "dual_history": history[:, 1].tolist(),
    }
    if unconverged:
        record["unconverged_bus"] = min(unconverged)
    if len(reports[0].trace):
        traces = np.array([_extended(report.trace, length) for report in reports])
        record |= {
            "cost_history": traces[..., 0].sum(axis=0).tolist(),
            "excess_history": traces[..., 1].max(axis=0).tolist(),
        }
    return record


def revision_record(record: dict[str, Any], reports: Sequence[Report]) -> dict[str, Any] | None:
    """The record of a plan, with the buses that took part if it is a revision. None if none of them adopted it."""
    revised = [each.notes["revised"] for each in reports if "revised" in each.notes]
    if not revised:
        return record
    ids = sorted(map(int, np.concatenate(revised)))
    return record | {"buses": len(ids), "bus_ids": ids} if ids else None


def _extended(rows: Floats, length: int) -> Floats:
    """A group that ended the plan early keeps its last figures."""
    return rows if len(rows) == length else rows[np.minimum(np.arange(length), len(rows) - 1)]


def accuracy_warning(plans: Sequence[dict[str, Any]], mpc: MpcSettings) -> str | None:
    """One sentence on the plans that were not accurate enough, if there are any."""
    missed = [plan for plan in plans if not plan["accurate"]]
    if not missed:
        return None
    first = missed[0]
    which = f"The plan at step {first['step']} was not accurate enough"
    if len(missed) > 1:
        which = f"{len(missed)} of {len(plans)} plans were not accurate enough, the first at step {first['step']}"
    if "unconverged_bus" in first:
        remedy = "Raise mpc.qps and mpc.first_qps." if mpc.qps or mpc.first_qps else UNCONVERGED
        return f"{which}: after {first['qps']} QPs it still did not obey f at bus {first['unconverged_bus']}. {remedy}"
    if first["worst_bus"] is None:
        return f"{which}: the centralized solver stopped short of its tolerance."
    return (
        f"{which}: after {first['iterations']} iterations the primal residual was {_shown(first['primal_residual'])}, "
        f"worst at bus {first['worst_bus']}, and the dual {_shown(first['dual_residual'])}. "
        f"{_remedy(first, mpc)}"
    )


def uselessness(plan: dict[str, Any], mpc: MpcSettings) -> str | None:
    """Why a plan is of no use, if it is not. JSON has turned a residual that overflowed into None."""
    residual = plan["primal_residual"]
    budgeted = mpc.iterations is not None or mpc.tolerance is not None
    if plan["accurate"] or plan.get("size") is None or "buses" in plan:  # those of a revision have judged it already
        return None
    if residual is not None and residual <= (USELESS_ON_A_BUDGET if budgeted else USELESS) * plan["size"]:
        return None
    return (
        f"The plan at step {plan['step']} did not converge, and is of no use: after {plan['iterations']} iterations "
        f"its residual was {_shown(residual)} beside a size of {plan['size']:.2g}, worst at bus {plan['worst_bus']}. "
        f"{_remedy(plan, mpc)}"
    )


def _shown(residual: float | None) -> str:
    return "beyond all bounds" if residual is None else f"{residual:.2g}"


def _remedy(plan: dict[str, Any], mpc: MpcSettings) -> str:
    residual = plan["primal_residual"]
    hopeless = residual is None or not residual <= USELESS_ON_A_BUDGET * (plan.get("size") or np.inf)
    if plan["iterations"] >= (mpc.budget or np.inf) and not hopeless:
        return 'Raise mpc.iterations, or set it to "auto" so that plans go on until they are accurate.'
    if plan["iterations"] < mpc.max_iterations and not hopeless:
        return "Buses had stopped before they were needed. Raise the locality, or lower mpc.accuracy."
    if mpc.method == "responses" and "buses" not in plan:  # a revision is always made by consensus
        return 'Set mpc.method = "consensus", which suits more plants, or take smaller setpoint steps.'
    if hopeless:
        return "Shorten mpc.horizon, or raise the input limits: the plant runs away within the plan."
    return "Raise the locality, with which plans need fewer iterations, or mpc.max_iterations."


def infeasibility(reports: Sequence[PlanReport], design: Design) -> str:
    """The cause and its remedy, for a plan that is infeasible. It has no figure, so that it stays the same."""
    settings = design.settings
    blocked = max(reports, key=lambda report: report.violation)
    if blocked.violation:
        cause = f"the hard constraints of subsystem {blocked.blocking_bus} cannot be met"
        remedy = "Widen the constraints, make them soft with a penalty, or raise the limits on inputs and their rates."
    else:
        bus = max(reports, key=lambda report: report.unrest).terminal_bus
        cause = f"subsystem {bus} cannot reach the terminal set in {settings.mpc.plan_steps} steps"
        remedy = (
            "Raise mpc.terminal_steps or the input limits, or widen the constraints. If no number of steps is enough, "
            "the inputs cannot bring some mode to rest: remove mpc.terminal_set."
        )
    if settings.robust:
        remedy += f"{robust_remedy(design.system, settings)} A larger locality may help too."
    return f"{cause}, so the input is that of least violation. {remedy}"


def infeasible_steps(plans: Sequence[dict[str, Any]]) -> tuple[list[int], str | None]:
    """With one sentence on them, if there are any."""
    found = [plan for plan in plans if "infeasibility" in plan]
    if not found:
        return [], None
    steps = [plan["step"] for plan in found]
    which = f"The plan at step {steps[0]} was infeasible"
    if len(steps) > 1:
        which = f"{len(steps)} of {len(plans)} plans were infeasible, the first at step {steps[0]}"
    return steps, f"{which}: {found[0]['infeasibility']}"
