"""Interrupted runs go on from their checkpoints, and those of an older release begin again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.synthesis import riccati
from slsdist.workers.coordination.recorder import Recorder
from tests.feature_runs import chain
from tests.support import ROOT, arrays, assert_same_bits, cli, events

OLDER = ROOT / "tests" / "data" / "interrupted"
LOCALIZED = {"estimator.method": "localized", "mpc.period": 6}


@pytest.mark.parametrize("name", sorted(path.name for path in OLDER.iterdir() if path.is_dir()))
def test_a_run_that_an_older_release_left_ends_as_a_new_one_does_and_keeps_its_record(name):
    shutil.copytree(OLDER / name, "run")
    cli("resume", "run", "--processes", 0)
    cli("run", OLDER / name / "config.toml", "--processes", 0, "--out", "new")
    assert_same_bits("run", "new")
    then = np.load("run/uninterrupted-u.npy")
    allowed = 0.35 if "sensors" in name else 0.25  # those had another estimator
    assert np.linalg.norm(arrays("run")[1] - then) < allowed * np.linalg.norm(then)
    assert not {"journal.bin", "checkpoint.npz"} & {path.name for path in Path("run").iterdir()}
    assert len(events("run", 0, "step")) == len(events("new", 0, "step"))
    for path in filter(Path.is_file, (OLDER / name).rglob("[!.]*")):
        assert Path("run/before-upgrade", path.relative_to(OLDER / name)).read_bytes() == path.read_bytes()
    assert slsdist.load_run("run/before-upgrade").status == "interrupted"


@pytest.fixture
def interrupted(monkeypatch):
    return interrupt(monkeypatch, {"mpc.delay": 1, "mpc.period": 6})


def interrupt(monkeypatch, chosen):
    """The inputs that the run in `run` would have had. It is interrupted three steps after its checkpoint."""
    whole = slsdist.run(chain(sensed=True), processes=0, settings=chosen)

    def stop(self, phase):
        if self.journal.steps == 23:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Recorder, "idle", stop)
        slsdist.run(chain(sensed=True), processes=0, settings=chosen, out="run")
    return whole.u


def test_a_run_goes_on_from_the_middle_of_a_period(interrupted):
    cli("resume", "run")
    assert arrays("run")[1].tobytes() == interrupted.tobytes()
    assert events("run", "coordinator", "ready")[-1]["step"] == 20


def test_localized_filters_go_on_where_the_svd_gives_another_basis(monkeypatch):
    """As it does on another processor."""
    row_basis = riccati.row_basis
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(riccati, "row_basis", lambda matrix: -row_basis(matrix)[::-1])
        expected = interrupt(monkeypatch, LOCALIZED)
    cli("resume", "run", "--processes", 0)
    np.testing.assert_allclose(arrays("run")[1], expected, rtol=0, atol=1e-9)
    assert events("run", "coordinator", "ready")[-1]["step"] == 20


def test_a_newer_checkpoint_is_refused_and_a_damaged_one_is_done_without(interrupted):
    checkpoint = Path("run/checkpoint.npz")
    with np.load(checkpoint) as stored:
        contents = dict(stored)
    np.savez(checkpoint, **contents | {"format": 99})
    assert "Upgrade" in cli("resume", "run", status=2).stderr
    np.savez(checkpoint, **contents | {"plan.x.sizes": np.ones(5, int)})
    cli("resume", "run")
    assert arrays("run")[1].tobytes() == interrupted.tobytes()
