"""Samples from a CAN log in any format that python-can reads or from SavvyCAN or candump's screen, gzipped or not."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import can
from can.io.generic import BinaryIOMessageReader, TextIOMessageReader
from can.io.player import MESSAGE_READERS

from hal.can.signals import SignalMap, decode_message
from hal.errors import InputError
from hal.files import open_binary, open_text
from hal.interface import Sample, Status
from hal.logs.asc import asc_messages
from hal.logs.candump_screen import screen_messages
from hal.logs.lines import LineFile, bounded_lines
from hal.logs.log_format import SAVVYCAN, SCREEN, can_format, log_suffix
from hal.logs.savvycan import savvycan_messages

MAX_STEP_BACK_S = 1.0  # Loggers with several buffers write frames slightly out of order.


class _Listener:
    """Keeps a map to its own bus, since another bus in the same log may use the same IDs for other things."""

    def __init__(self, signals: SignalMap, path: Path) -> None:
        self.signals, self._path, self._can_ids = signals, path, set(signals.can_ids)
        self._channels: dict[tuple[int, bool], str] = {}  # where each ID was taken from
        self._passed_over: set[str] = set()

    def wants(self, message: can.Message) -> bool:
        if message.arbitration_id not in self._can_ids or message.is_error_frame:
            return False
        channel, wanted = str(message.channel), self.signals.log_channel
        if wanted is not None and message.channel is not None and not _is_channel(channel, wanted):
            self._passed_over.add(channel)
            return False
        first = self._channels.setdefault((message.arbitration_id, message.is_extended_id), channel)
        if first != channel:
            raise InputError(
                f"{self._path}: ID {message.arbitration_id:#x} is on both channel {first} and {channel}; "
                f'give the pack\'s source the right one, as in log_channel = "{first}"'
            )
        return True

    def finish(self) -> None:
        if self._passed_over and not self._channels:
            raise InputError(
                f"{self._path}: the pack's frames are on channel {' and '.join(sorted(self._passed_over))}, "
                f"not {self.signals.log_channel}; mend `log_channel`"
            )


def _is_channel(channel: str, wanted: int | str) -> bool:
    return str(wanted) == (re.sub(r"^\D+", "", channel) if isinstance(wanted, int) else channel)


def can_log_samples(path: Path, maps: Sequence[SignalMap], status: Status) -> Iterator[Sample]:
    """With the log's own times, which never step back, but for a reading that took several frames to arrive."""
    listeners = [_Listener(signals, path) for signals in maps]
    time_s = -math.inf
    for number, message in enumerate(_messages(path, status), 1):
        if not math.isfinite(message.timestamp) or message.timestamp < time_s - MAX_STEP_BACK_S:
            raise InputError(
                f"{path}: frame {number}: the time goes from {time_s} to {message.timestamp} s; split the log there"
            )
        time_s = max(time_s, message.timestamp)
        wanting = [listener.signals for listener in listeners if listener.wants(message)]
        if wanting or message.is_error_frame:
            yield from decode_message(message, time_s, wanting, status)
    for listener in listeners:
        listener.finish()


def _messages(path: Path, status: Status) -> Iterator[can.Message]:
    kind = can_format(path) or log_suffix(path)
    reader: Any = MESSAGE_READERS.get(kind)
    if reader is None and kind not in (SAVVYCAN, SCREEN):
        raise InputError(f"{path}: not named as a CAN log; its suffix is one of {', '.join(MESSAGE_READERS)}")
    count = 0
    try:
        with contextlib.ExitStack() as stack:
            lines = None
            if reader is None or issubclass(reader, TextIOMessageReader):
                lines = bounded_lines(stack.enter_context(open_text(path)), path)
                messages = _text_messages(kind, lines, str(path), status)
            elif issubclass(reader, BinaryIOMessageReader):
                messages = stack.enter_context(reader(stack.enter_context(open_binary(path))))
            else:
                path.stat()  # SQLite would create a file that is not there.
                messages = stack.enter_context(reader(path))
            try:
                for message in messages:
                    count += 1
                    yield message
            except InputError:
                raise
            except (ValueError, IndexError):
                if not (count and lines and not "".join(itertools.islice(lines, 256)).strip()):
                    raise
                status.rejected += 1  # A logger that loses power leaves half a last line.
    except InputError:
        raise
    except EOFError:
        status.rejected += 1  # Or half a gzip stream.
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path and the file") from None
    except Exception as error:  # Each of python-can's readers fails in its own way.
        raise InputError(
            f"{path}: frame {count + 1} is not valid in a {kind} log ({error}); "
            "remove it, or give the file the suffix of its real format"
        ) from None


def _text_messages(kind: str, lines: Iterator[str], name: str, status: Status) -> Iterator[can.Message]:
    if kind == SAVVYCAN:
        return savvycan_messages(lines, name, status)
    if kind == SCREEN:
        return screen_messages(lines, name, status)
    if kind == ".asc":
        return asc_messages(lines, name)
    reader: Any = MESSAGE_READERS[kind]
    return iter(reader(LineFile(lines)))
