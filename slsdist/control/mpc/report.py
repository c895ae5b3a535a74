"""What a group tells of a new plan: in brief to the coordinator, and bus by bus to the logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, segment_max
from slsdist.control.mpc.admm.problem import Diagnostics
from slsdist.control.mpc.plan import CentralPlan, GroupPlan
from slsdist.control.step.group import Group, Usage

NO_BUS = -1
_COUNTS = ("buses", "iterations", "messages", "inexact", "inaccurate", "worst_bus", "blocking_bus", "terminal_bus")
_MAGNITUDES = ("size", "violation", "largest_multiplier", "terminal_multiplier", "worst_residual")


@dataclass(frozen=True, eq=False)
class PlanReport:
    """See `Diagnostics`. history: (iterations, 2), the residuals. trace: the cost and the excess, or no rows.

    inaccurate: the number of buses that say so of their part.
    worst_bus: the one with the largest primal residual, `worst_residual`, of those if there are any.
    blocking_bus, terminal_bus: those with the `largest_multiplier` and the largest `terminal_multiplier`.
    All three are NO_BUS for a centralized plan.
    """

    usage: Usage
    buses: int
    iterations: int
    inexact: int
    history: Floats
    trace: Floats
    messages: int = 0
    inaccurate: int = 0
    worst_residual: float = 0.0
    worst_bus: int = NO_BUS
    blocking_bus: int = NO_BUS
    terminal_bus: int = NO_BUS
    size: float = 0.0
    violation: float = 0.0
    largest_multiplier: float = 0.0
    terminal_multiplier: float = 0.0

    @classmethod
    def of_group(cls, plan: Diagnostics, usage: Usage, ids: Sequence[int]) -> "PlanReport":
        trace = np.zeros((0, 2))
        if plan.trace is not None:
            trace = np.column_stack([plan.trace[:, 2].sum(axis=1), plan.trace[:, 3].max(axis=1)])
        outcome = plan.outcome
        suspects = np.arange(len(ids))
        if not outcome.accurate.all():
            suspects = np.flatnonzero(~outcome.accurate)
        worst = suspects[outcome.primal[suspects].argmax()]
        return cls(
            usage=usage,
            buses=len(ids),
            iterations=len(plan.history),
            inexact=int(plan.inexact.sum()),
            history=plan.history,
            trace=trace,
            messages=int(outcome.messages.sum()),
            inaccurate=int((~outcome.accurate).sum()),
            worst_bus=ids[worst],
            worst_residual=outcome.primal[worst],
            blocking_bus=ids[int(plan.hard_multiplier.argmax())],
            terminal_bus=ids[int(plan.terminal_multiplier.argmax())],
            size=outcome.size.max(),
            violation=outcome.violation.max(),
            largest_multiplier=plan.hard_multiplier.max(),
            terminal_multiplier=plan.terminal_multiplier.max(),
        )

    @classmethod
    def of_central(cls, plan: CentralPlan, usage: Usage, buses: int) -> "PlanReport":
        return cls(
            usage=usage,
            buses=buses,
            iterations=plan.iterations,
            inexact=int(not plan.solved),
            history=np.array([[plan.primal_residual, plan.dual_residual]]),
            trace=np.zeros((0, 2)),
        )

    def notes(self) -> dict[str, Floats]:
        figures = np.array([getattr(self, name) for name in _COUNTS + _MAGNITUDES], dtype=np.float64)
        return {"plan": figures, "plan_history": self.history, "plan_trace": self.trace}

    @classmethod
    def found_in(cls, notes: Mapping[str, Floats], usage: Usage) -> "PlanReport":
        figures: dict[str, Any] = dict(zip(_COUNTS + _MAGNITUDES, notes["plan"].tolist(), strict=True))
        figures |= {name: int(figures[name]) for name in _COUNTS}
        return cls(usage=usage, history=notes["plan_history"], trace=notes["plan_trace"], **figures)


def log_plan(
    group: Group, step: int, plan: GroupPlan, usage: Usage, buses: Ints | None = None, adopted: Bools | None = None
) -> None:
    """A revision is made by some of the group's `buses`, and logged by those of them that have `adopted` it."""
    events = group.events
    found = plan.diagnostics
    outcome = found.outcome
    at = np.arange(len(group.ids)) if buses is None else buses
    logged = np.ones(len(at), dtype=bool) if adopted is None else adopted
    if found.trace is not None and events.wants("debug"):
        for iteration, (primal, dual, _, _) in enumerate(found.trace, start=1):
            where = {"step": step, "iteration": iteration}
            at_work = logged & (outcome.iterations >= iteration)
            residuals = {"primal_residual": primal[at_work], "dual_residual": dual[at_work]}
            events.each("debug", "iteration", where, at[at_work], **residuals)
    if not events.wants("info"):
        return
    # The buses of a packed worker compute and send together, so each is given an equal share.
    shared = {
        "step": step,
        "compute_seconds": usage.cpu / len(at),
        "wait_seconds": usage.wait / len(at),
        "bytes": sum(usage.bytes_to.values()) / len(at),
    }
    solved = "closed form" if group.settings.mpc.row_step == "explicit" else "solved"
    largest_state = segment_max(np.abs(plan.x[1:]).max(axis=0), offsets(group.state_sizes[at]))
    largest_input = segment_max(np.abs(plan.u).max(axis=0), offsets(group.input_sizes[at]))
    columns = {
        "iterations": outcome.iterations,
        "primal_residual": outcome.primal,
        "dual_residual": outcome.dual,
        "solver_status": np.where(found.inexact, "inaccurate", solved),
        "messages": outcome.messages,
        "active_bounds": found.active,
        "largest_planned": np.maximum(largest_state, largest_input),
    }
    only = None if buses is None else at[logged]
    events.each("info", "plan", shared, only, **{name: values[logged] for name, values in columns.items()})
