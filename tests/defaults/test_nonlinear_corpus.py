"""The nonlinear corpus under default settings, against IPOPT's closed loop."""

import casadi
import numpy as np
import pytest

from benchmarks.corpus.nonlinear import networks, singles
from benchmarks.corpus.nonlinear.judging import by_default, judge
from benchmarks.corpus.nonlinear.problem import Problem, function, in_other_units, symbols
from tests.support import slow_but

PROBLEMS = {make.__name__: make for make in (*singles.SINGLES, *networks.NETWORKS)}
OTHER_ARGUMENTS = [
    ("battery_ohmic", {"loss": 0.3, "capacity": 5, "swing": 25, "period": 10}),
    ("battery_ohmic", {"loss": 0.05, "capacity": 1.5, "swing": 8, "period": 24}),
    ("battery_efficiency", {"efficiency": 0.8, "capacity": 2, "swing": 30}),
    ("rotor", {"lift": 1e-5, "start": 0, "height": 5}),
    ("dead_band", {"band": 6, "level": 2, "a": 0.7}),
    ("free_speed", {"speed": 8, "offset": 3.5, "mass": 1000}),
    ("collision", {"distance": 5, "lane": 0.02, "clearance": 1}),
    ("bioreactor", {"feed": 150, "volume": 100, "most_biomass": 3}),
    ("stirred_tank", {"wanted": 0.6}),
    ("nearly_empty_tank", {"level": 0.005, "noise": 0.1, "seed": 1}),
    ("two_link_arm", {"reach": (2.5, 1.5), "payload": 0.5, "invert": True}),
    ("integrator_step", {"damping": 3, "start": (2, 1), "dt": 0.1}),
    ("lookup_table", {"method": "bspline", "speed": 4}),
    ("oscillators", {"count": 8, "coupling": 0.5, "seed": 1}),
    ("vehicles", {"penalty": 50.0, "seed": 3}),
]


@pytest.mark.parametrize("name", slow_but(PROBLEMS, "battery_ohmic", "dead_band"))
def test_a_problem_costs_what_it_does_under_ipopt(name):
    verdict = judge(PROBLEMS[name]())
    assert verdict.right, str(verdict)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "arguments"), OTHER_ARGUMENTS, ids=[name for name, _ in OTHER_ARGUMENTS])
def test_other_arguments_cost_what_they_do_under_ipopt(name, arguments):
    verdict = judge(PROBLEMS[name](**arguments))
    assert verdict.right, str(verdict)


def speed_limit():
    """The constraint has no slope at the target."""
    x, u = symbols(4, 2)
    following = casadi.vertcat(x[:2] + 0.2 * x[2:], x[2:] + 0.2 * u)
    limit = {"g": function(x, u, casadi.sumsqr(x[2:])), "upper": 1.0, "input_min": -2, "input_max": 2}
    return Problem(function(x, u, following), [3, -2, 0, 0], steps=25, Q=[1, 1, 0.1, 0.1], R=0.1, **limit)


@pytest.mark.parametrize("make", slow_but([speed_limit, networks.epidemic, networks.platoon], speed_limit))
@pytest.mark.parametrize("factor", [1e-3, 300.0])
def test_units_do_not_matter(make, factor):
    p = make()
    cost, *_ = by_default(p)
    converted = in_other_units(p, factor * np.arange(1.0, p.n + 1), np.full(p.m, 1 / factor), 7.0)
    other_cost, _, _, warnings = by_default(converted)
    assert other_cost == pytest.approx(cost, rel=0.01) and not warnings
