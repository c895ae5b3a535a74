"""Runs the samples in the docs, and checks that the reference pages are complete."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

import slsdist
from slsdist.control.settings import CONTROLLERS
from slsdist.io.documents import known_keys
from slsdist.records.logs import EVENTS
from slsdist.settings.config import Config
from slsdist.settings.files import shipped_configs
from tests.browser import chromium
from tests.support import ROOT, cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IMAGES = ROOT / "docs" / "images"
# Set-up, clusters, benchmarks and the long comparison with AGC have tests of their own.
ELSEWHERE = re.compile(r"^(make|git|cd|source|pip|python|~/)|--launcher slurm|slsdist bench|compare.*--secondary")
# The samples on these pages make every picture there, and print every block of text.
LESSONS = [page for page in PAGES if page.name.startswith(("lesson-", "theory"))]


def blocks(page):
    """Each fenced block's language and text, in order."""
    found = re.findall(r"(?ms)^( *)```(\w+)\n(.*?)^ *```", page.read_text(encoding="utf-8"))
    return [(language, re.sub(rf"(?m)^{indent}", "", text)) for indent, language, text in found]


def file_name(page, suffix):
    """What the page tells its reader to call the file."""
    named = re.search(rf"(?:one file,|Save this as) `(\w+\.{suffix})`", page.read_text(encoding="utf-8"))
    return named[1] if named else f"sample.{suffix}"


def run_python(page):
    script = Path(file_name(page, "py"))
    script.write_text("\n".join(text for language, text in blocks(page) if language == "python"))
    strict = ["-W", "error::RuntimeWarning"] * (page in LESSONS)
    return subprocess.run([sys.executable, *strict, script], check=True, stdout=subprocess.PIPE, text=True).stdout


def run_commands(text):
    printed = ""
    for command in text.replace("\\\n", " ").splitlines():
        if command and not ELSEWHERE.search(command):
            program, *arguments = shlex.split(command, comments=True)
            assert program == "slsdist"
            printed += cli(*arguments, status=3 if "# exits with 3" in command else 0).stdout
    return printed


def run_file(page, language, text):
    path = Path(file_name(page, language))
    path.write_text(text)
    if language == "toml":
        assert "Warning" not in cli("run", path, "--processes", 0).stderr
    elif language == "json":
        assert slsdist.run(slsdist.load_scenario(path), processes=0).status == "completed"
    else:
        key = "signals.references" if "x1" in text else "setpoints.loads" if text.startswith("step") else "grid.buses"
        assert slsdist.run(slsdist.case_scenario("case9", settings={key: str(path)}), processes=0).status == "completed"


def run_samples(page):
    """All that they print. The Python is one script, which runs where it begins."""
    Path("tests").symlink_to(ROOT / "tests")
    printed = ""
    has_run = False
    for language, text in blocks(page):
        if language == "python" and not has_run:
            printed += run_python(page)
            has_run = True
        elif language == "sh":
            printed += run_commands(text)
        elif language in ("toml", "json", "csv"):
            run_file(page, language, text)
    return printed


def has_samples(page):
    return any(language in ("python", "sh", "toml", "json", "csv") for language, _ in blocks(page))


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("page", [p for p in PAGES if has_samples(p) and p not in LESSONS], ids=lambda p: p.name)
def test_every_sample_runs(page):
    run_samples(page)


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("page", LESSONS, ids=lambda p: p.name)
def test_a_lesson_prints_and_draws_what_it_shows(page):
    """`make pictures` keeps the pictures."""
    printed = run_samples(page)
    for line in "".join(text for language, text in blocks(page) if language == "text").splitlines():
        assert re.search(".*".join(map(re.escape, line.split("..."))), printed), f"{line}\nis not in\n{printed}"
    for name in re.findall(r"\(images/(.*\.png)\)", page.read_text(encoding="utf-8")):
        if name == "report.png":
            photograph(Path("runs/layered/report.html"), name)
        assert imread(name).std() > 0.05
        if os.environ.get("SLSDIST_KEEP_PICTURES"):
            shutil.copy(name, IMAGES)


def test_the_samples_can_be_followed_in_one_folder():
    """A run refuses a directory that holds another."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    directories = re.findall(r'(?:--out |out=")(runs/[\w-]+)', text)
    assert len(directories) == len(set(directories)) > 5


def photograph(report, name):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1200, "height": 800}, offline=True)
        page.goto(report.resolve().as_uri())
        page.locator("#map .scatterlayer .point").first.wait_for()
        page.screenshot(path=name)


def test_the_reference_pages_are_complete():
    keys = known_keys(Config)
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    for page, names in (
        ("configuration", [*leaves, *shipped_configs()]),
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


def test_the_guide_to_warnings_quotes_the_product():
    source = "".join(
        path.read_text(encoding="utf-8") for folder in ("slsdist", "workers") for path in (ROOT / folder).rglob("*.py")
    )
    quoted = re.findall(r'(?m)^\| "(.*?)"', (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8"))
    assert len(quoted) > 10
    assert [text for text in quoted if not re.search(".*".join(map(re.escape, text.split("..."))), source)] == []
