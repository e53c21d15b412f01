"""aiobmsble's own drivers, behind a stand-in for the radio. `make test-bluetooth` runs these."""

import asyncio
import contextlib
import math
import threading
from types import SimpleNamespace

import pytest
from boards import CELLS, CURRENT, PACK, SENSORS, SOC, latest
from running import bms

from bms import Runtime
from bms.loop.cycle import Schedule, run_loop
from bms.pack.file import load_pack
from bms.runtime.devices import make_assembler, open_devices
from hal.bluetooth import link, radio
from hal.boards import jbd
from hal.clock import MonotonicClock
from hal.errors import InputError
from hal.interface import BoardState

basebms = pytest.importorskip("aiobmsble.basebms")
bleak = pytest.importorskip("bleak")

ADDRESS = "C8:47:80:12:34:56"
# Captured from a JBD-SP04S034, by syssi/esphome-jbd-bms (Apache-2.0).
BASICS = bytes.fromhex("dd03001d0618000001f201f400002c7c00000000000080640304030b8b0b8a0b84fa8d77")
VOLTAGES = bytes.fromhex("dd0400080f450f3d0f370f3dfec677")
UUID = "0000{}-0000-1000-8000-00805f9b34fb".format


class Air:
    """bleak's scanner and client, with one board in range."""

    def __init__(self):
        self.name, self.service, self.makers = "JBD-SP04S034", "ff00", {}
        self.replies, self.command_at = {3: BASICS, 4: VOLTAGES}, 2
        self.is_connected, self.in_range, self.hangs = False, True, False
        self.written, self.hung_up, self.connections = [], [], 0
        port = SimpleNamespace(uuid=UUID("ffe1"), handle=1, properties=["notify", "write"])
        self.services = type("Services", (list,), {"get_characteristic": lambda *_: port})(
            [SimpleNamespace(characteristics=[port])]
        )

    async def discover(self, *_, **__):
        heard = bleak.AdvertisementData(self.name, self.makers, {}, [UUID(self.service)], None, -60, ())
        phone = bleak.AdvertisementData("A phone", {}, {}, [], None, -40, ())
        pairs = [("11:22:33:44:55:66", phone), *[(ADDRESS, heard)] * self.in_range]
        return {address: (bleak.BLEDevice(address, said.local_name, {}), said) for address, said in pairs}

    async def find_device_by_filter(self, wanted, _):
        return next((device for device, said in (await self.discover()).values() if wanted(device, said)), None)

    async def hang_up(self, address):
        self.hung_up.append(address)

    async def connect(self, **_):
        self.is_connected, self.connections = True, self.connections + 1
        return self

    async def disconnect(self):
        self.is_connected = False

    async def start_notify(self, _, handler):
        self._notify = handler

    async def write_gatt_char(self, _, data, response):
        self.written.append(bytes(data))
        if self.hangs:
            await asyncio.Event().wait()
        if not self.in_range:
            raise EOFError("the link broke")
        reply = self.replies[data[self.command_at]]
        for start in range(0, len(reply), 160 if len(reply) > 160 else 20):
            self._notify(None, bytearray(reply[start : start + (160 if len(reply) > 160 else 20)]))


@pytest.fixture
def air(monkeypatch):
    air = Air()
    monkeypatch.setattr(bleak, "BleakScanner", air)
    monkeypatch.setattr(basebms, "BleakClient", lambda *_, **__: air)
    monkeypatch.setattr(basebms, "establish_connection", air.connect)
    monkeypatch.setattr("bleak_retry_connector.close_stale_connections_by_address", air.hang_up)
    monkeypatch.setattr(link, "READ_PERIOD_S", 0.005)
    monkeypatch.setattr(link, "RETRY_S", 0.005)
    return air


@pytest.fixture
def connect(air, tmp_path):
    def opened(keys=""):
        path = tmp_path / "pack.toml"
        source = f'[[source]]\ntype = "bluetooth"\naddress = "{ADDRESS.lower()}"\n{keys}'
        path.write_text(f'version = 1\ncell = "lg-m50"\nseries = 4\n{source}')
        return open_devices(load_pack(path), MonotonicClock(), stack).sources[0]

    with contextlib.ExitStack() as stack:
        yield opened


def until(happened):
    for _ in range(6000):
        if found := happened():
            return found
        threading.Event().wait(0.01)
    pytest.fail("it never happened")


def readings(source):
    received = source.status.received
    until(lambda: source.status.received > received + 1)
    return latest(source.read(math.inf))


def test_a_jbd_is_read_and_only_read(air, connect):
    source = connect()
    assert readings(source) == {
        CURRENT: [0],
        PACK: [15.6],
        CELLS: [3.909, 3.901, 3.895, 3.901],
        SENSORS: [22.4, 22.3, 21.7],
        SOC: [1],
    }
    assert source.status.board() == BoardState(True, True, (), (), 5)
    source.close()
    until(lambda: not air.is_connected)
    assert {request.hex() for request in air.written} == {"dda50300fffd77", "dda50400fffc77"}


def test_a_discharge_is_positive_and_the_boards_state_is_told(air, connect):
    data = bytearray(BASICS[4:-3])
    data[2:4], data[13], data[17], data[20] = (-1250).to_bytes(2, signed=True), 0b101, 1, 0b10
    air.replies[3] = jbd.frame(3, 0, bytes(data))
    source = connect()
    assert readings(source)[CURRENT] == [12.5]
    assert source.status.board() == BoardState(False, True, ("code 0x1",), (0, 2), 5)


def test_cells_are_not_shifted_by_one_that_reads_nothing(air, connect):
    air.replies[4] = jbd.frame(4, 0, bytes.fromhex("0f4500000f370f3d"))
    source = connect()
    assert CELLS not in readings(source)
    assert source.status.rejected


def test_a_jk_is_read_without_the_thermometers_on_its_switches(air, connect, data):
    status = bytes.fromhex((data / "captures" / "more-boards" / "jk-pb-rs485.txt").read_text().split()[1])
    about = (b"\x55\xaa\xeb\x90\x03".ljust(30, b"\0") + b"15.24").ljust(299, b"\0")  # made up, but for its version
    about += bytes([sum(about) & 0xFF]) + bytes.fromhex("aa5590ebc8010100000000000000000000000044")
    air.name, air.service, air.makers = "Shed", "ffe0", {0x0B65: b""}
    air.replies, air.command_at = {0x97: about, 0x96: status}, 4
    source = connect()
    read = readings(source)
    assert (read[PACK], read[SENSORS][:2], len(read[CELLS])) == ([52.695], [19.5, 19.8], 16)
    assert set(read[CELLS]) == {3.293, 3.294} and 20.3 not in read[SENSORS]
    assert source.status.board() == BoardState(True, True, (), (), 280)


def test_it_waits_for_a_board_and_comes_back_each_time(air, connect):
    air.in_range = False
    source = connect()
    for _ in range(3):
        until(lambda: "not heard" in source.status.problem)
        air.in_range = True
        assert readings(source)[PACK] == [15.6]
        until(lambda: not source.status.problem)
        air.in_range = False
    assert air.connections >= 3 and set(air.hung_up) == {ADDRESS}


def test_a_hung_stack_holds_up_neither_a_tick_nor_the_end(air, connect):
    air.hangs = True
    source = connect()
    until(lambda: air.written)
    assert source.read(math.inf) == []
    source.close()
    until(lambda: not air.is_connected)


def test_a_hung_stack_is_given_up_on(air, connect, monkeypatch):
    monkeypatch.setattr(link, "PATIENCE_S", 0.05)
    air.hangs = True
    source = connect()
    until(lambda: source.status.problem == "no answer")
    monkeypatch.setattr(link, "PATIENCE_S", 90)
    air.hangs = False
    assert readings(source)[PACK] == [15.6]


def test_a_renamed_board_needs_its_make(air, connect):
    air.name = "Shed"
    source = connect()
    until(lambda: "set `make`" in source.status.problem)
    with pytest.raises(InputError, match=r"`make` is 'jdb'.*jbd, jikong"):
        connect('make = "jdb"')
    assert readings(connect('make = "jbd"'))[PACK] == [15.6]


def test_a_scan_lists_only_boards_and_connects_to_none(air):
    assert radio.scan() == [radio.Heard(ADDRESS, "jbd", "JBD-SP04S034", -60)]
    assert not air.connections


def test_from_init_to_the_live_loop(air, tmp_path, monkeypatch):
    path, results = tmp_path / "pack.toml", []
    monkeypatch.setattr("sys.stdin", SimpleNamespace(isatty=lambda: True))
    monkeypatch.setattr("builtins.input", lambda _: "")
    assert bms("init", path, "--device", "bluetooth", "--cell", "nmc", "--capacity", 5, "--series", 4) == 0
    pack, clock = load_pack(path), MonotonicClock()
    schedule = Schedule(clock, 0.01, 60)

    def note(result):
        results.append(result)
        if result.state == "running":
            schedule.stop()

    with contextlib.ExitStack() as stack, Runtime(pack) as runtime:
        sources = open_devices(pack, clock, stack).sources
        run_loop(schedule, sources, make_assembler(pack, schedule.start_s), runtime, [SimpleNamespace(consume=note)])
    tick = results[-1].tick
    assert (results[-1].state, tick.pack_voltage_v, tick.board_soc, tick.board.charge_on) == ("running", 15.6, 1, True)
