"""A CAN link on a bad day. slcan is the real driver; SocketCAN's errors come from a stand-in for its socket."""

import contextlib
import errno
import os
import queue
import select
import socket
import threading
import time
import tty
from types import SimpleNamespace

import can
import pytest
import serial
from can_packs import example_map
from wires import SLCAN_OPTIONS, FakeClock, Wire, wait_for

from hal.can.dbc import Dbc
from hal.can.link import CanLink, to_message
from hal.can.signals import SignalMap, SignalSpec
from hal.errors import InputError
from hal.interface import Frame, Quantity, Sample
from hal.link import POLL_S, waiting_for_devices

# Any frame is a reading of its bytes.
ECHO = SimpleNamespace(decode=lambda frame, time_s, status: [Sample(time_s, Quantity.CELLS_V, list(frame.data))])


class Adapter:
    def __init__(self):
        self.incoming, self.sent, self.full, self.openings = queue.SimpleQueue(), [], False, 0

    def open(self, **_):
        self.openings += 1
        return self

    def recv(self, timeout_s):
        with contextlib.suppress(queue.Empty):
            return self.incoming.get(timeout=timeout_s)

    def send(self, message, timeout_s):
        if self.full:
            raise can.CanOperationError("No buffer space available", errno.ENOBUFS)
        self.sent.append(bytes(message.data))

    def shutdown(self):
        self.full = False

    def error(self, bits, data=bytes(8)):
        self.incoming.put(can.Message(arbitration_id=bits, is_error_frame=True, data=data))


@pytest.fixture
def adapter(monkeypatch):
    made = Adapter()
    monkeypatch.setattr(can, "Bus", made.open)
    return made


@pytest.fixture
def link(adapter):
    with contextlib.closing(CanLink("socketcan:stand-in", FakeClock(), [ECHO])) as made:
        yield made


@pytest.fixture(autouse=True)
def silence(monkeypatch):
    """The clock by which a link judges silence. It stands still until a test sleeps on it."""
    clock = FakeClock()
    monkeypatch.setattr("hal.can.link.time", SimpleNamespace(monotonic=clock.now_s))
    return clock


@pytest.fixture
def slcan():
    master, slave = os.openpty()
    tty.setraw(slave)
    bus = f"slcan:{os.ttyname(slave)}"

    def written():
        return os.read(master, 4096) if select.select([master], [], [], 0.01)[0] else b""

    with contextlib.closing(CanLink(bus, FakeClock(), [ECHO], SLCAN_OPTIONS)) as made:
        while written():
            pass
        yield SimpleNamespace(link=made, bus=bus, give=lambda data: os.write(master, data), written=written)
    os.close(master)
    os.close(slave)


def readings(link):
    return [sample.values for sample in wait_for(lambda: link.read(1e9))]


def test_bus_off_shows_until_the_controller_restarts_and_is_logged_once(adapter, link, caplog):
    for _ in range(3):
        adapter.error(0x040)
        wait_for(lambda: link.status.problem == "bus-off")
        adapter.error(0x100)
        wait_for(lambda: not link.status.problem)
    assert caplog.text.count("restart-ms") == adapter.openings == 1


def test_a_controllers_overrun_is_counted(adapter, link, caplog):
    adapter.error(0x004, b"\0\x08")
    adapter.error(0x004, b"\0\x01")
    wait_for(lambda: "lost frames" in caplog.text)
    assert (link.status.dropped, link.status.problem) == (1, "")


def test_a_full_transmit_queue_is_reported_and_then_the_newest_leaves(adapter, link, monkeypatch, caplog):
    monkeypatch.setattr("hal.link._STUCK_S", 0.01)
    adapter.full = True
    link.send([Frame(0x351, b"old")])
    wait_for(lambda: link.status.problem and "terminators" in caplog.text)
    link.send([Frame(0x351, b"new")])
    adapter.full = False
    wait_for(lambda: b"new" in adapter.sent and not link.status.problem)


def test_a_flood_is_bounded_and_does_not_stop_the_sending(adapter, link, monkeypatch, caplog):
    monkeypatch.setattr("hal.link.MAX_UNREAD_SAMPLES", 100)
    for _ in range(5000):
        adapter.incoming.put(can.Message(data=b"\1"))
    link.send([Frame(0x351, b"limits")])
    wait_for(lambda: link.status.dropped == 4900 and adapter.sent)
    assert len(readings(link)) == 100
    adapter.incoming.put(can.Message(data=b"\2"))
    assert readings(link) == [[2]]
    assert caplog.text.count("some are dropped") == 1


def test_a_flood_of_mapped_frames_is_bounded(adapter, monkeypatch):
    monkeypatch.setattr("hal.link.MAX_UNREAD_SAMPLES", 100)
    signals = example_map("bench-can")
    [frame] = signals.encode([Sample(0, Quantity.CURRENT_A, [2.0])])
    with contextlib.closing(CanLink("pcan:stand-in", FakeClock(), [signals])) as link:
        for _ in range(1000):
            adapter.incoming.put(to_message(frame))
        wait_for(lambda: link.status.received + link.status.dropped == 1000)
        assert 100 <= link.status.received <= 125  # A decoded frame takes a little less room.
        assert readings(link).count([2.0]) == link.status.received


def test_a_silent_usb_adapter_is_reopened(silence, adapter):
    with contextlib.closing(CanLink("pcan:stand-in", FakeClock(), [ECHO])) as link:
        silence.sleep(10)
        wait_for(lambda: adapter.openings > 1)
        adapter.incoming.put(can.Message(data=b"\1"))
        assert readings(link) == [[1]]


@pytest.mark.parametrize("line", [b"t12380102\r", b"t1238010\r", b"t12\r", b"t123201t1232\r", b"t1231\xff\xfe\r"])
def test_a_damaged_slcan_line_costs_only_itself(slcan, line, caplog):
    slcan.give(line)
    wait_for(lambda: slcan.link.status.rejected)
    slcan.give(b"t12320708\r")
    assert readings(slcan.link) == [[7, 8]]
    assert not caplog.text


def test_a_silent_slcan_adapter_has_its_controller_restarted(silence, slcan, caplog):
    slcan.give(b"\rt123107\r")
    assert readings(slcan.link) == [[7]]
    silence.sleep(10)
    wait_for(lambda: "gone silent" in caplog.text)
    written = bytearray()
    assert wait_for(lambda: written.extend(slcan.written()) or b"O\r" in written)
    assert "lost" not in caplog.text


def test_a_quiet_slcan_adapter_is_waited_on_and_not_polled(slcan, monkeypatch):
    read, reads_at_s = serial.Serial.read, []
    monkeypatch.setattr(serial.Serial, "read", lambda *given: reads_at_s.append(time.monotonic()) or read(*given))
    wait_for(lambda: len(reads_at_s) >= 4)
    assert reads_at_s[3] - reads_at_s[0] > 2 * POLL_S


def test_a_second_process_cannot_touch_an_slcan_adapter(slcan):
    with pytest.raises(InputError, match="another program"):
        CanLink(slcan.bus, FakeClock(), (), SLCAN_OPTIONS)
    assert slcan.written() == b""


def test_an_adapter_that_is_absent_at_the_start_can_be_waited_for(tmp_path):
    with waiting_for_devices(True):
        link = CanLink(f"slcan:{tmp_path}/port0", FakeClock(), [ECHO], SLCAN_OPTIONS)
    assert link.status.problem
    with contextlib.closing(link), Wire(tmp_path) as wire:
        wait_for(lambda: not link.status.problem)
        wire.inject(0, b"t123107\r")
        assert readings(link) == [[7]]


@pytest.mark.parametrize(("bus", "heard"), [("pcan:stand-in", [[3]]), ("socketcan:stand-in", [[2], [3]])])
def test_an_echo_is_not_heard_but_another_program_on_socketcan_is(adapter, bus, heard):
    with contextlib.closing(CanLink(bus, FakeClock(), [ECHO])) as link:
        link.send([Frame(1, b"\1", False)])
        wait_for(lambda: adapter.sent)
        for number in (1, 2, 3):
            adapter.incoming.put(
                can.Message(arbitration_id=number, is_extended_id=False, data=[number], is_rx=number == 3)
            )
        values = []
        wait_for(lambda: values.extend(sample.values for sample in link.read(1e9)) or [3] in values)
    assert values == heard


@pytest.mark.parametrize(
    ("length", "more", "fd"), [(8, "", None), (64, "", True), (8, 'BA_ "VFrameFormat" BO_ 1 14;', True)]
)
def test_fd_is_on_when_the_dbc_needs_it(tmp_path, monkeypatch, length, more, fd):
    (tmp_path / "a.dbc").write_text(f'BO_ 1 M: {length} X\n SG_ v : 0|16@1+ (0.01,0) [0|0] "V" X\n{more}')
    signals, given = SignalMap(Dbc(tmp_path / "a.dbc"), {Quantity.PACK_V: SignalSpec(signal="v")}, 1), {}
    monkeypatch.setattr(can, "Bus", lambda **arguments: given.update(arguments) or Adapter())
    CanLink("socketcan:stand-in", FakeClock(), [signals]).close()
    assert given.get("fd") is fd


def test_a_closed_socketcand_link_is_lost_without_waiting_for_silence(caplog):
    with socket.create_server(("127.0.0.1", 0)) as server:
        peers = []

        def greet_twice():
            for _ in range(2):
                peer = server.accept()[0]
                peer.sendall(b"< hi >")
                for _ in range(2):
                    peer.recv(256)
                    peer.sendall(b"< ok >")
                peers.append(peer)

        threading.Thread(target=greet_twice, daemon=True).start()
        options = {"host": "127.0.0.1", "port": server.getsockname()[1]}
        with contextlib.closing(CanLink("socketcand:can0", FakeClock(), [ECHO], options)):
            wait_for(lambda: peers)
            peers[0].close()
            wait_for(lambda: len(peers) == 2)
        peers[1].close()
    assert "the server closed the connection" in caplog.text
