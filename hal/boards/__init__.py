"""The devices that a serial source can read, by their `protocol` in a pack file. See docs/boards.md."""

from hal.boards import daly, jbd, jk, line, vedirect
from hal.boards.board import Board

BOARDS: dict[str, Board] = {
    "line": line.BOARD,
    "jbd": jbd.BOARD,
    "daly": daly.board(0x40),
    "daly-80": daly.board(0x80),
    "jk": jk.BOARD,
    "vedirect": vedirect.BOARD,
}
