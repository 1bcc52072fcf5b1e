"""report.html in a real browser, offline."""

import shutil
from contextlib import contextmanager

import pytest
from analysis.made_up import AWKWARD, TITLE, edit_study, experiment, run, write_study

from dstorm.analysis.draw import draw_report

sync_api = pytest.importorskip("playwright.sync_api", reason="needs playwright")
CHROMIUM = shutil.which("chromium")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs chromium")]


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@contextmanager
def opened(browser, folder, tmp_path):
    """The report, away from its folder. It must raise no error and ask for nothing else."""
    address = shutil.copyfile(folder / "report.html", tmp_path / "alone.html").as_uri()
    with browser.new_context(offline=True) as context:
        page, errors, requests = context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error.message))
        page.on("console", lambda message: errors.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [address]


@pytest.fixture
def page(browser, awkward_results, tmp_path):
    with opened(browser, awkward_results, tmp_path) as page:
        yield page


@pytest.fixture(scope="module")
def windows_results(tmp_path_factory):
    """Two experiments in two windows each. A leads early, and later B and C are tied."""
    ends = {"A": (0.3, 0.5), "B": (0.4, 0.2), "C": (0.6, 0.2)}
    runs = {
        label: [run(train_loss=[early + seed / 100] * 6 + [late] * 5) for seed in range(3)]
        for label, (early, late) in ends.items()
    }
    windows = {"early": {"passes": [0, 20]}, "late": {"bytes": [80_000, 100_000]}}
    target = {"target": {"metric": "train_loss", "value": 0.1}}
    experiments = {
        f"{name} {when}": experiment(runs, agents=agents, window=window, report=target)
        for name, agents in (("small", 3), ("large", 4))
        for when, window in windows.items()
    }
    experiments["large late"]["record"]["warnings"] = ["widen the grid"]
    folder = write_study(tmp_path_factory.mktemp("windows"), experiments)
    with edit_study(folder) as study:
        study["settings"]["varied"] = {
            name: {f"{name} {when}": {"window": when} for when in windows}
            for name in ("small", "large")
        }
    draw_report(folder)
    return folder


@pytest.fixture
def windows_page(browser, windows_results, tmp_path):
    with opened(browser, windows_results, tmp_path) as page:
        yield page


def drawn(page):
    series = page.locator(".panels .chart").first.locator(".series")
    return series.evaluate_all("all => all.map(one => one.dataset.label)")


def test_the_page_opens_with_the_figure_then_the_table_then_three_sentences(windows_page):
    parts = (".panels", ".summary:visible", ".findings:visible")
    boxes = [windows_page.locator(part).bounding_box() for part in parts]
    assert [box["y"] for box in boxes] == sorted(box["y"] for box in boxes)
    assert boxes[0]["y"] < 250
    assert boxes[0]["width"] > windows_page.viewport_size["width"] - 40
    assert 1 <= windows_page.locator(".findings:visible li").count() <= 3


def test_the_reader_switches_between_experiments_and_their_windows(windows_page):
    page = windows_page

    def marked(mark):
        return page.locator(f".summary:visible tr:has(td:nth-child(3).{mark}) td:first-child")

    assert page.locator("#switch label:visible").all_inner_texts() == [
        *("small", "large"),
        *("early", "late"),
    ]
    assert (marked("leader").all_inner_texts(), marked("tied").all_inner_texts()) == (["A"], [])
    page.get_by_role("radio", name="late").check()
    assert (marked("leader").all_inner_texts(), marked("tied").all_inner_texts()) == (["B"], ["C"])
    assert page.locator(".panels .x-tick").last.text_content() == "100 kB"
    assert page.locator(".warnings:visible").count() == 0
    page.get_by_role("radio", name="large").check()
    assert page.locator("#summary h2:visible").all_inner_texts() == ["Summary of large late"]
    assert page.get_by_role("radio", name="late").is_checked()
    assert page.locator(".warnings:visible li").all_inner_texts() == ["widen the grid"]


def test_the_target_is_a_line_and_the_window_is_shaded(windows_page):
    chart = windows_page.locator(".panels .chart").first
    area, target, window = (chart.locator(part) for part in (".frame", ".target", ".window"))
    area, target, window = area.bounding_box(), target.bounding_box(), window.bounding_box()
    assert area["y"] + 0.9 * area["height"] < target["y"] < area["y"] + area["height"]
    assert window["width"] / area["width"] == pytest.approx(20 / 52.5, abs=0.02)
    assert windows_page.locator(".panels .target").count() == 1


def test_names_stay_text(page):
    assert page.locator("h1").inner_text() == TITLE
    assert page.locator(".summary:visible td:first-child").all_text_contents()[:5] == AWKWARD
    assert f"Train loss: {AWKWARD[0]} is lowest" in page.locator(".findings:visible").inner_text()
    assert page.locator("#bold, i").count() == 0
    assert drawn(page) == AWKWARD
    assert "dstorm run study.yaml" in page.locator("#study").inner_text()
    for text in ("0123abcd", "dstorm 0.1.0"):
        assert text in page.locator(".settings").first.text_content()


def test_the_switch_changes_the_x_axis(page):
    ends = {"passes": 50, "gradients": 6400, "rounds": 200, "bytes": 100, "seconds": 1}
    for cost, end in {**ends, "iterations": 100}.items():
        page.get_by_label(cost, exact=True).check()
        chart = page.locator(".panels .chart").first
        assert chart.locator(".x-title").text_content().lower().startswith(cost)
        last_tick = chart.locator(".x-tick").last.text_content()
        assert 0.7 * end <= float(last_tick.replace(",", "").removesuffix(" kB")) <= 1.05 * end


def test_charts_fill_the_page_and_show_iteration_0_unless_zoomed(page):
    def first_point_is_inside():
        chart = page.locator(".panels .chart").nth(1)
        start = chart.locator(".line").first.get_attribute("d")[1:].partition("L")[0]
        return float(start.split()[1]) >= float(chart.locator("svg").get_attribute("y"))

    last = page.locator(".panels .chart").nth(3).bounding_box()
    assert last["x"] + last["width"] > page.viewport_size["width"] - 40
    assert not first_point_is_inside()
    page.uncheck("#zoom")
    assert first_point_is_inside()


def test_methods_can_be_hidden_and_picked_out(page):
    page.locator("[name=method]").nth(1).uncheck()
    assert drawn(page) == [AWKWARD[0], *AWKWARD[2:]]
    page.click("#hide-all")
    assert drawn(page) == []
    assert "no method to show" in page.locator(".panels").inner_text()
    page.click("#show-all")
    assert drawn(page) == AWKWARD
    page.locator("label.method").first.hover()
    assert page.locator(".panels .chart").first.locator(".faded").count() == len(AWKWARD) - 1


def test_the_legend_has_only_the_methods_of_the_chosen_experiment(page):
    page.get_by_role("radio", name="variant").check()
    assert drawn(page) == [AWKWARD[1]]
    assert page.locator("label.method:visible").count() == 1


def test_the_tuning_grid_shows_its_front_and_its_choice(page):
    assert "step=1 (of 4; 1 diverged)" in page.locator(".tuned summary").text_content()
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
