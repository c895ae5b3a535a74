"""The controller of one bus, on that bus's own device: u = node.step(x)."""

import contextlib
import numbers
import os
import queue
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from slsdist.errors import InputError, SlsdistError, defer_numpy_tools

# ruff: noqa: E402 - it must come before SciPy
defer_numpy_tools()

import numpy as np
from numpy.typing import ArrayLike

from slsdist.arrays import MAX_MAGNITUDE, Floats, as_vector, zero_for_nan
from slsdist.control.algorithms.base import Algorithm
from slsdist.control.algorithms.source import adopt_for_node
from slsdist.control.messaging.rounds import now
from slsdist.control.nodes.preparer import Asked
from slsdist.control.step.arguments import History, ParameterRows, Request
from slsdist.control.step.step import Step
from slsdist.systems.formulas import parameter_rows
from slsdist.systems.output_states import narrowed, widened
from slsdist.systems.specification import Actuators
from slsdist.workers.node.engine import Engine, Job, Result
from slsdist.workers.node.folder import Folder

LAST_MOMENT = 0.96  # of the time until the deadline: when the caller's own thread answers, if no other has
LONGEST_DEADLINE = 1e6  # seconds
LAST_STEP = 2**52


@dataclass(frozen=True)
class NodeStatus:
    """How good a node's input was.

    Attributes:
        step: the number of its step.
        quality: the first of these that applies. "fallback": the step could not be taken in time, so the input is the
            last plan's, or else the last input. "degraded": a peer or a measurement was missing. "infeasible": the plan
            in force misses a hard constraint. "inaccurate": it, or the steady state that it aims at, had not converged.
            "good": none of those.
        missing: the ids of the peers that took no part in the step, or left it.
        reason: a sentence, unless the quality is good.
        seconds: that the step took.
    """

    step: int
    quality: str
    missing: tuple[int, ...]
    reason: str
    seconds: float


class Node:
    """One bus's controller, which talks only to its peers. Close it, or use it in a `with` block.

    It returns at once, whether or not its peers are up.

    Args:
        folder: one of those that `deploy` wrote.
        algorithm: an Algorithm of yours that was deployed, as its class or as "module:Class". It may be left out if
            Python finds the very file that was deployed.

    Attributes:
        id: the bus's.
        dt: the seconds of a step.
        status: the NodeStatus of the last step, or None before the first.
        estimate: with sensors, the bus's state as estimated at the last step.
    """

    def __init__(self, folder: str | os.PathLike[str], *, algorithm: str | type[Algorithm] | None = None) -> None:
        self._algorithm = algorithm
        self._folder = self._read(Path(folder).absolute())
        self._engine = Engine(self._folder)
        self._close = weakref.finalize(self, _close_in_process, self._engine, os.getpid())
        self._pid = os.getpid()
        self._next_step = 0
        self.status: NodeStatus | None = None
        self._forget()

    def _read(self, path: Path) -> Folder:
        folder = Folder.read(path)
        if source := folder.design.settings.algorithm:
            adopt_for_node(source, self._algorithm)
        elif self._algorithm is not None:
            raise InputError(f"{path} has the controller '{folder.card.controller}'. Deploy your algorithm first.")
        return folder

    def _forget(self) -> None:
        design = self._folder.design
        self._history = History(np.zeros(design.signature.n), ParameterRows.of(design.parameters))
        self._has_own_parameters = False
        self._last_input = design.first_input
        self._first_estimate: Floats | None = None
        self._verdict = "good", ""
        self.estimate: Floats | None = None

    @property
    def id(self) -> int:
        return self._folder.card.own.bus

    @property
    def dt(self) -> float:
        return self._folder.card.dt

    def __repr__(self) -> str:
        return f"Node(bus {self.id} at {self._folder.card.own.address}{'' if self._close.alive else ', closed'})"

    def step(
        self,
        x: ArrayLike,
        *,
        step: int | None = None,
        deadline: float | None = None,
        reference: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        replan: bool = False,
        input_price: ArrayLike | None = None,
        state_price: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        output_reference: ArrayLike | None = None,
        parameters: ArrayLike | None = None,
    ) -> Floats:
        """Take one step, together with the peers. `status` then says how good its input is.

        All arrays are this bus's part of those that `Controller.step` takes.

        Args:
            x: its state, or its sensors' readings. NaN, None or infinity is a measurement that failed.
            step: its number, which all nodes must have alike. If omitted it counts up, or follows a peer ahead.
            deadline: the seconds within which to answer; `dt` if omitted.
            reference: the state to reach, or a row for each step from now.
            disturbance: what is expected to be added to the next state, or such rows.
            replan: have all nodes plan afresh.
            input_price: in place of the cost's own.
            state_price: likewise.
            applied: what its actuators really did at the last step.
            output_reference: for its outputs.
            parameters: the whole p of the problem's functions, or only the entries that this bus reads; or such rows.

        Returns:
            Its inputs, within their bounds and rate limits, whatever the peers do.

        Raises:
            InputError: an argument is wrong, and the step has not been taken.
        """
        called_at = now()
        self._check_open()
        design = self._folder.design
        signature = design.signature
        seconds = self._seconds(deadline)
        number = self._number(step)
        measured = _measurement(x, signature.measurements, "sensors" if design.settings.sensed else "states")
        last_input = self._last_input if applied is None else as_vector(applied, "applied", signature.m, "inputs")
        history = self._history
        if design.parameters is not None and not self._has_own_parameters:
            scheduled = history.parameters._replace(coming=design.parameters[min(number, len(design.parameters) - 1) :])
            history = history._replace(parameters=scheduled)
        given = reference, disturbance, input_price, state_price, output_reference, self._own_parameters(parameters)
        arguments = signature.checked(measured, history, *given)
        request = history.request(signature, arguments, design.settings.mpc.preview_rows, design.settings.period)
        unmeasured = np.isnan(measured if design.settings.sensed else widened(signature, measured, 0.0))
        asked = Asked(request, unmeasured, last_input, bool(replan), self._first_estimate)
        job = Job(number, step is None, asked, called_at, seconds)
        self._engine.submit(job)
        try:
            result = job.result.get(timeout=max(called_at + LAST_MOMENT * seconds - now(), 0.0))
        except queue.Empty:
            result = Result(number, None, [], "The step was not done by its deadline.")
        if isinstance(result, SlsdistError):
            raise result
        u = self._fallback(result.number, last_input) if result.step is None else result.step.u
        self._history = request.after
        self._has_own_parameters |= parameters is not None
        self._last_input = u
        self._next_step = result.number + 1
        if result.step is not None:
            self._note(result.step, request)
        quality, reason = self._judged(result, bool(unmeasured.any()))
        self.status = NodeStatus(result.number, quality, tuple(result.missing), reason, now() - called_at)
        self._log(self.status, result.step, u)
        return u.copy()

    def _seconds(self, deadline: float | None) -> float:
        if deadline is None:
            return self.dt
        if isinstance(deadline, bool) or not (isinstance(deadline, numbers.Real) and deadline > 0):
            raise InputError(f"deadline is {deadline!r}. Give the seconds that the step may take, above 0.")
        return min(float(deadline), LONGEST_DEADLINE)

    def _number(self, step: Any) -> int:
        if step is None:
            return self._next_step
        is_number = isinstance(step, int | float | np.integer | np.floating) and not isinstance(step, bool)
        if not (is_number and 0 <= step <= LAST_STEP and step == int(step)):
            raise InputError(f"step is {step!r}. Give a whole number from 0 on, or leave it out.")
        if step < self._next_step:
            raise InputError(
                f"step is {step}, and bus {self.id} has taken step {self._next_step - 1}. Count upwards, or call reset."
            )
        return int(step)

    def _own_parameters(self, given: ArrayLike | None) -> ArrayLike | None:
        design = self._folder.design
        read = design.parameters_read
        if given is None:
            return None
        try:
            rows = parameter_rows(given, design.site.parameters)[:, read]
        except InputError:
            if not design.site.parameters or np.shape(given)[-1:] != read.shape:
                raise
            return given if len(read) else None
        return rows if len(read) else None

    def _fallback(self, number: int, last_input: Floats) -> Floats:
        """The last plan's input for this step, or else the last input."""
        design = self._folder.design
        made_at, planned = self._engine.ahead or (number, np.zeros((0, 0)))
        wanted = planned[number - made_at] if 0 <= number - made_at < len(planned) else last_input
        lower, upper = design.specification.bounds.on_inputs(number, 1)
        return Actuators(lower[0], upper[0], design.model.terms.rate).clip(zero_for_nan(wanted), last_input)

    def _note(self, step: Step, request: Request) -> None:
        design = self._folder.design
        self._first_estimate = None
        if design.settings.sensed:
            self.estimate = narrowed(design.signature, step.x + zero_for_nan(request.after.reference))
        if step.new_plan or step.target or step.period_starts:
            self._verdict = "good", ""
        if step.target and np.isnan(step.target.miss).any():
            self._verdict = "inaccurate", "The steady state for the reference had not converged."
        if plan := step.new_plan:
            if (plan.violation + plan.diagnostics.unrest).any():
                self._verdict = "infeasible", "The plan in force misses a hard constraint."
            elif (plan.inaccurate | plan.unconverged).any():
                self._verdict = "inaccurate", "The plan in force had not converged."

    def _judged(self, result: Result, lacks_measurement: bool) -> tuple[str, str]:
        if result.step is None:
            return "fallback", result.failure
        if lacks_measurement:
            return "degraded", "A measurement was missing."
        return ("degraded", "Some peers took no part.") if result.missing else self._verdict

    def _log(self, status: NodeStatus, step: Step | None, u: Floats) -> None:
        fields: dict[str, Any] = {"step": status.step, "quality": status.quality, "seconds": status.seconds}
        if status.quality != "good":
            fields |= {"reason": status.reason, "missing": status.missing}
        if step is None:
            fields["input"] = u.tolist()
        else:
            model = self._folder.design.model
            own_inputs = model.patch.own_inputs
            states = model.patch.own_states
            inputs = slice(own_inputs.start - model.patch.n, own_inputs.stop - model.patch.n)
            fields["cost"] = float(step.x @ model.Q[states, states] @ step.x + u @ model.R[inputs, inputs] @ u)
        self._engine.log("info" if status.quality == "good" else "warning", "answer", **fields)

    def reset(self, last_input: ArrayLike | None = None, *, estimate: ArrayLike | None = None) -> None:
        """Forget the plan, all estimates and the count of the steps, as a new node would have none.

        Args:
            last_input: the bus's inputs now, from which rate limits count.
            estimate: with sensors, the bus's state that the next readings will correct.
        """
        self._check_open()
        signature = self._folder.design.signature
        held_input = None if last_input is None else as_vector(last_input, "last_input", signature.m, "inputs")
        start = None
        if estimate is not None:
            signature.check("estimate")
            start = widened(signature, as_vector(estimate, "estimate", signature.states, "states"), 0.0)
        self._engine.restart()
        self._forget()
        self._next_step = 0
        self._first_estimate = start
        if held_input is not None:
            self._last_input = held_input

    def reload(self) -> None:
        """Read the folder again, after `deploy` has changed it. After an error, the node goes on as it was."""
        self._check_open()
        old = self._folder.design
        folder = self._read(self._folder.path)
        self._engine.reload(folder)
        self._folder = folder
        last_input = self._last_input
        if not folder.design.can_go_on_from(old):
            self._forget()
        if len(last_input) == folder.design.signature.m:
            self._last_input = last_input

    def close(self) -> None:
        """Leave the peers, and finish the log. Closing twice does no harm."""
        self._close()

    def _check_open(self) -> None:
        if os.getpid() != self._pid:
            raise SlsdistError(
                "This node belongs to the process that made it, and this is a forked child. Make it here."
            )
        if not self._close.alive:
            raise SlsdistError("This node is closed. Make a new one.")

    def __enter__(self) -> "Node":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _close_in_process(engine: Engine, pid: int) -> None:
    if os.getpid() == pid:
        engine.close()


def _measurement(x: ArrayLike, count: int, entries: str) -> Floats:
    """With NaN for each entry that no sensor could have meant."""
    with contextlib.suppress(ValueError, TypeError):  # as_vector says what is wrong
        if np.asarray(x).dtype.kind in "fO":
            values = (
                np.ma.filled(np.ma.asarray(x, dtype=np.float64), np.nan)
                if hasattr(x, "mask")
                else np.array(x, dtype=np.float64)
            )
            x = np.where(np.abs(values) <= MAX_MAGNITUDE, values, np.nan)
    return as_vector(x, "x", count, entries, gaps=True)
