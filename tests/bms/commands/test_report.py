import json
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from made_logs import block, drive, made_log, save
from msgspec.structs import replace
from pages import HOSTILE, drawn, text_of
from running import VIRTUAL_PACK, bms
from wires import FakeClock

from bms.cell.load import load_cell
from bms.cell.model import CellString
from bms.estimation.estimator import ESTIMATORS, Estimator
from bms.outputs.report.log_page import log_page
from bms.outputs.report.survey import LISTED_EVENTS, Survey
from bms.outputs.results import Summary
from bms.runtime.replay import replay_table

CELL = load_cell("lg-m50")
DRIVE, _ = made_log(CELL, 0.9, drive(150, 0.6), step_s=25.0)
M50 = ("--cell", "lg-m50")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def log(tmp_path):
    return save(tmp_path / "drive.csv", DRIVE)


def report(out, *args):
    assert bms("report", *args, "--out", out) == 0
    text = text_of(out)
    assert not re.search(r"\b(nan|inf)\b", out.read_text())
    return text


def test_an_aged_cell_is_called_so_with_its_true_losses(data, out, capsys):
    text = report(out, data / "m50-dfn" / "aged_cycles.csv.gz", *M50)
    truth = json.loads((data / "m50-dfn" / "truth.json").read_text())["aged_cycles"]
    assert out.stat().st_size < 5e6
    assert capsys.readouterr().out.startswith("Aged: about 8")
    for name, lead in {"soh": "holds", "lli": r"LLI\)", "lam_n": r"LAMn\)", "lam_p": r"LAMp\)"}.items():
        low, high = map(int, re.search(lead + r" (?:\d+ % \()?(\d+) to (\d+) %", text).groups())
        assert low <= 100 * truth[name] <= high
    assert "Normal 100 %" in text
    [new], [now] = (drawn(out.read_text(), "Whole cell", style) for style in ("dashed", "first"))
    assert now[-1, 0] / new[-1, 0] == pytest.approx(truth["soh"], abs=0.01)


def test_a_fresh_cell_is_called_good(data, out):
    assert "Good capacity" in report(out, data / "m50-dfn" / "fresh_cycles.csv.gz", *M50)


def test_a_fire_comes_first_and_events_are_bounded(tmp_path, out, capsys):
    time_s = np.arange(1000.0)
    voltage_v, temperature_c = np.where(time_s % 20 < 15, 3.7, 66.0), 25 + 4 * np.maximum(time_s - 985, 0)
    rows, log = np.column_stack([time_s, 0 * time_s, voltage_v, temperature_c]), tmp_path / "log.csv"
    np.savetxt(log, rows, "%g", ",", header="time_s,current_a,voltage_v,temperature_c", comments="")
    text = report(out, log, "--cell", "generic-nmc", "--capacity", 5)
    assert capsys.readouterr().out.startswith("Fire risk: thermal runaway")
    assert out.read_text().count("<tr>") == 1 + LISTED_EVENTS
    assert "deep discharge" not in text
    assert all(words in text for words in ("Raised 50 times", "A generic cell.", "in 250 rows", "reach 66 are drawn"))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("rows", "current_a"), [(1, 1.0), (2, 1.0), (200, 0.0)])
def test_a_log_that_teaches_nothing_cannot_tell(tmp_path, out, rows, current_a, estimator):
    log = save(tmp_path / "log.csv", block(10.0 * np.arange(rows), current_a, 3.7))
    text = report(out, log, *M50, "--estimator", estimator)
    assert all(words in text for words in ("Cannot tell how healthy", "No steps of current.", "No temperature."))
    assert ("No long rest." in text) == (current_a > 0)
    assert "Normal" not in text


def test_only_a_flat_curve_is_called_flat(tmp_path, out, log):
    assert "A flat voltage curve." not in report(out, log, *M50)
    flat = save(tmp_path / "lfp.csv", made_log(load_cell("generic-lfp", 5), 0.6, drive(50, 0.3))[0])
    assert "A flat voltage curve." in report(out, flat, "--cell", "generic-lfp", "--capacity", 5)


def test_a_model_that_does_not_follow_gives_no_verdict(tmp_path, out):
    noise_v = np.random.default_rng(0).normal(0, 0.08, len(DRIVE))
    log = save(tmp_path / "log.csv", block(DRIVE.time_s, DRIVE.current_a, DRIVE.voltage_v + noise_v))
    assert "Cannot tell how healthy it is The model misses" in report(out, log, *M50, "--positive", "discharge")


def test_a_packs_weakest_cell_is_named(tmp_path, out):
    plant, rows = CellString(CELL, np.full(4, 0.95), capacity_scale=[1, 1, 0.8, 1]), []
    for number, current_a in enumerate(np.tile(np.repeat([0, 2.5, 0, -2.5], [60, 160, 60, 160]), 2)):
        plant.step(30.0, current_a)
        rows.append([30 * number, current_a, *plant.voltages_v])
    np.savetxt(tmp_path / "log.csv", rows, "%.5f", ",", header="time_s,current_a,v1,v2,v3,v4", comments="")
    assert "Cell 3 is the weakest." in report(out, tmp_path / "log.csv", *M50)


def test_a_gap_is_drawn_as_one(tmp_path, out):
    time_s = np.append(np.arange(1000.0), np.arange(3000.0, 4001))
    text = report(out, save(tmp_path / "log.csv", block(time_s, 0.0, 3.7)), *M50)
    assert "1 gap. Nothing was logged for 33.4 minutes" in text
    for title, style in (("Voltage", "first wide"), ("State of charge", "first"), ("State of charge", "band first")):
        spans = [(part[:, 0].min(), part[:, 0].max()) for part in drawn(out.read_text(), title, style)]
        assert spans == [(0, 0.25), (0.75, 1)]


def test_one_row_in_a_million_is_drawn_and_memory_stays_flat():
    estimator, summary, rows = Estimator(), Summary(), 20_000
    [columns] = replay_table(estimator, [block(np.arange(rows), 0.0, 3.7)], summary, own_voltage=False)
    survey, held = Survey(estimator, summary), []
    tracemalloc.start()
    for start in range(0, 1_000_000, rows):
        time_s = columns["time_s"] + start
        survey.add(columns | {"time_s": time_s, "fused_v": np.where(time_s == 654_321, 4.1, 3.7)[:, None]})
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[25:]) < max(held[:10]) + 100_000
    [curve] = drawn(log_page(survey, "log", None, []).decode(), "Voltage", "first wide")
    assert curve[curve[:, 1] > 0.1].tolist() == [pytest.approx([0.654, 0.96], abs=0.005)]


def test_a_can_log_gives_the_figures_of_replay(data, out, capsys):
    flags = data / "captures" / "nissan-leaf" / "ze1-62kwh-drive-3.log.gz", "--pack", "nissan-leaf-ze1-62kwh"
    assert bms("replay", *flags, "--soc0", 0.5, "--json") == 0
    last, text = json.loads(capsys.readouterr().out), report(out, *flags, "--soc0", 0.5)
    assert "{:.0f} % {:.0f} to {:.0f} %".format(*(100 * last[name] for name in ("soc", "soc_lo", "soc_hi"))) in text
    assert "No cell voltages." in text
    assert "Normal" not in text  # 15 s leave the conditions at their prior.


def test_a_recording_needs_no_cell(tmp_path, out):
    (tmp_path / "pack.toml").write_text(VIRTUAL_PACK)
    assert bms("run", tmp_path / "pack.toml", "--duration", 3, "--record", tmp_path / "run.rec", clock=FakeClock()) == 0
    text = report(out, tmp_path / "run.rec")
    assert "4 cells in series" in text
    assert all(words in text for words in ("Highest temperature", "modelled", "is expected to run out first"))


def test_a_state_gives_the_past_and_is_left_as_it_was(tmp_path, out, log):
    assert bms("replay", log, *M50, "--state", tmp_path / "state") == 0
    before = {path: path.read_bytes() for path in (tmp_path / "state").iterdir()}
    assert "with earlier use" in report(out, log, *M50, "--state", tmp_path / "state")
    assert {path: path.read_bytes() for path in (tmp_path / "state").iterdir()} == before


def test_names_stay_text(tmp_path, out):
    (tmp_path / "cell.toml").write_text(replace(CELL, name=f"cell {HOSTILE}").to_toml())
    pack = tmp_path / f"{HOSTILE}.toml"
    pack.write_text('version = 1\ncell = "cell.toml"\nseries = 1\n[[source]]\ntype = "virtual"\n')
    text = report(out, save(tmp_path / f"{HOSTILE}\udcff.csv", DRIVE), "--pack", pack)
    assert all(words in text for words in (f"for {HOSTILE}", f"{HOSTILE}?.csv", f"cell {HOSTILE}"))
    assert "<img" not in out.read_text()


def test_no_input_is_overwritten_and_a_failure_keeps_the_old_page(tmp_path, out, log, capsys):
    cell = tmp_path / "cell.toml"
    cell.write_text(CELL.to_toml())
    out.write_text("old")
    (tmp_path / "link.html").symlink_to(log)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for flags, message in [
        (["--out", tmp_path / "link.html"], "also uses that file"),
        (["--out", cell], "also uses that file"),
        (["--out", out, "--series", 20], "never has a current together with a voltage"),
        (["--out", out, "--state", tmp_path / "absent"], "no such folder"),
        (["--out", tmp_path / "absent" / "report.html"], "cannot write it"),
    ]:
        assert bms("report", log, "--cell", cell, *flags) == 2
        assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_printed_page_is_alone(log, capsys):
    assert bms("report", log, *M50, "--out", "-") == 0
    assert re.fullmatch(r"<!doctype html>.*</html>\n", capsys.readouterr().out, re.DOTALL)


def test_a_report_needs_no_extra():
    script = "import sys, bms.commands.report, bms.commands.fit; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_fit_reports_what_it_printed(tmp_path, out, capsys):
    pulses, _ = made_log(CELL, 0.6, drive(40, 0.6), step_s=1.0)
    log = save(tmp_path / "log.csv", pulses)
    assert bms("fit", log, *M50, "--name", HOSTILE, "--out", tmp_path / "cell.toml", "--report", out) == 0
    printed, text = capsys.readouterr().out, text_of(out)
    error_mv = float(re.search(r"([\d.]+) mV", printed)[1])
    assert f"by {error_mv} mV RMS" in text
    assert all(line in text for line in printed.splitlines() if line.startswith("Not covered: currents"))
    assert "cannot tell the capacity" in text
    assert HOSTILE in text
    [measured], [modelled] = (drawn(out.read_text(), "Voltage", style) for style in ("first wide", "second thin"))
    apart_mv = (modelled - measured)[1:, 1] * 1000 * np.ptp(pulses.voltage_v) / np.ptp(measured[:, 1])
    assert np.sqrt(np.mean(apart_mv**2)) == pytest.approx(error_mv, abs=0.1)


def test_a_fit_of_a_condition_or_of_no_log_reports_too(tmp_path, out):
    flags = (*M50, "--out", tmp_path / "cell.toml", "--report", out)
    assert bms("fit", *flags) == 0
    assert "No log was given." in text_of(out)
    log = save(tmp_path / "log.csv", made_log(CELL, 0.6, drive(40, 0.6))[0])
    assert bms("fit", log, "--condition", "odd", *flags) == 0
    assert f"rate_n {load_cell(tmp_path / 'cell.toml').condition[0].rate_n:.3g} " in text_of(out)


def test_a_fits_report_replaces_no_other_file(tmp_path, log):
    cell = tmp_path / "cell.toml"
    for flags in ((cell, log), (cell, cell), ("-", "-"), (cell, tmp_path / "absent" / "fit.html")):
        assert bms("fit", log, *M50, "--out", flags[0], "--report", flags[1]) == 2
    assert list(tmp_path.iterdir()) == [log]
