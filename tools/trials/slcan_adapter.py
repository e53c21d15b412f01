"""The far side of a serial CAN adapter, for trials that pass frames between processes."""

import contextlib
import os
import tty
from pathlib import Path


class Adapter:
    """A pseudo-terminal under a lasting name, like one in /dev/serial/by-id."""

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

    def frames(self) -> list[bytes]:
        with contextlib.suppress(BlockingIOError):
            self._unfinished += os.read(self.end, 65536) if self.plugged else b""
        *lines, self._unfinished = self._unfinished.split(b"\r")
        return [line for line in lines if line.startswith((b"t", b"T"))]

    def give(self, frames: list[bytes]) -> None:
        if self.plugged and frames:
            with contextlib.suppress(BlockingIOError):  # As on a bus, what nobody reads is lost.
                os.write(self.end, b"".join(frame + b"\r" for frame in frames))
