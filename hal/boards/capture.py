"""Raw serial traffic, kept for a diagnosis or a bug report, and played back through the drivers.

After its first line, a capture has `seconds source > hex` for what was sent and `<` for what came.
"""

import math
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hal.boards import jk
from hal.boards.board import Board
from hal.boards.calibration import Calibration
from hal.boards.echo import EchoFilter
from hal.errors import InputError
from hal.files import open_text
from hal.interface import Kind, Sample, Status
from hal.link import POLL_S

FIRST_LINE = "# bms serial capture 1"
_SHOWN_BYTES = 48
_LINE = re.compile(r"([0-9]{1,9}\.[0-9]+) ([0-9]{1,3}) ([<>]) ((?:[0-9a-f]{2})+)")
_JK_PB_PASSCODES = re.compile(rb"(?<=\x55\xaa\xeb\x90\x03).{1,295}", re.DOTALL)  # Another master may ask for them.


class Piece(NamedTuple):
    time_s: float
    sent: bool
    data: bytes


class Wiretap:
    """All that passes one port. The port's thread adds to it."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []

    def add(self, time_s: float, data: bytes, *, sent: bool) -> None:
        if data:
            self._pieces.append(Piece(time_s, sent, data))

    def pieces(self) -> Iterator[Piece]:
        """Boards' passwords are blanked."""
        pieces = self._pieces.copy()
        heard = jk.without_password(b"".join(piece.data for piece in pieces if not piece.sent))
        heard, end = _JK_PB_PASSCODES.sub(lambda found: bytes(len(found[0])), heard), 0
        for piece in pieces:
            start, end = end, end + (0 if piece.sent else len(piece.data))
            yield piece if piece.sent else piece._replace(data=heard[start:end])

    @property
    def is_silent(self) -> bool:
        return all(piece.sent for piece in self._pieces.copy())

    def beyond_echo(self) -> bytes:
        pieces = list(self.pieces())
        echo = EchoFilter({piece.data for piece in pieces if piece.sent})
        # A zero is what an idle line without bias gives as the adapter turns round.
        return echo.feed(b"".join(piece.data for piece in pieces if not piece.sent)).strip(b"\0")


def shown(data: bytes) -> str:
    start = data[:_SHOWN_BYTES]
    text = re.sub(rb"[^ -~]", b".", start).decode()
    return f"{len(data)} bytes came, starting {start.hex(' ')} |{text}|"


def capture_lines(taps: Sequence[tuple[str, Wiretap]]) -> Iterator[str]:
    """Each tap comes with a few words on its source."""
    yield FIRST_LINE + "\n"
    yield from (f"# source {number}: {words}\n" for number, (words, _) in enumerate(taps))
    pieces = [(piece, number) for number, (_, tap) in enumerate(taps) for piece in tap.pieces()]
    pieces.sort(key=lambda each: each[0].time_s)
    for piece, number in pieces:
        yield f"{piece.time_s - pieces[0][0].time_s:.4f} {number} {'>' if piece.sent else '<'} {piece.data.hex()}\n"


def is_capture(path: Path) -> bool:
    try:
        with open_text(path) as file:
            return file.readline(2 * len(FIRST_LINE)).strip() == FIRST_LINE
    except (OSError, EOFError, zlib.error):
        return False


class Player:
    """One source's driver, without its port."""

    def __init__(self, board: Board, calibration: Calibration, taken: Iterable[Kind], status: Status) -> None:
        self._echo = EchoFilter(poll.request for poll in board.polls)
        self._parser, self._calibration = board.parser(status, calibration.positive), calibration
        self._taken = set(taken)
        self.heard_s = math.inf

    def hear(self, data: bytes, time_s: float) -> list[Sample]:
        self.heard_s = time_s if data else math.inf
        samples = self._parser.feed(self._echo.feed(data), time_s)
        return [self._calibration.from_device(sample) for sample in samples if sample.quantity in self._taken]


def capture_samples(path: Path, players: Sequence[Player]) -> Iterator[Sample]:
    def pauses(before_s: float) -> Iterator[Sample]:
        for player in sorted(players, key=lambda player: player.heard_s):
            if player.heard_s + POLL_S < before_s:
                yield from player.hear(b"", player.heard_s + POLL_S)

    for number, piece in _read(path, len(players)):
        yield from pauses(piece.time_s)
        if not piece.sent:
            yield from players[number].hear(piece.data, piece.time_s)
    yield from pauses(math.inf)


def _read(path: Path, source_count: int) -> Iterator[tuple[int, Piece]]:
    last_s = 0.0
    try:
        with open_text(path) as file:
            for place, line in enumerate(map(str.strip, file), 1):
                if not line or line.startswith("#"):
                    continue
                if not (found := _LINE.fullmatch(line)) or float(found[1]) < last_s:
                    raise InputError(
                        f"{path}: line {place}: is not `seconds source < hex`, in order; mend or remove it"
                    )
                if int(found[2]) >= source_count:
                    raise InputError(
                        f"{path}: line {place}: is of serial source {found[2]}, but the pack has {source_count}; "
                        "give the pack file that it was captured with"
                    )
                last_s = float(found[1])
                yield int(found[2]), Piece(last_s, found[3] == ">", bytes.fromhex(found[4]))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}); copy it again") from None
