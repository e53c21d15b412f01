"""Three unequal strings in closed loop for a week, and the cost of the largest bank. See docs/reference/parallel.md."""

import argparse
import collections
import math
import struct
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import bms
from bms.outputs.inverters.low_voltage import LIMITS_ID
from bms.pack.file import load_pack
from bms.plant.bank_trial import BankTrial
from hal.interface import Frame
from hal.virtual.sensor import DAY_S

CASES = ("sound", "disturbed", "summed", "largest")
MARGIN_A = 0.5  # the boards' dead band
UNPLUGGED, UNPLUGGED_S = "new", (125_100.0, 128_700.0)  # Both begin under an evening's heavy load, with seed 1.
OPENED, OPEN_S = "new", (218_950.0, 222_550.0)
_REJOINING_S = 600.0
_LISTED_SPELLS = 12
_ONE_C_DROP_V = 0.5  # a cell, as the inverter's voltage regulator takes it
_STRONG = {
    "sun": {"peak_w": 30_000},
    "house": {"base_w": 700, "appliances_per_day": 12, "appliance_w": 24_000, "appliance_s": 300},
    "load": {"c_rate": 2.0},
    "charger": None,  # The inverter takes its voltage from the frames.
}


@dataclass
class Score:
    step_s: float
    steps: int = 0
    binding_steps: int = 0
    over_steps: int = 0
    soc_squares: float = 0.0
    longest_s: float = 0.0
    longest: str = "none"
    long_spells: int = 0  # of more than 10 s
    worst_a: float = 0.0  # the largest excess that has lasted more than 10 s
    faults: collections.Counter[str] = field(default_factory=collections.Counter)
    false_faults: collections.Counter[str] = field(default_factory=collections.Counter)
    notes: list[str] = field(default_factory=list)
    _over_s: dict[str, float] = field(default_factory=dict)

    def judge(self, time_s: float, currents_a: dict[str, float], estimates: dict[str, bms.Estimate]) -> None:
        for name, current_a in currents_a.items():
            limit_a = estimates[name].discharge_limit_a if current_a > 0 else estimates[name].charge_limit_a
            before_s, excess_a = self._over_s.get(name, 0.0), abs(current_a) - limit_a
            self._over_s[name] = over_s = before_s + self.step_s if excess_a > MARGIN_A else 0.0
            if over_s > 10:
                self.long_spells += before_s <= 10
                if before_s <= 10 and self.long_spells <= _LISTED_SPELLS:
                    self.notes.append(f"{name} at {time_s:.0f} s: {current_a:.1f} A against {limit_a:.1f} A")
                self.worst_a = max(self.worst_a, excess_a)
            if over_s > self.longest_s:
                self.longest_s = over_s
                self.longest = f"{name} at {time_s:.0f} s, {current_a:.1f} A against {limit_a:.1f} A"
        self.over_steps += any(self._over_s.values())

    @property
    def soc_rms(self) -> float:
        return math.sqrt(self.soc_squares / self.steps)

    def lines(self) -> list[str]:
        return [
            f"a current limit bound for {self.binding_steps * self.step_s / 3600:.2f} h",
            f"a string was over its limit for {self.over_steps * self.step_s:.0f} s in all",
            f"the longest spell was {self.longest_s:.0f} s ({self.longest})",
            f"{self.long_spells} spells passed 10 s, and then by at most {self.worst_a:.1f} A",
            f"SOC error {100 * self.soc_rms:.2f} points RMS",
            f"false faults {dict(self.false_faults)}, and true ones {dict(self.faults)}",
            *self.notes,
        ]


def closed_loop(case: str, days: float, step_s: float, seed: int) -> Score:
    """In `summed` the inverter gets the sum of the strings' limits, and from the frames only the voltage."""
    disturbed, pack = case == "disturbed", load_pack("virtual-parallel")
    pack.output.inverter = "pylontech"
    opens = {OPENED: {"fault": [{"kind": "switch_open", "at_s": OPEN_S[0], "until_s": OPEN_S[1]}]}}
    trial = BankTrial(pack, strings=opens if disturbed else {}, seed=seed, step_s=step_s, **_STRONG)
    score, truth, limits_a = Score(step_s), trial.truth, (0.0, 0.0)
    regulator_ohm = _ONE_C_DROP_V * pack.series / sum(each.load_cell().rated_ah for each in pack.strings)
    [unplugged] = [string for string in trial.pack.strings if string.name == UNPLUGGED]
    # An unheard string has no limit of its own, so it is judged by a runtime that goes on hearing it.
    with bms.Bank(trial.pack) as bank, bms.Runtime(unplugged) as witness:
        for readings in trial.run(days * DAY_S):
            time_s, witnessed = readings.time_s, {}
            if disturbed and time_s < UNPLUGGED_S[1] + _REJOINING_S:
                estimate = witness.tick(time_s, **readings.strings[UNPLUGGED]).estimate
                witnessed = {UNPLUGGED: estimate} if time_s >= UNPLUGGED_S[0] else {}
                if UNPLUGGED_S[0] <= time_s < UNPLUGGED_S[1]:
                    del readings.strings[UNPLUGGED]
            result = bank.tick(*readings)
            estimates = {string.name: string.estimate for string in result.strings} | witnessed
            score.judge(time_s, truth.currents_a, estimates)
            score.steps += 1
            score.binding_steps += abs(trial.current_a) >= 0.999 * limits_a[trial.current_a > 0] > 0
            score.soc_squares += (result.estimate.soc - truth.soc) ** 2
            for event in result.events:
                if event["raised"] and event["severity"] != "note":
                    expected = bool(witnessed) and event.get("string") == UNPLUGGED and "_stale" in event["fault"]
                    expected |= case == "summed" and "over_current" in event["fault"]
                    (score.faults if expected else score.false_faults)[f"{event.get('string')} {event['fault']}"] += 1
            if disturbed and time_s + step_s in (UNPLUGGED_S[0], OPEN_S[0]):
                score.notes.append(f"the bank carried {trial.current_a:.0f} A just before {time_s + step_s:.0f} s")
            target_v, *limits = _limits_in(result.inverter_frames)
            if case == "summed":
                limits = np.sum([(each.charge_limit_a, each.discharge_limit_a) for each in estimates.values()], 0)
            limits_a = float(limits[0]), float(limits[1])
            regulated_a = max(0.0, -trial.current_a) + (target_v - truth.bank.pack_v) / regulator_ohm
            trial.limit(min(limits_a[0], max(regulated_a, 0.0)), limits_a[1])
    return score


def _limits_in(frames: list[Frame]) -> tuple[float, ...]:
    """The charge voltage, and the charge and discharge currents."""
    data = next((frame.data for frame in frames if frame.can_id == LIMITS_ID), bytes(8))
    return tuple(tenths / 10 for tenths in struct.unpack_from("<Hhh", data))


def largest(duration_s: float) -> list[str]:
    """`bms run` itself on sixteen strings of 16 cells, with the virtual bank in the same thread."""
    from unittest import mock

    from bms.cli import main
    from bms.loop.cycle import Schedule

    used_s, schedules, deadlines = [], [], Schedule.__iter__

    def timed(schedule: Schedule) -> Iterator[float]:
        schedules.append(schedule)
        for deadline_s in deadlines(schedule):
            began_s = time.thread_time()
            yield deadline_s
            used_s.append(time.thread_time() - began_s)

    head = 'version = 1\ncell = "generic-lfp"\ncapacity_ah = 280\nseries = 16\n[virtual]\ncable_ohm = 0.002\n'
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Schedule, "__iter__", timed):
        path = Path(folder, "largest.toml")
        path.write_text(head + 16 * '[[string]]\nsource = [{ type = "virtual" }]\n')
        flags = ["--can", "virtual:largest", "--inverter", "pylontech", "--state", f"{folder}/state", "--quiet"]
        if main(["run", str(path), "--duration", str(duration_s), *flags]):
            raise SystemExit("bms run failed")
        shares = np.percentile(used_s, [50, 99, 100]) / load_pack(path).period_s
    return [
        f"{schedules[0].overruns} overruns in {len(used_s)} ticks",
        "CPU time of a tick over the period: median {:.1%}, 99th percentile {:.1%}, most {:.1%}".format(*shares),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="only this one; may be repeated")
    parser.add_argument("--days", type=float, help="of each closed loop; 7, and 2 for summed")
    parser.add_argument("--step", type=float, default=10.0, choices=(1.0, 2.0, 5.0, 10.0), help="in seconds")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    for case in args.case or CASES:
        began_s = time.process_time()
        days = args.days or (2 if case == "summed" else 7)
        lines = largest(20.0) if case == "largest" else closed_loop(case, days, args.step, args.seed).lines()
        print(f"{case} ({time.process_time() - began_s:.0f} CPU s)", *lines, sep="\n  ", flush=True)


if __name__ == "__main__":
    main()
