"""Runs `bms plant` and `bms run` as two processes for a long time, and unplugs the link between them again and again.

They speak slcan over pseudo-terminals, and the inverter has a link of its own. Exits 1 if the limits frame pauses for
3 s, memory grows, a process ends, or the limits do not fall to zero and come back around each unplugging.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tools.trials.pty_link import Adapter, readable, relay, start_bms

LONGEST_PAUSE_S = 3.0
LARGEST_GROWTH_MB = 5.0  # from the second quarter of the run to the last
UNPLUGGED_S = 8.0  # longer than the timeouts, so that the limits must fall
LIMITS_LINE = b"t3518"
PACK = """
version = 1
cell = "lg-m50"
series = {series}
parallel = 4
voltage_timeout_s = 3
limits = {{ discharge_a = 30 }}
# Heavy enough to bring the first health fit, which takes 6 MB once, before memory is compared.
virtual = {{ soc = 0.85, load = {{ profile = "cycle", c_rate = 1.4 }} }}
output = {{ options = {{ sleep_after_open = 0 }} }}

[[source]]
type = "can"
bus = "slcan:{port}"
options = {{ sleep_after_open = 0 }}
dbc = "bench.dbc"
current = {{ signal = "sensed_current_a", positive = "discharge" }}
pack_voltage = {{ signal = "sensed_pack_v" }}
cells = {{ signal = "sensed_cell_#", index = "first_cell" }}
temperatures = {{ signal = "sensed_temperature_c", index = "sensor_number" }}
"""


class Inverter:
    def __init__(self) -> None:
        self.frames = self.stops = self.recoveries = 0
        self.longest_pause_s = 0.0
        self._heard_s: float | None = None
        self.allowed = False

    def hear(self, frames: list[bytes], now_s: float) -> None:
        if self._heard_s is not None:
            self.longest_pause_s = max(self.longest_pause_s, now_s - self._heard_s)
        for frame in (frame for frame in frames if frame.startswith(LIMITS_LINE)):
            allowed = any(bytes.fromhex(frame[len(LIMITS_LINE) :].decode())[2:6])  # either current limit
            self.stops += self.allowed and not allowed
            self.recoveries += bool(self.stops) and allowed and not self.allowed
            self.frames, self._heard_s, self.allowed = self.frames + 1, now_s, allowed


def usage(process: subprocess.Popen[bytes]) -> tuple[float, int, int]:
    """Resident MB, open files and threads."""
    folder = Path("/proc", str(process.pid))
    pages = int((folder / "statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, len(os.listdir(folder / "fd")), len(os.listdir(folder / "task"))


def soak(folder: Path, duration_s: float, series: int, cycle_s: float) -> dict[str, bool]:
    sensors, reader, sender = adapters = [Adapter(folder / name) for name in ("sensors", "input", "output")]
    pack, parts = folder / "pack.toml", folder / "recordings"
    pack.write_text(PACK.format(series=series, port=reader.path))
    parts.mkdir()

    inverter, memory_mb, unpluggings = Inverter(), [], 0
    outputs = "--can", f"slcan:{sender.path}", "--inverter", "pylontech", "--state", folder / "state", "--record", parts
    with (
        (folder / "log").open("wb") as log,
        start_bms("plant", pack, "--can", f"slcan:{sensors.path}", stderr=log) as plant,
        start_bms("run", pack, *outputs, stderr=log) as run,
    ):
        try:
            start_s = time.monotonic()
            while (now_s := time.monotonic() - start_s) < duration_s and run.poll() is plant.poll() is None:
                readable(adapters, 0.1)
                relay(sensors, reader)
                inverter.hear(sender.frames(), time.monotonic())
                # In the middle of each whole cycle, which leaves time to start and to recover.
                out = 0 <= now_s % cycle_s - cycle_s / 2 < UNPLUGGED_S and now_s // cycle_s < duration_s // cycle_s
                if out and reader.plugged:
                    reader.unplug()
                    unpluggings += 1
                elif not out and not reader.plugged:
                    reader.plug()
                if now_s >= (len(memory_mb) + 1) * duration_s / 21:
                    resident_mb, files, threads = usage(run)
                    memory_mb.append(resident_mb)
                    print(f"{now_s:6.0f} s  {resident_mb:6.1f} MB  {files} files  {threads} threads", flush=True)
                time.sleep(0.005)  # Lets frames gather, so that this relay takes little of the processor.
        finally:
            run.terminate()
            plant.terminate()
    if run.returncode or plant.returncode or len(memory_mb) < 20:
        print((folder / "log").read_text()[-2000:])
        return {f"ran to the end (exits {run.returncode} and {plant.returncode})": False}
    growth_mb = float(np.median(memory_mb[15:]) - np.median(memory_mb[5:10]))
    recorded_mb = sum(part.stat().st_size for part in parts.iterdir()) / 1e6
    print(f"recorded {recorded_mb:.2f} MB; the state has {(folder / 'state' / 'state').stat().st_size / 1e3:.0f} kB")
    pause_s, stops, recoveries = inverter.longest_pause_s, inverter.stops, inverter.recoveries
    return {
        f"longest pause in {inverter.frames} limits frames: {pause_s:.2f} s": 0 < pause_s < LONGEST_PAUSE_S,
        f"memory from the second quarter to the last: {growth_mb:+.1f} MB": growth_mb < LARGEST_GROWTH_MB,
        f"{unpluggings} unpluggings, {stops} stops, {recoveries} recoveries": 0 < unpluggings <= stops == recoveries,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=1200.0, help="in seconds")
    parser.add_argument("--series", type=int, default=96)
    parser.add_argument("--cycle", type=float, default=30.0, help="seconds from one unplugging to the next")
    args = parser.parse_args()
    if not 3 * UNPLUGGED_S <= args.cycle <= args.duration:
        parser.error(f"--cycle must be from {3 * UNPLUGGED_S:g} s to --duration")
    with tempfile.TemporaryDirectory() as folder:
        checks = soak(Path(folder), args.duration, args.series, args.cycle)
    for name, passed in checks.items():
        print("ok    " if passed else "FAILED", name)
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
