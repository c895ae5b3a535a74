"""A run, read back from its directory; and how much a run will write there."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from slsdist.arrays import Floats
from slsdist.errors import InputError
from slsdist.machines.network import NetworkRecord, read_network_record
from slsdist.records import directory as files
from slsdist.records.assessment import outputs_of, setpoint_at, total_cost
from slsdist.records.directory import read_record, run_directory
from slsdist.records.journal import Trajectory, read_journal
from slsdist.records.lock import is_live
from slsdist.records.references import with_references
from slsdist.scenarios.files import load_scenario
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.files import load_config

LARGE = 10**9  # bytes that a run writes
# Typical lengths in a log: of a line without its vectors, and of an entry of those.
STEP_LINE = 170
PLAN_LINE = 340
ITERATION_LINES = 15 * 175
NUMBER = 20
SETPOINT = 12  # many are zero
FIRST_LINES = 400
COMPACTED = 0.3


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The result of k recorded steps.

    Attributes:
        scenario: what was simulated.
        x: (k + 1, n), the state as a deviation from the setpoint.
        u: (k, m), the input as applied.
        plan: (k, n), the state that the plan in force expected.
        summary: the contents of summary.json.
        directory: where the run is kept, if it is.
        network: on real machines, the voltages, tie flows, islands and dispatch.
    """

    scenario: Scenario
    x: Floats
    u: Floats
    plan: Floats
    summary: dict[str, Any]
    directory: Path | None
    network: NetworkRecord | None = None

    @property
    def status(self) -> str:
        """completed, diverged, failed or interrupted; running or crashed if there is no summary yet."""
        return str(self.summary["status"])

    @property
    def states(self) -> Floats:
        """(k + 1, n), the setpoint plus the deviation. Except on a grid, these are what A and B act on."""
        return np.asarray(self.x + setpoints_of(self, range(len(self.x))))

    @property
    def y(self) -> Floats:
        """(k, p), the system's outputs, C x + D u."""
        return outputs_of(self.scenario, self.x, self.u)

    @property
    def prices(self) -> Floats:
        """(k, rows), of the linear constraints at each step, as in `Plan.prices`. NaN at a step with no plan."""
        prices = np.full((len(self.u), len(self.scenario.specification.linear.owner)), np.nan)
        for plan in self.summary["plans"]:
            if "prices" in plan and plan["step"] < len(prices):
                prices[plan["step"]] = 0.0
                prices[plan["step"], list(map(int, plan["prices"]))] = list(plan["prices"].values())
        return prices

    @property
    def cost(self) -> float:
        """The sum of x'Qx and u'Ru over all steps, with any other costs and the penalties of soft bounds."""
        cost = self.summary["cost"]
        return np.inf if cost is None else float(cost)  # JSON has no number for a cost that overflowed

    def __repr__(self) -> str:
        return f"Run({self.summary['controller']}, {self.status}, {len(self.u)} steps, cost {self.cost:.6g})"


def setpoints_of(run: Run, steps: range) -> Floats:
    """(len(steps), n)"""
    return np.array([setpoint_at(run.scenario, run.network, step) for step in steps])


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a run, whether it finished, failed or is still going.

    Args:
        path: its directory.
    """
    directory = run_directory(path)
    return read_run(directory, load_scenario(directory / files.SCENARIO))


def read_run(directory: Path, scenario: Scenario) -> Run:
    summary = read_record(directory / files.SUMMARY)
    recorded = _trajectory(directory, scenario, is_due=bool(summary))
    x = recorded.x
    if (directory / files.REFERENCES).exists():
        scenario, known = with_references(scenario, directory, len(recorded.u))
        x = x[: known + 1]
    u = recorded.u[: len(x) - 1]
    is_final = summary.get("status") in ("completed", "diverged")
    network = read_network_record(directory / files.NETWORK, len(x), is_final=is_final)
    summary = summary or {
        "status": "running" if is_live(directory) else "crashed",
        "controller": load_config(directory / files.CONFIG).controller,
        "buses": len(scenario.system),
        "cost": total_cost(scenario, x, u, network),
        "restarts": files.restarts_so_far(directory),
        "plans": files.read_lines(directory / files.PLANS),
    }
    return Run(scenario, x, u, recorded.plan[: len(u)], summary, directory, network)


def _trajectory(directory: Path, scenario: Scenario, *, is_due: bool) -> Trajectory:
    """From the file that is written at the end, which `is_due` once there is a summary; or else from the journal."""
    recorded = read_journal(directory / files.JOURNAL, scenario.system.n, scenario.system.m)
    with (
        contextlib.suppress(OSError, ValueError, KeyError, EOFError, BadZipFile),
        (directory / files.TRAJECTORY).open("rb") as file,
        np.load(file, allow_pickle=False) as arrays,
    ):
        return Trajectory(arrays["x"], arrays["u"], arrays["plan"])
    if is_due and not len(recorded.x):
        raise InputError(
            f"{directory / files.TRAJECTORY} is missing or damaged. Repeat the run from {directory / files.CONFIG}."
        )
    x = np.array(recorded.x) if len(recorded.x) else scenario.first_state()[None]
    return Trajectory(x, np.array(recorded.u), np.array(recorded.plan))


def log_bytes(scenario: Scenario, config: Config) -> float:
    system = scenario.system
    level = config.runtime.log_level
    law = config.law
    if level == "warning":
        return FIRST_LINES * len(system)
    each_step = STEP_LINE * len(system) + (NUMBER + SETPOINT) * system.n + NUMBER * system.m
    plans = 0.0
    if law.plans and law.distributed:
        plans = scenario.steps / config.controller_settings().period
    each_plan = (PLAN_LINE + ITERATION_LINES * (level == "debug")) * len(system)
    total = FIRST_LINES * len(system) + scenario.steps * each_step + plans * each_plan
    return total * COMPACTED if config.runtime.compact_logs else total


def size_notice(scenario: Scenario, config: Config) -> str | None:
    """For a run that will write more than 1 GB."""
    system = scenario.system
    logs = log_bytes(scenario, config)
    trajectory = 8 * scenario.steps * (5 * system.n + 2 * system.m)  # the journal, and the file that is made of it
    if logs + trajectory <= LARGE:
        return None
    notice = f"This run will write about {(logs + trajectory) / 1e9:.1f} GB, of which {logs / 1e9:.1f} GB are logs."
    if config.runtime.log_level == "warning":
        return notice
    quiet = 'runtime.log_level = "warning" leaves out the lines of steps and plans.'
    if config.runtime.compact_logs:
        return f"{notice} The setting {quiet}"
    return f"{notice} With runtime.compact_logs = true they take under a third of that, and {quiet}"
