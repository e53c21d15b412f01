"""A CAN bus through any interface of python-can."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import can

from hal.can_signals import Decoder, decode_message
from hal.errors import InputError
from hal.interface import Clock, Frame, Sample
from hal.link import POLL_S, Link

DEFAULT_BITRATE = 500_000


class CanLink(Link[can.BusABC, Frame]):
    """`bus` is INTERFACE:CHANNEL. It transmits only what is given to `send`."""

    def __init__(
        self,
        bus: str,
        clock: Clock,
        maps: Sequence[Decoder] = (),
        options: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(bus, clock)
        interface, _, channel = bus.partition(":")
        if interface not in can.VALID_INTERFACES or not channel:
            raise InputError(
                f"{bus}: not a CAN bus; write INTERFACE:CHANNEL, such as socketcan:can0 or slcan:/dev/ttyACM0. "
                f"The interfaces are {', '.join(sorted(can.VALID_INTERFACES))}"
            )
        self._maps = maps
        self._arguments: dict = {"bitrate": DEFAULT_BITRATE, **(options or {})}
        self._arguments.update(interface=interface, channel=int(channel) if channel.isdecimal() else channel)
        self._start("check that the adapter is plugged in and up, and that this user may open it")

    def _open(self) -> can.BusABC:
        return can.Bus(ignore_config=True, **self._arguments)

    def _receive(self, device: can.BusABC) -> Iterable[Sample]:
        try:
            message = device.recv(POLL_S)
        except (ValueError, IndexError):  # How slcan reports a damaged line.
            self.status.rejected += 1
            return ()
        if message is None:
            return ()
        # The message's own timestamp is wall-clock time on most interfaces.
        return decode_message(message, self._clock.now_s(), self._maps, self.status)

    def _transmit(self, device: can.BusABC, item: Frame) -> None:
        message = can.Message(
            arbitration_id=item.can_id, data=item.data, is_extended_id=item.extended, is_fd=len(item.data) > 8
        )
        device.send(message, POLL_S)

    def _release(self, device: can.BusABC) -> None:
        device.shutdown()

    def _kind(self, item: Frame) -> Hashable:
        return item.can_id, item.extended
