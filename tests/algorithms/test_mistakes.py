"""Each mistake in an algorithm gets an error that names the bus and the line."""

import re
from pathlib import Path

import pytest

import slsdist
from tests import feature_runs
from tests.algorithms import samples
from tests.support import assert_nothing_left, events

LINES = Path(samples.__file__).read_text().splitlines()
MISTAKES = {
    "exception": "raised LinAlgError: Singular matrix",
    "exit": "raised SystemExit",
    "shape": r"returned an array of shape \(2,\).* Return its 1 input",
    "nan": "returned NaN",
    "stranger": r"message to 99, which is not a bus within its locality.*\(0, 1, 3, 4\)",
    "list": "yielded a list",
    "text": "sent bus 1 'hello'",
    "extra": "began exchange 2, but bus 0 had returned after 1 exchange",
    "event": "'plan' cannot name an event",
    "memory": r"self.memory\['seen'\]\['by'\], which is a set",
    "early": "read it in step",
}


@pytest.mark.parametrize(("mistake", "processes"), [*((name, 0) for name in MISTAKES), ("extra", 5), ("exception", 2)])
def test_the_error_names_the_bus_and_the_line(mistake, processes):
    chosen = {"algorithm.mistake": mistake}
    with pytest.raises(slsdist.InputError, match=MISTAKES[mistake]) as caught:
        slsdist.run(feature_runs.chain(), samples.Mistaken, processes=processes, settings=chosen, out="run")
    message = str(caught.value)
    assert message.startswith(f"Mistaken of bus 2, {'at its start' if mistake == 'early' else 'at step 3'},")
    assert LINES[int(re.search(r"samples.py, line (\d+)", message)[1]) - 1].endswith(f"# {mistake}")
    if processes:
        assert_nothing_left("run")
    if processes and mistake == "exception":
        assert "np.linalg.inv" in events("run", "coordinator", "output")[0]["text"]


def test_a_loop_without_end_and_a_missing_return_are_errors():
    class Endless(slsdist.Algorithm):
        def step(self, x):
            while True:
                yield {}

    class Silent(slsdist.Algorithm):
        def step(self, x):
            pass

    scenario = slsdist.Scenario(slsdist.System([[0.5]], [[1.0]]), 2)
    for kind, words in ((Endless, "more than 10,000 exchanges"), (Silent, r"returned None, at .*test_mistakes.py")):
        with pytest.raises(slsdist.InputError, match=words):
            slsdist.run(scenario, kind, processes=0)


def test_a_controller_goes_on_from_before_the_mistake():
    class Summing(slsdist.Algorithm):
        def step(self, x):
            self.memory["sum"] = self.memory.get("sum", 0) + x
            return self.memory["sum"] * [1, 1][int(x[0])]

    with slsdist.Controller(slsdist.System([[0.5]], [[1.0]]), Summing, processes=0) as controller:
        assert [controller.step([1])[0] for _ in range(23)][-1] == 23
        with pytest.raises(slsdist.InputError, match="IndexError"):
            controller.step([5])
        assert controller.step([1]) == 24


def test_state_outside_the_memory_gets_a_warning():
    class Forgetful(slsdist.Algorithm):
        def __init__(self, bus):
            self.gain = 0.1
            self.total = [0.0]

        def step(self, x):
            self.total[0] += x[0]
            return -self.gain * self.total[0]

    with pytest.warns(RuntimeWarning) as caught:
        slsdist.run(feature_runs.chain(), Forgetful, processes=0)
    assert [str(each.message).partition(" as it runs")[0] for each in caught] == ["Forgetful changes self.total"]


@pytest.mark.parametrize(
    ("controller", "settings", "words"),
    [
        (
            samples.Averaging,
            {"algorithm.gian": 1},
            "algorithm.gian is not an argument of Averaging. Did you mean 'gain'",
        ),
        (samples.Averaging, {"algorithm.gain": object()}, "algorithm.gain.* a number"),
        (samples.Averaging, {"algorithm.gain": [1, None]}, "algorithm.gain"),
        (samples.Mistaken, {}, "Set algorithm.mistake"),
        ("layered", {"algorithm.gain": 1}, "'layered' is not one"),
        (slsdist.System, {}, "derives from slsdist.Algorithm"),
        (type("Empty", (slsdist.Algorithm,), {}), {}, "has no step"),
        (samples.Averaging(None), {}, "not an object"),
        ("tests.algorithms.samples:Averagin", {}, "Did you mean 'Averaging'"),
        ("absent:Averaging", {}, "no module 'absent'"),
        (":Averaging", {}, "Write module:Class"),
    ],
)
def test_a_wrong_class_or_argument_is_refused_before_the_run(controller, settings, words):
    with pytest.raises(slsdist.InputError, match=words):
        slsdist.run(feature_runs.chain(), controller, settings=settings, out="run")
    assert not Path("run").exists()
