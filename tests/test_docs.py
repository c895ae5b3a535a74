"""Runs the samples in the docs, and checks that the reference pages are complete."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import slsdist
from slsdist.control.laws import CONTROLLERS
from slsdist.io.documents import known_keys
from slsdist.records.events import EVENTS
from slsdist.settings.config import Config
from slsdist.settings.files import shipped_configs
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Set-up, clusters and benchmarks have tests of their own.
ELSEWHERE = re.compile(r"^(make|git|cd|source|python|~/)|--launcher slurm|slsdist bench")


def blocks(page, language):
    return [re.sub(r"(?m)^ {3}", "", text) if indent else text for indent, text in fenced(page, language)]


def fenced(page, language):
    return re.findall(rf"(?ms)^( *)```{language}\n(.*?)^ *```", page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:python|sh|toml|json|csv)")], ids=lambda p: p.name)
def test_every_sample_runs(page):
    Path("tests").symlink_to(ROOT / "tests")
    Path("samples.py").write_text("\n".join(blocks(page, "python")))
    subprocess.run([sys.executable, "samples.py"], check=True)
    for command in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if command and not ELSEWHERE.search(command):
            program, *arguments = shlex.split(command, comments=True)
            assert program == "slsdist"
            cli(*arguments, status=3 if "# exits with 3" in command else 0)
    for text in blocks(page, "toml"):
        Path("sample.toml").write_text(text)
        assert "Warning" not in cli("run", "sample.toml", "--processes", 0).stderr
    for text in blocks(page, "json"):
        Path("sample.json").write_text(text)
        assert slsdist.run(slsdist.load_scenario("sample.json"), processes=0).status == "completed"
    for text in blocks(page, "csv"):
        Path("sample.csv").write_text(text)
        key = "signals.references" if "x1" in text else "setpoints.loads" if text.startswith("step") else "grid.buses"
        settings = {key: "sample.csv"}
        assert slsdist.run(slsdist.case_scenario("case9", settings=settings), processes=0).status == "completed"


def test_the_reference_pages_are_complete():
    keys = known_keys(Config)
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    for page, names in (
        ("configuration", [*leaves, *shipped_configs()]),
        ("python", slsdist.__all__),
        ("inspecting", EVENTS),
        ("algorithm", CONTROLLERS),
    ):
        text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
        assert [name for name in names if f"`{name}`" not in text] == []
    assert sorted(re.findall(r"::: slsdist\.(\w+)", (ROOT / "docs" / "api.md").read_text())) == sorted(slsdist.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
