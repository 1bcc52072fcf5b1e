"""report.html in a real browser, offline."""

import shutil

import pytest
from analysis.made_up import AWKWARD, TITLE

sync_api = pytest.importorskip("playwright.sync_api", reason="needs playwright")
CHROMIUM = shutil.which("chromium")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs chromium")]


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, awkward_results, tmp_path):
    """The report, away from its folder. It must raise no error and ask for nothing else."""
    address = shutil.copyfile(awkward_results / "report.html", tmp_path / "alone.html").as_uri()
    with browser.new_context(offline=True) as context:
        page, errors, requests = context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error.message))
        page.on("console", lambda message: errors.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


def drawn(page):
    series = page.locator(".experiment .chart").first.locator(".series")
    return series.evaluate_all("all => all.map(one => one.dataset.label)")


def test_the_findings_come_first_and_names_stay_text(page):
    assert page.locator("h2").all_inner_texts()[:2] == ["Findings", "Curves"]
    assert page.locator("h1").inner_text() == TITLE
    assert page.locator("#table-summary td:first-child").all_text_contents()[:5] == AWKWARD
    assert f"Train loss: {AWKWARD[0]} is lowest" in page.locator(".sentences").inner_text()
    assert not page.locator("#table-summary").is_visible()
    assert page.locator("#bold, i").count() == 0
    assert drawn(page) == AWKWARD
    for text in ("dstorm run study.yaml", "0123abcd", "dstorm 0.1.0"):
        assert text in page.locator("#again").inner_text()


def test_the_switch_changes_the_x_axis(page):
    ends = {"passes": 50, "gradients": 6400, "rounds": 200, "bytes": 1e5, "seconds": 1}
    for cost, end in {**ends, "iterations": 100}.items():
        page.get_by_label(cost, exact=True).check()
        chart = page.locator(".experiment .chart").first
        assert chart.locator(".x-title").text_content().lower().startswith(cost)
        last_tick = chart.locator(".x-tick").last.text_content()
        assert 0.7 * end <= float(last_tick.replace(",", "")) <= 1.05 * end


def test_charts_fill_the_page_and_show_iteration_0_unless_zoomed(page):
    def first_point_is_inside():
        chart = page.locator(".experiment .chart").nth(1)
        start = chart.locator(".line").first.get_attribute("d")[1:].partition("L")[0]
        return float(start.split()[1]) >= float(chart.locator("svg").get_attribute("y"))

    last = page.locator(".experiment .chart").nth(3).bounding_box()
    assert last["x"] + last["width"] > page.viewport_size["width"] - 40
    assert first_point_is_inside()
    page.check("#zoom")
    assert not first_point_is_inside()


def test_methods_can_be_hidden_and_picked_out(page):
    page.locator("[name=method]").nth(1).uncheck()
    assert drawn(page) == [AWKWARD[0], *AWKWARD[2:]]
    page.click("#hide-all")
    assert drawn(page) == []
    assert "no method to show" in page.locator(".experiment").first.inner_text()
    page.click("#show-all")
    assert drawn(page) == AWKWARD
    page.locator("label.method").first.hover()
    assert page.locator(".experiment .chart").first.locator(".faded").count() == len(AWKWARD) - 1


def test_a_folded_experiment_is_drawn_when_it_is_opened(page):
    folded = page.locator(".experiment").nth(1)
    assert folded.locator(".chart").count() == 0
    folded.locator("summary").click()
    sync_api.expect(folded.locator(".chart")).to_have_count(4)


def test_the_tuning_grid_shows_its_front_and_its_choice(page):
    assert "step=1 (of 4; 1 diverged)" in page.locator(".tuned summary").inner_text()
    assert page.locator(".tuned tbody tr").count() == 4
    front = page.locator(".front .pareto")
    assert front.all_text_contents() == ["step=1", "step=0.1"]
    assert page.locator(".front .choice").get_attribute("cx") == front.first.get_attribute("cx")


@pytest.mark.parametrize("width", [360, 1400])
def test_the_page_never_scrolls_sideways(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
    assert page.locator(".sweeps img").bounding_box()["width"] <= width
