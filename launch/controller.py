"""The controller that users drive themselves: u = controller.step(x)."""

import copy
import os
import warnings
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, as_vector, zero_for_nan
from slsdist.control.algorithms.base import Algorithm
from slsdist.control.step.arguments import Arguments, History, ParameterRows
from slsdist.design.features import Use, check_features
from slsdist.design.resolve import Design
from slsdist.design.robust import uncounted_error
from slsdist.design.signature import signature_of
from slsdist.design.transient import Move
from slsdist.errors import ConvergenceError, InputError, SlsdistError
from slsdist.launch.block import Block, Tried
from slsdist.launch.launchers.choice import launcher_from
from slsdist.launch.printing import remark
from slsdist.launch.record import Record
from slsdist.launch.session import as_external, configure, new_run, on_the_state, preflight, problem_of
from slsdist.launch.updating import Moves, Update, Updater, moved_on
from slsdist.records.logs import RunLog
from slsdist.scenarios.generate import with_overrides
from slsdist.scenarios.scenario import Scenario, with_attributes
from slsdist.synthesis.responses import Response
from slsdist.systems.output_states import narrowed, widened
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System
from slsdist.workers.coordination.caller import Interrupts, OwnStack
from slsdist.workers.coordination.planning import accuracy_warning, uselessness
from slsdist.workers.coordination.recorder import Recorder
from slsdist.workers.coordination.steps import Evaluation
from slsdist.workers.coordination.supervisor import Supervisor
from slsdist.workers.runtime.backend import Reporter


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
        feasible: whether it meets the hard constraints. If no plan does, this is the one of least violation.
        diagnostics: its whole record, with the keys of a line in a run's plans.jsonl.
        prices: (T, k), for each row of the linear constraints in turn: what the plan's cost would fall if that row's
            bound rose by 1 at that step. It is below zero at a lower bound. None without such rows, and for a revision.
    """

    step: int
    x: Floats
    u: Floats
    iterations: int
    primal_residual: float
    dual_residual: float
    accurate: bool
    feasible: bool
    diagnostics: dict[str, Any]
    prices: Floats | None = None

    def __repr__(self) -> str:
        verdict = ("accurate" if self.accurate else "not accurate") + ("" if self.feasible else ", infeasible")
        return f"Plan(step {self.step}, {self.iterations} iterations, {verdict})"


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

    References:
        Li, Amo Alonso and Doyle (2021), Frontiers in scalable distributed control: SLS, MPC, and beyond.

        Amo Alonso and Matni (2020), Distributed and localized model predictive control via system level synthesis.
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
        self._on_system = isinstance(system, System)
        problem = problem_of(system, cost, constraints)
        config = configure(problem, settings, controller=controller, processes=processes, logged=out is not None)
        external = as_external(problem, config, settings)
        check_features(Use(problem, external, own_tracker=tracker is not None, own_loop=True))
        problem = with_overrides(problem, config)
        starter = launcher_from(launcher, launcher_options)
        design = preflight(problem, external, starter, tracker, updatable=True)
        self._updater = Updater(external, tracker, problem.specification)
        self._adopt(problem, design)
        self.plan: Plan | None = None
        self._whole_plan: tuple[Floats, ...] = ()  # with its tail, and as deviations
        self.estimate: Floats | None = None
        self._no_reference = np.zeros(design.system.n)
        self._history = self._no_history = History(self._no_reference, ParameterRows.of(problem.parameters))
        self._inaccurate = 0
        self._moves = Moves()
        self._record: Record | None = None
        self._interrupts = Interrupts()
        self._is_private = out is None and (config.processes == 0 or not config.law.distributed)
        with OwnStack() as stack:
            if out is None:
                self._supervisor = Supervisor(design, starter, Reporter(RunLog(), _say_sentences), send_plans=True)
                stack.callback(self._supervisor.runtime.close)
            else:
                directory = stack.enter_context(new_run(problem, design, Path(out).absolute(), overwrite=overwrite))
                recorder = Recorder(problem, design, directory, starter, send_plans=True)
                stack.enter_context(recorder.recording())
                self._supervisor = recorder.supervisor
                self._record = Record(recorder)
                stack.callback(self._record.finish)
            self._supervisor.reset(problem.first_input())
            self._supervisor.runtime.start()
            self._warned = set(self._supervisor.warnings())
            for message in (*design.warnings, *self._supervisor.warnings()):
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._resources = stack.pop_all()
        # The workers end even if nobody closes the controller.
        self._close = weakref.finalize(self, self._resources.close)

    def _adopt(self, problem: Scenario, design: Design) -> None:
        self._problem = problem
        self._design = design
        self.choices = tuple(design.reasons)
        self.system = problem.system
        self._signature = signature_of(problem, design)
        self._sizes_plans = self._updater.sizes_plans(design, problem)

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

    @property
    def stability(self) -> dict[str, Any] | None:
        """The margin at the last step, as in a run's summary. Only a tracker that adapts or switches has one."""
        return copy.deepcopy(self._supervisor.margins.figures)

    def step(
        self,
        x: ArrayLike,
        *,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        replan: bool = False,
        input_price: ArrayLike | None = None,
        state_price: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        output_reference: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
    ) -> Floats:
        """Take one step. After any error the step has not been taken, and the controller can still be used.

        Args:
            x: (n,), the state as measured; or (p,), the readings, if the system has sensors. NaN or None is a
                missing reading.
            reference: (n,), the state to reach, with NaN where there is no target; zero if omitted. Or (k, n), with
                row 0 for now, row 1 for the next step, and the last row from there on.
            disturbance: (n,) or (k, n), what is expected to be added to the next state, and to the ones after it.
            replan: plan afresh now, as happens anyway when the reference changes, or a price is not as foreseen.
            input_price: (m,) or (k, m), for now and the coming steps, in place of the cost's own.
            state_price: (n,) or (k, n), likewise.
            applied: (m,), what the actuators really did at the last step, if that was not what this returned. The
                estimates and the rate limits go by it.
            output_reference: (p,) or (k, p), for the system's outputs as `reference` is for its states, which then have
                no target unless that is given too. The cost needs a weight on the outputs.
            parameters: the p of the problem's functions: one, or a row for each step from now. Plans hold the last
                row. If omitted, those given last go on, or else a Scenario's own.

        Returns:
            (m,), the input to apply, within its bounds and rate limits. If no plan meets the hard constraints, it is
            the input of least violation, and comes with a RuntimeWarning.

        Raises:
            InputError: x has the wrong shape, or holds infinity, or NaN for a state.
            SlsdistError: the plan ended so far from a solution that it is of no use.
        """
        self._check_open()
        supervisor = self._supervisor
        asked_for = supervisor.last_input
        if applied is not None:
            supervisor.last_input = as_vector(applied, "applied", self.system.m, "inputs")
        taken = self.steps
        try:
            tried = self._evaluate(
                x, reference, disturbance, input_price, state_price, output_reference, parameters, replan=replan
            )
            return self._commit(tried)
        except BaseException:
            if self.steps == taken:
                supervisor.last_input = asked_for
            raise

    def update(
        self,
        *,
        system: System | Scenario | None = None,
        cost: Cost | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        """Change the problem between two steps. The next step plans for it, as a new controller would.

        The workers go on running, and keep the last input and their estimates. Each argument replaces the old one as
        a whole, and its rows over time count from now. After an error, the old problem is still in force.

        Args:
            system: a model with the same subsystems. Of a Scenario, only the plant is taken.
            cost: the new weights and prices.
            constraints: the new limits.
        """
        self._check_open()
        for given, kind in ((system, System | Scenario), (cost, Cost), (constraints, Constraints)):
            if given is not None and not isinstance(given, kind):
                raise InputError(f"update takes a System, a Cost and Constraints, but got {type(given).__name__}.")
        if system is None and cost is None and constraints is None:
            return
        cost, constraints = copy.deepcopy((cost, constraints))
        if constraints and self._on_system:
            constraints = on_the_state(constraints)
        self._apply(
            self._updater.updated(self._design, self._problem_from_now(), system, cost, constraints), asked=True
        )

    def _problem_from_now(self) -> Scenario:
        """Its specification is still the one in force."""
        elapsed = self._supervisor.steps_with_problem
        parts = {name: moved_on(getattr(self._problem, name), elapsed) for name in ("cost", "constraints")}
        return with_attributes(self._problem, **parts)

    def _apply(self, update: Update, *, asked: bool = False) -> None:
        """If the user has not `asked` for it, it is part of a step."""

        def adopt() -> None:
            self._adopt(update.problem, update.design)
            if update.tuning is None:
                self._updater = replace(self._updater, settled_for=update.problem.specification)
            if asked:
                self._moves = Moves()
            if asked and self._record:
                self._record.note_update(self.steps)

        if update.tuning is None:
            self._warn(update.design.warnings)
        self._supervisor.update(update.design, update.tuning, self._interrupts, adopt)

    def _fit_to(self, arguments: Arguments, reference: Floats) -> None:
        """Only a step tells near which state and parameters a nonlinear plant will work, and what its prices weigh."""
        design = self._design
        s = design.specification
        prices = arguments.input_price, arguments.state_price
        measured = arguments.measured
        rows = [own if new is None else new for new, own in zip(prices, (s.input_price, s.state_price), strict=True)]
        lacks_point = design.system.formulas and self.system.operating_point is None and design.config.law.plans
        unfitted = arguments.parameters if self._problem.parameters is None else None
        outweighed = any(given is not None for given in prices) and s.is_outweighed_by(*rows)
        if lacks_point or outweighed or unfitted is not None:
            state = self.system.sensors.rough_state(measured) if self.system.sensors else measured
            untargeted = np.isnan(reference) | (not s.has_targets)
            point = np.where(untargeted, state, reference) if lacks_point else None
            self._apply(self._updater.fitted(design, self._problem_from_now(), point, unfitted, *rows))

    def _size_for(self, state: Floats, reference: Floats) -> None:
        """Only a step tells how far the plant has to go. Each time that is further than ever, plans may get longer."""
        design = self._design
        if not self._sizes_plans:
            return
        if self._signature.dispatched:
            state = state - reference
            reference = self._no_reference
        move = Move(state, reference, self._supervisor.last_input)
        moves, is_further = self._moves.after(move, design.specification)
        if is_further and self._updater.needs_longer_plans(design, self._problem, move):
            self._updater = replace(self._updater, moves=(move,))
            self._apply(self._updater.lengthened(design, self._problem_from_now()))
        self._moves = moves

    def _warn(self, messages: Iterable[str], stacklevel: int = 4) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)

    def _evaluate(
        self,
        x: ArrayLike,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        input_price: ArrayLike | None = None,
        state_price: ArrayLike | None = None,
        output_reference: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        *,
        replan: bool = False,
    ) -> Tried:
        self._check_open()
        controlled = self._design.system
        measured = self._signature.measurement(x)
        given = reference, disturbance, input_price, state_price, output_reference, parameters
        arguments = self._signature.checked(measured, self._history, *given)
        goal = self._no_reference if arguments.reference is None else arguments.reference[-1]
        self._fit_to(arguments, narrowed(controlled, goal))
        known = self.estimate if self.system.sensors else measured
        if known is not None:
            self._size_for(widened(controlled, known, 0.0), goal)
        settings = self._design.settings
        mpc = settings.mpc
        request = self._history.request(self._signature, arguments, mpc.preview_rows, settings.period)
        raw = request.raw
        if settings.robust and (uncounted := uncounted_error(self._problem, known, raw.reference, raw.disturbance)):
            self._warn([uncounted])
        replan = replan or request.changed or request.surprised
        evaluation = self._supervisor.evaluate(request.measured, raw, replan=replan)
        if evaluation.plan and (message := uselessness(evaluation.plan, mpc)):
            raise ConvergenceError(message)
        self._interrupts.deliver()  # one that came as the plans were lengthened
        return Tried(evaluation, request.after, arguments.output_reference)

    def _commit(self, tried: Tried) -> Floats:
        """A plan's warnings come first, so that the step is not taken if the caller has made errors of them."""
        evaluation = tried.evaluation
        if record := evaluation.plan:
            inaccurate = self._inaccurate + 1
            # At the 1st, 10th, 100th and so on, so that a long loop is neither silent nor flooded.
            is_due = str(inaccurate).rstrip("0") == "1"
            message = accuracy_warning([record], self._design.settings.mpc)
            if message and is_due:
                count = f" That makes {inaccurate:,} such plans." if inaccurate > 1 else ""
                warnings.warn(message + count, RuntimeWarning, stacklevel=3)
            if not record["feasible"]:
                warnings.warn(f"The plan is infeasible: {record['infeasibility']}", RuntimeWarning, stacklevel=3)
        u = evaluation.u.copy()
        self._interrupts.complete(partial(self._take, *tried))
        return u

    def _take(self, evaluation: Evaluation, history: History, outputs: Floats | None) -> None:
        self._supervisor.commit(evaluation)
        self._history = history
        reference = self._history.reference
        controlled = self._design.system
        mpc = self._design.settings.mpc
        if self.system.sensors:
            self.estimate = narrowed(controlled, evaluation.x + zero_for_nan(reference))
        if self._record:
            now = None if outputs is None else outputs[0]
            self._record.add(evaluation, narrowed(controlled, reference), now, controlled)
        if record := evaluation.plan:
            shown = ("step", "iterations", "primal_residual", "dual_residual", "accurate", "feasible")
            earlier = self.plan and [rows[record["step"] - self.plan.step :] for rows in self._whole_plan]
            self._whole_plan = evaluation.whole_plan(earlier or [])
            plan_x, plan_u = self._whole_plan
            steps = len(plan_u) - (mpc.tail or 0)
            states = narrowed(controlled, plan_x[: steps + 1] + zero_for_nan(reference))
            figures = {key: record[key] for key in shown}
            prices = evaluation.result.outputs.constraints.get("prices")
            if prices is not None:
                prices = prices[:steps, self._design.specification.linear.number.argsort()]
            self.plan = Plan(x=states, u=plan_u[:steps].copy(), prices=prices, diagnostics=record, **figures)
            self._inaccurate += not record["accurate"]
        self._warn(self._supervisor.warnings(), stacklevel=6)

    def reset(self, last_input: ArrayLike | None = None, *, estimate: ArrayLike | None = None) -> None:
        """Forget the plan, the warm start and all estimates. The next step is like a new controller's first.

        Args:
            last_input: (m,), the input now being applied, from which rate limits count. If omitted it is zero, or the
                nearest that the bounds allow.
            estimate: (n,), with sensors, the state that the next readings will correct. If omitted, it is the steady
                state that fits them best.
        """
        self._check_open()
        held = self._problem.specification.resting_input()
        if last_input is not None:
            held = as_vector(last_input, "last_input", self.system.m, "inputs")
        start = None
        if estimate is not None:
            self._signature.check("estimate")
            start = widened(self._design.system, as_vector(estimate, "estimate", self.system.n, "states"), 0.0)
        self._supervisor.reset(held, start)
        self.estimate = None
        self.plan = None
        self._history = self._no_history

    def to_block(self, dt: float | bool = True, **names: Any) -> Any:
        """This controller as a discrete-time system of python-control, from x to u with no delay.

        Each simulation begins with a `reset`.

        Args:
            dt: the sampling period, or True to leave it open.
            **names: `inputs`, `outputs` and `name`, as `control.nlsys` takes them; x[i] and u[i] if omitted.

        Returns:
            A `control.NonlinearIOSystem`. Its one state counts the steps.
        """
        return Block(self.system, self._evaluate, self._commit, self.reset).as_nlsys(dt, names)

    def close(self) -> None:
        """End the workers, and finish the directory if there is one. Closing twice does no harm."""
        self._close()
        self._interrupts.deliver()

    def _check_open(self) -> None:
        self._interrupts.deliver()
        if self._resources.is_inherited and not self._is_private:
            raise SlsdistError(
                "This controller's workers and directory belong to the process that made it, and this is a forked "
                "child. Make a controller of its own here."
            )
        if not self._close.alive:
            raise SlsdistError("This controller is closed. Make a new one.")

    def __enter__(self) -> "Controller":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._close.detach():
            self._resources.__exit__(kind, error, traceback)
        self._interrupts.deliver()


def _say_sentences(phase: str) -> None:
    """With no log, a fault that was survived would otherwise go unmentioned."""
    if phase.endswith("."):
        remark(phase)
