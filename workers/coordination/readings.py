"""The coordinator's part in estimation: where the estimators start, and watching the sensors' readings."""

from dataclasses import replace

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.control.estimation.errors import DYING, ErrorDynamics
from slsdist.control.estimation.start import Situation, first_estimate
from slsdist.control.references.preview import RawPreview
from slsdist.control.step.signals import Signals
from slsdist.control.step.snapshot import Snapshot
from slsdist.design.resolve import Design
from slsdist.workers.coordination.steps import Evaluation

# Tells the buses' estimators where to start: at first, and after an outage.


def add_first_estimate(
    told: Signals, design: Design, readings: Floats, raw: RawPreview, last_input: Floats, given: Floats | None
) -> None:
    """For a fresh start. `given` is the user's own estimate of the state."""
    problem = design.estimation
    assert problem is not None
    system = design.system
    n = system.n
    variables = np.zeros(3 * n + 2 * system.m)
    if given is not None:
        variables[:n] = given
    else:
        guess = np.zeros(n) if system.operating_point is None else system.operating_point
        if raw.reference is not None and not raw.dispatched:
            guess = np.where(np.isnan(raw.reference[0]), guess, raw.reference[0])
        forecast = np.zeros(n) if raw.disturbance is None else raw.disturbance[0]
        now = Situation(readings, last_input, forecast, guess, raw.setpoint)
        variables[problem.estimated] = first_estimate(problem, now)
    told.states["first_estimate"] = variables[:n]
    told.inputs["first_disturbance"] = variables[2 * n + system.m : -n]
    told.states["first_disturbance"] = variables[-n:]


def across_an_outage(snapshot: Snapshot, before: Design, after: Design, last_input: Floats) -> Snapshot:
    """The buses will predict the last step by the new plant, though the old one took it. This makes up for that."""
    if before.estimation is None or after.estimation is None or not snapshot.arrays:
        return snapshot
    x, sent, frame = (snapshot.arrays[f"estimate.variables{k}"].values for k in range(3))
    u = np.where(np.isnan(sent), last_input, sent)
    lost = before.estimation.following(x, u, frame) - after.estimation.following(x, u, frame)
    forecast = snapshot.arrays["estimate.forecast"]
    return replace(
        snapshot, arrays=snapshot.arrays | {"estimate.forecast": replace(forecast, values=forecast.values + lost)}
    )


SILENT_STEPS = 20  # after which a sensor may have failed
AT_ODDS = 4.0  # standard deviations of a sensor's noise
AT_ODDS_READINGS = 20  # in a row, on one side
AT_ODDS_SHARE = 0.01  # of a reading's natural size, below which nothing is worth a warning
VOIDS_THE_TUBE = "Robust MPC's tube does not allow for a missing reading, so a constraint may be broken."


class SilenceWatch:
    """Warns once the sensors that still report no longer hold the estimate's error down. `missing` counts the gaps."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.missing = 0
        self._silent_for: Ints | int = 0
        self._judged: set[bytes] = set()
        self._steps = 0

    def check(self, design: Design, readings: Floats) -> str | None:
        """The warning, if this step gives a new one."""
        gaps = np.isnan(readings)
        self.missing += int(gaps.sum())
        self._silent_for = (self._silent_for + 1) * gaps
        self._steps += 1
        if self.warnings or not gaps.any():
            return None
        silent = np.asarray(self._silent_for >= SILENT_STEPS)
        if design.settings.robust:
            self.warnings.append(VOIDS_THE_TUBE)
        elif silent.any() and self._steps % SILENT_STEPS == 0 and silent.tobytes() not in self._judged:
            self._judged.add(silent.tobytes())
            self.warnings += _without(design, silent)
        return self.warnings[0] if self.warnings else None


def _without(design: Design, silent: Bools) -> list[str]:
    problem = design.estimation
    assert problem is not None
    settings = design.settings.estimator
    errors = ErrorDynamics(problem, settings, ~silent)
    if not errors.grows and (errors.radius < DYING or ErrorDynamics(problem, settings).radius >= DYING):
        return []
    remedy = "Restore them" if settings.reach is None else "Restore them, or raise estimator.reach"
    return [
        f"Sensors of {problem.in_words(problem.bus_of_sensor[silent])} have given no reading for {SILENT_STEPS} steps. "
        f"While that lasts, the estimate's error at {errors.slowest_subsystems()} does not die away: its spectral "
        f"radius is {errors.radius:.4g}. {remedy}."
    ]


class MisfitWatch:
    """Warns once a sensor keeps reading something other than the estimate, so that the estimate cannot be trusted."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._streaks: Floats | float = 0.0  # signed

    def check(self, design: Design, evaluation: Evaluation) -> tuple[int, str] | None:
        """The bus and the warning, if this step gives a new one."""
        problem = design.estimation
        sensors = design.system.sensors
        if self.warnings or problem is None or sensors is None:
            return None
        raw = evaluation.inputs.raw
        state = evaluation.x + (0.0 if raw.dispatched else raw.setpoint - raw.base)
        misfit = evaluation.measured - sensors.C @ state - sensors.fed_through(evaluation.last_input)
        allowed = np.maximum(AT_ODDS * problem.sensor_noise, AT_ODDS_SHARE * problem.reading_sizes)
        side = np.sign(misfit) * (np.abs(misfit) > allowed)
        streaks = np.where(side * self._streaks > 0, self._streaks + side, side)
        self._streaks = streaks = np.where(np.isnan(misfit), self._streaks, streaks)
        if abs(streaks[worst := int(np.abs(streaks).argmax())]) < AT_ODDS_READINGS:
            return None
        bus = design.system.ids[problem.bus_of_sensor[worst]]
        remedy = "Give reset(estimate=...)" if design.settings.mpc.offset_free else "Set mpc.offset_free"
        self.warnings.append(
            f"The estimate is at odds with the readings, as of step {evaluation.inputs.step}: sensor {worst + 1}, at "
            f"subsystem {bus}, keeps reading about {misfit[worst]:+.3g} from it. The cause is a lasting disturbance, a "
            f"model error or a poor first estimate. {remedy}, or raise the process noise."
        )
        return bus, self.warnings[0]
