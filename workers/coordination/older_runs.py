"""Makes a checkpoint for a run whose configuration has format 1 or 2, since those runs wrote none.

Their buses dropped the plan, the target and the warm start whenever a period began. All else that they carried over
such a step is in the journal and in carried.bin, which has a row for each step: the pending states and inputs of a
delayed plan, and the estimate of the offsets. With sensors it has the filters' memory too, but in coordinates that
depend on the processor and were not stored. So such a run begins again.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.laws import Planning
from slsdist.control.step.snapshot import ByBus, Saved, Snapshot
from slsdist.errors import InputError
from slsdist.io.documents import read_toml
from slsdist.records import directory as files
from slsdist.records.journal import Checkpoint, Trajectory
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.workers.runtime.job import Job


def is_older_run(directory: Path) -> bool:
    return read_toml(directory / files.CONFIG).data.get("format") in (1, 2)


def older_checkpoint(directory: Path, scenario: Scenario, job: Job, past: Trajectory) -> Checkpoint | None:
    """At the start of the last period that the journal reaches; None if the run must begin again."""
    if job.system.sensors:
        return None
    plans = files.read_lines(directory / files.PLANS) if job.config.law.planning is Planning.PERIODIC else []
    planned = [plan["step"] for plan in plans]  # an alarm begins a period too, and shows only as a plan
    changes = [*scenario.setpoints, *damage_by_step(scenario), *planned]
    step = last_period_start(len(past.u), changes, job.config.plan_period)
    if not step:
        return None
    system = job.system
    has_planned = any(each <= step for each in planned)
    overdue = np.tile([[0.0], [has_planned], [1.0]], len(system))  # so that the next step begins a period
    estimates = np.array(past.estimate[max(0, step + 1 - job.settings.tracker_memory) : step])
    arrays = {
        "schedule.position": ByBus(overdue, np.ones(len(system), dtype=np.int64)),
        "track.estimates": ByBus(estimates, system.state_sizes),
        **_carried(directory / files.CARRIED, job, step - 1),
    }
    return Checkpoint(step, Snapshot(np.arange(len(system)), arrays))


def last_period_start(step: int, changes: Iterable[int], period: int) -> int:
    """Up to `step`, in a run that begins a period at each of the changes."""
    anchor = max((change for change in changes if change <= step), default=0)
    return step - (step - anchor) % period


def _carried(path: Path, job: Job, step: int) -> Saved:
    system = job.system
    mpc = job.settings.mpc
    pending_size = mpc.delay * (system.n + system.m)
    offsets_size = 2 * system.n * mpc.offset_free
    pending, offsets = np.split(_row(path, step, pending_size + offsets_size), [pending_size])
    pending_x, pending_u = np.split(pending.reshape(mpc.delay, system.n + system.m), [system.n], axis=1)
    no_inputs = ByBus(np.zeros((0, system.m)), system.input_sizes)
    return {
        "plan.x": ByBus(np.zeros((0, system.n)), system.state_sizes),
        "plan.u": no_inputs,
        "plan.pressed": no_inputs,
        "plan.pending_x": ByBus(pending_x, system.state_sizes),
        "plan.pending_u": ByBus(pending_u, system.input_sizes),
        "offset.estimate": ByBus(offsets.reshape(-1, system.n), system.state_sizes),
    }


def _row(path: Path, step: int, size: int) -> Floats:
    values: Floats = np.fromfile(path, "<f8", size, offset=8 * size * step) if path.exists() else np.zeros(0)
    if len(values) != size:
        raise InputError(f"{path} is missing or cut short, so the run cannot be resumed. Repeat it instead.")
    return values
