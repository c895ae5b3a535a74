"""Small PSS/E cases, made up for these tests."""

import os
from pathlib import Path

import pytest

from slsdist.machines.account import Account
from slsdist.machines.loading import find_case
from slsdist.machines.psse.records import read_raw
from slsdist.machines.psse.static import build_network
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import Study
from tests.support import ROOT

# Public PSS/E files have their own terms, so they are not part of this repository.
PUBLIC_PSSE = Path(os.environ.get("SLSDIST_PUBLIC_PSSE", ROOT.parent / "shared" / "psse"))
needs_public_psse = pytest.mark.skipif(
    not PUBLIC_PSSE.is_dir(), reason="set SLSDIST_PUBLIC_PSSE to a folder of public .raw and .dyr files"
)

SECTIONS = (
    "buses loads shunts generators branches switches transformers areas dc vsc corrections multiterminal "
    "multisection zones transfers owners facts switched gne induction"
)
GENROU = "7.0 0.03 0.5 0.05 4.0 0.0 1.8 1.7 0.3 0.55 0.25 0.1 0.05 0.3"
TGOV1 = "0.05 0.4 1.0 0.0 2.0 6.0 0.0"


def raw_text(sections, base=100.0, version=33, hz=60.0):
    lines = [f"0, {base}, {version}, 0, 1, {hz} / made up", "A TITLE, WITH 'ONE QUOTE", ""]
    if version >= 34:
        lines = ["@!IC,SBASE,REV", *lines, "GENERAL, THRSHZ=0.0001", 'RATING, 1, "RATE1", "A/B"', "0 / system-wide"]
    for name in SECTIONS.split():
        if version >= {"switches": 34, "induction": 33}.get(name, 0):
            lines += [*sections.get(name, []), f"0 / end of {name}"]
    return "\n".join([*lines, "Q", ""])


def generator(bus, name="1", mw=185.0, rating=300.0, status=1, regulated=0, step_up="0, 0, 1", mvar="0, 200, -200"):
    return f"{bus}, '{name}', {mw}, {mvar}, 1.02, {regulated}, {rating}, 0, 0.25, {step_up}, {status}, 100, 300, 20"


def six_buses(base=100.0, **more):
    """Generators at buses 1 to 3 feed a triangle of buses 4 to 6. `more` are added to the sections."""
    k = base / 100
    sections = {
        "buses": [
            f"{b}, 'B{b}', {20 if b < 4 else 230}, {(3, 2, 2, 1, 1, 1)[b - 1]}, {b % 2 + 1}" for b in range(1, 7)
        ],
        "loads": ["5, '1', 1, 1, 1, 330, 80", "6, '1', 1, 1, 1, 220, 55"],
        "generators": [generator(bus) for bus in (1, 2, 3)],
        "branches": [
            f"{i}, {j}, '1', {x * k / 10}, {x * k}, {0.05 / k}, 250"
            for i, j, x in ((4, 5, 0.09), (5, 6, 0.14), (4, 6, 0.2))
        ],
        "transformers": [f"{b}, {b + 3}, 0, '1'\n0, {0.04 * k}\n1, 0, 0, 400\n1" for b in (1, 2, 3)],
    }
    return {name: sections.get(name, []) + more.get(name, []) for name in {*sections, *more}}


def machines(*buses):
    return "".join(f"{bus} 'GENROU' 1 {GENROU} /\n{bus} 'TGOV1' 1 {TGOV1} /\n" for bus in buses)


def network_of(text):
    return build_network(read_raw(text, "case.raw"), "case.raw", Account())


def case_of(raw, dyr=None, skip_unsupported=False):
    Path("case.raw").write_text(raw)
    if dyr is not None:
        Path("case.dyr").write_text(dyr)
    return find_case("case.raw", None if dyr is None else "case.dyr", skip_unsupported=skip_unsupported)


def simulator_of(sections, dyr, events=(), skip_unsupported=False, **header):
    case = case_of(raw_text(sections, **header), dyr, skip_unsupported)
    return Simulator.of(Study(case=case, dt=1 / 16, hz=60, inertia=[1], storage=[], events=list(events)))


def said(sentences, *words):
    """Whether one sentence has all the words."""
    return any(all(word in sentence for word in words) for sentence in sentences)
