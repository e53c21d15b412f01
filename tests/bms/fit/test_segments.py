import numpy as np
import pytest
from made_logs import block

from bms.cell.load import load_cell
from bms.fit.segments import MAX_CYCLES, cut

CELL = load_cell("generic-nmc", 2.0)


def segments_of(log):
    notes = []
    return cut({"log": log}, CELL, notes), " ".join(notes)


def test_merging_steady_rows_conserves_charge_and_time_and_keeps_the_steps():
    random = np.random.default_rng(0)
    time_s = np.cumsum(random.uniform(0.05, 0.5, 20000))
    current_a = np.repeat([1.0, 0.0, -2.0, 0.3], 5000) + random.normal(0, 0.002, 20000)
    (segment,), _ = segments_of(block(time_s, current_a, 3.7))
    counted_ah = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 3600
    kept_s = time_s[0] + np.cumsum(segment.dt_s)
    assert len(segment) < 1000
    assert segment.charge_ah == pytest.approx(np.interp(kept_s, time_s, counted_ah), abs=1e-9)
    for row in (4999, 5000, 5001, 19999):
        assert np.abs(kept_s - time_s[row]).min() < 1e-6


def test_gaps_cut_a_log_and_rests_and_impossible_readings_are_left_out():
    time_s = np.arange(300) * 20.0 + np.repeat([0, 1e5, 2e5], 100)
    voltage_v = np.where(np.arange(300) == 50, 0.0, 3.7)
    segments, _ = segments_of(block(time_s, np.repeat([1.0, 0.0, -1.0], 100), voltage_v))
    assert [segment.charge_ah[-1] for segment in segments] == pytest.approx([0.55, -0.55])
    assert np.isnan(segments[0].voltage_v).sum() == 1


def test_only_the_start_of_a_whole_life_is_used():
    current_a = np.tile(np.repeat([2.0, -2.0], 60), 50)
    (segment,), notes = segments_of(block(np.arange(len(current_a)) * 60.0, current_a, 3.7))
    assert segment.dt_s.sum() == pytest.approx(MAX_CYCLES * 7200, abs=120)
    assert "only its first 12 h" in notes


@pytest.mark.parametrize("every", [1, 30])
def test_a_pack_gives_its_median_cell_unless_the_cells_are_read_late(every):
    current_a = np.random.default_rng(0).normal(1, 1, 600)
    cells_v = (3.7 - 0.01 * current_a)[:, None] + [-0.06, 0.0, 0.0]
    held_v = np.repeat(cells_v[::every], every, axis=0)
    (segment,), notes = segments_of(block(np.arange(600.0), current_a, cells_v.sum(axis=1), cells_v=held_v))
    assert segment.voltage_v == pytest.approx(cells_v[:, 1] if every == 1 else cells_v.mean(axis=1))
    assert ("lag" in notes) == (every > 1)
