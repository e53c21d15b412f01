"""Pseudo-terminals that stand for cables and serial CAN adapters, in trials and tests."""

import contextlib
import os
import select
import subprocess
import sys
import tty
from collections.abc import Iterable
from pathlib import Path
from typing import IO


class Port:
    """The far end of a pseudo-terminal under a lasting name, like one in /dev/serial/by-id."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.plug()

    def plug(self) -> None:
        self.end, self._port = os.openpty()
        tty.setraw(self._port)
        os.set_blocking(self.end, False)
        self.path.symlink_to(os.ttyname(self._port))
        self.plugged, self._unfinished = True, b""

    def unplug(self) -> None:
        self.path.unlink()
        os.close(self.end)
        os.close(self._port)
        self.plugged = False

    def read(self, *, whole_lines: bool = True) -> bytes:
        """Whole lines by default, as a CAN bus never mixes two frames."""
        data = self._unfinished
        with contextlib.suppress(BlockingIOError):
            data += os.read(self.end, 65536) if self.plugged else b""
        end = max(data.rfind(b"\r"), data.rfind(b"\n")) + 1 if whole_lines else len(data)
        self._unfinished = data[end:]
        return data[:end]

    def write(self, data: bytes) -> None:
        if self.plugged and data:
            with contextlib.suppress(BlockingIOError):  # As on a bus, what nobody reads is lost.
                os.write(self.end, data)


class Adapter(Port):
    """Speaks slcan, and drops the commands that are meant for the adapter itself."""

    def frames(self) -> list[bytes]:
        return [line for line in self.read().split(b"\r") if line.startswith((b"t", b"T"))]

    def give(self, frames: Iterable[bytes]) -> None:
        self.write(b"".join(frame + b"\r" for frame in frames))


def readable(ports: Iterable[Port], timeout_s: float) -> list[Port]:
    """Waits until one has something to read."""
    by_end = {port.end: port for port in ports if port.plugged}
    return [by_end[end] for end in select.select(list(by_end), [], [], timeout_s)[0]]


def relay(plant: Adapter, run: Adapter, returned: tuple[bytes, ...] = ()) -> None:
    """Passes on all of the plant's frames, and those of the run that begin with one of `returned`."""
    run.give(plant.frames())
    plant.give(frame for frame in run.frames() if frame.startswith(returned))


def start_bms(*arguments: object, stderr: IO[bytes] | None = None) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "bms", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr)
