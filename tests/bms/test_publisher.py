import math
from types import SimpleNamespace

import cantools
import pytest
from crccheck.crc import Crc8SaeJ1850
from looping import Rig

from bms import frames
from bms.publisher import Publisher
from hal.virtual import SensorSpec

DATABASE = cantools.database.load_string(frames.dbc_text(), "dbc", strict=True)


def published(rig, duration_s, cells_per_period=4):
    sent = []
    sink = SimpleNamespace(send=sent.extend)
    rig.run(duration_s, Publisher(sink, rig.pack.series, frames.DEFAULT_BASE_ID, 1.0, cells_per_period))
    return sent, [DATABASE.decode_message(frame.can_id, frame.data) for frame in sent]


def test_the_frames_decode_to_the_estimate_for_every_one_of_512_cells():
    rig = Rig(512, cells=SensorSpec())
    _, decoded = published(rig, 0, cells_per_period=512)
    estimate = rig.estimator.estimate
    pack = {name: value for signals in decoded[:5] for name, value in signals.items()}
    assert (pack["state"], pack["cell_count"]) == ("running", 512)
    assert (pack["soc_pct"], pack["soh_pct"]) == pytest.approx((100 * estimate.soc, 100 * estimate.soh), abs=0.006)
    assert pack["resistance_ohm"] == pytest.approx(estimate.resistance_ohm, abs=5e-6)
    assert sum(pack[name] for name in frames.CONDITIONS) == pytest.approx(1, abs=0.001)
    charge = [signals for signals in decoded if "cell_soc_pct" in signals]
    assert [signals["cell_number"] for signals in charge] == list(range(1, 513))
    assert [signals["cell_soc_pct"] for signals in charge] == pytest.approx(100 * estimate.cells.soc, abs=0.006)
    assert [signals["cell_voltage_v"] for signals in charge] == pytest.approx(rig.plant.voltages_v, abs=1e-4)


def test_cells_take_turns():
    _, decoded = published(Rig(5), 2, cells_per_period=2)
    assert [signals["cell_number"] for signals in decoded if "cell_soc_pct" in signals] == [1, 2, 3, 4, 5, 1]


def test_before_the_first_reading_no_estimate_is_available():
    _, decoded = published(Rig(cells=SensorSpec(dropout=1.0)), 0)
    assert decoded[0]["state"] == "starting"
    for signals in decoded:
        for name, value in signals.items():
            if name.removeprefix("cell_").startswith(("soc", "soh", "capacity", "resistance", "p_", "voltage")):
                assert value == "not_available", name


def test_the_heartbeat_counts_checks_and_says_goodbye():
    sent, decoded = published(Rig(), 299, cells_per_period=0)
    heartbeats = [signals for signals in decoded if "counter" in signals]
    assert [signals["counter"] for signals in heartbeats] == [number % 256 for number in range(301)]
    assert heartbeats[-1]["state"] == "stopped"
    assert all(Crc8SaeJ1850.calc(frame.data[:7]) == frame.data[7] for frame in sent if frame.can_id == 0x680)


def test_values_out_of_range_saturate():
    message = DATABASE.get_message_by_name("BmsMeasured")
    values = {"pack_voltage_v": math.inf, "current_a": -1e9, "temperature_c": -12.34}
    [data] = frames.Encoder([m for m in frames.PACK_MESSAGES if m.name == message.name]).encode(values)
    assert list(message.decode(data).values()) == pytest.approx([16777.214, -8000, -12.34])


def test_no_promised_signal_has_moved(request):
    """Signals may be added to the frames and to this file, but none changes."""
    promised = (request.path.parent / "promised_signals.txt").read_text().splitlines()
    present = {
        f"{m.frame_id:#x} {m.name} {s.name} {s.start}|{s.length} {s.scale:g} {s.offset:g}"
        for m in DATABASE.messages
        for s in m.signals
    }
    assert set(promised) <= present
