"""A sample of the corpus in benchmarks/corpus, and what the closed loop on its problems must not depend on."""

from dataclasses import replace

import numpy as np
import pytest

import slsdist
from benchmarks.corpus import families, published
from benchmarks.corpus.judging import answer, by_default, judge
from benchmarks.corpus.problem import Loop

SAMPLE = [
    (families.masses, "limits noise"),
    (families.tanks, "limits bounds noise"),
    (families.canal, "load"),
    (families.rooms, "sensors"),
]
KINDS = [(families.masses, "limits"), (families.tanks, "limits bounds noise"), (families.canal, "load")]
KINDS += [pytest.param(*each, marks=pytest.mark.slow) for each in ((families.rooms, "limits sensors"), SAMPLE[0])]
STEPS = 25


@pytest.mark.parametrize(("family", "features"), SAMPLE)
def test_a_seeded_problem_is_right(family, features):
    problem = shortened(families.problem(family, features), 45)
    verdict = judge(problem, answer(problem))
    assert verdict.right, verdict


@pytest.mark.slow
@pytest.mark.parametrize("problem", list(published.published()), ids=lambda problem: problem.name)
def test_a_published_problem_is_right(problem):
    verdict = judge(problem, answer(problem))
    assert verdict.right, verdict


def test_a_worse_controller_is_not_judged_right():
    problem = shortened(families.problem(families.canal, "load"), 45)
    assert not judge(problem, answer(problem), "lqr").right


def shortened(p, steps=STEPS):
    return replace(p, noise=p.noise[:steps], load=p.load[:steps])


def transformed(p, T, U):
    """For the states T x and the inputs U u. Each matrix has one entry in a row, above zero."""
    back, inputs_back = np.linalg.inv(T), np.linalg.inv(U)
    x, u = T.argmax(axis=1), U.argmax(axis=1)
    on_states = {key: T.max(axis=1) * getattr(p, key)[x] for key in ("start", "reference", "state_min", "state_max")}
    on_inputs = {key: U.max(axis=1) * getattr(p, key)[u] for key in ("steady", "input_min", "input_max", "rate")}
    changes = {"A": T @ p.A @ back, "B": T @ p.B @ inputs_back, "E": T @ p.E, "noise": p.noise @ T.T}
    changes |= {"Q": p.Q @ back**2, "R": p.R @ inputs_back**2}
    if p.C is not None:
        order = np.argsort((p.C @ back).argmax(axis=1))
        changes |= {"C": (p.C @ back)[order], "sensor_noise": p.sensor_noise[order], "errors": p.errors[:, order]}
        changes["process_noise"] = T @ p.process_noise
    return replace(p, **on_states, **on_inputs, **changes)


def assert_same_inputs(p, found: Loop, U):
    expected = by_default(p)[0].u
    np.testing.assert_allclose(found.u @ np.linalg.inv(U).T, expected, atol=0.02 * np.abs(expected - p.steady).max())


@pytest.mark.parametrize(("family", "features"), KINDS)
def test_the_units_do_not_matter(family, features):
    p = shortened(families.problem(family, features, seed=5))
    rng = np.random.default_rng(5)
    T, U = (np.diag(10 ** rng.uniform(-4, 4, size)) for size in p.B.shape)
    assert_same_inputs(p, by_default(transformed(p, T, U))[0], U)


@pytest.mark.parametrize(("family", "features"), KINDS)
def test_the_numbering_of_the_buses_does_not_matter(family, features):
    p = shortened(families.problem(family, features, seed=6))
    order = np.random.default_rng(6).permutation(len(p.state_sizes))

    def sorting(sizes):
        parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        return np.vstack([parts[bus] for bus in order])

    U = sorting(p.input_sizes)
    sizes = {key: [getattr(p, key)[bus] for bus in order] for key in ("state_sizes", "input_sizes")}
    assert_same_inputs(p, by_default(replace(transformed(p, sorting(p.state_sizes), U), **sizes))[0], U)


@pytest.mark.filterwarnings("ignore:The plan is infeasible")
@pytest.mark.parametrize(("family", "features"), KINDS)
def test_the_origin_does_not_matter(family, features):
    """What holds the plant at its new origin is forecast, as the outside's warmth would be for rooms in kelvin."""
    p = shortened(families.problem(family, features, seed=7))
    origin = 10 ** np.random.default_rng(7).uniform(2, 5, len(p.A))
    sensors = {} if p.C is None else {"C": p.C, "sensor_noise": p.sensor_noise, "process_noise": p.process_noise}
    limits = slsdist.Constraints(
        input_min=p.input_min, input_max=p.input_max, state_min=p.state_min + origin, state_max=p.state_max + origin
    )
    system = slsdist.System(p.A, p.B, p.state_sizes, p.input_sizes, **sensors)
    told = {"reference": p.reference + origin, "disturbance": origin - p.A @ origin}
    with slsdist.Controller(system, cost=slsdist.Cost(Q=p.Q, R=p.R), constraints=limits, processes=0) as controller:
        found = p.close_loop(lambda x: controller.step(x + (origin if p.C is None else p.C @ origin), **told))
    assert_same_inputs(p, found, np.eye(len(p.R)))


@pytest.mark.parametrize("name", ["dlmpc", "central-mpc"])
def test_a_bound_at_one_side_is_held_as_tightly_far_from_the_origin(name):
    """Its distance from zero says nothing of how well it must be met."""
    system = slsdist.System([[1.0, 0.3], [0, 1]], [[0.045], [0.3]], 2)
    limits = slsdist.Constraints(input_max=1.0, state_min=-np.inf, state_max=[1e6, np.inf])
    with slsdist.Controller(system, name, constraints=limits, processes=0) as controller:
        with pytest.warns(RuntimeWarning, match="infeasible"):
            assert controller.step([1e6 - 1, 1.5], reference=[1e6 - 1, 0]) == pytest.approx(-1, abs=1e-3)
        controller.step([1e6 - 1, 1.35], reference=[1e6 - 1, 0])
    assert controller.plan.feasible and controller.plan.x[:, 0].max() < 1e6 + 2e-3


@pytest.mark.slow
def test_plans_are_lengthened_for_a_violation_that_lasts_beyond_them():
    problem = families.problem(families.pendulums, "limits bounds push")
    verdict = judge(problem, answer(problem))
    assert verdict.right, verdict


def test_a_plan_that_misses_a_bound_by_a_hair_still_converges():
    """An earlier plan's tolerance leaves it so. Its multiplier then has far to creep, unless the penalties rise."""
    _, said = by_default(shortened(families.problem(families.masses, "limits bounds push", seed=2), 5))
    assert said and all("infeasible" in text for text in said)
