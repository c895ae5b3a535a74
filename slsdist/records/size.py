"""Foresees how much a run will write."""

from slsdist.control.laws import Planning
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config

LARGE = 10**9  # bytes
# Typical lengths in a log: of a line without its vectors, and of an entry of those.
STEP_LINE = 170
PLAN_LINE = 340
ITERATION_LINES = 15 * 175
NUMBER = 20
SETPOINT = 12  # many are zero
FIRST_LINES = 400
COMPACTED = 0.3


def log_bytes(scenario: Scenario, config: Config) -> float:
    system = scenario.system
    level = config.runtime.log_level
    law = config.law
    if level == "warning":
        return FIRST_LINES * len(system)
    each_step = STEP_LINE * len(system) + (NUMBER + SETPOINT) * system.n + NUMBER * system.m
    plans = 0.0
    if law.plans and law.distributed:
        plans = scenario.steps / (1 if law.planning is Planning.EVERY_STEP else config.plan_period)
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
