"""Tells the buses' estimators where to start: at first, and after an outage."""

from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.estimation.start import Situation, first_estimate
from slsdist.control.references.preview import RawPreview
from slsdist.control.step.signals import Signals
from slsdist.control.step.snapshot import Snapshot
from slsdist.workers.runtime.job import Job


def add_first_estimate(
    told: Signals, job: Job, readings: Floats, raw: RawPreview, last_input: Floats, given: Floats | None
) -> None:
    """For a fresh start. `given` is the user's own estimate of the state."""
    problem = job.estimation
    assert problem is not None
    system = job.system
    n = system.n
    variables = np.zeros(3 * n + 2 * system.m)
    if given is not None:
        variables[:n] = given
    elif job.settings.estimator.start == "steady":
        guess = np.zeros(n) if system.operating_point is None else system.operating_point
        if raw.reference is not None and not raw.dispatched:
            guess = np.where(np.isnan(raw.reference[0]), guess, raw.reference[0])
        forecast = np.zeros(n) if raw.disturbance is None else raw.disturbance[0]
        now = Situation(readings, last_input, forecast, guess, raw.setpoint)
        variables[problem.estimated] = first_estimate(problem, now)
    told.states["first_estimate"] = variables[:n]
    told.inputs["first_disturbance"] = variables[2 * n + system.m : -n]
    told.states["first_disturbance"] = variables[-n:]


def across_an_outage(snapshot: Snapshot, before: Job, after: Job, last_input: Floats) -> Snapshot:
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
