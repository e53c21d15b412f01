"""Keeps the newest answers, and gives each out when the inverter asks for it."""

from collections.abc import Sequence

from bms.outputs.inverters.pylontech_rs485 import COMMANDS, MAKER, MODULE_VALUES, SYSTEM_COMMANDS, VERSION
from bms.pack.inverter_settings import InverterSettings
from hal.boards.ascii_frames import BATTERY, NORMAL, UNKNOWN_COMMAND, Message
from hal.boards.ascii_responder import AsciiResponder
from hal.interface import Clock, Frame

_FIRST_GROUP = 0x10  # Some inverters ask for the whole system at this plus the address.
_ALL_MODULES = b"\xff"


class Rs485Port:
    def __init__(self, settings: InverterSettings, clock: Clock) -> None:
        self._address = settings.address
        self._answers: dict[int, bytes] = {}
        self._link = AsciiResponder(str(settings.port), clock, settings.baud, self._answer)
        self.status = self._link.status

    def send(self, items: Sequence[Frame]) -> None:
        self._answers = {frame.can_id: frame.data for frame in items}  # Replaced whole: the port's thread reads it.

    def close(self) -> None:
        self._link.close()

    def _answer(self, request: Message) -> Message | None:
        answers, command = self._answers, request.code
        if not answers or request.device_type != BATTERY:
            return None
        if command in (VERSION, MAKER):  # These find a battery whose address is not known.
            return Message(self._address, NORMAL, answers[command])
        # To answer for a module at two addresses would have the pack counted twice.
        as_group = command in SYSTEM_COMMANDS and request.address == _FIRST_GROUP + self._address
        if request.address != self._address and not as_group:
            return None
        if command not in COMMANDS:
            return Message(request.address, UNKNOWN_COMMAND)
        if (info := answers.get(command)) is None:
            return None
        if command == MODULE_VALUES and request.info == _ALL_MODULES:
            info = info[:1] + b"\1" + info[2:]  # their count, in place of the address
        return Message(request.address, NORMAL, info)
