"""A microcontroller that prints the line protocol."""

from hal.boards import line_protocol
from hal.boards.board import Board

BOARD = Board(baud=115_200, positive="discharge", parser=lambda status, _: line_protocol.Parser(status))
