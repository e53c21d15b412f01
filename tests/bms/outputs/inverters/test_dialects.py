"""The encoders against real batteries' frames, and against the `dronecan` package."""

import json
import math
import struct

import dronecan
import numpy as np
import pytest

from bms.outputs.inverters.alarms import Alarm, trips_and_warnings
from bms.outputs.inverters.details import Details
from bms.outputs.inverters.report import Report
from bms.outputs.inverters.setup import ENCODERS
from bms.pack.inverter_settings import DIALECTS, InverterSettings
from bms.safety.faults import FAULTS

USUAL = Report(55.2, 46.0, 53.2, 50, 100, soc=0.5, soh=1.0, pack_v=53.1, current_a=2.0, temperatures_c=(20, 22))


DETAILS = Details(280, 12.2, 3, np.array([3.3, 3.4, 3.2]), np.array([20, 22.0]))


def encode(dialect, report, **settings):
    return {
        frame.can_id: frame.data for frame in ENCODERS[dialect](InverterSettings(**settings)).frames(report, DETAILS)
    }


def with_faults(*names):
    trips, warnings = trips_and_warnings(sum(1 << bit for bit, fault in enumerate(FAULTS) if fault.name in names))
    return USUAL._replace(trips=trips, warnings=warnings)


@pytest.mark.parametrize(
    ("device", "dialect", "settings", "can_ids"),
    [
        ("Pylontech", "pylontech", {}, {0x351, 0x355, 0x356, 0x359, 0x35C, 0x35E}),
        ("BYD Premium LVS", "victron", {}, {0x351, 0x355, 0x356, 0x35A, 0x35E, 0x373}),
        ("BYD Premium LVS", "sma", {}, {0x351, 0x35A, 0x35E}),
        ("Discover AES", "victron", {"voltage_step_v": 0.1}, {0x351, 0x355, 0x356, 0x35E}),
        ("Discover AES", "sma", {}, {0x351, 0x35E}),
    ],
)
def test_frames_are_byte_for_byte_those_of_real_batteries(data, device, dialect, settings, can_ids):
    [path] = (data / "captures" / "inverter-lv-frames").glob("*.json")
    rows = [row for row in json.loads(path.read_text()) if row["device"] == device]
    said = {key: value for row in rows for key, value in row["expected"].items()}
    ends_c = (said["temp_C"],) * 2
    report = Report(said["cvl_V"], said["dvl_V"], said["cvl_V"], said["ccl_A"], said["dcl_A"])._replace(
        soc=said["soc_pct"] / 100, soh=said["soh_pct"] / 100, pack_v=said["pack_V"], current_a=-said["current_A"]
    )
    settings = {"name": said["name"], "modules": said.get("modules", 1), **settings}
    sent = encode(dialect, report._replace(temperatures_c=ends_c), **settings)
    if 0x373 in can_ids:  # That frame was captured at another moment.
        cells_v, ends_c = (said["min_mV"] / 1e3, said["max_mV"] / 1e3), (said["min_K"] - 273, said["max_K"] - 273)
        sent[0x373] = encode(dialect, report._replace(cells_v=cells_v, temperatures_c=ends_c))[0x373]
    assert {f"{can_id:X}#{sent[can_id].hex().upper()}" for can_id in can_ids} <= {row["frame"] for row in rows}


@pytest.mark.parametrize(
    ("fault", "pylontech", "others"),
    [
        ("over_voltage", "02000000", "a6aaaaaaaaaaaaaa"),
        ("under_voltage_warning", "00000400", "aaaaaaaa9aaaaaaa"),
        ("over_temperature", "08000000", "6aaaaaaaaaaaaaaa"),
        ("under_temperature", "10000000", "aaa9aaaaaaaaaaaa"),
        ("discharge_over_current", "80000000", "aa6aaaaaaaaaaaaa"),
        ("charge_over_current", "00010000", "aaaaa9aaaaaaaaaa"),
        ("current_stale", "00080000", "aaaa6aaaaaaaaaaa"),
        ("internal_short", "00080000", "a9aaaaaaaaaaaaaa"),
        ("imbalance", "00000000", "aaaaaaaaaaaaaaa9"),
        ("limit_ignored", "00000008", "aaaaaaaaa9aaaaaa"),
    ],
)
def test_faults_become_their_alarms(fault, pylontech, others):
    report = with_faults(fault)
    assert encode("pylontech", report)[0x359][:4].hex() == pylontech
    stopped = report._replace(charge_a=0, discharge_a=0)
    assert encode("victron", report)[0x35A].hex() == encode("sma", stopped)[0x35A].hex() == others


def test_sma_is_only_warned_of_a_trip_that_leaves_one_direction():
    empty, full = with_faults("under_voltage")._replace(discharge_a=0), with_faults("over_voltage")._replace(charge_a=0)
    assert encode("sma", empty)[0x35A].hex() == "aaaaaaaa9aaaaaaa"
    assert encode("sma", full)[0x35A].hex() == "aaaaaaaaa6aaaaaa"


@pytest.mark.parametrize(("discharge_v", "raw"), [(40.1, 410), (46.4, 464), (49.6, 480)])
def test_sma_gets_a_discharge_voltage_that_it_takes(discharge_v, raw):
    assert encode("sma", USUAL._replace(discharge_v=discharge_v))[0x351][6:] == struct.pack("<H", raw)


def test_sol_ark_gets_pylontechs_frames_in_8_bytes_and_the_capacity():
    plain = encode("pylontech", USUAL) | {0x379: struct.pack("<H", 280)}
    assert encode("sol-ark", USUAL) == {can_id: data.ljust(8, b"\0") for can_id, data in plain.items()}


def test_luxpower_gets_the_capacity_the_extremes_and_the_cycles():
    sent = encode("luxpower", USUAL._replace(cells_v=(3.2, 3.4)))
    assert struct.unpack("<4H", sent[0x355]) == (50, 100, 3400, 3200)
    assert struct.unpack("<4h", sent[0x356]) == (5310, -20, 220, 200)
    assert struct.unpack("<4xBHx", sent[0x359]) == (1, 280)
    assert struct.unpack("<BxH4x", sent[0x35C]) == (0xC0, 12)
    assert encode("luxpower", USUAL._replace(pack_v=9.9))[0x355][4:] == 2 * struct.pack("<H", 3300)


def test_pylontech_v2_adds_the_modules_and_where_the_extremes_are():
    sent = encode("pylontech-v2", USUAL._replace(cells_v=(3.2, 3.4), charge_a=0), modules=2)
    assert set(sent) - set(encode("sol-ark", USUAL)) == {0x35A, *range(0x372, 0x378)}
    assert struct.unpack("<4H", sent[0x372]) == (2, 2, 0, 0)
    assert [sent[can_id].rstrip(b"\0") for can_id in range(0x374, 0x378)] == [b"3", b"2", b"1", b"2"]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_no_dialect_makes_up_a_soc_or_passes_on_old_readings(dialect):
    assert not {0x355, 0x356, 0x373, 0x374, 0x42, 0x61} & set(encode(dialect, USUAL.riding(50, 100).stalled(3)))


def test_every_trip_shows_in_every_dialect():
    for fault in (fault for fault in FAULTS if fault.severity == "trip"):
        for dialect in DIALECTS:
            assert encode(dialect, with_faults(fault.name)) != encode(dialect, USUAL), (fault.name, dialect)


def test_pylontech_asks_for_a_full_charge_and_for_a_charge_now():
    assert encode("pylontech", USUAL._replace(full_charge_wanted=True))[0x35C] == b"\xc8\0"
    assert encode("pylontech", with_faults("under_voltage")._replace(discharge_a=0))[0x35C] == b"\xa0\0"
    assert encode("pylontech", with_faults("under_voltage").withdrawn())[0x35C] == b"\0\0"


def test_values_saturate_and_limits_round_down():
    report = USUAL._replace(charge_a=9.99, discharge_a=1e6, pack_v=400, current_a=5e3, temperatures_c=(-0.5, 30))
    sent = encode("pylontech", report._replace(soh=1.07))
    assert struct.unpack("<HhhH", sent[0x351]) == (552, 99, 32767, 460)
    assert struct.unpack("<HH", sent[0x355]) == (50, 100)
    assert struct.unpack("<hhh", sent[0x356]) == (32767, -32767, -5)
    assert encode("pylontech", USUAL._replace(charge_a=math.nan, discharge_a=-1))[0x351][2:6] == bytes(4)


def test_sma_marks_what_is_unused_and_gets_a_voltage_that_it_takes():
    sent = encode(
        "sma", USUAL._replace(soc=0.5678, temperatures_c=(math.nan,) * 2, capacity_ah=280), positive="discharge"
    )
    assert list(sent) == [0x351, 0x355, 0x356, 0x35A, 0x35B, 0x35E, 0x35F]
    assert struct.unpack("<4H", sent[0x355]) == (57, 100, 5678, 0xFFFF)
    assert struct.unpack("<4H", sent[0x356]) == (5310, 20, 0x8000, 0xFFFF)
    assert struct.unpack("<4H", sent[0x35F]) == (0xFFFF, 0xFFFF, 280, 0xFFFF)
    for charge_v, pack_v, raw in [(40.2, 40.1, 410), (67.1, 60, 630), (67.1, 64, 671)]:
        assert encode("sma", USUAL._replace(charge_v=charge_v, pack_v=pack_v))[0x351][:2] == struct.pack("<H", raw)


def dronecan_messages(encoder, report):
    frames, messages = encoder.frames(report), []
    for can_id in dict.fromkeys(frame.can_id for frame in frames):
        transfer = dronecan.transport.Transfer()
        transfer.from_frames([dronecan.transport.Frame(can_id, f.data) for f in frames if f.can_id == can_id])
        messages.append(transfer)
    assert all(frame.extended for frame in frames)
    return messages


def test_the_dronecan_package_reads_battery_info_and_node_status():
    encoder = ENCODERS["dronecan"](InverterSettings(node_id=17, name="Boat"))
    report = with_faults("current_stale", "over_temperature_warning")._replace(
        soc=0.75, soh=0.98, soc_deviation=0.02, energy_wh=1e6, mean_power_w=106, time_to_full_s=7200, current_a=-12.5
    )
    for number in range(34):
        battery, node = dronecan_messages(encoder, report)
        assert (battery.source_node_id, battery.transfer_id, node.transfer_id) == (17, number % 32, number % 32)
    info = battery.payload
    assert dronecan.get_dronecan_data_type(info).full_name == "uavcan.equipment.power.BatteryInfo"
    assert (info.temperature, info.voltage, info.current) == pytest.approx((295.15, 53.1, -12.5), rel=1e-3)
    assert (info.average_power_10sec, info.remaining_capacity_wh, info.hours_to_full_charge) == (106, 65504, 2)
    assert (info.state_of_charge_pct, info.state_of_health_pct, info.state_of_charge_pct_stdev) == (75, 98, 2)
    assert info.status_flags == info.STATUS_FLAG_CHARGING | info.STATUS_FLAG_TEMP_HOT | info.STATUS_FLAG_BMS_ERROR
    assert info.model_name.decode() == "Boat"
    assert (node.payload.health, node.payload.mode) == (node.payload.HEALTH_ERROR, node.payload.MODE_OPERATIONAL)


def test_dronecan_withholds_battery_info_without_a_current_or_a_voltage():
    encoder = ENCODERS["dronecan"](InverterSettings())
    for report in (USUAL._replace(current_a=math.nan), USUAL._replace(pack_v=math.nan), Report(55, 46, 55)):
        [node] = dronecan_messages(encoder, report)
    assert [each.transfer_id for each in dronecan_messages(encoder, USUAL)] == [0, 3]
    assert node.payload.mode == node.payload.MODE_INITIALIZATION
    assert Report(55, 46, 55).stalled().trips == Alarm.INTERNAL
