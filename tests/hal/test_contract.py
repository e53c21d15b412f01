"""What every backend promises. Each is given the same three-cell pack through its real transport."""

import contextlib
import gzip
import math
import shutil
import uuid
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import can
import numpy as np
import pytest
from wires import SLCAN_OPTIONS, FakeClock, Wire, wait_for

from hal.boards import line_protocol
from hal.boards.serial_link import SerialLink
from hal.can.dbc import Dbc
from hal.can.link import CanLink
from hal.can.signals import CurrentSpec, SignalMap, SignalSpec
from hal.errors import InputError
from hal.interface import Frame, Quantity, Sample, Status
from hal.logs.can_log import can_log_samples
from hal.logs.replay import ReplaySource, table_samples
from hal.logs.table import open_table
from hal.virtual.load import Load, LoadSpec, LoadStep
from hal.virtual.pack import SensorSpec, VirtualPack

READINGS = {
    Quantity.CURRENT_A: [-12.5],
    Quantity.PACK_V: [11.1],
    Quantity.CELLS_V: [3.6, math.nan, 3.8],
    Quantity.TEMPERATURES_C: [-5.5],
}
SAMPLES = [Sample(0.0, quantity, values) for quantity, values in READINGS.items()]


def bench_map():
    specs = {
        Quantity.CURRENT_A: CurrentSpec(signal="sensed_current_a", positive="discharge"),
        Quantity.PACK_V: SignalSpec(signal="sensed_pack_v"),
        Quantity.CELLS_V: SignalSpec(signal="sensed_cell_#", index="first_cell"),
        Quantity.TEMPERATURES_C: SignalSpec(signal="sensed_temperature_c", index="sensor_number"),
    }
    return SignalMap(Dbc(Path(str(files("bms.config") / "dbc" / "bench.dbc"))), specs, 3)


@contextlib.contextmanager
def linked(kind, folder, clock):
    """A sink, the source at its other end, and the items that carry SAMPLES."""
    with Wire(folder) as wire, contextlib.ExitStack() as stack:
        if kind == "serial":
            ends = [SerialLink(port, clock) for port in wire.ports]
            items = line_protocol.encode(SAMPLES)
        else:
            channels = wire.ports if kind == "slcan" else [uuid.uuid4().hex] * 2
            ends = [CanLink(f"{kind}:{channel}", clock, [bench_map()], SLCAN_OPTIONS) for channel in channels]
            items = bench_map().encode(SAMPLES)
        for end in ends:
            stack.callback(end.close)
        yield SimpleNamespace(sink=ends[0], source=ends[1], items=items, wire=wire)


def can_log_source(path):
    plain = path.with_name(path.name.removesuffix(".gz"))
    with can.Logger(plain) as logger:
        for frame in bench_map().encode(SAMPLES):
            logger(can.Message(1.7e9, frame.can_id, is_extended_id=False, data=frame.data, channel=1))
    if plain != path:
        with plain.open("rb") as text, gzip.open(path, "wb") as packed:
            shutil.copyfileobj(text, packed)
    status = Status(path.name)
    return ReplaySource(can_log_samples(path, [bench_map()], status), status)


def table_source(path):
    path.write_text("time_s,current_a,voltage_v,temperature_c,v1,v2,v3\n50,-12.5,11.1,-5.5,3.6,,3.8\n")
    status = Status(path.name)
    return ReplaySource(table_samples(open_table(path).blocks(), status), status)


class OneDeadWire(np.ndarray):
    def sum(self):
        return 11.1


def virtual_source():
    voltages_v = np.array(READINGS[Quantity.CELLS_V]).view(OneDeadWire)
    plant = SimpleNamespace(voltages_v=voltages_v, temperatures_c=np.full(3, -5.5), soc=np.full(3, 0.5))
    plant.step = lambda dt_s, current_a: None
    random = np.random.default_rng(0)
    load = Load(LoadSpec("steps", steps=(LoadStep(10, -12.5),)), 5, random)
    return VirtualPack(plant, load, dict.fromkeys(Quantity, SensorSpec()), random, step_s=1, temperature_count=1)


LINKS = ["serial", "slcan", "virtual"]
LOGS = ["a.log", "a.2024.log.gz", "a.asc", "a.asc.gz", "a.blf", "a.blf.gz", "a.csv", "a.trc"]


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture(params=[*LINKS, *LOGS, "table", "virtual pack"])
def source(request, tmp_path, clock):
    with contextlib.ExitStack() as stack:
        if request.param in LINKS:
            link = stack.enter_context(linked(request.param, tmp_path, clock))
            link.sink.send(link.items)
            made = link.source
        elif request.param in LOGS:
            made = can_log_source(tmp_path / request.param)
        else:
            made = table_source(tmp_path / "log.csv") if request.param == "table" else virtual_source()
        yield stack.enter_context(contextlib.closing(made))


def read_everything(source, clock):
    samples = []
    wait_for(lambda: samples.extend(source.read(clock.now_s())) or len(samples) >= len(SAMPLES))
    return samples


def test_a_source_gives_each_reading_once_in_our_units_and_on_our_clock(source, clock):
    samples = read_everything(source, clock)
    assert len(samples) == len(SAMPLES)
    for sample in samples:
        np.testing.assert_allclose(sample.values, READINGS[sample.quantity])
        assert (sample.time_s, sample.first) == (pytest.approx(clock.now_s(), abs=1e-6), 0)
    assert source.read(clock.now_s()) == []
    assert source.status.received > 0
    assert not source.status.problem
    source.close()  # The fixture closes it a second time.


@pytest.mark.parametrize("kind", LINKS)
def test_a_sample_from_after_the_deadline_waits_for_the_next_read(kind, tmp_path, clock):
    with linked(kind, tmp_path, clock) as link:
        link.sink.send(link.items)
        wait_for(lambda: link.source.status.received == len(link.items))
        assert link.source.read(clock.now_s() - 0.01) == []
        assert len(read_everything(link.source, clock)) == len(SAMPLES)
        assert link.source.status.sent == 0


@pytest.mark.parametrize("kind", ["serial", "slcan"])
def test_a_link_outlives_garbage_and_unplugging(kind, tmp_path, clock):
    with linked(kind, tmp_path, clock) as link:
        link.wire.inject(1, b"t6A\rtZZZ8\r$I=1*0000\r")
        wait_for(lambda: link.source.status.rejected)
        link.wire.close()
        wait_for(lambda: link.source.status.problem and link.sink.status.problem)
        assert link.source.read(clock.now_s()) == []
        link.wire.plug()
        wait_for(lambda: not (link.source.status.problem or link.sink.status.problem))
        link.sink.send(link.items)
        assert len(read_everything(link.source, clock)) == len(SAMPLES)


def test_a_sink_that_cannot_send_keeps_only_the_newest_of_each_frame(tmp_path, clock):
    with (
        Wire(tmp_path) as wire,
        contextlib.closing(CanLink(f"slcan:{wire.ports[0]}", clock, (), SLCAN_OPTIONS)) as sink,
    ):
        wire.close()
        wait_for(lambda: sink.status.problem)
        for number in range(200):
            sink.send([Frame(1, bytes([number])), Frame(2, bytes([number, 0])), Frame(2, bytes([number, 1]))])
        assert (sink.status.sent, sink.status.dropped) == (0, 3 * 199)
        wire.plug()
        wait_for(lambda: sink.status.sent == 3)


@pytest.mark.parametrize(
    ("bus", "message"),
    [("slcan:{}/absent", "cannot be opened"), ("can0", "INTERFACE:CHANNEL"), ("sockcan:can0", "socketcan")],
)
def test_a_bus_that_cannot_be_opened_is_wrong_input(bus, message, tmp_path, clock):
    with pytest.raises(InputError, match=message):
        CanLink(bus.format(tmp_path), clock)


def test_a_serial_port_has_one_reader(tmp_path, clock):
    with linked("serial", tmp_path, clock) as link, pytest.raises(InputError, match="no other program"):
        SerialLink(link.wire.ports[0], clock)
