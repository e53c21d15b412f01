"""Real logs through the example packs."""

import json
import math

import numpy as np
import pytest
from can_packs import example_map
from running import bms

from hal.can.dbc import Dbc
from hal.can.signals import SignalMap, SignalSpec
from hal.errors import InputError
from hal.interface import KINDS, Quantity, Reported, Status
from hal.logs.can_log import can_log_samples

KONA_CSV = "captures/hyundai-kona/power-cycle-savvycan.csv.gz"


def capture(data, folder, number=0):
    expected = json.loads((data / "captures" / folder / "expected.json").read_text())[number]
    return data / "captures" / folder / expected["file"], expected


def decode(log, signals):
    status, samples = Status(""), {quantity: [] for quantity in KINDS}
    for sample in can_log_samples(log, [signals], status):
        samples[sample.quantity].append(sample)
    return samples, status


def extent(samples, channel=0):
    values = [sample.values[channel] for sample in samples]
    return pytest.approx(
        {"n": len(values), "min": min(values), "max": max(values), "first": values[0], "last": values[-1]}
    )


def replay(capsys, log, pack):
    assert bms("replay", log, "--pack", pack, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["event_count"] == 0
    return report, *([report["readings"][name][end] for end in ("min", "max")] for name in ("current_a", "voltage_v"))


@pytest.mark.parametrize("number", range(5))
def test_the_leaf_logs_give_their_cells_passively(data, number):
    log, expected = capture(data, "nissan-leaf", number)
    samples, status = decode(log, example_map("nissan-leaf-cells"))
    snapshots = [(round(s.time_s, 3), [round(1000 * v) for v in s.values]) for s in samples[Quantity.CELLS_V]]
    assert snapshots == [(known["t_s"], known["cells_mV"]) for known in expected["cell_snapshots"]]
    currents_a = [-sample.values[0] for sample in samples[Quantity.CURRENT_A]]
    voltages_v = [sample.values[0] for sample in samples[Quantity.PACK_V]]
    assert len(currents_a) == expected["signals"]["LB_Current"]["n"]  # So every CRC held.
    assert [np.nanmin(currents_a), np.nanmax(currents_a)] == expected["valid_current_A"]
    assert [np.nanmin(voltages_v), np.nanmax(voltages_v)] == expected["valid_voltage_V"]
    assert status.rejected == np.isnan(currents_a + voltages_v).sum()
    assert len(samples[Quantity.TEMPERATURES_C]) >= len(snapshots)
    for sample in samples[Quantity.TEMPERATURES_C]:
        assert sample.values == pytest.approx([19] * 4, abs=2)


@pytest.mark.parametrize("number", range(2), ids=["candump", "asc"])
def test_the_orion_logs_give_their_known_values(data, number):
    log, expected = capture(data, "orion-bms2", number)
    samples, status = decode(log, example_map("orion-bms2-cells"))
    assert expected["signals"]["HvBatteryCurrent"] == extent(samples[Quantity.CURRENT_A])
    assert expected["signals"]["HvBatteryVoltage"] == extent(samples[Quantity.PACK_V])
    assert expected["signals"]["HvBatteryTemp"] == extent(samples[Quantity.TEMPERATURES_C])
    assert [sample.values for sample in samples[Reported.BOARD_SOC][-1:]] == [pytest.approx([0.83])]
    cells_v = {str(sample.first): sample.values[0] for sample in samples[Quantity.CELLS_V]}
    assert cells_v == pytest.approx(capture(data, "orion-bms2")[1]["x036_cell_V"])
    assert status.rejected == 0


def test_the_kona_log_gives_its_known_values(data):
    log, expected = capture(data, "hyundai-kona")
    samples, status = decode(log, example_map("hyundai-kona"))
    assert expected["signals"]["IBatt"] == extent(samples[Quantity.CURRENT_A])
    assert expected["signals"]["VBatt"] == extent(samples[Quantity.PACK_V])
    assert expected["signals"]["uwe596_6_TAkkuL"] == extent(samples[Quantity.TEMPERATURES_C], 0)
    assert expected["signals"]["uwe596_7_TAkkuH"] == extent(samples[Quantity.TEMPERATURES_C], 1)
    assert status.rejected == 0


def test_the_kona_savvycan_log_replays_without_its_other_bus(data, capsys):
    report, current_a, voltage_v = replay(capsys, data / KONA_CSV, "hyundai-kona")
    assert (report["readings"]["current_a"]["count"], report["rejected"]) == (70, 0)
    assert current_a + voltage_v == pytest.approx([0, 3.4, 354.8, 355.1])


@pytest.mark.parametrize(("channel", "message"), [(None, "on both channel can0 and can1"), (2, "can0 and can1, not 2")])
def test_a_log_of_two_buses_needs_the_right_channel(tmp_path, channel, message):
    (tmp_path / "a.log").write_text("(0.0) can0 595#000000000100DF0D\n(0.1) can1 595#00000000DF0D0000\n")
    with pytest.raises(InputError, match=f"{message}.*log_channel"):
        decode(tmp_path / "a.log", example_map("hyundai-kona", log_channel=channel))
    [sample] = decode(tmp_path / "a.log", example_map("hyundai-kona", log_channel="can0"))[0][Quantity.CURRENT_A]
    assert sample.values == [0.1]


def test_the_i3_log_replays_without_its_start_up_junk(data, capsys):
    log, expected = capture(data, "bmw-i3")
    report, current_a, voltage_v = replay(capsys, log, "bmw-i3")
    assert current_a + voltage_v == pytest.approx([-3.8, 13.4, 389.1, 391.4])
    assert report["readings"]["voltage_v"]["count"] == expected["signals"]["Battery_Volts"]["n"] - 50


def test_the_think_log_replays_without_its_start_up_ramp(data, capsys):
    log, expected = capture(data, "think-city")
    report, _, voltage_v = replay(capsys, log, "think-city")
    assert (voltage_v, report["rejected"]) == (pytest.approx([390, 390]), 60)

    def lowest_cell(settle_s):
        dbc, spec = Dbc(log.parent / expected["dbc"]), SignalSpec(signal="Min_CV", settle_s=settle_s)
        return decode(log, SignalMap(dbc, {Quantity.CELLS_V: spec}, 1))[0][Quantity.CELLS_V]

    assert [sample.values[0] for sample in lowest_cell(0)[:9:4]] == pytest.approx([0, 0, 2.876], abs=0.01)
    settled_v = [sample.values[0] for sample in lowest_cell(3) if not math.isnan(sample.values[0])]
    assert settled_v == pytest.approx([expected["signals"]["Min_CV"]["last"]] * 25, abs=0.005)


@pytest.mark.parametrize(
    ("name", "signal", "scale"),
    [
        ("nissan-leaf/EV-can_AZE0.dbc", "LB_Current", 0.5),
        ("nissan-leaf/EV-can_ZE1.dbc", "LB_Current", 0.5),
        ("hyundai-kona/pcan.dbc", "Batt_HV_Status.IBatt", 0.1),
        ("orion-bms2/ZeroEv.dbc", "HvBatteryCurrent", 0.1),
        ("dbc-only/Model3CAN.dbc", "BattVoltage132", 0.01),
    ],
)
def test_imperfect_dbc_files_load(data, name, signal, scale):
    assert Dbc(data / "captures" / name).fields(signal)[0].scale == scale
