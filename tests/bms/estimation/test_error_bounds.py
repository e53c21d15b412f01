"""The error bound as a function and a command, and the side-reaction estimators from the command line."""

import csv
import json
import math

import numpy as np
import pytest
from reference import builtin

from bms import Estimator
from bms.cli import main
from bms.estimation.error_bounds import cell_bounds, error_bound
from bms.estimation.side_reactions import SIDE_COLUMNS, Accuracy, SideReactionPlant, file_rate_a

IDEAL = ["--soc0", "0.2", "--noise", "1e-5", "--model-error", "0", "--current-error", "0", "--soc-error", "0"]
DT_S, CURRENT_A = np.r_[0.0, np.full(299, 10.0)], -3 + 2 * np.sin(np.arange(300) // 3)


def test_a_straight_line_has_its_closed_form():
    x = np.linspace(0.0, 3.0, 50)
    bounds = error_bound({"level": np.ones(50), "slope": x}, 0.1, 0.02, {"drift": 0.3 * x})
    spread = np.sum((x - x.mean()) ** 2)
    assert bounds["slope"].noise == pytest.approx(1.96 * 0.1 / spread**0.5)
    assert bounds["level"].noise == pytest.approx(1.96 * 0.1 * (1 / 50 + x.mean() ** 2 / spread) ** 0.5)
    assert bounds["slope"].model == pytest.approx(1.96 * 0.02 / x.std())
    assert [bounds[name].shaped["drift"] for name in ("level", "slope")] == pytest.approx([0, 1.96 * 0.3], abs=1e-12)


def test_what_another_quantity_mimics_has_no_bound_and_spoils_no_other():
    x = np.arange(10.0)
    bounds = error_bound({"a": x, "b": 2 * x, "unseen": 0 * x, "level": x**0}, 0.1)
    assert [math.isinf(bound.total) for bound in bounds.values()] == [True, True, True, False]


def test_fits_to_noisy_cells_scatter_as_the_bound_says():
    cell, rng = builtin(), np.random.default_rng(0)
    plant = SideReactionPlant(cell, DT_S, CURRENT_A, 25.0, Accuracy(noise_v=1e-4))

    def voltage_v(x):
        return plant.run(0.2, soc_shift=x[0], capacity=1 + x[1], lithium=1 + x[2], resistance=1 + x[3],
                         rate_a=file_rate_a(cell) + x[4], film_ohm=x[5])["voltage_v"]  # fmt: skip

    slopes = np.column_stack([(voltage_v(step) - voltage_v(-step)) / 2e-4 for step in 1e-4 * np.eye(6)])
    fits = np.linalg.lstsq(slopes, rng.normal(0, 1e-4, (300, 2000)))[0]
    bounds = cell_bounds(plant, 0.2)
    for name, scatter in zip(bounds, fits.std(axis=1), strict=True):
        scale = {"side_current": bounds[name].size / file_rate_a(cell), "film": 1.0}.get(name, bounds[name].size)
        assert 1.96 * scatter * scale == pytest.approx(bounds[name].together.noise, rel=0.1), name
        assert bounds[name].alone.noise < bounds[name].together.noise


def test_the_estimator_reaches_the_bound():
    accuracy = Accuracy(noise_v=1e-4, model_error_v=1e-5, current_error_a=1e-4, soc_error=0)
    plant = SideReactionPlant(builtin(), DT_S, CURRENT_A, 25.0, accuracy)
    truth = plant.run(0.2, rate_a=file_rate_a(builtin()))
    result = Estimator(builtin(), soc0=0.2, estimator="rcsi", accuracy=accuracy).run(
        DT_S, CURRENT_A, truth["voltage_v"]
    )
    found = cell_bounds(plant, 0.2)["side_current"]
    reached = result["side_current_bound_a"][-1] / truth["side_current_a"][-1]
    assert reached == pytest.approx(found.alone.total / found.size, rel=0.1)


@pytest.fixture
def log(tmp_path):
    truth = SideReactionPlant(builtin(), DT_S, CURRENT_A, 25.0).run(0.2, rate_a=2e-3)
    table = np.c_[DT_S.cumsum(), CURRENT_A, truth["voltage_v"]]
    np.savetxt(tmp_path / "log.csv", table, "%.9f", ",", header="time_s,current_a,voltage_v", comments="")
    return str(tmp_path / "log.csv"), truth


def printed(capsys, *words):
    assert main([*words, "--cell", "lg-m50"]) == 0
    return capsys.readouterr().out


def test_the_command_keeps_the_causes_apart(log, capsys):
    real = json.loads(printed(capsys, "bound", log[0], "--json", "--soc0", "0.2"))
    ideal = json.loads(printed(capsys, "bound", log[0], "--json", *IDEAL, "--noise", "1e-7"))
    assert (real["soc"]["alone"]["mark"], real["side_current"]["alone"]["mark"]) == ("observable", "not observable")
    side = ideal["side_current"]["alone"]
    assert side["mark"] == "observable" and side["total"] == side["noise"]
    assert real["side_current"]["alone"]["noise"] == pytest.approx(15000 * side["noise"])
    assert "not observable" in printed(capsys, "bound", log[0])


def test_replay_finds_an_ideal_cells_side_current_and_says_so(log, capsys, tmp_path):
    out = tmp_path / "out.csv"
    assert "mA, observable" in printed(capsys, "replay", log[0], "--estimator", "rcsi", *IDEAL, "--out", str(out))
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [row["side_current_mark"] for row in (rows[0], rows[-1])] == ["not observable", "observable"]
    assert float(rows[-1]["side_current_a"]) == pytest.approx(log[1]["side_current_a"][-1], rel=0.01)
    assert (rows[-1]["film_ohm"], rows[-1]["film_mark"]) == ("", "not estimated")
    report = json.loads(printed(capsys, "replay", log[0], "--json", "--out", str(out)))
    assert (report["side_current_a"], report["side_current_mark"]) == (None, "not estimated")
    assert not set(SIDE_COLUMNS) & set(out.read_text().splitlines()[0].split(","))


def test_a_pack_file_chooses_the_estimator_and_its_errors(log, capsys, tmp_path):
    pack = tmp_path / "pack.toml"
    head = 'version = 1\ncell = "lg-m50"\nseries = 1\nestimator = "two-step"\n'
    pack.write_text(head + "accuracy = { noise_v = 1e-5, model_error_v = 0, current_error_a = 0, soc_error = 0.01 }")
    report = json.loads(printed(capsys, "replay", log[0], "--pack", str(pack), "--soc0", "0.21", "--json"))
    assert report["side_current_mark"] == "observable"
    assert abs(report["side_current_a"] - log[1]["side_current_a"][-1]) < report["side_current_bound_a"]
    for text, cause in ((head + "accuracy = { noise_v = 0 }", "noise_v"), (head.replace("two", "3"), "3-step")):
        pack.write_text(text)
        assert main(["replay", log[0], "--pack", str(pack)]) == 2
        assert cause in capsys.readouterr().err


def test_a_measured_cell_shows_neither(capsys, data, tmp_path):
    log, out = data / "lg_m50_warwick" / "cell785_0p5c_25c.csv.gz", tmp_path / "out.csv"
    text = printed(capsys, "replay", str(log), "--estimator", "rcsi-film", "--out", str(out))
    assert text.count("not observable") == 2 and ",observable" not in out.read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["replay", "--noise", "0.001"], "add --estimator"),
        (["replay", "--estimator", "rcsi", "--soc-error", "0"], "give both"),
        (["bound", "--soc0", "0.9"], "past full or empty"),
    ],
)
def test_wrong_input_is_named(log, capsys, words, cause):
    assert main([*words, log[0], "--cell", "lg-m50"]) == 2
    assert cause in capsys.readouterr().err
