"""Real transports for tests: pseudo-terminals joined like a bus, and clocks."""

import contextlib
import os
import select
import threading
import time
import tty
from pathlib import Path

from patience import PATIENCE_S

SLCAN_OPTIONS = {"sleep_after_open": 0}


class Wire:
    """What is written to one of `ports` comes out of all the others. Ports are links, so they survive `replug`."""

    def __init__(self, folder: Path, count: int = 2, name: str = "port", whole_lines: bool = True):
        self._whole_lines = whole_lines
        self.ports = [str(folder / f"{name}{number}") for number in range(count)]
        self.plug()

    def plug(self):
        self._ptys = [os.openpty() for _ in self.ports]
        for port, (master, slave) in zip(self.ports, self._ptys, strict=True):
            tty.setraw(slave)
            os.set_blocking(master, False)
            os.symlink(os.ttyname(slave), port)
        self._plugged = True
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def close(self):
        if self._plugged:
            self._plugged = False
            self._thread.join()
            for port, pty in zip(self.ports, self._ptys, strict=True):
                os.unlink(port)
                for descriptor in pty:
                    os.close(descriptor)

    def inject(self, number: int, data: bytes):
        os.write(self._ptys[number][0], data)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _relay(self):
        unfinished = {master: b"" for master, _ in self._ptys}
        while self._plugged:
            for master in select.select(list(unfinished), [], [], 0.02)[0]:
                # Whole lines only, as a CAN bus never mixes two frames.
                data = unfinished[master] + os.read(master, 4096)
                end = max(data.rfind(b"\r"), data.rfind(b"\n")) + 1 if self._whole_lines else len(data)
                unfinished[master] = data[end:]
                for other in unfinished.keys() - {master}:
                    with contextlib.suppress(BlockingIOError):
                        os.write(other, data[:end])


class FakeClock:
    def __init__(self, now_s: float = 1000.0):
        self.time_s = now_s

    def now_s(self):
        return self.time_s

    def sleep(self, duration_s):
        self.time_s += duration_s


class ScriptedClock(FakeClock):
    """Calls `script` with the time since its start whenever the loop sleeps. No time passes while that runs."""

    def __init__(self, script):
        super().__init__(0.0)
        self._script = script

    def sleep(self, duration_s):
        self._script(self.time_s)
        super().sleep(duration_s)


def wait_for(condition, patience_s: float = PATIENCE_S):
    """The condition's first true value. The limit only ends a hang."""
    give_up_s = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, "waited in vain"
        time.sleep(0.005)
    return value
