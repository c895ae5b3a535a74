"""Keeps a run directory up to date while a controller works, and writes the results at the end."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import numpy as np

from slsdist.arrays import peak
from slsdist.design.resolve import Design
from slsdist.errors import ConvergenceError, SlsdistError
from slsdist.machines.measures import measures, shortfalls
from slsdist.machines.network import NetworkRecord, read_network_record, write_network_record
from slsdist.plants.machines import MachinePlant
from slsdist.plants.plant import Plant
from slsdist.records import directory as files
from slsdist.records.assessment import Divergence, constraint_warning, judge, saturated_by_bus, total_cost
from slsdist.records.journal import Checkpoint, Journal, write_checkpoint
from slsdist.records.logs import host_name
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.weighted_outputs import as_controlled
from slsdist.workers.coordination.caller import uninterrupted
from slsdist.workers.coordination.clock import Clock
from slsdist.workers.coordination.planning import DETAILS, accuracy_warning, infeasible_steps, uselessness
from slsdist.workers.coordination.supervisor import Supervisor
from slsdist.workers.runtime.backend import Launcher, Reporter

Progress = Callable[[int, str], None]  # the steps done, and what is going on

STATUS_SECONDS = 0.5
DEAD_LINKS = "While a link is down, plans leave out what it would carry, so they are not true to the model."
CHECKPOINT_PAUSE = 50  # between checkpoints on disk, in units of the time that writing one takes


def no_progress(done: int, phase: str) -> None:
    pass


class Recorder:
    """Makes the `supervisor` that it reports on. Its user appends each step to `journal`.

    A directory that is not `kept` after the run needs no checkpoints. `controlled` is the scenario as the buses see it.
    """

    def __init__(
        self,
        scenario: Scenario,
        design: Design,
        directory: files.RunDirectory,
        launcher: Launcher,
        progress: Progress = no_progress,
        *,
        send_plans: bool = False,
        kept: bool = True,
    ) -> None:
        self.scenario = scenario
        self.directory = directory
        self.design = design
        self._progress = progress
        self.plant: Plant | None = None  # a Controller has none
        self.journal = Journal(directory.path / files.JOURNAL, scenario.first_state(), scenario.system.m)
        self.clock: Clock | None = None
        self.controlled = as_controlled(scenario, design.config.law)
        self.supervisor = Supervisor(design, launcher, Reporter(directory, self.idle), send_plans=send_plans)
        self._runtime = self.supervisor.runtime
        self._restarts = files.restarts_so_far(directory.path)
        self._runtime.restarts = self._restarts
        self._next_checkpoint = 0.0 if kept else np.inf
        self._began = (time.perf_counter(), time.process_time())
        self._next_status = 0.0

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """However the block ends, the workers are ended and the results are written."""
        try:
            self.directory.log("info", "start", pid=os.getpid(), host=host_name(), step=self.journal.steps)
            yield
            self._runtime.finish_logs()
        except (KeyboardInterrupt, SystemExit):
            self._finish("interrupted", f"Interrupted at step {self.journal.steps}.")
            raise
        except Exception as error:
            with contextlib.suppress(SlsdistError):  # a full disk must not hide the first error
                self._finish("failed", str(error) or repr(error))
            raise
        self._finish("completed", None)

    def idle(self, phase: str) -> None:
        self._progress(self.journal.steps, phase)
        if time.monotonic() >= self._next_status or self._restarts != self._runtime.restarts:
            self._write_status(phase)

    def checkpoint(self) -> None:
        """Take one before the next step, and put it on disk unless that was done a moment ago."""
        snapshot = self._runtime.checkpoint()
        if (began := time.monotonic()) >= self._next_checkpoint:
            self.journal.sync()
            with uninterrupted():  # a zip file that is left open complains as the program ends
                checkpoint = Checkpoint(self._runtime.steps, snapshot, self.directory.plans)
                write_checkpoint(self.directory.path / files.CHECKPOINT, checkpoint)
                self._write_network()
            self._next_checkpoint = began + CHECKPOINT_PAUSE * (time.monotonic() - began)

    def check_plans(self) -> None:
        """A run that rested on a useless plan has failed. If it also diverged, that is the verdict."""
        plans = files.read_lines(self.directory.path / files.PLANS)
        message = next(filter(None, (uselessness(plan, self.design.settings.mpc) for plan in plans)), None)
        if message and not self._verdict()[0]:
            raise ConvergenceError(message)

    def _verdict(self) -> tuple[Divergence | None, str | None]:
        scenario = self.scenario
        x = self.journal.read().x
        if self.plant and self.plant.lost:
            bus = scenario.system.ids[self.plant.lost[0]]
            return Divergence(len(x) - 1, bus, [bus], peak(x[-1]), self.plant.lost[1]), None
        return judge(scenario, x, self.design.config.controller)

    def _write_network(self) -> None:
        if isinstance(self.plant, MachinePlant):
            write_network_record(self.directory.path / files.NETWORK, self.plant.network_record())

    def _measures(self, network: NetworkRecord | None, *, whole: bool) -> tuple[dict[str, Any], list[str]]:
        """What real machines add to the summary, and to its warnings if the run went its `whole` length."""
        study = self.scenario.study
        if not (study and self.plant):
            return {}, []
        recorded = self.journal.read()
        found = measures(study, recorded.x, recorded.u, network) | self.plant.figures
        law = self.design.config.law
        restores = study.secondary is not None and (law.holds_references or law.reads_areas)
        lacking = shortfalls(study, found, restores=restores) if whole else []
        return {"machines": found}, self.plant.warnings() + lacking

    def _write_status(self, phase: str) -> None:
        began = time.monotonic()
        self._restarts = self._runtime.restarts
        status = {"format": files.FORMAT, "time": time.time(), "pid": os.getpid(), "host": host_name(), "phase": phase}
        status |= {"step": self.journal.steps, "steps": self.scenario.steps, "restarts": self._restarts}
        self.directory.write_json(files.STATUS, status | self._runtime.backend.describe(), durable=False)
        self._next_status = began + max(STATUS_SECONDS, 100 * (time.monotonic() - began))

    def _finish(self, status: str, message: str | None) -> None:
        directory = self.directory
        with uninterrupted(), contextlib.closing(self.journal):
            try:
                self._write_status(status)
            finally:
                with contextlib.suppress(SlsdistError):  # a full disk must not keep the results from being tried
                    self._runtime.close()
            self._write_network()
            summary = self._summary(status, message)
            if found := summary["divergence"]:
                self._runtime.alert("error", "diverged", found["bus"], step=found["step"], message=summary["message"])
            level = "info" if summary["status"] == "completed" else "error"
            directory.log(level, "end", step=self.journal.steps, status=summary["status"], message=message)
            directory.write_trajectory(self.journal.read())
            directory.write_json(files.SUMMARY, summary)
            if status == "completed":  # otherwise `resume` needs them
                for name in (files.JOURNAL, files.CHECKPOINT):
                    (directory.path / name).unlink(missing_ok=True)
                directory.drop_earlier_runs()

    def _summary(self, status: str, message: str | None) -> dict[str, Any]:
        scenario = self.scenario
        config = self.design.config
        supervisor = self.supervisor
        recorded = self.journal.read()
        steps = len(recorded.u)
        divergence, unsettled = self._verdict() if status == "completed" else (None, None)
        plans = [
            {key: value for key, value in plan.items() if key not in DETAILS}
            for plan in files.read_lines(self.directory.path / files.PLANS)
        ]
        infeasible, about_infeasible = infeasible_steps(plans)
        saturated = saturated_by_bus(scenario, recorded.u)
        switches = self.plant.switches if self.plant else {}
        network = read_network_record(self.directory.path / files.NETWORK, len(recorded.x))
        machines, about_machines = self._measures(network, whole=status == "completed" and not divergence)
        warnings = [
            *self.design.warnings,
            *supervisor.warnings(far_out=bool(divergence or unsettled)),
            accuracy_warning(plans, self.design.settings.mpc),
            about_infeasible if divergence or message else None,
            None if infeasible else constraint_warning(scenario, recorded.x, recorded.u, network),
            unsettled,
            *about_machines,
            DEAD_LINKS if config.network.down and plans else None,
        ]
        return {
            "format": files.FORMAT,
            "slsdist": version("slsdist"),
            "status": "diverged" if divergence else status,
            "message": divergence.message if divergence else message or about_infeasible,
            "controller": config.controller,
            "buses": len(scenario.system),
            "steps": steps,
            "cost": total_cost(scenario, recorded.x, recorded.u, network),
            "restarts": self._runtime.restarts,
            "locality": config.locality,
            "saturated_buses": len(saturated),
            "divergence": divergence and {k: v for k, v in dataclasses.asdict(divergence).items() if k != "message"},
            "infeasible_steps": infeasible,
            "warnings": [warning for warning in warnings if warning],
            "notes": [*scenario.notes, *(self.plant.notes if self.plant else ())],
            **machines,
            **({"switches": [list(each) for each in switches.items() if each[0] < steps]} if switches else {}),
            "planner": config.mpc.method if config.law.distributed and config.law.plans else None,
            "tracker": config.sls.method if config.law.tracks else None,
            "choices": self.design.reasons,
            **supervisor.statistics(),
            "event_plans": sum("event_bus" in plan for plan in plans),
            **(self.clock.statistics() if self.clock else {}),
            "online_cpu_seconds": supervisor.figures["tracking_cpu_seconds"] + sum(p["cpu_seconds"] for p in plans),
            "logging_cpu_seconds": self._runtime.logging_cpu,
            "step_seconds": float(np.median(supervisor.tracking_wall)) if supervisor.tracking_wall else None,
            "wall_seconds": time.perf_counter() - self._began[0],
            "coordinator_cpu_seconds": time.process_time() - self._began[1],
            "saturated_steps": saturated,
            "plans": plans,
        }
