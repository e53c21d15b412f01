"""Opens the files that each release wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from running import bms, read_csv

from bms import Estimator, InputError
from bms.cell.load import load_cell
from bms.pack.file import load_pack
from bms.storage.recording import Recording
from bms.storage.state import StateStore

HERE = Path(__file__).parent
FIRST = HERE / "d44f5b5"
each_pack = pytest.mark.parametrize(
    "folder", sorted(file.parent for file in HERE.glob("*/*/pack.toml")), ids=lambda path: str(path.relative_to(HERE))
)


def read(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def estimator_of(folder):
    return load_pack(str(folder / "pack.toml")).estimator_spec().build()


def assert_all_is_kept(estimator, folder, slack):
    expected, before, after = read(folder, "expected"), read(folder, "snapshot"), estimator.snapshot()
    told = expected["estimate"]
    kept = {name: getattr(estimator.estimate, name) for name in told}
    # Bounds that were lopsided may come back even, on their wider side.
    kept["soh_lo"] = (
        max(kept["soh_lo"], told["soh_lo"]) if kept["soh_lo"] > 2 * told["soh"] - told["soh_hi"] - slack else 0
    )
    assert kept == pytest.approx(told, abs=slack)
    assert estimator.estimate.resistance_ohm == pytest.approx(told["resistance_ohm"], rel=0.05)
    assert estimator.faults.time_s == expected["running_s"]
    assert after["history"] == before["history"] != []
    assert after["latched"] == before["latched"] != []


@each_pack
def test_a_snapshot_is_restored(folder):
    estimator = estimator_of(folder)
    estimator.restore(read(folder, "snapshot"))
    assert_all_is_kept(estimator, folder, 0.01)


@each_pack
def test_a_state_outlasts_the_first_save_and_its_file_is_kept(folder, tmp_path):
    store, first, second = (
        StateStore(shutil.copytree(folder / "state", tmp_path / "a")),
        *map(estimator_of, [folder] * 2),
    )
    assert [event.fault.name for event in store.latched()] == ["discharge_over_current"]
    assert store.restore(first)
    assert [path.name for path in store.path.parent.iterdir()] == ["state"]
    for _ in range(2):
        store.save(first.snapshot())
    assert store.restore(second)
    assert_all_is_kept(second, folder, 0.01)
    if read(folder, "snapshot")["version"] < first.snapshot()["version"]:
        [copy] = store.path.parent.glob("state.version-*")
        assert copy.read_bytes() == (folder / "state" / "state").read_bytes()


@each_pack
def test_a_recording_replays_from_its_recorded_state(folder, tmp_path):
    assert bms("replay", folder / "run.rec", "--out", tmp_path / "out.csv") == 0
    rows, expected = read_csv(tmp_path / "out.csv"), read(folder, "expected")
    assert rows["soc"] == pytest.approx(expected["recorded_soc"], abs=0.02)
    assert rows["soh"] == pytest.approx(expected["estimate"]["soh"], abs=0.005)
    assert not rows["discharge_limit_a"].any()


def test_a_recording_that_is_not_exact_says_so_once_and_fits_at_once(caplog):
    estimator = Recording(FIRST / "lfp" / "run.rec").estimator()
    assert len(caplog.records) == 1 and "no longer bit-exact" in caplog.text
    assert not estimator.health.deferred


@pytest.mark.parametrize(
    ("name", "resume", "doubted"), [("lfp", False, True), ("lfp", True, False), ("nmc", False, False)]
)
def test_version_1_is_not_believed_on_its_offset_nor_on_waking_on_a_flat_curve(name, resume, doubted):
    estimator = estimator_of(FIRST / name)
    estimator.restore(read(FIRST / name, "snapshot"), resume=resume)
    assert estimator.estimate.current_offset_a == 0
    assert (estimator.estimate.soc_hi - estimator.estimate.soc_lo > 0.8) == doubted


def test_version_1_outlasts_a_better_curve():
    cell = load_cell("generic-lfp", 100)
    ocp_v = tuple((np.array(cell.positive.ocp_v) + 0.005).tolist())
    estimator = Estimator(replace(cell, positive=replace(cell.positive, ocp_v=ocp_v)), 2)
    estimator.restore(read(FIRST / "lfp", "snapshot"))
    assert_all_is_kept(estimator, FIRST / "lfp", 0.01)


@pytest.mark.parametrize(
    ("name", "cell", "series", "capacity_ah", "difference"),
    [
        ("lfp", "generic-lfp", 3, 100, "2 cells in series"),
        ("lfp", "generic-lfp", 2, 200, "rated 100 Ah"),
        ("lfp", "generic-nmc", 2, 100, "lfp, not nmc"),
        ("nmc", "generic-nca", 2, 5, "nmc, not nca"),
    ],
)
def test_version_1_of_another_pack_is_refused(name, cell, series, capacity_ah, difference):
    with pytest.raises(InputError, match=f"another pack.*{difference}"):
        Estimator(cell, series, capacity_ah=capacity_ah).restore(read(FIRST / name, "snapshot"))


@pytest.mark.parametrize(("name", "other", "capacity_ah"), [("lfp", "nmc", 100), ("nmc", "lfp", 5)])
def test_version_1_of_a_fitted_cell_is_known_by_its_voltage(name, other, capacity_ah, monkeypatch):
    monkeypatch.setattr("bms.estimation.state.version_1._BUILT_IN", {})
    snapshot = read(FIRST / name, "snapshot") | {"cell": "a fitted one"}
    same = Estimator(f"generic-{name}", 2, capacity_ah=capacity_ah)
    same.restore(snapshot)
    assert same.estimate.cycles == read(FIRST / name, "expected")["estimate"]["cycles"]
    with pytest.raises(InputError, match=f"another pack.*not {other}"):
        Estimator(f"generic-{other}", 2, capacity_ah=capacity_ah).restore(snapshot)
