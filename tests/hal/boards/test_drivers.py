"""The real drivers, through pseudo-terminals."""

import contextlib
import dataclasses

import pytest
import serial
from boards import CURRENT, PACK, READINGS, SENSORS, SOC, Device, as_given_by, emulated, latest, traffic
from patience import PATIENCE_S
from wires import Wire, wait_for

from hal.boards import BOARDS
from hal.boards.calibration import Calibration, Trim
from hal.boards.serial_emulator import SerialEmulator
from hal.boards.serial_link import SerialLink
from hal.clock import MonotonicClock
from hal.errors import InputError
from hal.interface import Sample

READ_REQUESTS = {
    "jbd": "dda50300fffd77 dda50400fffc77",
    "daly": " ".join(f"a540{code:02x}08{'aa' * 8}{code + 0x3D:02x}" for code in b"\x94\x96\x93\x90\x95\x97\x98\x50"),
    "jk": "4e5700130000000006030000000000006800000129",
}


@pytest.fixture
def cable(tmp_path):
    with Wire(tmp_path, whole_lines=False) as wire:
        yield wire


def driver_on(cable, protocol, calibration=None):
    return contextlib.closing(SerialLink(cable.ports[0], MonotonicClock(50), None, BOARDS[protocol], calibration))


def hear(driver, wanted, meanwhile=lambda: None):
    samples = []
    wait_for(lambda: meanwhile() or samples.extend(driver.read(float("inf"))) or latest(samples) == wanted)
    return latest(samples)


@pytest.mark.parametrize("protocol", BOARDS)
def test_a_driver_reads_its_emulator(cable, protocol):
    board = BOARDS[protocol]
    emulator = SerialEmulator(cable.ports[1], MonotonicClock(50), board.baud, board, Calibration(board.positive))
    with contextlib.closing(emulator), driver_on(cable, protocol) as driver:

        def check(readings):
            samples, wanted = [Sample(0, *reading) for reading in readings.items()], as_given_by(protocol, readings)
            assert hear(driver, wanted, lambda: emulator.play(samples)) == wanted

        check(READINGS)
        if protocol == "jbd":
            with pytest.raises(InputError, match="no other program"):
                driver_on(cable, protocol)
            cable.close()
            wait_for(lambda: driver.status.problem)
            cable.plug()
            check({**READINGS, CURRENT: [7.5]})


@pytest.mark.parametrize("protocol", BOARDS)
def test_a_driver_reads_the_boards_soc(cable, protocol):
    with driver_on(cable, protocol) as driver:
        cable.inject(0, traffic(protocol, {**READINGS, SOC: [0.62]}))
        samples = []
        wait_for(lambda: samples.extend(driver.read(float("inf"))) or SOC in latest(samples))
    assert latest(samples)[SOC] == [0.62]


@pytest.mark.parametrize("protocol", READ_REQUESTS)
def test_a_silent_board_gets_read_requests_without_end_and_is_heard_when_it_wakes(cable, protocol):
    requests = [bytes.fromhex(text) for text in READ_REQUESTS[protocol].split()]
    assert [poll.request for poll in BOARDS[protocol].polls] == requests
    with serial.Serial(cable.ports[1], timeout=PATIENCE_S) as board, driver_on(cable, protocol) as driver:
        assert {board.read(len(requests[0])) for _ in range(len(requests) + 2)} <= set(requests)
        board.write(traffic(protocol))
        wanted = {**READINGS, CURRENT: [-42.5 if protocol == "daly" else 42.5]}
        assert hear(driver, wanted) == wanted


@pytest.mark.parametrize("protocol", [protocol for protocol in BOARDS if BOARDS[protocol].polls])
def test_an_adapters_echo_is_not_taken_for_damage(tmp_path, protocol):
    device = Device(tmp_path / "port", emulated(protocol), echo=True)
    calibration = Calibration("discharge")
    with (
        device,
        contextlib.closing(SerialLink(device.path, MonotonicClock(50), None, BOARDS[protocol], calibration)) as driver,
    ):
        assert hear(driver, READINGS, device.serve) == READINGS
    assert driver.status.rejected == 0


def test_sign_gain_and_offset_apply_and_a_device_that_needs_no_request_gets_none(cable):
    trims = {CURRENT: Trim(scale=1.06, offset=0.05), PACK: Trim(offset=-0.2), SENSORS: Trim(scale=2)}
    for positive, current_a in (("charge", 45.0), ("discharge", -45.0)):
        with driver_on(cable, "vedirect", Calibration(positive, trims)) as driver:
            cable.inject(0, traffic("vedirect"))
            wanted = {CURRENT: [current_a], PACK: [13.0], SENSORS: [-10.0]}
            assert (hear(driver, wanted), driver.status.sent) == (wanted, 0)


def test_the_emulator_answers_a_one_byte_request_once(cable):
    jbd = BOARDS["jbd"]
    board = dataclasses.replace(jbd, polls=[jbd.polls[0]._replace(request=b"?")])
    with contextlib.closing(SerialEmulator(cable.ports[1], MonotonicClock(), 9600, board, None)) as emulator:
        assert [emulator.device._requests(data, 0.0) for data in (b"?", b"", b"x")] == [[b"?"], [], []]
