"""What must hold for the record of a crossed run."""

import numpy as np
from numpy.testing import assert_allclose

from tests.design.crossed.closed_loop import Oracle
from tests.design.crossed.estimation import filtered

# As shares of the largest input. Plans are solved to an accuracy of 1e-5.
EXACT = 1e-4
FEW_QPS = 5e-4  # a nonlinear plan stops after some QPs, and the oracle's goes on until it settles
ONE_NEWTON_STEP = 1e-2  # is all that a nonlinear plant's steady state takes when the offset has moved
# As a share of the root mean square of the oracle's inputs. Half of those inputs would miss by 0.5.
BOUNDED = 0.25
ESTIMATE = 5e-4  # a bus takes a covariance within 0.1% of its steady value for that value
ALARM_SHARE = 0.05
FIRST_ANSWER = 9  # the step at which real machines first measure their load step


def check_plant(problem, record):
    """The plant takes the inputs that were asked for, and moves as the problem says."""
    working = np.array([model.working for model in problem.models])
    added = record.applied - record.asked * working
    if dither := problem.settings.get("simulation.dither"):
        within = (record.asked > problem.input_min) & (record.asked < problem.input_max)
        assert 0.4 * dither < added[within & working].std() < 2 * dither
    elif "ANDES" not in problem.features:
        assert_allclose(added, 0, atol=1e-12)
    if "ANDES" in problem.features:
        return
    expected = [problem.following(plant, record.x[t], record.applied, t) for t, plant in enumerate(problem.plants)]
    error = np.abs(record.x - [problem.initial_state - problem.setpoints[0], *expected]).max()
    assert 1e-3 < error < 0.6 if "simulation.inertia_error" in problem.settings else error < 1e-12


def check_measurements(problem, record):
    """The controller is given the state, with its noise; or Kalman's estimate from readings of it."""
    x = record.x[:-1]
    if not problem.sensors:
        noise = problem.settings.get("simulation.sensor_noise", 0)
        assert 0.6 * noise <= np.sqrt(np.mean((record.seen - x) ** 2)) <= 1.5 * noise + 1e-12
        return
    C, D = problem.sensors
    steps = range(problem.steps)
    rest = np.array([C @ problem.origin(t) + D @ problem.acting(record.applied, t - 1) for t in steps])
    assert np.nanmax(np.abs(record.readings - x @ C.T - rest) / problem.sensor_noise) < 4
    silent = np.zeros(record.readings.shape, bool)
    if problem.outage and "sensors" in problem.outage:
        silent[problem.outage["step"] :, problem.outage["sensors"]] = True
    gaps = np.isnan(record.readings)
    assert gaps[silent].all()
    assert gaps[~silent].any() == ("MISSING" in problem.features)
    first_misfit = (record.readings - record.seen @ C.T - rest)[0] / problem.sensor_noise
    assert "LOCALIZED_FILTERS" in problem.features or not (np.abs(first_misfit) > 4).any()  # those start at zero
    estimates, offsets = filtered(problem, record)
    if "LOSS" in problem.features:
        assert np.linalg.norm(record.seen - estimates) < BOUNDED * np.linalg.norm(estimates)
        return
    assert_allclose(record.seen, estimates, atol=ESTIMATE)
    if "OFFSET_FREE" in problem.features:
        assert_allclose(record.offsets, offsets, atol=ESTIMATE)


def _misfit(problem, record, model):
    """Of the measured states, which the pushes move without notice."""
    steps = range(problem.steps - 1)
    predicted = [problem.following(model, record.seen[t], record.applied, t) - problem.pushes[t] for t in steps]
    return np.linalg.norm(record.seen[1:] - predicted - problem.forecast)


def check_learning(problem, record):
    """The oracle takes the model that the buses have learnt. That must fit better than the given one."""
    if record.shares is not None:
        assert record.shares[-6:, :, 1].mean() > 0.5
    if record.learnt is not None:
        given = problem.models[0]
        assert _misfit(problem, record, given.with_entries(record.learnt[-1])) < _misfit(problem, record, given)


def _has_no_exact_response(problem):
    """Real machines have none. With a response that is nearly one, only the plans are compared."""
    return "ANDES" in problem.features and "sls.method" not in problem.settings


def _bounded_steps(problem, record):
    """Those at which the manual leaves the very input open."""
    on = problem.features
    is_open = (
        "OPTIMIZED_TUBE" in on,  # the oracle's tube is fixed
        "LOSS" in on and problem.controller == "algorithm",
        "SECONDARY" in on and problem.controller == "droop",  # its pseudoinverse is in natural units
        on >= {"ANDES", "OFFSET_FREE"},
    )
    if any(is_open):
        return np.ones(problem.steps, bool)
    tracks = np.full(problem.steps, problem.controller in ("layered", "sls"))
    if "PLAN_DELAY" not in on:
        tracks[[step for step, revisers in record.plans.items() if not revisers]] = False
    tracking_is_open = (
        on & {"LOSS", "INPUT_DELAY"},
        on >= {"NONLINEAR_TRACKER", "OUTPUT_WEIGHTS", "FEEDTHROUGH"},  # one input then has two rows to mend
        _has_no_exact_response(problem),
    )
    return tracks & any(tracking_is_open)


def _compared(problem):
    """(steps, m). The oracle has no steady state for machines with an offset, so only the storage's start counts."""
    compared = np.array([model.working for model in problem.models])
    if problem.features >= {"ANDES", "OFFSET_FREE"}:
        compared[FIRST_ANSWER + 1 :] = False
        compared[:, :-1] &= np.diff(problem.bus_of_input) > 0
    return compared


def _check_schedule(problem, record, oracle):
    """Plans come when they are due, and else only for an outage or an alarm."""
    assert set(oracle.due_steps[1:]) <= set(record.plans)  # a run that starts at rest skips the first
    others = set(record.plans) - set(oracle.due_steps)
    if problem.outage and problem.controller == "layered":
        assert problem.outage["step"] in record.plans or "sensors" in problem.outage
        others.discard(problem.outage["step"])
    if "SECONDARY" in problem.features:  # a new dispatch brings a plan too
        return
    if not problem.has_alarms:
        assert not others
    elif not _bounded_steps(problem, record).any():
        shares = oracle.withheld / ((problem.input_max - problem.input_min) / 2)
        alarms = np.flatnonzero(shares.max(axis=1) > 1.01 * ALARM_SHARE)
        assert not len(alarms) or min(others, default=np.inf) <= alarms[0]  # later ones may be muted


def check_inputs(problem, record):
    oracle = Oracle(problem, record)
    compared = _compared(problem)
    expected = oracle.inputs() * compared
    asked = record.asked * compared
    assert expected.any() == (problem.controller != "none")
    bounded = _bounded_steps(problem, record)
    share = EXACT
    if problem.models[0].bend:
        share = ONE_NEWTON_STEP if "OFFSET_FREE" in problem.features else FEW_QPS
    assert_allclose(asked[~bounded], expected[~bounded], rtol=0, atol=share * np.abs(expected).max())
    if bounded.any() and not _has_no_exact_response(problem):
        assert np.linalg.norm(asked - expected) < BOUNDED * np.linalg.norm(expected)
    _check_schedule(problem, record, oracle)


def check_run(problem, record):
    check_plant(problem, record)
    check_measurements(problem, record)
    check_learning(problem, record)
    check_inputs(problem, record)
