"""Features go together as the tables say: a closed loop is the oracle's, or the run is refused with the reason."""

import re
from itertools import combinations

import pytest

import slsdist
from slsdist.design import features as f
from tests.design.crossed.chain import chain_problem
from tests.design.crossed.checks import check_run
from tests.design.crossed.covering import (
    DERIVED,
    LAWS,
    MACHINES,
    NAMES,
    NOT_ON_MACHINES,
    ON_MACHINES,
    SWITCHES,
    is_allowed,
    machine_cases,
    refusals,
    refused_cases,
    simulated_cases,
)
from tests.design.crossed.machines import machine_problem
from tests.design.crossed.running import chain_scenario, recorded
from tests.support import ROOT, slow_but

SIMULATED = simulated_cases()
ON_REAL_MACHINES = machine_cases()


def stated(case):
    """The problem for the oracle, and the scenario for slsdist."""
    if "ANDES" in case.features:
        return machine_problem(case)
    problem = chain_problem(case)
    return problem, chain_scenario(problem)


@pytest.mark.whole
@pytest.mark.parametrize("case", slow_but([*SIMULATED, *ON_REAL_MACHINES], *SIMULATED[::3]), ids=str)
def test_the_closed_loop_is_the_oracles(case, tmp_path):
    problem, scenario = stated(case)
    check_run(problem, recorded(problem, scenario, tmp_path / "run"))


def test_the_runs_hold_every_allowed_pair():
    simulated = [name for name in SWITCHES if name not in MACHINES]
    wanted = [(controller, {name}) for controller in LAWS for name in SWITCHES]
    wanted += [("layered", set(pair)) for pair in combinations(simulated, 2)]
    wanted += [("layered", {plant, name}) for plant in MACHINES for name in ON_MACHINES]
    missing = [
        (controller, features)
        for controller, features in wanted
        if is_allowed(controller, frozenset(features))
        and not any(case.controller == controller and case.holds(features) for case in SIMULATED + ON_REAL_MACHINES)
    ]
    assert not missing
    assert not any(map(refusals, SIMULATED + ON_REAL_MACHINES))


@pytest.mark.parametrize("on_machines", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["simulated", "ANDES"])
def test_what_the_tables_refuse_is_refused_with_their_reason(on_machines, tmp_path):
    for case in refused_cases():
        if ("ANDES" in case.features) != on_machines or (on_machines and case.features & NOT_ON_MACHINES):
            continue
        reasons = "|".join(re.escape(reason).replace(re.escape("{controller}"), ".*") for reason in refusals(case))
        assert reasons
        with pytest.raises(slsdist.InputError, match=reasons):
            recorded(*stated(case), tmp_path / "run")
            pytest.fail(f"{case} was not refused.")


def test_every_feature_has_a_switch():
    crossed = {*SWITCHES, *DERIVED}
    assert {NAMES[feature] for feature in f.FEATURES} <= crossed


def manuals_tables():
    def labels(features):
        return "; ".join(feature.label for feature in features)

    names = {name: f"`{name}`" for name in LAWS} | {"algorithm": "your own algorithm"}
    lines = ["| feature | works only with |", "|---|---|"]
    for need in f.NEEDS:
        lines.append(f"| {need.feature.label} | {', '.join(names[n] for n, law in LAWS.items() if need.met_by(law))} |")
    lines += ["", "| feature | is refused together with |", "|---|---|"]
    for feature in dict.fromkeys(conflict.feature for conflict in f.CONFLICTS):
        others = [other for conflict in f.CONFLICTS if conflict.feature is feature for other in conflict.others]
        lines.append(f"| {feature.label} | {labels(others)} |")
    return "\n".join(lines)


def test_the_manual_has_the_table():
    assert manuals_tables() in (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
