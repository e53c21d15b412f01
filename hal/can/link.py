"""A CAN bus through any interface of python-can."""

import contextlib
import fcntl
import heapq
import operator
import os
import socket
import time
from collections.abc import Hashable, Iterable, Mapping, Sequence

import can
from can.interfaces.slcan import slcanBus

from hal.can import health as can_health
from hal.can.signals import Decoder, SignalMap, decode_message
from hal.can.tables import Batch
from hal.errors import InputError
from hal.interface import Clock, Frame, Sample, Status
from hal.link import POLL_S, Link

DEFAULT_BITRATE = 500_000
_FIRST_SILENCE_S, _LAST_SILENCE_S = 10.0, 160.0  # after which the adapter is restarted


class Receiver:
    """A bus's messages wait here, to be decoded all at once when they are read. Only prompt decoders get each early."""

    def __init__(self, maps: Sequence[Decoder], status: Status) -> None:
        waiting = [one for one in maps if isinstance(one, SignalMap) and not one.prompt]
        self._prompt, self._status = [one for one in maps if one not in waiting], status
        self.batch = Batch([table for one in waiting for table in one.tables])

    def hear(self, message: can.Message, time_s: float) -> Sequence[Sample]:
        """Returns the samples of the prompt decoders."""
        if message.is_error_frame or message.is_remote_frame:
            self._status.rejected += message.is_error_frame
            return ()
        self.batch.add(message.arbitration_id, message.data, message.is_extended_id, time_s)
        return decode_message(message, time_s, self._prompt, self._status) if self._prompt else ()

    def read(self, now_s: float) -> Iterable[Sample]:
        return self.batch.read(now_s, self._status)


def to_message(frame: Frame) -> can.Message:
    can_id, data, extended = frame
    # By position, since keywords take half as long again: no time, not remote, no error, no channel, its own length.
    return can.Message(0.0, can_id, extended, False, False, None, None, data, len(data) > 8)


def split_bus(bus: str) -> tuple[str, str]:
    """Its interface and its channel."""
    interface, _, channel = bus.partition(":")
    if interface not in can.VALID_INTERFACES or not channel:
        raise InputError(
            f"{bus}: not a CAN bus; write INTERFACE:CHANNEL, such as socketcan:can0 or slcan:/dev/ttyACM0. "
            f"The interfaces are {', '.join(sorted(can.VALID_INTERFACES))}"
        )
    return interface, channel


class CanLink(Link[can.BusABC, Frame]):
    """`bus` is INTERFACE:CHANNEL. It transmits only what is given to `send`."""

    _STUCK_MEND = can_health.WIRING

    def __init__(
        self,
        bus: str,
        clock: Clock,
        maps: Sequence[Decoder] = (),
        options: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(bus, clock)
        interface, channel = split_bus(bus)
        self._maps, self._receiver = maps, Receiver(maps, self.status)
        self._port = channel.partition("@")[0] if interface == "slcan" else ""
        self._held = contextlib.ExitStack()
        self._heard = False
        self._quiet_since_s, self._patience_s = time.monotonic(), _FIRST_SILENCE_S
        self._arguments: dict = {"bitrate": DEFAULT_BITRATE, **(options or {})}
        if any(isinstance(one, SignalMap) and one.needs_fd for one in maps):
            self._arguments.setdefault("fd", True)
        if interface == "slcan":  # Otherwise its driver wakes every millisecond to look at a quiet port.
            self._arguments.setdefault("timeout", POLL_S)
        self._sent_kinds: set[Hashable] = set()
        self._arguments.update(interface=interface, channel=int(channel) if channel.isdecimal() else channel)
        self._start("check that the adapter is plugged in and up, and that this user may open it")

    def read(self, now_s: float) -> Iterable[Sample]:
        prompt, batched = super().read(now_s), self._receiver.read(now_s)
        return list(heapq.merge(prompt, batched, key=operator.attrgetter("time_s"))) if prompt else batched

    def _open(self) -> can.BusABC:
        with contextlib.ExitStack() as stack:
            if os.path.exists(self._port):
                _lock_port(self._port, stack)
            device = can.Bus(ignore_config=True, **self._arguments)
            self._held = stack.pop_all()
        self._quiet_since_s = time.monotonic()
        return device

    def _receive(self, device: can.BusABC) -> Iterable[Sample]:
        try:
            message = device.recv(POLL_S)
        except (ValueError, IndexError):  # How slcan reports a damaged line.
            self.status.rejected += 1
            return ()
        except can.CanOperationError as error:
            if not (isinstance(device, slcanBus) and isinstance(error.__cause__, UnicodeDecodeError)):
                raise
            device.flush()  # Otherwise the driver keeps the bad byte, and fails on every later line.
            self.status.rejected += 1
            return ()
        if message is None and self._arguments["interface"] == "socketcand":
            _check_connected(device)
        if message is None or self._is_echo(message):
            self._receiver.batch.decode(self.status)  # Work done in a lull is spared the reader.
            self._mind_silence(device)
            return ()
        if message.is_error_frame:
            self._mind_error(message)
        elif not message.is_remote_frame and len(message.data) < min(message.dlc, 64 if message.is_fd else 8):
            self.status.rejected += 1  # An slcan line that was cut between two bytes still parses.
            return ()
        else:
            self._heard, self._impaired = True, ""
            self._quiet_since_s, self._patience_s = time.monotonic(), _FIRST_SILENCE_S
        if not self._admits(self._receiver.batch.backlog):
            return ()
        # The message's own timestamp is wall-clock time on most interfaces.
        return self._receiver.hear(message, self._clock.now_s())

    def _is_echo(self, message: can.Message) -> bool:
        """Of a frame that this link sent, which says nothing of whether anyone else is on the bus."""
        interface = self._arguments["interface"]
        if message.is_error_frame or (message.is_rx and interface != "udp_multicast"):
            return False
        # These two do not tell our frames from those of other programs on this machine.
        shared = interface in ("socketcan", "udp_multicast")
        return not shared or (message.arbitration_id, message.is_extended_id) in self._sent_kinds

    def _mind_error(self, error: can.Message) -> None:
        if self._arguments["interface"] != "socketcan":
            return  # Each vendor has its own codes.
        if can_health.went_bus_off(error):
            self._impaired = "bus-off"
            self._report(can_health.BUS_OFF)
        if can_health.restarted(error):
            self._impaired = ""
        if can_health.overran(error):
            self.status.dropped += 1
            self._report(can_health.OVERRUN)

    def _mind_silence(self, device: can.BusABC) -> None:
        """Most USB adapters go bus-off without a word, and stay so. SocketCAN says so, and the kernel restarts it."""
        silent_s = time.monotonic() - self._quiet_since_s
        if silent_s < self._patience_s or not (self._maps or self._heard):
            return
        self._quiet_since_s, self._patience_s = time.monotonic(), min(2 * self._patience_s, _LAST_SILENCE_S)
        if self._heard:
            self._report(f"has gone silent; {can_health.WIRING}")
        if isinstance(device, slcanBus):
            # Only its controller: to reopen the port would hold up the limits for seconds.
            device.close()
            device.flush()
            device.open()
        elif self._arguments["interface"] not in ("socketcan", "virtual"):
            raise TimeoutError(f"silent for {silent_s:.0f} s")

    def _transmit(self, device: can.BusABC, item: Frame) -> None:
        self._sent_kinds.add(self._kind(item))
        device.send(to_message(item), POLL_S)

    def _release(self, device: can.BusABC) -> None:
        with self._held:
            device.shutdown()

    def _kind(self, item: Frame) -> Hashable:
        return item.can_id, item.extended


def _check_connected(device: can.BusABC) -> None:
    """The socketcand driver takes the end of its stream for a quiet bus, and has no public way to ask."""
    connection = getattr(device, "_SocketCanDaemonBus__socket", None)
    with contextlib.suppress(BlockingIOError):
        if connection and not connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT):
            raise ConnectionError("the server closed the connection")


def _lock_port(port: str, stack: contextlib.ExitStack) -> None:
    """Before the driver opens it, since its first command would take another process's adapter off the bus."""
    descriptor = os.open(port, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OSError("another program has it open") from None
