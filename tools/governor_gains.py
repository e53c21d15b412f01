"""What model-based limits gain over voltage-only ones, and what the linear governor costs against the nonlinear one.

From the project's root: python tools/governor_gains.py US06_CURRENT.csv

The cell's current follows the schedule as far as each rule allows. The voltage-only rule is Perez's comparison: it
knows the true cell and stops at 4.2 V. The governors have only the estimate, and are also tried with leave to pass
4.2 V, since it is the anode that they protect.
"""

import sys
import time

import numpy as np

from bms import Estimator
from bms.cell import load_cell
from bms.model import CellString
from bms.safety import Limits

CELL = load_cell("lg-m50")
RAISED_V = 4.35
PEAK_C = 3.0


def drive(demand_a, soc, governor, charge_v=None):
    """Watt-hours taken back, the peak charging watts, the lowest anode potential and the highest voltage."""
    string, rows = CellString(CELL, soc), []
    rated_a = PEAK_C * CELL.rated_ah
    limits = Limits(
        charge_a=rated_a, discharge_a=rated_a, charge_v=charge_v, allow_beyond_rated_voltage=True,
        governor=governor or "nonlinear", rise_time_s=1.0,
    )  # fmt: skip
    estimator = Estimator(CELL, limits=limits)
    for wanted_a in np.concatenate([np.zeros(300), demand_a]):
        estimate = estimator.estimate
        if governor:
            current_a = np.clip(wanted_a, -estimate.charge_2s_a, estimate.discharge_2s_a)
        else:
            current_a = _up_to_the_voltage_limit(string, wanted_a)
        string.step(1.0, current_a)
        estimator.step(1.0, current_a, string.voltages_v, string.temperatures_c)
        rows.append((max(-current_a, 0.0) * string.voltages_v[0], string.anodes_v[0], string.voltages_v[0]))
    charging_w, anode_v, voltage_v = np.array(rows).T
    return charging_w.sum() / 3600, charging_w.max(), anode_v.min(), voltage_v.max()


def _up_to_the_voltage_limit(string, wanted_a):
    for current_a in np.linspace(wanted_a, 0.0, 100) if wanted_a < 0 else [wanted_a]:
        string.step(0.0, current_a)
        if string.voltages_v[0] <= CELL.v_max:
            return current_a
    return 0.0


def replay_s(demand_a, governor):
    string = CellString(CELL, 0.8)
    voltages_v = np.array([(string.step(1.0, current_a), string.voltages_v)[1] for current_a in demand_a])
    times_s = []
    for _ in range(30):
        estimator = Estimator(
            CELL, estimator="lithium-ekf", limits=Limits(charge_a=15, discharge_a=50, governor=governor)
        )
        started_s = time.process_time()
        estimator.run(np.ones(len(demand_a)), demand_a, voltages_v)
        times_s.append(time.process_time() - started_s)
    return min(times_s)


def main():
    demand_a = np.loadtxt(sys.argv[1], delimiter=",")[:, 1]
    demand_a *= 2 * CELL.rated_ah / -demand_a.min()
    demand_a = np.minimum(demand_a, PEAK_C * CELL.rated_ah)
    print("soc  rule                      regenerated_wh peak_w anode_mv highest_v")
    for soc in (0.6, 0.8, 0.95):
        for label, governor, charge_v in (
            ("voltage only", None, None),
            ("nonlinear", "nonlinear", None),
            (f"nonlinear, {RAISED_V} V", "nonlinear", RAISED_V),
            (f"linear, {RAISED_V} V", "linear", RAISED_V),
        ):
            energy_wh, peak_w, anode_v, voltage_v = drive(demand_a, soc, governor, charge_v)
            print(f"{soc:.2f} {label:25} {energy_wh:14.3f} {peak_w:6.1f} {1000 * anode_v:8.1f} {voltage_v:9.3f}")
    ratio = replay_s(demand_a, "linear") / replay_s(demand_a, "nonlinear")
    print(f"a one-cell tick with the linear governor takes {ratio:.2f} of the time with the nonlinear one")


if __name__ == "__main__":
    main()
