"""Reads what candump prints on the screen, with any of its -t flags."""

import contextlib
import itertools
from collections.abc import Iterator
from datetime import UTC, datetime

import can

from hal.errors import InputError
from hal.interface import Status
from hal.logs.log_format import SCREEN_LINE
from hal.logs.steps import SAMPLE_LINES, runs_on

_ERROR_FLAG = 0x20000000


def screen_messages(lines: Iterator[str], name: str, status: Status) -> Iterator[can.Message]:
    """A damaged line is counted and skipped."""
    messages = _stamped(lines, name, status)
    start = list(itertools.islice(messages, SAMPLE_LINES))
    times_s = [message.timestamp for message in start]
    # -td and -tz look alike, and both start from zero.
    steps = bool(start) and times_s[0] < 1000 and not runs_on(times_s, min(3, len(start) - 1))
    time_s = 0.0
    for message in itertools.chain(start, messages):
        if steps:
            message.timestamp = time_s = round(time_s + message.timestamp, 9)
        yield message


def _stamped(lines: Iterator[str], name: str, status: Status) -> Iterator[can.Message]:
    timed = False
    for line in filter(str.strip, lines):
        message = None
        if found := SCREEN_LINE.match(line):
            if not (timed := timed or bool(found["time"])):
                raise InputError(f"{name}: this CAN log has no times; record it with `candump -l`")
            with contextlib.suppress(ValueError):
                message = _message(**found.groupdict(""))
        if message is None:
            status.rejected += 1
        else:
            yield message


def _message(time: str, channel: str, can_id: str, length: str, rest: str) -> can.Message:
    remote = rest.lstrip().startswith("remote")
    data = b"" if remote else bytes.fromhex(" ".join(rest.split()[: int(length)]))
    if not remote and len(data) != int(length):
        raise ValueError("it is cut short")
    return can.Message(
        timestamp=datetime.fromisoformat(time).replace(tzinfo=UTC).timestamp() if ":" in time else float(time),
        arbitration_id=int(can_id, 16) & ~_ERROR_FLAG,
        is_extended_id=len(can_id) > 3,
        is_remote_frame=remote,
        is_error_frame=bool(int(can_id, 16) & _ERROR_FLAG),
        channel=channel,
        data=data,
        is_fd=len(length) > 1,
    )
