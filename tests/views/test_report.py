"""The report in a real browser."""

import contextlib
from pathlib import Path

import pytest

import slsdist
from tests.browser import chromium
from tests.support import MARKUP, arrays, cli, events


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@contextlib.contextmanager
def opened(browser, directory):
    """The page of a run's report, which must load nothing else and log no error."""
    cli("report", directory)
    address = (Path(directory) / "report.html").resolve().as_uri()
    page, errors, requests = browser.new_page(viewport={"width": 1400, "height": 1100}, offline=True), [], []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    yield page
    assert not errors and [url for url in requests if not url.startswith(("data:", "blob:"))] == [address]
    page.close()


def click_bus(page, position):
    dot = page.locator("#map .scatterlayer .trace").nth(1).locator(".point").nth(position)
    dot.scroll_into_view_if_needed()
    box = dot.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    page.locator("#map .hovertext").wait_for(state="attached")
    page.mouse.down()
    page.mouse.up()
    page.wait_for_function("position => +document.getElementById('bus').value === position", arg=position)


def cell(page, row, column):
    return float(page.locator("#values tr").nth(row).locator("td").nth(column).inner_text())


@pytest.mark.slow
def test_the_values_shown_are_the_trajectorys(browser, diverged_run):
    x, u = arrays(diverged_run)
    setpoint = slsdist.load_run(diverged_run).scenario.setpoints[10]
    with opened(browser, diverged_run) as page:
        assert (page.inner_text("#status"), page.inner_text("#step"), page.input_value("#bus")) == (
            "diverged",
            "12",
            "8",
        )
        page.focus("#slider")
        for _ in range(3):
            page.keyboard.press("ArrowRight")
        page.select_option("#colour", label="frequency deviation")
        click_bus(page, 16)
        assert page.inner_text("#step") == "15"
        shown = [cell(page, 1, 0), cell(page, 1, 1), cell(page, 1, 2), cell(page, 2, 0), cell(page, 3, 0)]
        assert shown == pytest.approx(
            [x[15, 32] + setpoint[32], setpoint[32], x[15, 32], x[15, 33], u[15, 16]], rel=1e-5
        )
        assert page.evaluate("document.getElementById('map').data[1].marker.color") == x[15, 1::2].tolist()
        curves = page.evaluate("document.getElementById('series').data.filter(c => c.name == 'actual').map(c => c.y)")
        assert curves[1] == x[:, 33].tolist() and curves[2][:40] == u[:, 16].tolist()
        patch = [int(bus) for bus in page.inner_text("#patch").partition(":")[2].split(",")]
        assert patch == sorted([16, *events(diverged_run, 16, "start")[0]["peers"]])
        assert page.inner_text("#log").count("tracking_error") == 40
        assert page.locator("#admm .trace").count() == 4 and page.locator("#heat image").count() == 1


@pytest.mark.slow
def test_names_stay_text(browser, named_run):
    with opened(browser, named_run) as page:
        page.select_option("#bus", "2")
        click_bus(page, 0)
        assert MARKUP[0] in page.locator("#bus option").first.inner_text()
        page.mouse.move(5, 5)
        click_bus(page, 0)
        assert MARKUP[0] in page.locator("#map .hovertext").text_content()
        assert page.evaluate("window.injected") is None and page.locator("img, b").count() == 0


@pytest.mark.slow
def test_a_partial_run_opens(browser, crashed_run):
    with opened(browser, crashed_run) as page:
        assert page.inner_text("#status") == "crashed"
        assert page.get_attribute("#slider", "max") == str(len(slsdist.load_run(crashed_run).u))


@pytest.mark.slow
def test_a_run_that_never_started_opens(browser):
    cli("run", "--set", "locality=0", "--processes", 0, "--out", "run", status=3)
    with opened(browser, "run") as page:
        assert "Locality 0 is infeasible" in page.inner_text("#message")
