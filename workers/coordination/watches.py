"""Watches, which warn of what they see at each step: those of estimators and margins. And where estimators start."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.estimation.errors import DYING, ErrorDynamics
from slsdist.control.estimation.first_estimate import Situation, first_estimate
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.control.references.preview import RawPreview
from slsdist.control.step.signals import Signals, Snapshot
from slsdist.design.resolve import Design
from slsdist.workers.coordination.steps import Evaluation

SILENT_STEPS = 20  # after which a sensor may have failed
AT_ODDS = 4.0  # standard deviations of a sensor's noise
AT_ODDS_READINGS = 20  # in a row, on one side
AT_ODDS_SHARE = 0.01  # of a reading's natural size, below which nothing is worth a warning
VOIDS_THE_TUBE = "Robust MPC's tube does not allow for a missing reading, so a constraint may be broken."
# A Controller gives each warning once, so these hold no figure that changes from step to step.
UNCERTAIN = (
    "Adaptive SLS has not met its stability margin: some models that fit the measurements so far have a margin of 1 or "
    "more, so stability is NOT certified. The uncertainty narrows with a smaller sls.uncertainty, more excitation as "
    "from simulation.dither, and a tight sls.disturbance_max, without which it cannot narrow on a plant of your own."
)
NO_MARGIN = (
    "The tracker is each patch's LQR gain. It adapts, but has no stability margin, so stability is NOT certified. "
    'Set sls.method = "fir" for a response that has one.'
)
CONTRADICTED = (
    "At step {step}, the measurements of bus {bus} fitted no model within sls.uncertainty and sls.disturbance_max. The "
    "buses go on estimating, but their intervals and margins prove nothing. Raise one of those two settings."
)
FAILED = (
    "The stability test for {what} fails: the margin is {margin:.3g} at bus {bus}, and is not below 1. So stability is "
    "NOT certified for every sequence of them, though it may hold for the likely ones."
)

Alert = Callable[[str, int | None, str], None]  # takes the event, the bus and the message


class Watch(ABC):
    """`warnings` are for the summary, by the bus that they concern. `alert` logs an event of the current step."""

    def __init__(self, design: Design, alert: Alert) -> None:
        self.warnings: dict[int | None, str] = {}
        self._alert = alert
        self.follow(design)

    def follow(self, design: Design) -> None:
        """After an outage or an update."""
        self._design = design

    @abstractmethod
    def check(self, evaluation: Evaluation) -> None: ...

    def _warn(self, event: str, bus: int | None, message: str) -> None:
        self.warnings[bus] = message
        self._alert(event, bus, message)


def add_first_estimate(
    told: Signals, design: Design, readings: Floats, raw: RawPreview, last_input: Floats, given: Floats | None
) -> None:
    """Tell the buses' estimators where to start afresh. `given` is the user's own estimate of the state."""
    problem = design.estimation
    assert problem is not None
    system = design.system
    n = system.n
    if given is None:
        guess = np.zeros(n) if system.operating_point is None else system.operating_point
        if raw.reference is not None and not raw.dispatched:
            guess = np.where(np.isnan(raw.reference[0]), guess, raw.reference[0])
        forecast = np.zeros(n) if raw.disturbance is None else raw.disturbance[0]
        given = first_estimate(
            problem, Situation(readings, last_input, forecast, guess, raw.setpoint, raw.parameters_at(0))
        )
        if design.starts_wide:
            told.numbers["guess"] = 1.0
    told.states["first_estimate"] = given


def across_an_outage(snapshot: Snapshot, before: Design, after: Design, last_input: Floats) -> Snapshot:
    """The buses will predict the last step by the new plant, though the old one took it. This makes up for that."""
    if before.estimation is None or after.estimation is None or not snapshot.arrays:
        return snapshot
    x, sent, frame = (snapshot.arrays[f"estimate.variables{k}"].values for k in range(3))
    u = np.where(np.isnan(sent), last_input, sent)
    lost = before.estimation.following(x, u, frame) - after.estimation.following(x, u, frame)
    forecast = snapshot.arrays["estimate.forecast"]
    corrected = replace(forecast, values=forecast.values + lost)
    return replace(snapshot, arrays=snapshot.arrays | {"estimate.forecast": corrected})


class SilenceWatch(Watch):
    """Warns once the sensors that still report no longer hold the estimate's error down. `missing` counts the gaps."""

    missing = 0
    _silent_for: Ints | int = 0
    _judged: frozenset[bytes] = frozenset()
    _steps = 0

    def check(self, evaluation: Evaluation) -> None:
        problem = self._design.estimation
        if problem is None:
            return
        gaps = np.isnan(evaluation.measured)
        self.missing += int(gaps.sum())
        self._silent_for = (self._silent_for + 1) * gaps
        self._steps += 1
        if self.warnings or not gaps.any():
            return
        silent = np.asarray(self._silent_for >= SILENT_STEPS)
        if self._design.settings.robust:
            self._warn("silent_sensors", None, VOIDS_THE_TUBE)
        elif silent.any() and self._steps % SILENT_STEPS == 0 and silent.tobytes() not in self._judged:
            self._judged |= {silent.tobytes()}
            self._judge(problem, silent)

    def _judge(self, problem: EstimationProblem, silent: Bools) -> None:
        settings = self._design.settings.estimator
        errors = ErrorDynamics(problem, settings, ~silent)
        if not errors.grows and (errors.radius < DYING or ErrorDynamics(problem, settings).radius >= DYING):
            return
        remedy = "Restore them" if settings.reach is None else "Restore them, or raise estimator.reach"
        message = (
            f"Sensors of {problem.in_words(problem.bus_of_sensor[silent])} have given no reading for {SILENT_STEPS} "
            f"steps. While that lasts, the estimate's error at {errors.slowest_subsystems()} does not die away: its "
            f"spectral radius is {errors.radius:.4g}. {remedy}."
        )
        self._warn("silent_sensors", None, message)


class MisfitWatch(Watch):
    """Warns once a sensor keeps reading something other than the estimate, so that the estimate cannot be trusted."""

    _streaks: Floats | float = 0.0  # signed

    def check(self, evaluation: Evaluation) -> None:
        design = self._design
        problem = design.estimation
        sensors = design.system.sensors
        if self.warnings or problem is None or sensors is None:
            return
        raw = evaluation.inputs.raw
        state = evaluation.x + (0.0 if raw.dispatched else raw.setpoint - raw.base)
        misfit = evaluation.measured - sensors.C @ state - sensors.fed_through(evaluation.last_input)
        allowed = np.maximum(AT_ODDS * problem.sensor_noise, AT_ODDS_SHARE * problem.reading_sizes)
        side = np.sign(misfit) * (np.abs(misfit) > allowed)
        streaks = np.where(side * self._streaks > 0, self._streaks + side, side)
        self._streaks = np.where(np.isnan(misfit), self._streaks, streaks)
        if abs(self._streaks[worst := int(np.abs(self._streaks).argmax())]) < AT_ODDS_READINGS:
            return
        bus = design.system.ids[problem.bus_of_sensor[worst]]
        remedy = "Add sensors" if design.settings.mpc.offset_free else "Set mpc.offset_free"
        message = (
            f"The estimate is at odds with the readings, as of step {evaluation.inputs.step}: sensor {worst + 1}, at "
            f"subsystem {bus}, keeps reading about {misfit[worst]:+.3g} from it. The cause is a lasting disturbance or "
            f"a model error. {remedy}, or raise the process noise."
        )
        self._warn("estimate_misfit", bus, message)


class MarginWatch(Watch):
    """Follows the stability margins that the buses report. `figures` is None until they have reported one."""

    figures: dict[str, Any] | None = None
    _certified_from: int | None = None
    _contradicted = False

    def check(self, evaluation: Evaluation) -> None:
        settings = self._design.settings
        if not settings.has_margin:
            return
        step = evaluation.inputs.step
        ids, margins = _joined(evaluation, "margins").T
        margins = np.where(np.isnan(margins), np.inf, margins)
        margin = float(margins.max())
        bus = int(ids[margins == margin].min())
        if margin >= 1:
            self._certified_from = None
        elif self._certified_from is None:
            self._certified_from = step
        self.figures = {
            "margin": margin if math.isfinite(margin) else None,
            "worst_bus": bus,
            "certified": margin < 1,
            "certified_from": self._certified_from,
        }
        if not settings.sls.adaptive:
            what = "dropouts" if settings.sls.dropouts else "switching topologies"
            self.warnings = {} if margin < 1 else {bus: FAILED.format(what=what, margin=margin, bus=bus)}
            return
        uncertainty = _joined(evaluation, "uncertainty")
        contradicted = sorted(map(int, _joined(evaluation, "contradicted")))
        self.figures |= {"uncertainty": math.fsum(uncertainty) / len(uncertainty), "contradicted_buses": contradicted}
        if not contradicted:
            self.warnings = {} if margin < 1 else {bus: UNCERTAIN if settings.changes_responses else NO_MARGIN}
        elif not self._contradicted:
            self.warnings.clear()
            self._warn("contradiction", contradicted[0], CONTRADICTED.format(step=step, bus=contradicted[0]))
        self._contradicted = bool(contradicted)


def _joined(evaluation: Evaluation, name: str) -> Floats:
    return np.concatenate([report.notes[name] for report in evaluation.result.reports])
