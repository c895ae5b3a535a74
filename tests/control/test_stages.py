"""A snapshot holds all that a bus carries, in any grouping."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import slsdist
from slsdist.control.step.signals import ByBus, Snapshot, joined
from slsdist.launch.launchers.local import LocalLauncher
from slsdist.workers.runtime import process_backend, runtime
from slsdist.workers.runtime.runtime import Runtime
from tests.algorithms.samples import Restless
from tests.feature_runs import RUNS, chain, mesh
from tests.nonlinear import four_tanks
from tests.support import slow_but

RUNS = RUNS | {"an algorithm": (lambda: mesh(**{"grid.dt": 0.05}), Restless, {"network.loss": 0.2})}
RUNS["tanks with delays"] = (
    lambda: four_tanks(steps=26, input_delay=[2, 1]).scenario,
    "dlmpc",
    {"mpc.offset_free": True},
)
RUNS["prices in blocks"] = (lambda: chain(cost=slsdist.Cost(input_price=0.3)), "layered", {"mpc.blocks": [1, 2, 3]})
QUICK = (
    "alarms far apart",
    "a tolerance",
    "anti-windup",
    "an offset, a delay and outages",
    "sensors with gaps, loss and an offset",
    "central-mpc with a delay",
    "an algorithm",
    "tanks with delays",
)


def run_of(name, **arguments):
    make, controller, settings = RUNS[name]
    with warnings.catch_warnings(action="ignore"):
        return slsdist.run(make(), controller, settings=settings, **arguments)


def restart_at(steps, monkeypatch, processes=None):
    """Before each of those steps, take a snapshot and start new buses from it, in the next of the groupings."""
    attempt = Runtime.attempt

    def restarting(self, *arguments):
        if self.steps in steps and self.steps_since_checkpoint:
            self.restore(self.steps, self.checkpoint())
            if processes:
                self.close()
                self.design.config.__dict__["processes"] = processes.pop(0)
                self.backend = runtime.backend_for(self.design, LocalLauncher(), self.reporter)
        return attempt(self, *arguments)

    monkeypatch.setattr(Runtime, "attempt", restarting)


@pytest.mark.parametrize("name", slow_but(RUNS, *QUICK))
def test_buses_that_are_made_anew_from_snapshots_change_no_bit(name, monkeypatch):
    whole = run_of(name, processes=0)
    restart_at((1, 5, 8, 9, 17, 24), monkeypatch)
    again = run_of(name, processes=0)
    if name.startswith("central-mpc"):  # PIQP scales its data afresh at each update, which leaves rounding errors
        np.testing.assert_allclose(again.u, whole.u, rtol=0, atol=1e-12)
    else:
        assert again.u.tobytes() == whole.u.tobytes()


@pytest.mark.parametrize(
    "name",
    slow_but(
        [
            "dlmpc with an offset",
            "a budget",
            "layered with constraints",
            "layered with sensors",
            "an algorithm",
            "adaptive with alarms",
            "responses for dropouts",
            "switching topologies",
        ],
        "dlmpc with an offset",
    ),
)
def test_a_snapshot_suits_another_grouping_and_travels_in_pieces(name, monkeypatch):
    whole = run_of(name, processes=0)
    monkeypatch.setattr(process_backend, "SNAPSHOT_BYTES", 100)
    restart_at((5, 11), monkeypatch, processes=[0, 3])
    assert run_of(name, processes=2).u.tobytes() == whole.u.tobytes()


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=8), st.integers(1, 300))
def test_the_pieces_of_any_groups_join_into_the_whole(buses, most_bytes):
    sizes, groups = np.array(buses).T
    values = np.arange(2.0 * sizes.sum()).reshape(2, -1)
    whole = Snapshot(np.arange(len(buses)), {"a": ByBus(values, sizes), "b": ByBus(values[1], sizes)})
    pieces = [piece for g in set(groups) for piece in whole.part(np.flatnonzero(groups == g)).pieces(most_bytes)]
    assert all(sum(a.values.nbytes for a in piece.arrays.values()) <= most_bytes + 72 for piece in pieces)
    again = joined(pieces)
    assert again.buses.tolist() == whole.buses.tolist() and again.arrays["a"].sizes.tolist() == sizes.tolist()
    assert np.array_equal(again.arrays["a"].values, values) and np.array_equal(again.arrays["b"].values, values[1])
