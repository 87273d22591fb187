"""The report in headless Chromium. It needs `playwright`, and `chromium` on the path."""

import shutil

import pytest

import pypsa_flexoptions as fo
from tests.report.test_page import SCRIPT, awkward_network, study_of

pytestmark = pytest.mark.slow
QUIET = "--disable-gpu --no-first-run --disable-background-networking --disable-component-update"


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    file, complaints = tmp_path_factory.mktemp("report") / "report.html", []
    fo.write_report(study_of(awkward_network()), file)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET.split())
        page = browser.new_page(viewport={"width": 390, "height": 800}, offline=True)
        page.on("pageerror", complaints.append)
        page.on("console", complaints.append)
        page.on("request", lambda sent: sent.url == file.as_uri() or complaints.append(sent))
        page.goto(file.as_uri())
        yield page
    assert not complaints


def test_a_click_on_a_legend_hides_a_design(page):
    chart = page.locator("#when ~ .chart").first
    assert chart.locator(".bars").count() == 1
    chart.locator(".legendtoggle").first.click()
    chart.locator(".bars").wait_for(state="detached")
    assert chart.locator(".scatterlayer .trace").count() == 0


def test_a_closed_day_is_drawn_when_it_is_opened(page):
    day = page.locator("#when ~ details").nth(1)
    assert day.locator("svg").count() == 0
    day.locator("summary").click()
    day.locator(".bars").first.wait_for()
    assert day.locator(".js-plotly-plot").count() == 2


def test_names_stay_text_in_the_charts(page):
    assert "<i>_$options$" in page.locator("svg text").all_text_contents()
    assert SCRIPT in page.locator(".key").first.text_content()
    assert page.title().startswith("</title><b>Grid</b>")


def test_every_design_is_visible_on_a_phone(page):
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    boxes = [cell.bounding_box() for cell in page.locator("table").first.locator("td").all()]
    assert boxes and all(box["x"] + box["width"] <= 390 for box in boxes)
