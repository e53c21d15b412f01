import gzip
import json

import numpy as np
import pytest
from running import bms, read_csv

from bms.cell.load import load_cell
from bms.cell.model import CellString
from bms.estimation.health.history import FIELDS

LEAF = "nissan-leaf-ze1-62kwh"


@pytest.fixture
def leaf(data):
    return data / "captures" / "nissan-leaf"


def summary(capsys, *args):
    assert bms("replay", *args, "--json") == 0
    return json.loads(capsys.readouterr().out)


def write_log(path, series=1, cell_columns=False):
    """Returns the final SOC. The first row has no voltage."""
    plant = CellString(load_cell("lg-m50"), np.full(series, 0.7))
    lines = ["time_s,current_a,voltage_v" + "".join(f",v{n + 1}" for n in range(series * cell_columns))]
    lines.append("99,0," + "," * series * cell_columns)
    for second in range(300):
        current_a = 5.0 * (second // 20 % 2)
        plant.step(1.0, current_a)
        voltages_v = [plant.voltages_v.sum(), *(plant.voltages_v if cell_columns else ())]
        lines.append(",".join(f"{value:.4f}" for value in (100 + second, current_a, *voltages_v)))
    path.write_text("\n".join(lines) + "\n")
    return plant.pack_soc


@pytest.mark.parametrize(
    ("series", "cell_columns", "flags"), [(1, False, []), (3, True, []), (3, False, ["--series=3"])]
)
def test_a_table_gives_one_row_for_each_row(tmp_path, capsys, series, cell_columns, flags):
    soc = write_log(tmp_path / "log.csv", series, cell_columns)
    report = summary(capsys, tmp_path / "log.csv", "--cell", "lg-m50", "--out", tmp_path / "out.csv", *flags)
    out = read_csv(tmp_path / "out.csv")
    assert list(out["time_s"]) == list(range(99, 400))
    assert list(np.isnan(out["soc"])) == [True] + [False] * 300
    assert report["soc"] == pytest.approx(out["soc"][-1]) == pytest.approx(soc, abs=0.02)


def test_state_is_kept_only_when_asked(tmp_path, capsys):
    write_log(tmp_path / "log.csv")
    command = [tmp_path / "log.csv", "--cell", "lg-m50"]
    plain = summary(capsys, *command)
    assert summary(capsys, *command, "--state", tmp_path / "kept") == plain
    assert summary(capsys, *command, "--state", tmp_path / "kept") != plain
    assert summary(capsys, *command) == plain


def test_the_health_history_survives_a_restart(tmp_path, capsys):
    plant, lines = CellString(load_cell("lg-m50"), 0.9, lli=0.1), ["time_s,current_a,voltage_v"]
    for step in range(1400):
        current_a = 2.5 if step // 140 % 2 == 0 else -2.5
        plant.step(30.0, current_a)
        lines.append(f"{30 * step},{current_a},{plant.voltages_v[0]:.4f}")
    (tmp_path / "log.csv").write_text("\n".join(lines))
    command = [tmp_path / "log.csv", "--cell", "lg-m50", "--state", tmp_path / "kept"]
    before, after = (summary(capsys, *command)["history"] for _ in range(2))
    assert after[: len(before)] == before
    first, second = before[-1], after[-1]
    assert tuple(second) == FIELDS
    assert second["cycles"] > first["cycles"] + 2
    assert second["lli"] == pytest.approx(0.1, abs=0.015)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cell lg-m50 --out out.csv", "give --series"),
        ("--out out.csv", "add --cell"),
        ("--cell lg-m50 --series 3 --out ./log.csv", "another name"),
        ("--cell lg-m50 --series 0", "1 to 512"),
        ("--pack absent.toml", "virtual-16s"),
    ],
)
def test_wrong_input_exits_2_and_changes_nothing(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "log.csv", 3)
    (tmp_path / "out.csv").write_text("earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert bms("replay", "log.csv", *flags.split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["drive-eco", "drive-2", "drive-3", "startup"])
def test_the_leaf_logs_give_their_known_values(leaf, capsys, name):
    log = leaf / f"ze1-62kwh-{name}.log.gz"
    [expected] = [entry for entry in json.loads((leaf / "expected.json").read_text()) if entry["file"] == log.name]
    report = summary(capsys, log, "--pack", LEAF, "--dbc", leaf / expected["dbc"])
    current, voltage = report["readings"]["current_a"], report["readings"]["voltage_v"]
    assert [-current["max"], -current["min"]] == expected["valid_current_A"]
    assert [voltage["min"], voltage["max"]] == expected["valid_voltage_V"]
    assert voltage["count"] == expected["signals"]["LB_Total_Voltage"]["n"] - expected["x1DB_sentinel_frames"]
    assert (report["rejected"] > 0) == (name == "startup")
    if name != "startup":
        assert 0.5 < 1000 * report["resistance_ohm"] / expected["pack_dV_dI_mohm"] < 2


def test_the_shipped_leaf_dbc_agrees_with_the_full_one(leaf, capsys):
    command = [leaf / "ze1-62kwh-drive-3.log.gz", "--pack", LEAF]
    assert summary(capsys, *command) == summary(capsys, *command, "--dbc", leaf / "EV-can_ZE1.dbc")


FRAMES = "".join(f"({number / 10:.1f}) can0 1DB#FF80C3C0000000DA\n" for number in range(30))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("wide.log", FRAMES.replace("\n", "\r\n").encode("utf-16")),
        ("power-cut.LOG", FRAMES.encode() + b"(3.0) ca"),
        ("power-cut.log.gz", gzip.compress(FRAMES.encode())[:-8]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_can_logs_as_they_are_found(tmp_path, capsys, name, content):
    (tmp_path / name).write_bytes(content)
    assert summary(capsys, tmp_path / name, "--pack", LEAF)["readings"]["current_a"] == {
        "count": 30,
        "min": 2,
        "max": 2,
    }


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (FRAMES, ["--cell", "lg-m50"], "give --pack"),
        (FRAMES.replace("1DB", "1DC"), ["--pack", LEAF], "0x1db"),
        (FRAMES.replace("(0.4) ", ""), ["--pack", LEAF], "frame 5 is not valid"),
        (FRAMES * 2, ["--pack", LEAF], "frame 31: the time goes"),
    ],
    ids=["no pack", "other frames", "damaged", "joined"],
)
def test_a_wrong_can_log_exits_2(tmp_path, capsys, content, flags, message):
    (tmp_path / "a.log").write_text(content)
    assert bms("replay", tmp_path / "a.log", *flags) == 2
    assert message in capsys.readouterr().err
