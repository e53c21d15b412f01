import collections
import math
import random
import struct
from types import SimpleNamespace

import cantools
import pytest
from crccheck.crc import Crc8SaeJ1850
from looping import Rig

from bms.estimation.estimate import COLUMNS
from bms.outputs.can import frames
from bms.outputs.can.publisher import Publisher
from bms.outputs.results import for_display
from bms.pack.can_ids import DEFAULT_BASE_ID
from bms.virtual.injection import Injection
from bms.virtual.settings import AgedCells
from hal.virtual.load import LoadSpec
from hal.virtual.pack import SensorSpec

DATABASE = cantools.database.load_string(frames.dbc_text(), "dbc", strict=True)


def published(rig, duration_s, cells_per_period=4):
    sent = []
    sink = SimpleNamespace(send=sent.extend)
    rig.run(duration_s, Publisher(sink, rig.pack.series, DEFAULT_BASE_ID, rig.pack.period_s, cells_per_period))
    return sent, [DATABASE.decode_message(frame.can_id, frame.data) for frame in sent]


def test_the_frames_decode_to_the_estimate_for_every_one_of_512_cells():
    rig = Rig(512, cells=SensorSpec())
    _, decoded = published(rig, 0, cells_per_period=512)
    estimate = rig.estimator.estimate
    pack = {name: value for signals in decoded[:-1] for name, value in signals.items()}
    assert (pack["state"], pack["cell_count"]) == ("running", 512)
    assert (pack["soc_raw_pct"], pack["soh_pct"]) == pytest.approx((100 * estimate.soc, 100 * estimate.soh), abs=0.006)
    assert pack["resistance_ohm"] == pytest.approx(estimate.resistance_ohm, abs=5e-6)
    assert sum(pack[name] for name in frames.CONDITIONS) == pytest.approx(1, abs=0.001)
    charge = [signals for signals in decoded if "cell_soc_pct" in signals]
    assert [signals["cell_number"] for signals in charge] == list(range(1, 513))
    assert [signals["cell_soc_pct"] for signals in charge] == pytest.approx(100 * estimate.cells.soc, abs=0.006)
    assert [signals["cell_voltage_v"] for signals in charge] == pytest.approx(rig.plant.voltages_v, abs=1e-4)


def test_every_estimated_signal_carries_its_column():
    rig = Rig(period_s=10.0, aged=[AgedCells(cell_numbers=[3], lli=0.12, lam_p=0.08)])
    _, decoded = published(rig, 6000)
    running = decoded[: -len(frames.LIMIT_MESSAGES) - 1]
    estimate, sent = rig.estimator.estimate, {name: value for signals in running for name, value in signals.items()}
    assert (sent["weakest_cell"], sent["cell_number"]) == (3, 4)
    assert sent["lli_pct"] > 5
    estimated = set(frames.MESSAGES) - {frames.HEARTBEAT, frames.FAULT_BITS, frames.FAULT_EVENT, frames.CHARGE_REQUEST}
    for signal in (signal for message in estimated for signal in message.signals):
        column = {"soc_pct": "soc_shown", "soc_raw_pct": "soc"}.get(signal.name, signal.name.removesuffix("_pct"))
        if column in ("cell_number", "cell_count", "cell_voltage_v", "pack_voltage_v", "current_a", "temperature_c"):
            continue
        value = getattr(estimate.cells, column[5:])[3] if column.startswith("cell_") else getattr(estimate, column)
        expected = pytest.approx(value * (100 if signal.unit == "%" else 1), abs=0.51 * signal.step)
        expected = signal.words[int(value)] if signal.words else expected
        assert sent[signal.name] == ("not_available" if value in (360_000, 20_000) else expected), signal.name


def test_the_shown_soc_does_not_jump_with_the_estimate():
    rig = Rig(soc=0.3, load=LoadSpec("rest"))
    rig.estimator.restore(Rig(soc=0.8).run(10).estimator.snapshot())
    charge = [signals for signals in published(rig, 5)[1] if "soc_pct" in signals][-1]
    assert charge["soc_pct"] > 70
    assert charge["soc_raw_pct"] < 40


def test_an_end_that_is_not_in_sight_is_not_available():
    sent = {name: value for s in published(Rig(load=LoadSpec("cycle")), 600)[1] for name, value in s.items()}
    assert (sent["time_to_full_s"], sent["life_cycles"], sent["life_cycles_hi"]) == ("not_available",) * 3
    assert 3600 < sent["time_to_empty_s"] < 4 * 3600


def test_slow_values_keep_the_bus_load_small():
    sent, _ = published(Rig(16, period_s=0.1), 3.9)
    counts = collections.Counter(frame.can_id for frame in sent[: -len(frames.LIMIT_MESSAGES) - 2])
    assert (counts[0x688], counts[0x68A], counts[0x698], counts[0x69B]) == (40, 4, 160, 16)
    assert counts.total() == 4 * 207
    assert not counts.keys() & {0x693, *range(0x695, 0x698), *range(0x69C, 0x6A0)}


def test_the_charge_request_is_sent_and_withdrawn_at_the_end():
    rig = Rig(soc=0.5, load=LoadSpec("rest"))
    *_, running, last = (signals for signals in published(rig, 60)[1] if "request_v" in signals)
    assert (running["request_stage"], running["request_v"]) == ("bulk", pytest.approx(16.7))
    assert running["request_a"] == pytest.approx(rig.estimator.estimate.charge_limit_a, abs=0.002)
    assert (last["request_a"], last["request_v"]) == (0, pytest.approx(rig.plant.voltages_v.sum(), abs=0.11))


def test_cells_take_turns():
    _, decoded = published(Rig(5), 2, cells_per_period=2)
    assert [signals["cell_number"] for signals in decoded if "cell_soc_pct" in signals] == [1, 2, 3, 4, 5, 1]


def test_before_the_first_reading_no_estimate_is_available():
    _, decoded = published(Rig(cells=SensorSpec(dropout=1.0)), 0)
    assert decoded[0]["state"] == "starting"
    for signals in decoded:
        for name, value in signals.items():
            if name.startswith(("charge_", "discharge_")) or "open_wire" in signals:
                assert value == ("no_data" if name.endswith("_reason") else 0), name
            elif "request_a" in signals:
                assert signals["request_a"] == 0
            elif not ("state" in signals or "current_a" in signals or name in ("cell_number", "cell_count")):
                assert value == "not_available", name


def test_the_heartbeat_counts_checks_and_says_goodbye():
    sent, decoded = published(Rig(), 299, cells_per_period=0)
    heartbeats = [signals for signals in decoded if "counter" in signals]
    assert [signals["counter"] for signals in heartbeats] == [number % 256 for number in range(301)]
    assert heartbeats[-1]["state"] == "stopped"
    assert all(Crc8SaeJ1850.calc(frame.data[:7]) == frame.data[7] for frame in sent if frame.can_id == 0x680)


def test_the_limits_are_withdrawn_at_a_stop():
    _, decoded = published(Rig(), 60)
    for name in ("charge_2s_a", "charge_30s_w", "discharge_10s_a", "discharge_30s_w"):
        first, *_, running, stopped = (signals[name] for signals in decoded if name in signals)
        assert stopped == 0 < running
        assert (first > 0) == name.startswith("discharge")  # Only a charge limit rises from zero at a start.


def test_a_fault_goes_out_as_a_bit_an_event_and_a_limit():
    _, decoded = published(Rig(fault=[Injection(kind="voltage_implausible", cell=2, at_s=5, size=9.5)]), 10)
    [event] = [signals for signals in decoded if "event_fault" in signals]
    assert list(event.values()) == ["voltage_implausible", 2, "raised", 0, pytest.approx(9.5)]
    sent = {name: value for signals in decoded[: -len(frames.LIMIT_MESSAGES) - 1] for name, value in signals.items()}
    assert [signal.name for signal in frames.FAULT_BITS.signals if sent[signal.name]] == ["voltage_implausible"]
    assert (sent["charge_30s_a"], sent["charge_30s_reason"]) == (0, "fault")


def test_values_out_of_range_saturate():
    message = DATABASE.get_message_by_name("BmsMeasured")
    encoder = frames.Encoder([m for m in frames.PACK_MESSAGES if m.name == message.name], DEFAULT_BASE_ID)
    [(_, data, _)] = encoder.encode(struct.pack("3d", math.inf, -1e9, -12.34), struct.pack("3i", 0, 1, 2))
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


def test_random_values_encode_exactly_as_in_cantools():
    generator = random.Random(4)
    for message in frames.MESSAGES:
        values = {s.name: s.lowest + s.step * generator.uniform(0, s.highest_raw) for s in message.signals}
        given = [value / (100 if name.endswith("_pct") else 1) for name, value in values.items()]
        [frame] = frames.Encoder([message], DEFAULT_BASE_ID).encode(
            struct.pack(f"{len(given)}d", *given), struct.pack(f"{len(given)}i", *range(len(given)))
        )
        assert frame.data == DATABASE.encode_message(frame.can_id, values)


def test_the_fast_messages_carry_nothing_that_a_ready_estimate_hides():
    hidden = {name for name, value in for_display(dict.fromkeys(COLUMNS, math.inf)).items() if math.isnan(value)}
    assert hidden and hidden.isdisjoint(frames.Encoder([*frames.PACK_MESSAGES, *frames.LIMIT_MESSAGES], 0).names)
