"""What "auto" weighs takes no longer on a larger plant, unless the patches' gains are to be chosen."""

import numpy as np
import pytest
import scipy.sparse as sp

import slsdist
from slsdist.design import survey
from slsdist.design.choice import choose
from slsdist.settings.files import load_config
from slsdist.systems.riccati import own_gain, own_gains


def tracker_for(scenario, monkeypatch, *, windows):
    counts = []
    monkeypatch.setattr(survey, "own_gains", lambda problems: counts.append(len(problems)) or own_gains(problems))
    monkeypatch.setattr(survey, "WINDOW_BUSES", 24 if windows else 10**6)
    settings = load_config(None, {"locality": 1}).controller_settings(scenario.specification)
    return choose(scenario.system, scenario.specification, settings).settings.sls.method, sum(counts)


def slow_chain():
    A = sp.diags_array([0.01, 0.97, 0.01], offsets=[-1, 0, 1], shape=(225, 225))
    return slsdist.Scenario(slsdist.System(A, 0.005 * sp.eye_array(225)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "method", "gains"), [(lambda: slsdist.mesh_scenario(15, 15), "fir", 96), (slow_chain, "lqr", 96 + 225)]
)
def test_windows_give_the_choice_that_the_whole_plant_does(make, method, gains, monkeypatch):
    assert tracker_for(make(), monkeypatch, windows=False) == (method, 225)
    assert tracker_for(make(), monkeypatch, windows=True) == (method, gains)


def test_stacked_gains_are_those_of_each_patch():
    scenario = slsdist.make_scenario("lattice", settings={"plant.side": 3})
    settings = load_config(None, {"locality": 1}).controller_settings(scenario.specification)
    models = survey.PatchSurvey(scenario.system, scenario.specification, settings)._sample.values()
    problems = [(model.patch, model.Q, model.R) for model in models]
    for problem, gain in zip(problems, own_gains(problems), strict=True):
        np.testing.assert_allclose(gain, own_gain(*problem), rtol=1e-6, atol=1e-9)
