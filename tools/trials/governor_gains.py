"""What model-based limits gain over voltage-only ones, and what the linear governor costs against the nonlinear one.

From the project's root: python -m tools.trials.governor_gains US06_CURRENT.csv

A DFN cell's current follows the schedule as far as each rule allows. The voltage-only rule is Perez's comparison: it
knows the true cell and stops at 4.2 V. The governors have only the estimate, and are also tried with leave to pass
4.2 V, since it is the anode that they protect.
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from bms import Estimator
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.cell.model import DFN, CellString
from bms.native import Floats
from bms.safety.limits import Limits
from hal.errors import InputError

RAISED_V = 4.35
PEAK_C = 3.0
REST_S = 300


class Trace(NamedTuple):
    """The plant's true state after each second, until the demand or the cell ends."""

    current_a: Floats
    voltage_v: Floats
    anode_v: Floats
    soc: Floats
    least_salt: Floats  # as a share of the initial

    @property
    def charging_w(self) -> Floats:
        return np.maximum(-self.current_a, 0.0) * self.voltage_v


class VoltageOnly(NamedTuple):
    """Holds the true voltage as each second begins."""

    low_v: float
    high_v: float

    def allowed_a(self, string: CellString, wanted_a: float) -> float:
        def inside(current_a: float) -> bool:
            try:
                string.step(0.0, current_a)
            except InputError:
                return False
            return string.voltages_v[0] <= self.high_v if wanted_a < 0 else string.voltages_v[0] >= self.low_v

        if inside(wanted_a):
            return wanted_a
        current_a = 0.0
        for step_a in wanted_a / 2 ** np.arange(1, 13):
            current_a += step_a * inside(current_a + step_a)
        return current_a


def governed(cell: Cell, peak_c: float, governor: str = "nonlinear", **others: float | None) -> Limits:
    peak_a = peak_c * cell.rated_ah
    return Limits(
        charge_a=peak_a, discharge_a=peak_a, allow_beyond_rated_voltage=True, governor=governor, rise_time_s=1.0,
        **others,
    )  # fmt: skip


def drive(cell: Cell, demand_a: Floats, soc: float, rule: Limits | VoltageOnly | None) -> Trace:
    """After a rest, in which a governor's estimate settles."""
    string, rows = CellString(cell, soc, setting=DFN), []
    estimator = Estimator(cell, limits=rule) if isinstance(rule, Limits) else None
    for current_a in np.concatenate([np.zeros(REST_S), demand_a]):
        if estimator:
            current_a = np.clip(current_a, -estimator.estimate.charge_2s_a, estimator.estimate.discharge_2s_a)
        elif rule:
            current_a = rule.allowed_a(string, current_a)
        try:
            string.step(1.0, current_a)
        except InputError:
            break
        if estimator:
            estimator.step(1.0, current_a, string.voltages_v, string.temperatures_c)
        least_salt = 1 + string.dfn.interiors.array["salt_excess"].min()
        rows.append((current_a, string.voltages_v[0], string.anodes_v[0], string.soc[0], least_salt))
    return Trace(*np.array(rows)[REST_S:].T)


def linear_time_ratio(cell: Cell, trace: Trace, limits: Limits) -> float:
    """Of a one-cell tick with the linear governor to one with the nonlinear."""
    times_s = {"linear": np.inf, "nonlinear": np.inf}
    for governor in 30 * list(times_s):
        estimator = Estimator(cell, estimator="lithium-ekf", limits=replace(limits, governor=governor))
        started_s = time.process_time()
        estimator.run(np.ones(len(trace.soc)), trace.current_a, trace.voltage_v[:, None])
        times_s[governor] = min(times_s[governor], time.process_time() - started_s)
    return times_s["linear"] / times_s["nonlinear"]


def scaled_a(cell: Cell, schedule: Floats) -> Floats:
    """So that braking peaks at 2C."""
    return cell.rated_ah * np.minimum(2 * schedule / -schedule.min(), PEAK_C)


def main() -> None:
    cell = load_cell("lg-m50")
    demand_a = scaled_a(cell, np.loadtxt(sys.argv[1], delimiter=",")[:, 1])
    rules = {
        "voltage only": VoltageOnly(cell.v_min, cell.v_max),
        "nonlinear": governed(cell, PEAK_C),
        f"nonlinear, {RAISED_V} V": governed(cell, PEAK_C, charge_v=RAISED_V),
        f"linear, {RAISED_V} V": governed(cell, PEAK_C, "linear", charge_v=RAISED_V),
    }
    print("soc  rule                      regenerated_wh peak_w anode_mv highest_v")
    for soc in (0.6, 0.8, 0.95):
        for label, rule in rules.items():
            trace = drive(cell, demand_a, soc, rule)
            print(
                f"{soc:.2f} {label:25} {trace.charging_w.sum() / 3600:14.3f} {trace.charging_w.max():6.1f} "
                f"{1000 * trace.anode_v.min():8.1f} {trace.voltage_v.max():9.3f}"
            )
    ratio = linear_time_ratio(cell, drive(cell, demand_a, 0.8, None), Limits(charge_a=15, discharge_a=50))
    print(f"a one-cell tick with the linear governor takes {ratio:.2f} of the time with the nonlinear one")


if __name__ == "__main__":
    main()
