"""Measures one point: a cold plan for a mesh's first setpoint step, on the real runtime, as the controller makes it."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.step.signals import FRESH, Signals
from slsdist.control.step.step import Order
from slsdist.errors import InputError, SlsdistError
from slsdist.launch.bench.baselines import Baselines, is_accurate, iterations_until, timed
from slsdist.launch.bench.sweep import Point, Sweep
from slsdist.launch.launchers.choice import LauncherOptions
from slsdist.launch.session import preflight
from slsdist.records.directory import RunDirectory
from slsdist.scenarios.generate import build_scenario
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.files import load_config
from slsdist.workers.coordination.planning import plan_record, plan_reports
from slsdist.workers.runtime.backend import Backend, Fault, Reporter, StepResult
from slsdist.workers.runtime.process_backend import ProcessBackend
from slsdist.workers.runtime.runtime import backend_for
from slsdist.workers.wire.messages import StepRequest

MAX_SLOW_REPEATS = 5  # of the baselines
SEARCH_ITERATIONS = 60  # of the untimed plan that finds how many are needed


def configure(point: Point, settings: Mapping[str, Any], more: Mapping[str, Any] | None = None) -> Config:
    own = {
        "controller": "layered",
        "grid.mesh": point.mesh,
        "seed": point.seed,
        "locality": point.locality,
        "processes": point.processes,
        "mpc.horizon": point.horizon,
        "mpc.row_step": point.row_step,
    }
    for key in settings.keys() & {*own, "mpc.iterations", "mpc.tolerance"}:
        raise InputError(f"A benchmark chooses {key} itself. Use its own options; see `slsdist bench --help`.")
    return load_config(None, {"runtime.log_level": "warning", **settings, **own, **(more or {})})


def _exactly(iterations: int) -> dict[str, Any]:
    """No plan is ever so accurate, so no bus stops before its budget is spent."""
    return {"mpc.iterations": iterations, "mpc.accuracy": 1e-300}


class Bench:
    """Keeps the grid and its baselines while consecutive points share them."""

    def __init__(self, cluster: LauncherOptions, settings: Mapping[str, Any], idle: Callable[[str], None]) -> None:
        self._cluster = cluster
        self._settings = settings
        self._idle = idle
        self._problem: object = None

    def measure(self, point: Point, sweep: Sweep) -> dict[str, Any]:
        if self._problem != (problem := (point.buses, point.seed, point.horizon, sweep.baselines)):
            self._prepare(point, sweep)
            self._problem = problem
        needed = self._iterations_needed(point)
        config = configure(point, self._settings, _exactly(point.budget) if point.budget else {"mpc.iterations": None})
        timings = self._timings(point, config, sweep)
        accurate = timings["plan_iterations"] >= (needed or np.inf)
        return {"iterations": needed, "accurate": accurate, **timings, **self._shared}

    def _prepare(self, point: Point, sweep: Sweep) -> None:
        self._idle("generating the grid")
        seconds, scenario = timed(lambda: build_scenario(configure(point, self._settings)))
        self._scenario: Scenario = scenario
        self._shared: dict[str, Any] = {"generate_seconds": seconds}
        if not scenario.setpoints:
            raise InputError("A benchmark plans for a setpoint step, and these settings leave none. Remove them.")
        self._x0 = np.asarray(scenario.jump(min(scenario.setpoints)))
        self._baselines: Baselines | None = None
        self._needed: dict[int, int | None] = {}
        if sweep.baselines:
            self._idle("tuning the centralized solvers")
            self._baselines = Baselines(scenario, self._x0, point.horizon)
            self._shared |= self._baselines.measure(min(sweep.repeats, MAX_SLOW_REPEATS))

    def _request(self, step: int, x: Floats) -> StepRequest:
        """The first step starts afresh, with a cold plan."""
        told = Signals(
            states={"x": x, "setpoint": -self._x0},
            constraints={"shift": np.zeros(len(self._scenario.specification.linear.owner))},
        )
        if step == 0:
            told.inputs["applied"] = np.zeros(self._scenario.system.m)
            told.numbers[Order.REPLAN] = 1.0
        return StepRequest(step, told, fresh=step == 0)

    def _iterations_needed(self, point: Point) -> int | None:
        """From when the plan stays accurate. Without baselines, the optimum is where a long plan ends."""
        if point.locality not in self._needed:
            hosts = self._cluster.first_hosts(point.hosts).build().hosts
            packed = replace(point, processes=point.processes or 2 * hosts)
            tracing = _exactly(SEARCH_ITERATIONS) | {"runtime.log_level": "debug"}
            config = configure(packed, self._settings, tracing)
            with self._running(packed, config) as (backend, _):
                plan = self._plan(backend)
            cost = np.array(plan["cost_history"])
            excess = np.array(plan["excess_history"])
            optimum = (self._baselines and self._baselines.optimum) or cost[-1]
            self._needed[point.locality] = iterations_until(is_accurate(cost, excess, optimum))
        return self._needed[point.locality]

    def _plan(self, backend: Backend) -> dict[str, Any]:
        cpu = time.process_time()
        wall, result = self._step(backend, 0, self._x0)
        cpu = time.process_time() - cpu
        return plan_record(0, plan_reports(result.reports), wall) | {"coordinator": cpu}

    def _step(self, backend: Backend, step: int, x: Floats) -> tuple[float, StepResult]:
        return timed(lambda: backend.step(self._request(step, x)))

    def _timings(self, point: Point, config: Config, sweep: Sweep) -> dict[str, Any]:
        buses = point.buses
        repeats = sweep.repeats
        with self._running(point, config) as (backend, set_up):
            plans = [self._plan(backend) for _ in range(repeats)]
            steps = [self._step(backend, step, self._x0)[0] for step in range(1, backend.design.config.plan_period)]
            probes = []
            if isinstance(backend, ProcessBackend):
                told = self._request(0, self._x0).signals
                probes = [backend.probe(told) for _ in range(min(repeats, MAX_SLOW_REPEATS))]
            statistics = backend.statistics()
        loop = self._closed_loop(point, config, sweep.loop_steps) if sweep.loop_steps else {}
        plan = {key: median(p[key] for p in plans) for key, value in plans[0].items() if isinstance(value, float | int)}
        result = {
            "workers": statistics["processes"],
            "hosts_used": statistics.get("hosts", 1),
            **set_up,
            **loop,
            "plan_iterations": plans[0]["iterations"],
            "plan_seconds": plan["wall_seconds"],
            "step_seconds": median(steps) if steps else None,
            "cpu_per_bus": plan["cpu_seconds"] / buses,
            **{key: plan[key] for key in ("cpu_per_bus_median", "cpu_per_bus_worst", "rounds", "wait_seconds")},
            "messages_per_bus": plan["messages"] / buses,
            "frames_per_bus": plan["frames"] / buses,
            "bytes_per_bus": plan["bytes"] / buses,
            "cross_host_share": statistics.get("cross_host_share", 0.0),
            "coordinator_cpu_seconds": plan["coordinator"],
        }
        if probes:
            bare = median(sum(each.bare_cpu for each in findings) for findings in probes)
            local = median(sum(each.local_cpu for each in findings) for findings in probes)
            result |= {
                "pss_mib_median": median(each.pss for each in probes[0]) / 2**20,
                "pss_mib_worst": max(each.pss for each in probes[0]) / 2**20,
                "bare_cpu_per_bus": bare / buses,
                "local_cpu_per_bus": local / buses,
                "cpu_over_floor": plan["cpu_seconds"] / (bare + local),
            }
        return result

    def _closed_loop(self, point: Point, config: Config, steps: int) -> dict[str, Any]:
        """MPC at each step after the setpoint step, under noise. The first plan is cold, and not counted."""
        scenario = self._scenario
        never_cold = config.changed("mpc", period=steps + 1).model_copy(update={"controller": "dlmpc"})
        states = [self._x0]
        seconds = []
        with self._running(point, never_cold) as (backend, _):
            for k in range(steps + 1):
                took, result = self._step(backend, k, states[k])
                seconds.append(took)
                u = result.outputs.inputs["u"]
                states.append(scenario.next_state(min(min(scenario.setpoints) + k, scenario.steps - 1), states[k], u))
        theirs = {"osqp_warm_seconds": self._baselines.warm_osqp(states[1:-1])} if self._baselines else {}
        return {"warm_seconds": fmean(seconds[1:])} | theirs

    @contextlib.contextmanager
    def _running(self, point: Point, config: Config) -> Iterator[tuple[Backend, dict[str, float]]]:
        """A backend that is ready, and what that took from the bare scenario on."""
        launcher = self._cluster.first_hosts(point.hosts).build()
        scenario = self._scenario.replace()
        start = time.perf_counter()
        cpu = time.process_time()
        design = preflight(scenario, config, launcher)
        with (
            tempfile.TemporaryDirectory(prefix="slsdist-bench-") as path,
            contextlib.closing(RunDirectory(Path(path))) as directory,
            contextlib.closing(backend_for(design, launcher, Reporter(directory, self._idle))) as backend,
        ):
            try:
                ready = backend.start(FRESH)
                set_up = {
                    "setup_seconds": time.perf_counter() - start,
                    "coordinator_setup_cpu_seconds": time.process_time() - cpu,
                    "synthesis_cpu_per_bus": sum(each.usage.cpu for each in ready) / point.buses,
                }
                yield backend, set_up
            except Fault as fault:  # a restart would spoil the timing
                raise SlsdistError(str(fault)) from None
