"""Samples from a CAN log in any format that python-can reads, gzipped or not."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import can
from can.io.generic import BinaryIOMessageReader, TextIOMessageReader
from can.io.player import MESSAGE_READERS

from hal.can_signals import SignalMap, decode_message
from hal.errors import InputError
from hal.interface import Sample, Status
from hal.log_format import log_suffix, open_binary, open_text

MAX_STEP_BACK_S = 1.0  # Loggers with several buffers write frames slightly out of order.


def can_log_samples(path: Path, maps: Sequence[SignalMap], status: Status) -> Iterator[Sample]:
    """With the log's own times, which never step back."""
    time_s = -math.inf
    for number, message in enumerate(_messages(path, status), 1):
        if not math.isfinite(message.timestamp) or message.timestamp < time_s - MAX_STEP_BACK_S:
            raise InputError(
                f"{path}: frame {number}: the time goes from {time_s} to {message.timestamp} s; split the log there"
            )
        time_s = max(time_s, message.timestamp)
        yield from decode_message(message, time_s, maps, status)


def _messages(path: Path, status: Status) -> Iterator[can.Message]:
    reader: Any = MESSAGE_READERS.get(log_suffix(path))
    if reader is None:
        raise InputError(f"{path}: not named as a CAN log; its suffix is one of {', '.join(MESSAGE_READERS)}")
    count = 0
    try:
        with contextlib.ExitStack() as stack:
            file: IO | Path = path
            if issubclass(reader, TextIOMessageReader):
                file = stack.enter_context(open_text(path))
            elif issubclass(reader, BinaryIOMessageReader):
                file = stack.enter_context(open_binary(path))
            else:
                path.stat()  # SQLite would create a file that is not there.
            try:
                for message in stack.enter_context(reader(file)):
                    count += 1
                    yield message
            except (ValueError, IndexError):
                if not (count and isinstance(file, io.TextIOWrapper) and not file.read(256).strip()):
                    raise
                status.rejected += 1  # A logger that loses power leaves half a last line.
    except EOFError:
        status.rejected += 1  # Or half a gzip stream.
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path and the file") from None
    except Exception as error:  # Each of python-can's readers fails in its own way.
        raise InputError(
            f"{path}: frame {count + 1} is not valid in a {log_suffix(path)} log ({error}); "
            "remove it, or give the file the suffix of its real format"
        ) from None
