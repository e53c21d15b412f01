"""Perez's chapter 2: the reference governors against voltage limits, with the DFN as the cell."""

import numpy as np
from matplotlib.axes import Axes

from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.cell.model import CellString
from bms.native import Floats
from bms.safety.limits import Limits
from tools.reproduce.findings import Finding
from tools.trials.governor_gains import RAISED_V, Trace, VoltageOnly, drive, governed, linear_time_ratio, scaled_a

CELL = load_cell("rahman-lco")
ONE_C_A = 67.0 * CELL.sandwich.area_m2  # his cell holds 67 Ah/m² (section 2.2)
NEARLY_FULL = 95 / 96  # his target, over where his CC-CV settles


def limits(cell: Cell, peak_a: float, governor: str = "nonlinear") -> Limits:
    """His governor holds the anode at 0 V, and has no limit on the voltage."""
    return governed(cell, peak_a / cell.rated_ah, governor, charge_v=RAISED_V, plating_margin_v=0.0)


def pulses(cell: Cell, current_a: float, soc: float) -> dict[str, Trace]:
    demand_a = np.tile(np.repeat([current_a, 0.0], 10), 6)
    rules = {"ungoverned": None} | {name: limits(cell, abs(current_a), name) for name in ("nonlinear", "linear")}
    return {name: drive(cell, demand_a, soc, rule) for name, rule in rules.items()}


def anodes(traces: dict[str, Trace]) -> str:
    return ", ".join(f"{1e3 * trace.anode_v.min():+.0f}" for trace in traces.values()) + " mV"


def salts(traces: dict[str, Trace]) -> str:
    return ", ".join(f"{100 * trace.least_salt.min():.1f}" for trace in traces.values()) + " %"


def modelled_anode_v(trace: Trace, soc: float) -> float:
    """The lowest, under the same current, of the reduced model on which the governor works."""
    string = CellString(CELL, soc)
    return min((string.step(1.0, current_a), string.anodes_v[0])[1] for current_a in trace.current_a)


def charge(axes: Axes, anode_axes: Axes) -> tuple[list[Finding], list[str]]:
    demand_a = np.full(3600, -ONE_C_A)
    plain = drive(CELL, demand_a, 0.6, VoltageOnly(CELL.v_min, CELL.v_max))
    ruled = drive(CELL, demand_a, 0.6, limits(CELL, ONE_C_A))
    plain_min, ruled_min = ((1 + np.argmax(trace.soc >= NEARLY_FULL * plain.soc[-1])) / 60 for trace in (plain, ruled))
    held = np.argmax(plain.current_a > -ONE_C_A)
    for label, trace in (("CC-CV", plain), ("governor", ruled)):
        axes.plot(np.arange(len(trace.soc)) / 60, -trace.current_a / ONE_C_A, label=label)
        anode_axes.plot(np.arange(len(trace.soc)) / 60, 1e3 * trace.anode_v, label=label)
    axes.set(title="1C from 60 % (figure 2.5)", xlabel="time, min", ylabel="charging current, C", xlim=(0, 20))
    anode_axes.set(title="The anode in that charge", xlabel="time, min", ylabel="anode potential, mV", xlim=(0, 20))
    anode_axes.set_ylim(bottom=0)
    axes.legend()
    anode_axes.legend()

    findings = [
        Finding(
            "1C charge from 60 to 95 %: CC-CV, then the governor (2.4)",
            "35.5, 14.9 min; 58 % less",
            f"{plain_min:.1f}, {ruled_min:.1f} min; {100 * (1 - ruled_min / plain_min):.0f} % less",
        ),
        Finding(
            "The governor's extra charge, above 4.2 V (2.4)",
            "4 %, with the anode at or above 0 V",
            f"{100 * (ruled.soc[-1] / plain.soc[-1] - 1):.0f} %, with the anode at {1e3 * ruled.anode_v.min():+.0f} mV",
        ),
    ]
    difference = (
        f"The governor saves less time, because our CC-CV has little to lose: it holds 4.2 V for the last "
        f"{plain_min - held / 60:.1f} min, and his for about 28. Our governed charge is ended by its "
        f"{RAISED_V} V and not by the anode, so that choice sets the extra charge."
    )
    return findings, [difference]


def pulsed() -> tuple[list[Finding], list[str]]:
    energy_cell = load_cell("lg-m50")
    charges, discharges = pulses(CELL, -3 * ONE_C_A, 0.8), pulses(CELL, 7 * ONE_C_A, 0.6)
    findings = [
        Finding(
            "Lowest anode in 3C pulses at 80 %: no governor, nonlinear, linear (2.2, 2.4)",
            "below 0, held at 0, above 0",
            f"{anodes(charges)}; on `lg-m50` {anodes(pulses(energy_cell, -3 * energy_cell.rated_ah, 0.8))}",
        ),
        Finding(
            "Least salt in 7C pulses at 60 %: no governor, nonlinear, linear (2.2, 2.4)",
            "gone after 66 s, held at its limit, a little under it",
            f"{salts(discharges)}; without a governor the cell ends after {len(discharges['ungoverned'].soc)} s",
        ),
        Finding(
            "Processor time in the 3C pulses, linear over nonlinear (table 2.1)",
            "23 %",
            f"{100 * linear_time_ratio(CELL, charges['nonlinear'], limits(CELL, 3 * ONE_C_A)):.0f} %, of a whole tick",
        ),
    ]
    differences = [
        "`rahman-lco` does not plate in the 3C pulses, so the row adds a cell that does, at its own 3C. Our governor "
        "stops short of 0 V. His reads the true anode. Ours has a reduced model, whose anode falls to "
        f"{1e3 * modelled_anode_v(charges['nonlinear'], 0.8):+.0f} mV in the governed pulses, and takes the cautious "
        "end of an estimate's bounds.",
        "The linear governor saves little time. His nonlinear one simulates a DFN. Ours evaluates the reduced model in "
        "closed form, searches from its last answer, and is timed with the estimator.",
    ]
    return findings, differences


def driven(schedule: Floats) -> tuple[list[Finding], list[str]]:
    demand_a = np.tile(scaled_a(CELL, schedule), 3) * ONE_C_A / CELL.rated_ah
    plain = drive(CELL, demand_a, 0.6, VoltageOnly(2.8, 3.9))
    ruled = drive(CELL, demand_a, 0.6, limits(CELL, demand_a.max()))
    taken = np.minimum(plain.current_a, 0).sum() / np.minimum(demand_a, 0).sum()
    findings = [
        Finding(
            "Mean charging power on US06 three times, over limits of 2.8 and 3.9 V (table 2.2)",
            "+44.56 to +150.61 %",
            f"{100 * (ruled.charging_w.mean() / plain.charging_w.mean() - 1):+.1f} %",
        ),
    ]
    difference = f"On the drive there is little to gain: the voltage limits let {100 * taken:.0f} % of the braking in."
    return findings, [difference]
