import numpy as np
import pytest

import slsdist
from slsdist import Cost, System
from slsdist.control import tracker
from slsdist.control.estimation import localized as estimation
from slsdist.synthesis import localized, pieces
from slsdist.systems.locality import Patches


def line(count, **options):
    """Uniform, but for its ends and for one coupling that acts on the ring of some patches."""
    A = 0.5 * np.eye(count) + 0.4 * (np.eye(count, k=1) + np.eye(count, k=-1))
    A[20, 21] = 0.0
    return System(A, np.eye(count), **options)


def counted(monkeypatch, module, name):
    calls = []
    work = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **options: calls.append(1) or work(*given, **options))
    return calls


def share_nothing(monkeypatch):
    monkeypatch.setattr(pieces.Sharing, "call", lambda _, work, *given, **options: work(*given, **options))


def test_identical_patches_are_solved_once_or_twice_and_no_bit_changes(monkeypatch):
    calls = counted(monkeypatch, localized, "best_column")
    cost = Cost(R={10: 1.001})  # too little to change any unit
    counts = []
    for count in (120, 40):
        shared = slsdist.synthesize(line(count), 5, locality=2, cost=cost)
        counts.append(len(calls))
        calls.clear()
    assert counts[0] == counts[1] < 25
    share_nothing(monkeypatch)
    alone = slsdist.synthesize(line(40), 5, locality=2, cost=cost)
    assert shared.cost == alone.cost
    assert not any((a != b).nnz for a, b in zip(shared.phi_x + shared.phi_u, alone.phi_x + alone.phi_u, strict=True))


def test_buses_that_have_one_patch_between_them_keep_their_own_columns():
    system = System(0.3 * np.ones((4, 4)), np.eye(4))
    assert slsdist.synthesize(system, 4).is_achievable() and slsdist.synthesize_infinite(system).is_achievable()


def test_calls_that_differ_in_a_keyword_or_in_something_opaque_are_not_shared():
    def given(_, value):
        return value

    patch = Patches(line(30), 1, np.ones(60))[5]
    values = [1, 1, 2, [3], [4]]
    shared = pieces.Sharing()
    assert [shared.call(given, patch, value=value) for value in values] == values


@pytest.mark.parametrize(
    ("controller", "settings", "module", "name"),
    [
        ("sls", {"sls.method": "fir"}, tracker, "best_column"),
        ("sls", {"sls.method": "lqr"}, tracker, "own_gain"),
        ("sls", {"sls.method": "anti-windup"}, tracker, "blend"),
        ("sls", {"estimator.method": "localized"}, estimation, "bus_filter"),
    ],
)
def test_a_run_shares_its_syntheses_and_no_bit_changes(controller, settings, module, name, monkeypatch):
    sensors = {"C": np.eye(50), "sensor_noise": 0.1} if module is estimation else {}
    start = np.random.default_rng(0).normal(size=50)
    limits = slsdist.Constraints(input_max=0.9)
    scenario = slsdist.Scenario(line(50, **sensors), 2, initial_state=start, constraints=limits)
    calls = counted(monkeypatch, module, name)
    shared = slsdist.run(scenario, controller, processes=0, settings={"locality": 2} | settings)
    assert 0 < len(calls) < 25
    share_nothing(monkeypatch)
    alone = slsdist.run(scenario, controller, processes=0, settings={"locality": 2} | settings)
    assert shared.u.any() and np.array_equal(shared.u, alone.u)
