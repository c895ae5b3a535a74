"""Puts the groups' reports on one plan together, and judges the result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from slsdist.control.settings import MpcSettings
from slsdist.workers.messages import PlanReport

# The dual residual bears on the cost only in second order, so it is allowed to be larger.
DUAL_ALLOWANCE = 10.0
NOISE_FLOOR = 1e-7  # a residual this small is the row solver's tolerance, however small the plan
# What plans.jsonl has beyond the entries of summary.json.
PER_ITERATION = ("primal_history", "dual_history", "cost_history", "excess_history")


def plan_record(step: int, reports: Sequence[PlanReport], mpc: MpcSettings, wall: float) -> dict[str, Any]:
    history = np.max([report.history for report in reports], axis=0)
    primal, dual = history[-1].tolist()
    allowed = max(mpc.accuracy * max(report.size for report in reports), NOISE_FLOOR)
    accurate = primal <= allowed and dual <= DUAL_ALLOWANCE * allowed
    if mpc.tolerance is not None and np.isfinite(allowed):
        accurate = max(primal, dual) <= mpc.tolerance
    usages = [report.usage for report in reports]
    per_bus = [report.usage.cpu / report.buses for report in reports]
    worst = max(reports, key=lambda report: report.history[-1, 0]).worst_bus
    record = {
        "step": step,
        "iterations": reports[0].iterations,
        "primal_residual": primal,
        "dual_residual": dual,
        "accurate": bool(accurate) and not any(report.inexact for report in reports),
        "worst_bus": worst if worst >= 0 else None,
        "cpu_seconds": sum(usage.cpu for usage in usages),
        "wall_seconds": wall,
        "wait_seconds": sum(usage.wait for usage in usages) / len(usages),
        "cpu_per_bus_median": float(np.median(per_bus)),
        "cpu_per_bus_worst": max(per_bus),
        "rounds": usages[0].rounds,
        "messages": sum(report.messages for report in reports),
        "frames": sum(usage.frames for usage in usages),
        "bytes": sum(sum(usage.bytes_to.values()) for usage in usages),
        "primal_history": history[:, 0].tolist(),
        "dual_history": history[:, 1].tolist(),
    }
    if len(reports[0].trace):
        traces = np.array([report.trace for report in reports])
        record |= {
            "cost_history": traces[..., 0].sum(axis=0).tolist(),
            "excess_history": traces[..., 1].max(axis=0).tolist(),
        }
    return record


def infeasibility(step: int, reports: Sequence[PlanReport]) -> str | None:
    """Why the plan is infeasible, if it is."""
    if not (violation := max(report.violation for report in reports)) > 0:
        return None
    bus = max(reports, key=lambda report: report.largest_multiplier).blocking_bus
    return (
        f"The plan at step {step} is infeasible: the hard constraints of subsystem {bus} cannot be met. After "
        f"{reports[0].iterations} iterations it had settled {violation:.0%} outside a bound. Widen the "
        "constraints, make them soft with a penalty, or raise the input limits or the locality."
    )


def accuracy_warning(plans: Sequence[dict[str, Any]], mpc: MpcSettings) -> str | None:
    """One sentence on the plans that were not accurate enough, if there are any."""
    missed = [plan for plan in plans if not plan["accurate"]]
    if not missed:
        return None
    first = missed[0]
    which = f"The plan at step {first['step']} was not accurate enough"
    if len(missed) > 1:
        which = f"{len(missed)} of {len(plans)} plans were not accurate enough, the first at step {first['step']}"
    if first["worst_bus"] is None:
        return f"{which}: the centralized solver stopped short of its tolerance."
    return (
        f"{which}: after {first['iterations']} iterations the primal residual was {first['primal_residual']:.2g}, "
        f"worst at bus {first['worst_bus']}, and the dual {first['dual_residual']:.2g}. "
        f"Raise mpc.{'iterations' if mpc.tolerance is None else 'max_iterations'}, or take smaller setpoint steps."
    )
