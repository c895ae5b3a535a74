"""The controller that users drive themselves: u = controller.step(x)."""

import contextlib
import os
import warnings
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, as_rows, as_vector, zero_for_nan
from slsdist.control.algorithms.base import Algorithm
from slsdist.control.references.preview import RawPreview
from slsdist.design.features import Use, check_features
from slsdist.design.robust_mpc import beyond_the_tube
from slsdist.errors import ConvergenceError, InputError, SlsdistError
from slsdist.launch.block import as_block
from slsdist.launch.launchers.choice import launcher_from
from slsdist.launch.printing import remark
from slsdist.launch.session import configure, new_run, preflight
from slsdist.records.directory import SCENARIO, check_available
from slsdist.records.log import RunLog
from slsdist.scenarios.files import save_scenario
from slsdist.scenarios.generate import with_overrides
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.simulation import EXTERNAL, SimulationTable
from slsdist.synthesis.responses import Response
from slsdist.systems.limits import most_steps
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System
from slsdist.workers.coordination.evaluation import Evaluation
from slsdist.workers.coordination.planning import accuracy_warning, uselessness
from slsdist.workers.coordination.recorder import Recorder
from slsdist.workers.coordination.supervisor import Supervisor
from slsdist.workers.runtime.job import Job


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A plan of T steps, and how well it was solved.

    Attributes:
        step: when it was made, counting the controller's steps from 0.
        x: (T + 1, n), the states that it expects, from the measured one on.
        u: (T, m), its inputs, before clipping.
        iterations: of the solver.
        primal_residual: how far, at most, it is from meeting its constraints.
        dual_residual: how much its last iteration moved it.
        accurate: whether both residuals were small enough.
        diagnostics: its whole record, with the keys of a line in a run's plans.jsonl.
    """

    step: int
    x: Floats
    u: Floats
    iterations: int
    primal_residual: float
    dual_residual: float
    accurate: bool
    diagnostics: dict[str, Any]

    def __repr__(self) -> str:
        return f"Plan(step {self.step}, {self.iterations} iterations, {'' if self.accurate else 'not '}accurate)"


class Controller:
    """A controller for your own loop, simulator or rig. Close it, or use it in a `with` block.

    Args:
        system: the model to control with. A Scenario gives its model, cost, constraints and settings.
        controller: layered (the default), dlmpc, sls, droop, central-mpc, lqr, lqr-unsaturated or none; or an
            Algorithm of yours, as its class or as "module:Class".
        cost: identity weights if omitted.
        constraints: no limits if omitted.
        processes: one per bus if omitted; K packs the buses into K workers; 0 works in the caller.
        settings: configuration values by dotted key, such as {"locality": 1, "mpc.horizon": 30}.
        out: a directory in which to keep the logs and the trajectory, as a run does.
        overwrite: replace a run that `out` already holds.
        launcher: local (the default), mpi, slurm or manual.
        launcher_options: the launcher's command-line options by name, such as {"hosts": ["a", "b"]}.
        tracker: a response of yours, for layered or sls to track with.

    Attributes:
        system: the model, with n states and m inputs.
        choices: sentences that say which terminal cost, planner and tracker were chosen, and why.
        plan: the last Plan, or None before the first.
        estimate: (n,), with sensors, the state as estimated at the last step.

    Examples:
        >>> import slsdist
        >>> with slsdist.Controller(slsdist.System([[2.0]], [[1.0]]), "dlmpc", processes=0) as controller:
        ...     controller.step([1.0]).round(2)
        array([-1.62])
    """

    def __init__(
        self,
        system: System | Scenario,
        controller: str | type[Algorithm] | None = None,
        *,
        cost: Cost | None = None,
        constraints: Constraints | None = None,
        processes: int | None = None,
        settings: Mapping[str, Any] | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        launcher: str | None = None,
        launcher_options: Mapping[str, Any] | None = None,
        tracker: Response | None = None,
    ) -> None:
        problem = _problem(system, cost, constraints)
        config = configure(problem, settings, controller=controller, processes=processes, logged=out is not None)
        # A scenario's own [simulation] is for its runs. Only what is asked of this controller is refused.
        simulated = any(str(key).lower().startswith("simulation") for key in settings or {})
        external = config.model_copy(update={"simulation": SimulationTable(model=EXTERNAL)})
        check_features(Use(problem, config if simulated else external, own_tracker=tracker is not None, own_loop=True))
        problem = with_overrides(problem, config)
        starter = launcher_from(launcher, launcher_options)
        set_up = preflight(problem, external, starter, tracker)
        self.system = problem.system
        self.choices = tuple(set_up.reasons)
        config = set_up.config
        self.plan: Plan | None = None
        self.estimate: Floats | None = None
        self._base = problem.base
        self._dispatched = problem.grid is not None
        self._mpc = config.controller_settings().mpc
        self._resting = problem.specification.resting_input()
        self._no_reference = np.zeros(self.system.n)
        self._reference = self._asked = self._no_reference  # at the last step, and at the last evaluation
        self._reference_changed = False  # at the last step
        self._inaccurate = 0
        self._robust_problem = None if config.mpc.disturbance_max is None else problem
        self._record: _Record | None = None
        with contextlib.ExitStack() as stack:
            if out is None:
                job = Job(
                    system=problem.system,
                    specification=problem.specification,
                    config=config,
                    log=RunLog(),
                    idle=_say_sentences,
                    tracking=set_up.tracking,
                    machines=problem.study is not None,
                )
                self._supervisor = Supervisor(job, starter, send_plans=True)
                stack.callback(self._supervisor.close)
            else:
                check_available(Path(out), overwrite=overwrite)
                directory = stack.enter_context(new_run(problem, set_up, Path(out).absolute()))
                recorder = Recorder(problem, set_up, directory, starter, send_plans=True)
                stack.enter_context(recorder.recording())
                self._supervisor = recorder.supervisor
                self._record = _Record(recorder)
                stack.callback(self._record.finish)
            self._supervisor.reset(problem.first_input())
            self._supervisor.runtime.start()
            self._warned = set(self._supervisor.warnings())
            for message in (*set_up.warnings, *self._supervisor.warnings()):
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._resources = stack.pop_all()
        # The workers end even if nobody closes the controller.
        self._close = weakref.finalize(self, self._resources.close)

    def __repr__(self) -> str:
        return f"Controller({self.system}, {self.steps} steps{'' if self._close.alive else ', closed'})"

    @property
    def steps(self) -> int:
        """The number of steps taken. `reset` does not change it, so that the logs stay in order."""
        return self._supervisor.runtime.steps

    @property
    def restarts(self) -> int:
        """How often the workers were started again after a fault."""
        return self._supervisor.runtime.restarts

    def step(
        self,
        x: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        replan: bool = False,
    ) -> Floats:
        """Take one step. After any error the step has not been taken, and the controller can still be used.

        Args:
            x: (n,), the state as measured; or (p,), the readings, if the system has sensors.
            reference: (n,), the state to reach, with NaN where there is no target; zero if omitted. Or (k, n), with
                row 0 for now, row 1 for the next step, and the last row from there on.
            disturbance: (n,) or (k, n), what is expected to be added to the next state, and to the ones after it.
            replan: plan afresh now, as happens anyway when the reference changes.

        Returns:
            (m,), the input to apply, within its bounds and rate limits.

        Raises:
            InputError: x has the wrong shape, or holds NaN or infinity.
            InfeasibleError: no plan from x meets the hard constraints.
            SlsdistError: the plan ended so far from a solution that it is of no use.
        """
        return self._commit(self._evaluate(x, reference, disturbance, replan=replan))

    def _evaluate(
        self,
        x: ArrayLike,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        *,
        replan: bool = False,
    ) -> Evaluation:
        self._check_open()
        n = self.system.n
        rows = self._mpc.preview_rows
        sensors = self.system.sensors
        state = as_vector(x, "x", len(sensors.noise) if sensors else n, "sensors" if sensors else "states")
        targets = None if reference is None else as_rows(reference, "reference", n, gaps=not self._dispatched)[:rows]
        forecast = None if disturbance is None else as_rows(disturbance, "disturbance", n)[:rows]
        uncounted = self._robust_problem and beyond_the_tube(self._robust_problem, state, targets, forecast)
        if uncounted and uncounted not in self._warned:
            self._warned.add(uncounted)
            warnings.warn(uncounted, RuntimeWarning, stacklevel=3)
        self._asked = now = self._no_reference if targets is None else targets[0]
        changed = self._differs(now)
        raw = RawPreview(targets, forecast, self._base, self._dispatched, moving=changed and self._reference_changed)
        evaluation = self._supervisor.evaluate(
            state if sensors else state - zero_for_nan(now), raw, replan=replan or changed
        )
        if evaluation.plan and (message := uselessness(evaluation.plan, self._mpc)):
            raise ConvergenceError(message)
        return evaluation

    def _differs(self, reference: Floats) -> bool:
        """From that of the last step."""
        return reference is not self._reference and not np.array_equal(reference, self._reference, equal_nan=True)

    def _commit(self, evaluation: Evaluation) -> Floats:
        self._supervisor.commit(evaluation)
        self._reference_changed = self._differs(self._asked)
        self._reference = self._asked
        self.estimate = evaluation.x + zero_for_nan(self._reference) if self.system.sensors else None
        for news in self._supervisor.warnings():
            if news not in self._warned:
                self._warned.add(news)
                warnings.warn(news, RuntimeWarning, stacklevel=3)
        if self._record:
            self._record.add(evaluation, self._reference)
        if record := evaluation.plan:
            figures = {
                key: record[key] for key in ("step", "iterations", "primal_residual", "dual_residual", "accurate")
            }
            plan_x, plan_u = self._whole_plan = evaluation.whole_plan(self._plan_in_force(record["step"]))
            steps = len(plan_u) - (self._mpc.tail or 0)
            states = plan_x[: steps + 1] + zero_for_nan(self._reference)
            self.plan = Plan(x=states, u=plan_u[:steps].copy(), diagnostics=record, **figures)
            self._inaccurate += not record["accurate"]
            # At the 1st, 10th, 100th and so on, so that a long loop is neither silent nor flooded.
            if (message := accuracy_warning([record], self._mpc)) and str(self._inaccurate).rstrip("0") == "1":
                count = f" That makes {self._inaccurate:,} such plans." if self._inaccurate > 1 else ""
                warnings.warn(message + count, RuntimeWarning, stacklevel=3)
        return evaluation.u.copy()

    def _plan_in_force(self, step: int) -> tuple[Floats, Floats] | None:
        if self.plan is None:
            return None
        x, u = self._whole_plan
        return x[step - self.plan.step :], u[step - self.plan.step :]

    def reset(self, last_input: ArrayLike | None = None) -> None:
        """Forget the plan, the warm start and all estimates. The next step is like a new controller's first.

        Args:
            last_input: (m,), the input now being applied, from which rate limits count. If omitted it is zero, or the
                nearest that the bounds allow.
        """
        self._check_open()
        m = self.system.m
        self._supervisor.reset(
            self._resting if last_input is None else as_vector(last_input, "last_input", m, "inputs")
        )
        self.plan = None
        self._reference = self._no_reference
        self._reference_changed = False

    def to_block(self, dt: float | bool = True, **names: Any) -> Any:
        """This controller as a discrete-time system of python-control, from x to u with no delay.

        Each simulation begins with a `reset`.

        Args:
            dt: the sampling period, or True to leave it open.
            **names: `inputs`, `outputs` and `name`, as `control.nlsys` takes them; x[i] and u[i] if omitted.

        Returns:
            A `control.NonlinearIOSystem`. Its one state counts the steps.
        """
        return as_block(self.system, self._evaluate, self._commit, self.reset, dt, names)

    def close(self) -> None:
        """End the workers, and finish the directory if there is one. Closing twice does no harm."""
        self._close()

    def _check_open(self) -> None:
        if not self._close.alive:
            raise SlsdistError("This controller is closed. Make a new one.")

    def __enter__(self) -> "Controller":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._close.detach():
            self._resources.__exit__(kind, error, traceback)


def _problem(system: System | Scenario, cost: Cost | None, constraints: Constraints | None) -> Scenario:
    """A scenario in which nothing happens: the controller needs only the model, the cost and the constraints."""
    if isinstance(system, System):
        limits = constraints or Constraints()
        return Scenario(system, 1, cost=cost, constraints=replace(limits, absolute=limits.absolute is not False))
    if not isinstance(system, Scenario):
        raise InputError("A Controller takes a slsdist.System or a Scenario. Make one with slsdist.System(A, B).")
    nothing: dict[str, Any] = {
        "steps": 1,
        "initial_state": None,
        "setpoints": None,
        "disturbances": None,
        "forecast": None,
        "outages": (),
    }
    return system.replace(**nothing, cost=cost or system.cost, constraints=constraints or system.constraints)


def _say_sentences(phase: str) -> None:
    """With no log, a fault that was survived would otherwise go unmentioned."""
    if phase.endswith("."):
        remark(phase)


class _Record:
    """Writes a controller's steps to a journal. A row needs the state that followed, so it waits for the next step."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._last: Evaluation | None = None
        self._setpoints: dict[int, Floats] = {}
        self._reference = np.zeros(recorder.scenario.system.n)

    def add(self, evaluation: Evaluation, reference: Floats) -> None:
        recorder = self._recorder
        x = evaluation.x
        if not np.array_equal(reference, self._reference, equal_nan=True):
            self._setpoints[evaluation.brief.step] = self._reference = reference
        if self._last is None:
            recorder.journal.begin(x)
            recorder.scenario = recorder.scenario.replace(initial_state=x + zero_for_nan(reference))
        else:
            recorder.journal.append(x, self._last.u, self._last.planned_state)
        self._last = evaluation
        recorder.idle("running")

    def finish(self) -> None:
        recorder = self._recorder
        steps = min(max(1, recorder.journal.steps), most_steps(len(recorder.scenario.system)))
        setpoints = {step: reference for step, reference in self._setpoints.items() if step <= steps}
        recorder.scenario = recorder.scenario.replace(steps=steps, setpoints=setpoints)
        save_scenario(recorder.scenario, recorder.directory.path / SCENARIO)
