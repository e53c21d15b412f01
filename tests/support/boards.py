"""Feeds the parsers of serial devices, and makes what those devices send."""

import math
import termios

from hal.boards import BOARDS, line_protocol
from hal.interface import Quantity, Reported, Sample, Status
from tools.trials.pty_link import Port

CURRENT, PACK, CELLS, SENSORS = Quantity
SOC = Reported.BOARD_SOC
READINGS = {CURRENT: [-42.5], PACK: [13.2], CELLS: [3.301, 3.293, 3.447, 3.159], SENSORS: [-5.0, 21.0]}


def traffic(protocol, readings=READINGS, address=None):
    """One round of what the device sends."""
    board = BOARDS[protocol].at(address)
    if not board.reply:
        return b"".join(line_protocol.encode(Sample(0, *reading) for reading in readings.items()))
    return b"".join(board.reply(request, readings) for request in [poll.request for poll in board.polls] or [b""])


def parse(protocol, *pieces, positive=None, address=None):
    status, board = Status(protocol), BOARDS[protocol].at(address)
    parser = board.parser(status, positive or board.positive)
    return [sample for piece in pieces for sample in parser.feed(piece, 0.0)], status


def latest(samples):
    """The last value of each channel, and None for no reading."""
    channels = {}
    for sample in samples:
        channels.setdefault(sample.quantity, {}).update(enumerate(sample.values, sample.first))
    return {
        quantity: [None if math.isnan(v := values.get(at, math.nan)) else round(v, 6) for at in range(max(values) + 1)]
        for quantity, values in channels.items()
    }


def decode(protocol, *pieces):
    return latest(parse(protocol, *pieces)[0])


def as_given_by(protocol, readings=READINGS):
    """VE.Direct has one sensor."""
    most = 1 if protocol == "vedirect" else None
    return {quantity: readings[quantity][:most] for quantity in BOARDS[protocol].quantities}


class Device:
    """The far end of a pseudo-terminal, which acts only in `serve`. With a scripted clock, no test waits for it."""

    def __init__(self, path, answer, baud=None, echo=False):
        self.path, self.requests, self.written = str(path), [], 0
        self._port, self._answer, self._baud, self._echo = Port(path), answer, baud, echo

    def serve(self, _time_s=None):
        request = self._port.read(whole_lines=False)
        self.requests += [request] if request else []
        sent = request * self._echo
        if not self._baud or termios.tcgetattr(self._port.end)[4] == getattr(termios, f"B{self._baud}"):
            sent += self._answer(request)
        self._port.write(sent)
        self.written += len(sent)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._port.unplug()


def emulated(protocol, readings=READINGS, address=None):
    """An `answer` for a `Device`."""
    board = BOARDS[protocol].at(address)
    if not board.polls:
        return lambda request: traffic(protocol, readings)
    return lambda heard: b"".join(board.reply(poll.request, readings) for poll in board.polls if poll.request in heard)
