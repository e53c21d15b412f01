"""The answering side of Pylontech's RS-485 protocol, through a pseudo-terminal."""

import contextlib
import math
import struct

import numpy as np
import pytest
from running import VIRTUAL_PACK, bms
from wires import FakeClock, ScriptedClock, wait_for

from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.details import Details
from bms.outputs.inverters.pylontech_rs485 import PylontechRs485
from bms.outputs.inverters.report import Report
from bms.outputs.inverters.rs485_port import Rs485Port
from bms.pack.inverter_settings import InverterSettings
from hal.boards.ascii_frames import Decoder, Message, encode
from hal.interface import Status
from tools.trials.pty_link import Port

# A real UP2500's answers, from the tests of Frankkkkk/python-pylontech, and what they are stated to mean.
REAL_LIMITS = b"~20024600B014026EF05AA0022BFDD5C0F915\r"
REAL_VALUES = (
    b"~20024600D05E1002080D020D020D020D030D000D010D010D03050B7D0B690B690B690B73FFFA680EFFFF04FFFF00000174E401B198E906\r"
)
UP2500 = Report(
    28.4, 23.2, 28.4, 55.5, 55.5, soc=0.86, soh=1.0, capacity_ah=111, pack_v=26.638, current_a=0.6
)._replace(cells_v=(3.328, 3.331), temperatures_c=(19, 21))
DETAILS = Details(
    111, 0, 8, np.array([3.33, 3.33, 3.33, 3.331, 3.328, 3.329, 3.329, 3.331]), np.array([21, 19, 19, 19, 20.0])
)


@pytest.fixture
def cable(tmp_path):
    port = Port(tmp_path / "rs485")
    yield port
    port.unplug()


@pytest.fixture
def battery(cable):
    with contextlib.closing(Rs485Port(InverterSettings(port=str(cable.path)), FakeClock())) as port:
        yield port


def tell(battery, report):
    battery.send(PylontechRs485(InverterSettings()).frames(report, DETAILS))


def ask(cable, *request):
    cable.write(encode(Message(*request)))
    [reply] = Decoder(Status("")).feed(wait_for(cable.read))
    return reply


def ask_in_vain(cable, battery, *request):
    """The next answer shows that there was none."""
    before = battery.status.received
    cable.write(encode(Message(*request)))
    wait_for(lambda: battery.status.received > before)


def test_the_answers_are_a_real_batterys_despite_echo_and_garbage(cable, battery):
    tell(battery, UP2500)
    for request, real in [(b"~20024692E00202FD2E\r", REAL_LIMITS), (b"~20024642E00202FD33\r", REAL_VALUES)] * 2:
        cable.write(b"\0\xff~2002\x01\x03\x00\x13" + request[:9])
        cable.write(request[9:])
        assert wait_for(cable.read) == real
        cable.write(real)
    wait_for(lambda: battery.status.sent == battery.status.received == 4)
    assert battery.status.rejected


def test_the_system_commands(cable, battery):
    tell(battery, UP2500._replace(trips=Alarm.HIGH_VOLTAGE, warnings=Alarm.IMBALANCE, charge_a=0))
    values = ask(cable, 0x12, 0x61)
    assert (values.address, values.code, len(values.info)) == (0x12, 0, 49)
    assert struct.unpack_from(">HhBHHBBH2xH2xhh2xh", values.info) == (
        *(26638, -60, 86, 0, 0, 100, 100),
        *(3331, 3328, 2931, 2941, 2921),
    )
    assert ask(cable, 2, 0x62).info.hex() == "01002000"
    assert struct.unpack(">HHhhB", ask(cable, 2, 0x63).info) == (28400, 23200, 0, 555, 0x40)
    assert ask(cable, 2, 0x60).info.startswith(b"PYLON")
    assert ask(cable, 0, 0x4F) == Message(2, 0)
    assert ask(cable, 2, 0x42, b"\xff").info[1:3] == b"\1\x08"


def test_it_is_silent_at_the_start_to_other_addresses_and_on_what_it_does_not_know(cable, battery):
    ask_in_vain(cable, battery, 2, 0x63)
    tell(battery, UP2500)
    ask_in_vain(cable, battery, 3, 0x63)
    ask_in_vain(cable, battery, 0x12, 0x42)
    tell(battery, UP2500._replace(soc=math.nan))
    ask_in_vain(cable, battery, 2, 0x61)
    ask_in_vain(cable, battery, 2, 0x42)
    assert ask(cable, 2, 0x95) == Message(2, 0x04)


def test_run_answers_on_the_port(cable, tmp_path):
    (pack := tmp_path / "pack.toml").write_text(VIRTUAL_PACK)
    replies, decoder = [], Decoder(Status(""))

    def poll():
        cable.write(encode(Message(2, 0x63)))
        replies.extend(decoder.feed(cable.read()))
        return replies

    flags = ["--inverter", "pylontech-rs485", "--inverter-port", cable.path, "--duration", 2]
    assert bms("run", pack, "--quiet", *flags, clock=ScriptedClock(lambda time_s: time_s < 1 or wait_for(poll))) == 0
    charge_mv, discharge_mv, _, discharge, flags = struct.unpack(">HHhhB", replies[0].info)
    assert 16_800 >= charge_mv > discharge_mv >= 10_000 and discharge > 0 and flags & 0x40
