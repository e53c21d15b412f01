"""Frames from real devices, with the current in each device's own sign."""

import json

import pytest
from boards import CELLS, CURRENT, PACK, SENSORS, SOC, latest, parse

from hal.interface import Thresholds

QUANTITIES = {
    **{"pack_V": PACK, "cells_mV": CELLS, "temps_C": SENSORS},
    **dict.fromkeys(["current_A", "raw_minus_30000_A", "current_A_charge_positive"], CURRENT),
}


@pytest.mark.parametrize(("protocol", "count"), [("jbd", 9), ("daly", 11), ("jk", 4)])
def test_every_captured_reply_decodes(data, protocol, count):
    captures = json.loads((data / "captures" / f"{protocol}-uart" / "frames.json").read_text())
    assert len(captures) == count
    for capture in captures:
        expected = {}
        for key, value in capture["expected"].items():
            if key == "cells_mV":
                expected[CELLS] = [cell_mv / 1000 or None for cell_mv in value]
            elif key == "soc_pct":
                expected[SOC] = [round(value / 100, 6)]
            elif key == "temps_C" and value:
                expected[SENSORS] = value[protocol == "jk" :]  # JK's first is on its switches.
            elif key in QUANTITIES and key != "temps_C":
                expected[QUANTITIES[key]] = [(value or None) if key == "pack_V" else value]
        samples, status = parse(protocol, bytes.fromhex(capture["response"]))
        assert latest(samples) == expected
        assert status.received == capture.get("whole_frames", 1)
        assert status.rejected == sum(values.count(None) for values in expected.values())


def test_a_jk_reports_its_own_thresholds(data):
    capture = json.loads((data / "captures" / "jk-uart" / "frames.json").read_text())[0]
    assert parse("jk", bytes.fromhex(capture["response"]))[1].thresholds == Thresholds(4.2, 2.9, 25, 150, 3.3)


@pytest.mark.parametrize("number", [0, 1])
def test_every_vedirect_dump_decodes(data, number, caplog):
    folder = data / "captures" / "vedirect"
    expected = json.loads((folder / "expected.json").read_text())[number]
    samples, status = parse("vedirect", (folder / expected["file"]).read_bytes())
    assert (status.received, status.rejected) == (expected["good_blocks"], expected["bad_blocks"])
    for label, quantity in (("I", CURRENT), ("V", PACK)):
        counts = [round(1000 * sample.values[0]) for sample in samples if sample.quantity is quantity]
        assert (len(counts), counts[0]) == (expected["blocks_with_I"], int(expected["first_good"][label]))
        assert [min(counts), max(counts)] == expected["ranges_raw"][label]
    counts = [round(1000 * sample.values[0]) for sample in samples if sample.quantity is SOC]
    assert ([min(counts), max(counts)] if counts else None) == expected["ranges_raw"].get("SOC")
    assert caplog.text.count("solar charger") == ("PPV" in expected["first_good"])
