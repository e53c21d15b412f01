import pytest
from browser import DESKTOP, PHONE, chromium, opened
from live import ODD_NAME, served, ticked
from looping import Rig
from running import bms_process

from bms.loop.cycle import Result
from bms.loop.ticks import Assembler
from bms.toml_file import plain_text
from bms.virtual.injection import Injection
from hal.interface import BoardState, Status

pytestmark = pytest.mark.programs


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def frozen(*args, **keywords):
    """A board whose last result never goes stale."""
    board, results = ticked(*args, **keywords)
    board._stale_s = 1e9
    return board, results


@pytest.mark.parametrize(("size", "scheme"), [(PHONE, "dark"), (DESKTOP, "light")])
@pytest.mark.parametrize("series", [1, 16, 96, 512])
def test_every_cell_and_the_history_are_shown(browser, series, size, scheme):
    board, results = frozen(series)
    tick, estimate = results[-1][:2]
    tick.cells_v.values[-1] -= 0.2
    with served(board, results) as web, opened(browser, web.url, size, color_scheme=scheme) as page:
        page.wait_for_selector("#charts .line", state="attached")
        assert page.locator("#charts .line").count() == 4
        assert float(page.inner_text("#soc").split()[0]) == pytest.approx(100 * estimate.soc_shown, abs=0.51)
        assert "Discharged in all" in page.inner_text("#readings")
        if series > 1:
            assert f"Look at cell\xa0{series}." in page.inner_text("#cell-note")
            assert "▼ Low voltage" in page.inner_text(".cell.warning")
            assert page.locator("#cell-chart path.outlier").count() == 1
            page.click("button[value=soh]")
            assert page.locator("#cell-chart .dot").count() == series
        if series > 16:
            page.click("#all-cells")
        assert page.locator(".cell").count() == series
        assert f"{tick.cells_v.values[-1]:.3f}" in page.locator(".cell").last.inner_text()
        with page.expect_response("**/history/86400.json"):
            page.click("button[value='86400']")


@pytest.mark.parametrize("size", [PHONE, DESKTOP])
def test_faults_are_in_words_and_names_stay_text(browser, size):
    name = ODD_NAME + "W" * 80
    board, results = frozen(16, 15, name, fault=[Injection(kind="open_wire", cell=5, at_s=10)])
    board.links.append(Status(name, problem=name))
    with served(board, results) as web, opened(browser, web.url, size) as page:
        page.wait_for_selector("#events dd")
        assert all(
            words in page.inner_text("#faults") for words in ("Broken sense wire, cells\xa05, 6", "Mend the sense")
        )
        assert "Broken sense wire" in page.inner_text("#events")
        assert "Cut by a fault" in page.inner_text("#limits")
        assert page.inner_text("h1") == name
        assert page.title().endswith(name)
        assert page.inner_text("#links").count(name) == 2
        assert page.locator("img").count() == 0


@pytest.mark.parametrize("cell_count", [0, 4])
def test_before_any_reading_no_number_is_made_up(browser, cell_count):
    board, _ = frozen()
    board.consume(result := Result(Assembler(cell_count, 5, 60).tick(0.0), Rig().estimator.estimate))
    with served(board, [result]) as web, opened(browser, web.url, PHONE) as page:
        page.wait_for_selector("text=No readings")
        assert page.inner_text("#verdict") == "Waiting for readings"
        assert not any(
            character.isdigit() for id in ("#soc", "#power", "#readings") for character in page.inner_text(id)
        )
        assert not any(word in page.inner_text("body") for word in ("NaN", "null", "undefined", "Infinity"))


def test_a_stalled_loop_is_plain_and_the_page_recovers(browser):
    board, results = frozen()
    with served(board) as web, opened(browser, web.url, PHONE, expected_errors=["503"]) as page:
        page.wait_for_selector("text=No faults")
        board._heard_s -= 2e9
        page.wait_for_selector("text=has stalled")
        board.consume(results[-1])
        page.wait_for_selector("#stale", state="hidden")


def test_the_page_follows_a_real_run_and_says_when_it_is_gone(browser):
    with bms_process("run", "--web", 0, "--quiet") as process:
        url = process.stderr.readline().split()[-1]
        with opened(browser, url, DESKTOP, expected_errors=["net::ERR_"]) as page:
            page.wait_for_selector("text=No faults")
            page.wait_for_selector(f"#about:not(:text-is('{page.inner_text('#about')}'))")
            process.kill()
            page.wait_for_selector("text=No answer from the battery monitor")
            assert page.inner_text("#verdict") == "Not live"


def test_what_the_board_says_is_shown_as_text(browser):
    board, results = frozen(16)
    told = BoardState(False, True, (ODD_NAME,), (1, 3), 280)
    results[-1] = results[-1]._replace(tick=results[-1].tick._replace(board=told))
    board.consume(results[-1])
    with served(board, results) as web, opened(browser, web.url, PHONE) as page:
        page.wait_for_selector("#board dd")
        switch, _, alarm, cells, _ = page.locator("#board dd").all_text_contents()
        assert (switch.split(":")[0], alarm, cells) == ("Open", plain_text(ODD_NAME), "2, 4")
        assert "Rated" in page.inner_text("#health")
