import numpy as np
import pytest
from browser import DESKTOP, PHONE, chromium, opened
from made_logs import drive, made_log, save
from pages import HOSTILE
from running import bms

from bms.cell.load import load_cell

pytestmark = pytest.mark.programs

# The labels that are too small, leave the window or overlap another of their chart.
BAD_LABELS = """() => [...document.querySelectorAll('.chart')].flatMap(chart => {
    const labels = [...chart.querySelectorAll('text')].map(text => [text.textContent, text.getBoundingClientRect()]);
    const overlap = (a, b) => a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    return labels.filter(([, box]) => box.height < 12 || box.left < 0 || box.right > innerWidth
        || labels.some(([, other]) => overlap(box, other))).map(([words]) => words);
})"""
PAPER = "getComputedStyle(document.body).backgroundColor"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module", params=["pack", "fit"])
def url(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    log, _ = made_log(load_cell("lg-m50"), 0.9, drive(150, 0.6), step_s=25.0)
    path, out = folder / f"{HOSTILE}{'w' * 80}.csv", folder / "report.html"
    if request.param == "fit":
        assert bms("fit", save(path, log), "--cell", "lg-m50", "--out", folder / "cell.toml", "--report", out) == 0
    else:
        cells_v = np.tile(log.voltage_v[:, None], 96)
        cells_v[100:, 7] = 0.0
        header = "time_s,current_a," + ",".join(f"v{number}" for number in range(1, 97))
        np.savetxt(path, np.column_stack([log.time_s, log.current_a, cells_v]), "%g", ",", header=header, comments="")
        assert bms("report", path, "--cell", "lg-m50", "--out", out) == 0
    return out.as_uri()


@pytest.mark.parametrize("size", [PHONE, DESKTOP])
def test_a_page_is_legible_and_its_names_stay_text(browser, url, size):
    with opened(browser, url, size) as page:
        assert page.locator(".chart").count() >= 5
        assert page.evaluate(BAD_LABELS) == []
        assert HOSTILE in page.inner_text("body")
        assert page.locator("img, script").count() == 0


def test_a_dark_page_prints_on_white(browser, url):
    with opened(browser, url, DESKTOP, color_scheme="dark") as page:
        dark = page.evaluate(PAPER)
        page.emulate_media(media="print")
        assert dark != page.evaluate(PAPER) == "rgb(255, 255, 255)"


@pytest.mark.parametrize("size", [PHONE, DESKTOP])
def test_ageing_is_on_the_first_screen(browser, data, tmp_path, size):
    out = tmp_path / "aged.html"
    assert bms("report", data / "m50-dfn" / "aged_cycles.csv.gz", "--cell", "lg-m50", "--out", out) == 0
    with opened(browser, out.as_uri(), size) as page:
        verdict = page.locator(".finding").first
        assert "Aged" in verdict.inner_text()
        new, now = (bar.bounding_box() for bar in verdict.locator("rect:not(.track)").all())
        assert now["width"] / new["width"] == pytest.approx(0.855, abs=0.02)
        assert now["y"] + now["height"] < size[1]
        assert page.evaluate(BAD_LABELS) == []
