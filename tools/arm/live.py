"""Runs the home battery's live loop on ARM, between a board that `bms plant` plays here and an inverter."""

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from tools.arm.home import write_pack
from tools.trials.pty_link import Adapter, Port, readable, start_bms
from tools.trials.soak import Inverter

_LONGEST_START_S = 300.0
_HOUSE = '\n[virtual]\nsoc = 0.6\nload = { profile = "drive", c_rate = 0.2 }\n'


class LiveRun:
    def __init__(self, folder: Path) -> None:
        self._board, self._reader = Port(folder / "board"), Port(folder / "reader")
        self._adapter, self.inverter = Adapter(folder / "adapter"), Inverter()
        self._folder, self.state = folder, folder / "state"
        self.pack = write_pack(folder / "pack.toml", self._reader.path, self._adapter.path)

    @contextlib.contextmanager
    def running(self, python: Path, *flags: object, **variables: str) -> Iterator[int]:
        """Gives its process ID once it sends limits."""
        played = self._folder / "played.toml"
        played.write_text(self.pack.read_text() + _HOUSE)
        command = [python, "-Pm", "bms", "run", self.pack, "--state", self.state, "--quiet", *map(str, flags)]
        with (
            start_bms("plant", played, "--serial", self._board.path) as plant,
            subprocess.Popen(command, env=os.environ | variables) as run,
        ):
            try:
                deadline_s = time.monotonic() + _LONGEST_START_S
                while not self.inverter.frames:
                    if run.poll() is not None or time.monotonic() > deadline_s:
                        raise RuntimeError(f"{python}: the loop sent no limits")
                    self.relay(0.1)
                yield run.pid
            finally:
                run.terminate()
                plant.terminate()
        for port in (self._board, self._reader, self._adapter):
            port.unplug()
        if run.returncode:
            raise RuntimeError(f"{python}: the loop exited {run.returncode}")

    def relay(self, duration_s: float) -> None:
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            readable([self._board, self._reader, self._adapter], left_s)
            self._reader.write(self._board.read(whole_lines=False))
            self._board.write(self._reader.read(whole_lines=False))
            self.inverter.hear(self._adapter.frames(), time.monotonic())
