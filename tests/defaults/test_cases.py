"""Each small case under the default settings, as it stands and with other numbers."""

import pytest

from tests.defaults import cases

SLOW = {
    "far_origin",
    "braking_distance",
    "slow_actuator",
    "rate_limits",
    "bare_command",
    "false_alarm",
    "longer_hinf",
    "large_l1",
}
OTHERS = {
    "cold_start": {"count": 7, "below": 3.0, "heater": 1.2},
    "barely_infeasible": {"count": 5, "gap": 0.002, "a": 0.7},
    "pushed_bound": {"count": 6, "push": 1.0, "R": 10.0, "when": 3},
    "rate_limits": {"count": 4, "rate": 0.15, "seed": 9, "steps": 100},
    "load_frequency": {"changes": ((3, 2, -0.2), (30, 0, 0.1)), "tie": 4.0, "R": 3.0},
    "braking_distance": {"count": 3, "start": -80.0, "speed": 4.0, "force": 0.25, "steps": 220},
    "slow_actuator": {"count": 1, "start": -25.0, "rate": 0.02, "dt": 0.2, "steps": 150},
    "long_tail": {"count": 9, "dt": 0.005, "spring": 2.0, "R": 3.0, "steps": 30},
    "first_estimate": {"count": 7, "wall": 9.0, "process_noise": 0.001},
    "constant_bias": {"a": 0.5, "bias": -2.0, "reference": 3.0},
    "spare_inputs": {"gains": (0.3, 0.05, 0.1), "R": (5.0, 0.1, 1.0)},
    "priced_inputs": {"gains": (0.1, 0.2), "R": (2.0, 0.5), "prices": (0.5, 6.0)},
    "unannounced_load": {"load": 0.3, "reference": (-2.0, 0.5), "a": 0.6},
    "bare_command": {"seed": 63},
    "far_origin": {"count": 7, "origin": (-3e7, 2e5), "force": 1.0},
    "false_alarm": {"count": 110, "tilt": 0.2},
    "longer_hinf": {"count": 4, "spring": 0.5, "short": 5, "long": 30},
    "large_l1": {"count": 260, "a": 0.3, "coupling": 0.4},
    "soft_cost": {"penalty": 3.0, "push": -5.0, "bound": 2.0},
    "hub": {"count": 40, "a": 1.0, "coupling": 0.2},
    "accurate_plan": {"count": 11, "spring": 1.0, "R": 0.05, "limit": 0.5},
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in OTHERS])
def test_it_is_right(name):
    right, what = getattr(cases, name)()
    assert right, what


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_it_is_right_with_other_numbers(name):
    right, what = getattr(cases, name)(**OTHERS[name])
    assert right, what
