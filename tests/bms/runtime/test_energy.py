"""The counters of energy in and out."""

import pytest
from running import VIRTUAL_PACK, bms, read_csv
from wires import FakeClock

from bms import Estimator, Runtime


def counted(estimate):
    return estimate.energy_in_wh, estimate.energy_out_wh


@pytest.mark.parametrize("volts", [[3.7] * 4, [14.8]])
def test_each_direction_counts_volts_times_amps_and_never_falls(volts):
    estimator = Estimator("generic-nmc", 4, capacity_ah=1000, pack_voltage_only=len(volts) == 1)
    estimator.step(0, 0.0, volts, 25.0)
    seen = [counted(estimator.step(1, amps, volts, 25.0)) for amps in [10.0] * 36 + [-20.0] * 36]
    assert seen[-1] == pytest.approx((2.96, 1.48), rel=0.02)
    assert all(list(column) == sorted(column) for column in zip(*seen, strict=True))
    assert counted(estimator.step(60, float("nan"), volts, 25.0)) == seen[-1]


def test_they_outlast_a_restart_and_an_upgrade_and_an_older_state_starts_them_at_zero(tmp_path):
    with Runtime("virtual-16s", tmp_path) as runtime:
        for time_s in range(20):
            before = counted(runtime.tick(time_s, 2.0 if time_s < 10 else -1.0, cells_v=[3.7] * 16).estimate)
    assert min(before) > 0
    with Runtime("virtual-16s", tmp_path) as runtime:
        assert counted(runtime.tick(0).estimate) == before
        stored = runtime.estimator.snapshot() | {"cache": None}
        runtime.estimator.restore(stored)
        assert counted(runtime.estimator.estimate) == before
        runtime.estimator.restore({key: value for key, value in stored.items() if not key.startswith("energy")})
        assert counted(runtime.estimator.estimate) == (0, 0)


def test_they_are_the_last_columns_of_out(tmp_path):
    (pack := tmp_path / "pack.toml").write_text(VIRTUAL_PACK)
    assert bms("run", pack, "--quiet", "--duration", 20, "--out", tmp_path / "out.csv", clock=FakeClock()) == 0
    rows = read_csv(tmp_path / "out.csv")
    assert rows.dtype.names[-3:] == ("board_soc", "energy_in_wh", "energy_out_wh")
    net_wh = (rows["current_a"] * rows["voltage_v"])[1:].sum() * 0.1 / 3600
    assert rows["energy_out_wh"][-1] - rows["energy_in_wh"][-1] == pytest.approx(net_wh, rel=0.05)
