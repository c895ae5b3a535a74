"""The coordinator: it simulates the plant, hands out measurements and setpoints, and records the run."""

import contextlib
import dataclasses
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import numpy as np

from slsdist.arrays import Floats, peak
from slsdist.control.group import Order
from slsdist.control.schedule import Schedule
from slsdist.errors import SlsdistError
from slsdist.records import directory as files
from slsdist.records.assessment import (
    OVERFLOW,
    constraint_warning,
    find_divergence,
    saturated_steps,
    total_cost,
    unsettled_warning,
)
from slsdist.records.events import host_name, line
from slsdist.records.journal import Journal
from slsdist.records.run import read_record
from slsdist.scenarios.config import DISTRIBUTED, Config
from slsdist.scenarios.scenario import Scenario
from slsdist.synthesis.responses import EXACT
from slsdist.synthesis.robust import approximation_warning
from slsdist.workers.backend import Answer, Backend, Central, Fault, InProcess, Job
from slsdist.workers.fleet import Fleet
from slsdist.workers.launcher import Launcher
from slsdist.workers.planning import PER_ITERATION, accuracy_warning, check_feasible, plan_record

Progress = Callable[[int, str], None]  # the steps done, and what is going on

STATUS_SECONDS = 0.5


def backend_for(job: Job, launcher: Launcher) -> Backend:
    if job.config.controller not in DISTRIBUTED:
        return Central(job)
    return InProcess(job) if job.config.processes == 0 else Fleet(job, launcher)


class Coordinator:
    """Runs from wherever the directory's journal ends, so a new run and a resumed one are the same."""

    def __init__(
        self,
        scenario: Scenario,
        config: Config,
        directory: files.RunDirectory,
        launcher: Launcher,
        progress: Progress,
    ) -> None:
        self._scenario, self._config, self._directory, self._progress = scenario, config, directory, progress
        at_rest = not scenario.initial_state.any()
        self._schedule = Schedule(config.controller, scenario.setpoints, config.mpc.plan_period, starts_at_rest=at_rest)
        self._journal = Journal(directory.path / files.JOURNAL, scenario.first_state(), scenario.system.m)
        self._restarts = int(read_record(directory.path / files.STATUS).get("restarts", 0))
        self._figures = {"synthesis_seconds": 0.0, "synthesis_cpu_seconds": 0.0, "tracking_cpu_seconds": 0.0}
        self._tracking_wall: list[float] = []
        self._next_status = self._logging_cpu = 0.0
        self._backend = backend_for(Job(scenario, config, directory, self._idle), launcher)

    def run(self) -> None:
        """Run to the end and write the results. An error or Ctrl-C is recorded, then raised again."""
        self._began = time.perf_counter(), time.process_time()
        try:
            self._directory.log("info", "start", pid=os.getpid(), host=host_name(), step=self._journal.steps)
            self._recovering()
        except KeyboardInterrupt:
            self._finish("interrupted", f"Interrupted at step {self._journal.steps}.")
            raise
        except Exception as error:
            with contextlib.suppress(SlsdistError):  # a full disk must not hide the first error
                self._finish("failed", str(error) or repr(error))
            raise
        self._finish("completed", None)

    def _recovering(self) -> None:
        allowed, faults = self._config.runtime.max_restarts, 0
        while True:
            try:
                return self._from_last_boundary()
            except Fault as fault:
                step, faults = self._journal.steps, faults + 1
                self._alert("error", "fault", *fault.buses, step=step, cause=str(fault), host=fault.host)
                if faults > allowed:
                    raise SlsdistError(
                        f"{fault} That was at step {step}, and no restart is left (--max-restarts is {allowed})."
                    ) from None
                self._restarts += 1
                again = self._schedule.last_boundary(step)
                self._alert("warning", "restart", *fault.buses, step=again, restarts=self._restarts)
                self._idle(f"{fault} Restarting from step {again}.", force=True)

    def _from_last_boundary(self) -> None:
        scenario, schedule, journal = self._scenario, self._schedule, self._journal
        first = schedule.last_boundary(journal.steps)
        journal.rewind(first)
        self._directory.keep_plans_before(first)
        past = journal.read()
        x, u = np.array(past.x[-1]), np.array(past.u[-1]) if first else np.zeros(scenario.system.m)
        self._start(np.array(past.estimate[max(0, first - self._config.sls.horizon + 1) :]))
        del past
        linear = scenario.specification.linear
        for step in range(first, scenario.steps):
            if step == first or step in scenario.setpoints:
                setpoint = scenario.base + scenario.setpoint(step)
                shift = linear.shift(setpoint)
            order = Order(step, x, setpoint, u, shift, schedule.plans_at(step), schedule.is_boundary(step))
            if order.boundary and step > first:
                journal.sync()
            answer = self._step(order)
            x, u = scenario.next_state(step, x, answer.u), answer.u
            if not np.isfinite(x).all():
                raise SlsdistError(
                    f"The controller gave an input that is not a number at step {step}. Rescale the problem."
                )
            journal.append(x, u, answer.reference, answer.estimate)
            self._idle("running")
            if peak(x) >= OVERFLOW:
                break

    def _start(self, estimates: Floats) -> None:
        self._idle("starting", force=True)
        began = time.perf_counter()
        ready = self._backend.start(estimates)
        self._figures |= {
            "start_seconds": time.perf_counter() - began,
            "synthesis_seconds": max(each.usage.wall for each in ready),
            "synthesis_cpu_seconds": sum(each.usage.cpu for each in ready),
            "synthesis_residual": max(each.residual for each in ready),
        }
        self._directory.flush(force=True)
        self._directory.drop_earlier_run()
        self._directory.log("info", "ready", step=self._journal.steps, seconds=self._figures["start_seconds"])

    def _step(self, order: Order) -> Answer:
        directory = self._directory
        if order.step in self._scenario.setpoints:
            size = peak(np.asarray(self._scenario.jump(order.step)))
            directory.log("info", "setpoint", step=order.step, largest_change=size)
        began = time.perf_counter()
        answer = self._backend.step(order)
        wall = time.perf_counter() - began
        for report in answer.reports:
            self._logging_cpu += report.logging_cpu
            directory.add_bus_lines(report.lines)
            self._figures["tracking_cpu_seconds"] += report.usage.cpu
        if not order.plan:
            self._tracking_wall.append(wall)
            return answer
        plans = [report.plan for report in answer.reports if report.plan]
        record = plan_record(order.step, plans, self._config.mpc, wall)
        directory.add_plan(record)
        shown = ("step", "iterations", "primal_residual", "dual_residual", "worst_bus", "cpu_seconds")
        directory.log("info", "plan", **{key: record[key] for key in shown})
        check_feasible(order.step, plans)
        if warning := accuracy_warning([record], self._config.mpc):
            self._alert("warning", "inaccurate_plan", record["worst_bus"], step=order.step, message=warning)
        return answer

    def _alert(self, level: str, event: str, *buses: int | None, **fields: Any) -> None:
        """Log an event for the coordinator, and for each bus that it concerns."""
        concerned = [bus for bus in buses if bus is not None]
        self._directory.log(level, event, **fields, buses=concerned)
        self._directory.add_bus_lines({bus: line(level, event, bus=bus, **fields) for bus in concerned})

    def _idle(self, phase: str, *, force: bool = False) -> None:
        self._directory.flush()
        self._progress(self._journal.steps, phase)
        if force or time.monotonic() >= self._next_status:
            self._write_status(phase)

    def _write_status(self, phase: str) -> None:
        began = time.monotonic()
        status = {
            "format": files.FORMAT,
            "time": time.time(),
            "pid": os.getpid(),
            "host": host_name(),
            "phase": phase,
        }
        status |= {"step": self._journal.steps, "steps": self._scenario.steps, "restarts": self._restarts}
        self._directory.write_json(files.STATUS, status | self._backend.describe(), durable=False)
        self._next_status = began + max(STATUS_SECONDS, 100 * (time.monotonic() - began))

    def _finish(self, status: str, message: str | None) -> None:
        directory = self._directory
        with _uninterrupted(), contextlib.closing(self._journal):
            try:
                self._write_status(status)
            finally:
                self._backend.close()
            directory.flush(force=True)
            summary = self._summary(status, message)
            if divergence := summary["divergence"]:
                self._alert("error", "diverged", divergence["bus"], step=divergence["step"], message=summary["message"])
            directory.flush(force=True)
            level = "info" if summary["status"] == "completed" else "error"
            directory.log(level, "end", step=self._journal.steps, status=summary["status"], message=message)
            directory.write_trajectory(self._journal.read())
            directory.write_json(files.SUMMARY, summary)
            if status == "completed":  # otherwise `resume` needs it
                (directory.path / files.JOURNAL).unlink()

    def _summary(self, status: str, message: str | None) -> dict[str, Any]:
        scenario, config, recorded = self._scenario, self._config, self._journal.read()
        divergence = find_divergence(scenario, recorded.x, config.controller) if status == "completed" else None
        plans = [
            {key: value for key, value in plan.items() if key not in PER_ITERATION}
            for plan in files.read_lines(self._directory.path / files.PLANS)
        ]
        residual = self._figures.get("synthesis_residual", 0.0)
        warnings = [
            approximation_warning(residual) if residual > EXACT else None,
            accuracy_warning(plans, config.mpc),
            constraint_warning(scenario, recorded.x, recorded.u),
            None if divergence else unsettled_warning(scenario, recorded.x),
            *self._backend.warnings(),
        ]
        return {
            "format": files.FORMAT,
            "slsdist": version("slsdist"),
            "status": "diverged" if divergence else status,
            "message": divergence.message if divergence else message,
            "controller": config.controller,
            "buses": len(scenario.system),
            "steps": len(recorded.u),
            "cost": total_cost(scenario, recorded.x, recorded.u),
            "restarts": self._restarts,
            "locality": config.locality,
            "saturated_buses": int(np.count_nonzero(saturated_steps(scenario, recorded.u))),
            "divergence": divergence and {k: v for k, v in dataclasses.asdict(divergence).items() if k != "message"},
            "warnings": [warning for warning in warnings if warning],
            "notes": list(scenario.notes),
            **self._backend.statistics(),
            **self._figures,
            "online_cpu_seconds": self._figures["tracking_cpu_seconds"] + sum(p["cpu_seconds"] for p in plans),
            "logging_cpu_seconds": self._logging_cpu + self._directory.flush_cpu,
            "step_seconds": float(np.median(self._tracking_wall)) if self._tracking_wall else None,
            "wall_seconds": time.perf_counter() - self._began[0],
            "coordinator_cpu_seconds": time.process_time() - self._began[1],
            "plans": plans,
        }


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back while the workers are ended and the results are saved."""
    main = threading.current_thread() is threading.main_thread()
    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    handlers = {number: signal.signal(number, lambda caught, _: held.append(caught)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if held:
        signal.raise_signal(held[0])
