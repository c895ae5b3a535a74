"""The built manual in a real browser, opened as files and with no network."""

import re
import subprocess
import sys

import pytest

from tests.browser import chromium
from tests.support import ROOT

pytestmark = pytest.mark.slow
PHONE = 390
LAPTOP = 1280
# The start of each such element whose content is wider than it is.
TOO_WIDE = """selector => [...document.querySelectorAll(selector)]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.textContent.trim().slice(0, 60))"""


def test_the_pages_fit_show_their_maths_and_can_be_searched():
    site = ROOT / "build" / "manual"
    subprocess.run([sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True)
    with chromium() as browser:
        page = browser.new_page(offline=True)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        for path in sorted(set(site.glob("*.html")) - {site / "404.html"}):
            page.goto(path.as_uri())
            page.set_viewport_size({"width": PHONE, "height": 800})
            assert not page.evaluate(TOO_WIDE, "html"), path.name
            page.set_viewport_size({"width": LAPTOP, "height": 800})
            assert not page.evaluate(TOO_WIDE, "html, .md-typeset__scrollwrap, .math"), path.name
            assert not re.search(r"\\[a-z]|\$.*\$", "".join(page.locator("article p, math").all_text_contents()))
            assert "\\|" not in "".join(page.locator("td").all_text_contents()), path.name
            assert not page.locator("article ol > li:only-child").count(), f"{path.name} has a list that broke apart"
        page.goto((site / "theory.html").as_uri())
        assert page.locator(".math math").count() >= 6
        page.locator(".md-search").click()
        page.keyboard.type("feeder")
        page.locator('a[href*="#limits-that-many-buses-share"]').first.wait_for()
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
