"""A setting that has no effect is warned of, unless it was meant for another controller."""

from pathlib import Path

import pytest

import slsdist
from tests.support import cli, summary

SYSTEM = slsdist.System([[0.9]], [[1.0]])


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("lqr", {"mpc.horizon": 7, "droop.gain": 3}, "droop.gain, mpc.horizon have no effect on 'lqr'"),
        ("central-mpc", {"mpc": {"Method": "consensus"}}, "mpc.method has no effect on 'central-mpc'"),
        ("central-mpc", {"locality": 1}, "locality has no effect"),
        ("dlmpc", {"sls.horizon": 5}, "sls.horizon has no effect on 'dlmpc'"),
        ("dlmpc", {"mpc.replan": "period"}, "mpc.replan has no effect on 'dlmpc'"),
        ("droop", {"mpc.period": 3}, "mpc.period has no effect on 'droop'"),
        ("layered", {"mpc.terminal_steps": 3}, "without mpc.terminal_set"),
        ("layered", {"network.burst": 3}, "without network.loss"),
        ("layered", {"sls.method": "lqr", "sls.horizon": 3}, 'sls.horizon has no effect with sls.method = "lqr"'),
    ],
)
def test_it_is_named_and_the_program_goes_on(name, settings, message):
    with pytest.warns(RuntimeWarning, match=message) as said:
        controller = slsdist.Controller(SYSTEM, name, processes=0, settings=settings)
    with controller:
        assert controller.step([1.0]) < 0 and len(said) == 1


def test_a_file_is_judged_by_its_own_controller_and_a_saved_run_not_at_all():
    Path("c.toml").write_text('controller = "lqr"\nsteps = 2\n[grid]\nmesh = "1x2"\n[droop]\ngain = 0.5\n')
    assert "droop.gain has no effect on 'lqr'" in cli("run", "c.toml", "--out", "own").stderr
    cli("run", "c.toml", "--controller", "none", "--out", "other")
    cli("run", "own/config.toml", "--out", "again")
    assert summary("other")["warnings"] == summary("again")["warnings"] == []
    assert not slsdist.run(slsdist.make_scenario("paper", settings={"steps": 2}), "lqr").summary["warnings"]
