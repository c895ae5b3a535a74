import json
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.settings.files import load_config, parse_assignment
from tests.support import SCENARIOS, cli


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--set", "mpc.iteration=3"], 2, "Did you mean 'mpc.iterations'"),
        (["--mesh", "100000x100000"], 2, "250,000"),
        (["--scenario", "absent.json"], 2, "Cannot read absent.json"),
        (["--set", "setpoints.max_load=100"], 3, "OPF is infeasible"),
        (["--mesh", "30x30", "--controller", "lqr"], 2, "at most 1,200 states"),
        (["papre"], 2, "Did you mean 'paper'"),
    ],
)
def test_one_message_and_nothing_written(arguments, status, message):
    done = cli("run", *arguments, status=status)
    assert message in done.stderr and done.stderr.count("\n") == 1
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("controler=sls", "Did you mean 'controller'"),
        ("controller=layerd", "Did you mean 'layered'"),
        ("iterations=3", "Did you mean 'mpc.iterations'"),
        ("steps=many", "steps is 'many'"),
        ("steps=true", "steps is True"),
        ("steps=2.5", "steps is 2.5"),
        ("grid.dt=nan", "finite"),
        ("grid.u_max=nan", "u_max is nan"),
        ("processes=-1", "processes is -1"),
        ("mpc.period=30", "raise mpc.horizon"),
        ("mpc=3", "table"),
        ("grid.mesh=5", "grid.mesh"),
        ("seed", "key=value"),
        ("a." * 40 + "a=1", "limit of 32 levels"),
        ("mpc={" + "a." * 40 + "a=1}", "a dotted key .* limit of 32 levels"),
        ("seed=1\n" + "a." * 40 + "a=1", "a dotted key .* limit of 32 levels"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(slsdist.InputError, match=message):
        load_config("paper", dict([parse_assignment(assignment)]))


def test_a_config_error_names_its_line():
    Path("c.toml").write_text("steps = 5\n\n[sls]\nhorizon = 3\n[mpc]\nhorizon = -1\n")
    with pytest.raises(slsdist.InputError, match=r"c\.toml, line 6: mpc\.horizon is -1"):
        load_config("c.toml")


def test_a_ready_scenario_refuses_settings_that_it_would_ignore():
    with pytest.raises(slsdist.InputError, match="no effect"):
        load_config(None, {"scenario": "s.json", "grid.u_max": 3})
    with pytest.raises(slsdist.InputError, match="choose one"):
        load_config(None, {"scenario": "s.json", "grid.mesh": "3x3"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lines": [[0, 1, 1.0], [0, 25, 1.0]]}, r"lines\[1\] names bus 25"),
        ({"lines": [[-1, 1, 1.0]]}, r"lines\[0\]\[0\] is -1"),
        ({"lines": [[0.5, 1, 1.0]]}, r"lines\[0\]\[0\] is 0.5"),
        ({"lines": [[3, 3, 1.0]]}, "to itself"),
        ({"disturbances": [[40, 0, 1.0]]}, "at step 40"),
        ({"disturbances": [[4, 25, 1.0]]}, "names bus 25"),
        ({"setpoints": [{"step": 3, "angles": [0.0]}]}, "has 1 entries"),
        ({"dt": float("nan")}, "dt is nan"),
        ({"u_max": "9"}, "u_max is '9'"),
        ({"steps": 10**9}, "steps is 1000000000"),
        ({"umax": 9}, "Did you mean 'u_max'"),
        ({"format": 99}, "Upgrade slsdist"),
    ],
)
def test_a_bad_scenario_names_the_line_and_cause(change, message):
    text = json.dumps(json.loads((SCENARIOS / "mesh25-00.json").read_text()) | change, indent=1)
    Path("s.json").write_text(text)
    with pytest.raises(slsdist.InputError, match=message) as caught:
        slsdist.load_scenario("s.json")
    key_line = text[: text.index(f'"{next(iter(change))}"')].count("\n") + 1
    assert key_line <= int(str(caught.value).split("line ")[1].split(":")[0]) <= key_line + 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested"),
        ('{"dt": 1, "DT": 2}', "twice"),
        ('{\n"dt": 1,}', "line 2"),
        ("[]", "object"),
        ("", "empty"),
    ],
    ids=["deep", "duplicate", "comma", "list", "empty"],
)
def test_a_broken_file_is_refused(text, message):
    Path("s.json").write_text(text)
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.load_scenario("s.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(3), np.eye(2)), "n x m"),
        ((np.eye(3), np.eye(3), 2), "adds up to 2"),
        ((np.eye(2) * np.nan, np.eye(2)), "NaN"),
        ((np.eye(2) * 1e200, np.eye(2)), "Rescale"),
        ((np.eye(2) * 1j, np.eye(2)), "real numbers"),
        ((np.eye(2), np.ones((2, 1))), "Give input_sizes"),
    ],
)
def test_a_bad_system_is_refused(arguments, message):
    with pytest.raises(slsdist.InputError, match=message):
        slsdist.System(*arguments)
