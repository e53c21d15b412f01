"""The devices that a serial source can read, by their `protocol` in a pack file. See docs/reference/boards.md."""

import importlib
from collections.abc import Iterator, Mapping

from hal.boards.board import Board

_PLACES = {
    "line": "line.BOARD",
    "jbd": "jbd.BOARD",
    "jbd-up16s": "jbd_up16s.BOARD",
    "daly": "daly.BOARD",
    "daly-80": "daly.UART_BOARD",
    "daly-modbus": "daly_modbus.BOARD",
    "daly-modbus-d2": "daly_modbus.D2_BOARD",
    "jk": "jk.BOARD",
    "jk-pb": "jk_pb.BOARD",
    "pace": "pace.BOARD",
    "pylontech": "pylontech.BOARD",
    "seplos": "seplos.BOARD",
    "seplos-v3": "seplos_v3.BOARD",
    "vedirect": "vedirect.BOARD",
}


class _Boards(Mapping[str, Board]):
    """Imports a driver when it is asked for, so that only those that need pymodbus load it."""

    def __getitem__(self, protocol: str) -> Board:
        module, name = _PLACES[protocol].split(".")
        board: Board = getattr(importlib.import_module(f"{__name__}.{module}"), name)
        return board

    def __iter__(self) -> Iterator[str]:
        return iter(_PLACES)

    def __len__(self) -> int:
        return len(_PLACES)


BOARDS = _Boards()
