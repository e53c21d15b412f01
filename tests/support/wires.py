"""Real transports for tests: pseudo-terminals joined like a bus, and clocks."""

import os
import threading
import time
from pathlib import Path

from patience import PATIENCE_S

from tools.trials.pty_link import Port, readable

SLCAN_OPTIONS = {"sleep_after_open": 0}


class Wire:
    """What is written to one of `ports` comes out of all the others. Ports are links, so they survive `replug`."""

    def __init__(self, folder: Path, count: int = 2, name: str = "port", whole_lines: bool = True):
        self._whole_lines = whole_lines
        self.ports = [str(folder / f"{name}{number}") for number in range(count)]
        self.plug()

    def plug(self):
        self._ends = [Port(Path(port)) for port in self.ports]
        self._plugged = True
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def close(self):
        if self._plugged:
            self._plugged = False
            self._thread.join()
            for end in self._ends:
                end.unplug()

    def inject(self, number: int, data: bytes):
        os.write(self._ends[number].end, data)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _relay(self):
        while self._plugged:
            for end in readable(self._ends, 0.02):
                data = end.read(whole_lines=self._whole_lines)
                for other in self._ends:
                    if other is not end:
                        other.write(data)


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
