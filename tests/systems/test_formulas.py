"""A CasADi function as plain formulas: the same numbers, the right graph, and clear refusals."""

import json
from functools import partial
from pathlib import Path

import casadi
import numpy as np
import pytest

import slsdist
from slsdist import System
from slsdist.control.patches.local_models import LocalModels
from tests.nonlinear import four_tanks, pendulums, sampled

x, u = casadi.SX.sym("x", 2), casadi.SX.sym("u", 1)
UNARY = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfinv fabs sign floor ceil"
BINARY = "power atan2 hypot fmin fmax fmod remainder copysign lt le eq ne logic_and logic_or"


def test_every_operation_and_its_slope_agrees_with_casadi():
    a, b = casadi.SX.sym("a"), casadi.SX.sym("b")
    rows = [getattr(casadi, name)(a) for name in UNARY.split()]
    rows += [getattr(casadi, name)(a, b) for name in BINARY.split()]
    rows += [casadi.acosh(a + 1), casadi.if_else(a < b, a * a, -b), 1 / a, a / b - 2 * b, a**2.5, casadi.logic_not(a)]
    rest = casadi.SX.sym("rest", len(rows) - 1)
    state = casadi.vertcat(a, rest)
    f = casadi.Function("f", [state, b], [casadi.vertcat(*rows)])
    jacobian = casadi.Function("J", [state, b], [casadi.jacobian(f(state, b), casadi.vertcat(state, b))])
    formulas = System.from_casadi(f, len(rows), 1).formulas
    points = np.random.default_rng(0).uniform(0.1, 0.9, (6, len(rows) + 1))
    for point, values, slopes in zip(points, *formulas.at(points), strict=True):
        np.testing.assert_allclose(values, f(point[:-1], point[-1]).full().ravel(), rtol=1e-6, atol=1e-14)
        expected = jacobian(point[:-1], point[-1]).full()[formulas.slope_rows, formulas.columns]
        np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-14)  # CasADi's erfinv is no better


def test_the_graph_has_couplings_that_vanish_at_the_operating_point():
    state = casadi.MX.sym("x", 4)
    inputs = casadi.MX.sym("u", 4)
    following = state + inputs + casadi.vertcat(state[0] * state[1], 0, 0, casadi.fmax(state[1] - 50, 0))
    system = System.from_casadi(casadi.Function("f", [state, inputs], [following]))
    assert system.links.tolist() == [[0, 1], [1, 3]] and system.input_sizes.tolist() == [1] * 4


def test_a_bus_gets_only_its_own_rows():
    scenario = pendulums(count=40).scenario
    whole = scenario.system.formulas
    models = LocalModels(scenario.system, scenario.specification, 2, 10, formulas=whole)
    assert models.model(20, np.zeros(40, dtype=int)).formulas.ids.tolist() == [20, 20]
    part = models.region.around(np.arange(16))[0].formulas
    assert set(part.ids) == set(range(16)) and len(part.nodes) < 0.45 * len(whole.nodes)


def test_a_run_simulates_the_function():
    f = sampled(lambda x, u: casadi.vertcat(x[1], (1 - x[0] ** 2) * x[1] - x[0] + u), 2, 1, 0.2)
    scenario = slsdist.Scenario(System.from_casadi(f, 2, 1), 6, initial_state=[2.0, 0.0])
    run = slsdist.run(scenario, "dlmpc", processes=0)
    np.testing.assert_allclose(run.x[1:], f(run.x[:-1].T, run.u.T).full().T, atol=1e-12)
    np.testing.assert_array_equal(scenario.next_state(0, run.x[0], run.u[0]), run.x[1])


def _solves(X, U):
    mass = casadi.blockcat([[3 + casadi.cos(X[1]), X[0]], [0.5, 1.5]])
    inner = casadi.Function("inner", [X, U], [casadi.solve(mass.T, X * U) + casadi.inv(mass) @ X])
    first, second = casadi.vertsplit(inner(X, U))
    return casadi.vertcat(second, first) + casadi.solve(mass @ mass.T, X, "ldl")


def _integrates(X, U, **options):
    t = casadi.SX.sym("t")
    dae = {"t": t, "x": x, "u": u, "ode": casadi.vertcat(x[1] * casadi.cos(t), u - x[0] ** 3), "quad": x[0] * u}
    ends = casadi.integrator("step", "rk", dae, 0.3, [0.4, 0.9], {"number_of_finite_elements": 5})(
        x0=X, u=casadi.horzcat(U, 2 * U)
    )
    return ends["xf"][:, 1] + ends["qf"].T


def _integrates_a_solve(X, U):
    dae = {"x": X, "p": U, "ode": casadi.solve(casadi.diag(2 + X**2) + 0.3, U - X)}
    return casadi.integrator("step", "rk", dae, 0, 0.5, {"number_of_finite_elements": 2})(x0=X, p=U)["xf"]


def _looks_up(method, X, U):
    rng = np.random.default_rng(0)
    grids = [[-1, -0.5, 0, 0.3, 0.8, 1.1], [-1.2, -0.2, 0.1, 0.5, 1]]
    line = casadi.interpolant("line", method, grids[:1], rng.normal(size=6))
    surface = casadi.interpolant("surface", method, grids, rng.normal(size=60))
    return surface(X) * line(U)


MODELS = {
    "solve and inv": (casadi.MX, _solves),
    "integrator": (casadi.MX, _integrates),
    "integrator of a solve": (casadi.MX, _integrates_a_solve),
    "linear tables": (casadi.MX, partial(_looks_up, "linear")),
    "splines": (casadi.MX, partial(_looks_up, "bspline")),
    "splines in SX": (casadi.SX, partial(_looks_up, "bspline")),
    "folded": (casadi.MX, lambda X, U: casadi.Function("f", [X, U], [_looks_up("linear", X, U)]).fold(3)(X, U)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_as_people_write_it_has_casadis_values_and_slopes(name):
    kind, model = MODELS[name]
    X, U = kind.sym("x", 2), kind.sym("u")
    following = model(X, U)
    both = casadi.Function("both", [X, U], [following, casadi.jacobian(following, casadi.vertcat(X, U))])
    formulas = System.from_casadi(casadi.Function("f", [X, U], [following]), 2, 1).formulas
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (30, 3))
    for point, values, slopes in zip(points, *formulas.at(points), strict=True):
        expected, jacobian = (each.full() for each in both(point[:2], point[2]))
        np.testing.assert_allclose(values, expected.ravel(), rtol=1e-9, atol=1e-11)
        np.testing.assert_allclose(slopes, jacobian[formulas.slope_rows, formulas.columns], rtol=1e-8, atol=1e-10)


def _integrated():
    integrator = casadi.integrator("step", "cvodes", {"x": x, "p": u, "ode": u - x}, 0, 0.1)
    start, held = casadi.MX.sym("x", 2), casadi.MX.sym("u")
    return casadi.Function("f", [start, held], [integrator(x0=start, p=held)["xf"]])


@pytest.mark.parametrize(
    ("make", "options", "said"),
    [
        (lambda: lambda x, u: x, {}, "must be a casadi.Function"),
        (lambda: casadi.Function("f", [x], [x]), {}, "takes 1 arguments"),
        (lambda: casadi.Function("f", [x, u], [x + u, x[0] ** 2]), {}, "has 2 results"),
        (lambda: casadi.Function("f", [x, u], [x[0] + u]), {}, "as long as x"),
        (lambda: casadi.Function("f", [x, u], [x + u]), {"integer_inputs": [0]}, "Integer inputs"),
        (lambda: casadi.Function("f", [x, u], [x + u]), {"operating_point": [0]}, "operating_point"),
        (_integrated, {}, "calls 'step', a CvodesInterface"),
    ],
)
def test_what_cannot_be_planned_for_is_refused(make, options, said):
    with pytest.raises(slsdist.InputError, match=said):
        System.from_casadi(make(), 2, 1, **options)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"linear": [x[0] ** 2 <= 1]}, "belongs in `nonlinear`"),
        ({"nonlinear": [lambda x, u: x]}, "is not a NonlinearConstraint"),
        ({"integer": [0]}, "Integer inputs are not supported"),
    ],
)
def test_integer_inputs_and_bare_formulas_are_refused(given, said):
    with pytest.raises(slsdist.InputError, match=said):
        slsdist.Scenario(System([[1.0]], [[1.0]]), constraints=slsdist.Constraints(**given))


@pytest.mark.parametrize(
    ("key", "entry"),
    [
        ("nodes", ["system", 0]),
        ("nodes", ["sin", 10**6]),
        ("nodes", ["variable", 6]),
        ("nodes", ["add", 0]),
        ("nodes", ["constant", "1e3"]),
        ("nodes", [["sin"], 0]),
        ("nodes", []),
        ("values", 10**6),
        ("slopes", [0, 6, 0]),
    ],
)
def test_a_damaged_file_is_refused(key, entry):
    path = Path("tanks.json")
    slsdist.save_scenario(four_tanks().scenario, path)
    data = json.loads(path.read_text())
    data["plant"]["formulas"][key][3] = entry
    path.write_text(json.dumps(data))
    with pytest.raises(slsdist.InputError, match=r"tanks\.json: .*Save the scenario again"):
        slsdist.load_scenario(path)
