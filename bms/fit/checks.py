"""Finds logs that do not belong to the cell as the user described it, before the fit and after."""

from collections.abc import Sequence

import numpy as np

from bms.cell.file import Cell
from bms.estimation.tuning import pulse_resistance_ohm
from bms.fit.model_error import Trace
from bms.fit.segments import MARGIN_V, Segment, cell_voltage_v
from hal.errors import InputError
from hal.logs.table import Block

LEAST_INSIDE = 0.7  # of a log's voltages, within the limits
MOST_SWING = 2.0  # of the rated capacity
LFP_BELOW_V = 3.7
MOST_TYPICAL_V, POOR_RMS_V = 0.06, 0.05
MOST_OVERRUN = 0.25  # of SOC, past full or empty
POSSIBLE_SHARES, USUAL_SHARES = (0.5, 1.6), (0.7, 1.15)  # of the rated capacity
MOST_RELAXED_V = 0.1
LEAST_OHM_AH = 0.01


def check_log(name: str, log: Block, cell: Cell) -> None:
    voltage_v, _ = cell_voltage_v(log)
    voltage_v = voltage_v[voltage_v > 0.1]
    if not len(voltage_v):
        raise InputError(f"{name}: has no voltage readings; check --voltage-column and --voltage-unit")
    inside = (voltage_v >= cell.v_min - MARGIN_V) & (voltage_v <= cell.v_max + MARGIN_V)
    if inside.mean() < LEAST_INSIDE:
        low_v, middle_v, high_v = np.percentile(voltage_v, [2, 50, 98])
        series = round(middle_v / float(cell.ocv_v(0.6)))
        mend = "check --chemistry, --v-min and --v-max"
        if series > 1:
            mend = f"for a pack give --series, which looks to be about {series}"
        raise InputError(
            f"{name}: its voltages of {low_v:.2f} to {high_v:.2f} V are not those of one {cell.chemistry} cell of "
            f"{cell.v_min:g} to {cell.v_max:g} V; {mend}"
        )
    size_a = np.abs(log.current_a[np.isfinite(log.current_a)])
    if not size_a.any():
        raise InputError(f"{name}: no current flows in it; check --current-column, or give a log with a load")
    if np.median(size_a[size_a > 0]) > 50 * cell.rated_ah:
        raise InputError(
            f"{name}: its currents of up to {size_a.max():.4g} A are too large for {cell.rated_ah:g} Ah; "
            "check --capacity and --current-unit"
        )


def check_segments(segments: Sequence[Segment], cell: Cell) -> None:
    widest = max(segments, key=lambda segment: np.ptp(segment.charge_ah))
    swing_ah = np.ptp(widest.charge_ah)
    if swing_ah > MOST_SWING * cell.rated_ah:
        raise InputError(
            f"{widest.name}: its charge count spans {swing_ah:.4g} Ah, far more than the rated {cell.rated_ah:g} Ah; "
            "check --capacity (cells in parallel count as one) and --current-unit, or use a shorter log if the "
            "current has an offset"
        )
    _check_plateau(widest, cell)


def _check_plateau(segment: Segment, cell: Cell) -> None:
    """The fit can bend an oxide's curve to iron phosphate's, so the error of the fit would not show this."""
    deep = np.ptp(segment.charge_ah) > 0.6 * cell.rated_ah and np.median(segment.surface_c) > 10
    highest_v = np.nanmax(segment.voltage_v)
    if deep and highest_v < LFP_BELOW_V < cell.ocv_v(0.7):
        raise InputError(
            f"{segment.name}: moves most of the rated charge and never passes {highest_v:.2f} V, which an "
            f"{cell.chemistry} cell would; if it is iron phosphate give --chemistry lfp, or else check --capacity"
        )


def check_fit(cell: Cell, traces: Sequence[Trace]) -> list[str]:
    """Raises InputError for a fit that would mislead, and returns warnings about a doubtful one."""
    worst = max(traces, key=lambda trace: rms_error_v([trace]))
    name, worst_v = worst.segment.name, rms_error_v([worst])
    typical_v = np.nanmedian(np.abs(np.concatenate([trace.error_v for trace in traces])))
    overrun = max(np.abs(trace.soc - 0.5).max() - 0.5 for trace in traces)
    causes = "check --chemistry, --capacity and the sign of the current (--positive), and that no load is left out"
    if typical_v > MOST_TYPICAL_V or overrun > MOST_OVERRUN:
        raise InputError(f"{name}: the model cannot follow it ({1000 * worst_v:.0f} mV RMS); {causes}")
    share = cell.capacity_ah / cell.rated_ah
    size = f"the fit finds {cell.capacity_ah:.3g} Ah, {share:.0%} of the rated {cell.rated_ah:g} Ah"
    size += "; check --capacity, --chemistry and --current-unit"
    if not POSSIBLE_SHARES[0] <= share <= POSSIBLE_SHARES[1]:
        raise InputError(size)

    warnings = []
    if worst_v > POOR_RMS_V:
        warnings.append(f"the fit to {name} is poor ({1000 * worst_v:.0f} mV RMS in one stretch); {causes}")
    if not USUAL_SHARES[0] <= share <= USUAL_SHARES[1]:
        warnings.append(size)
    if cell.chemistry != "lfp" and cell.v_full and cell.v_full < cell.v_max - MOST_RELAXED_V:
        warnings.append(f"the fitted cell is full at only {cell.v_full:.2f} V; check --chemistry and --v-max")
    if (ohm := pulse_resistance_ohm(cell)) * cell.rated_ah < LEAST_OHM_AH:
        warnings.append(
            f"{1000 * ohm:.2g} mOhm is too little for a cell of this size; the logged voltage may lag the current"
        )
    return [f"warning: {warning}" for warning in warnings]


def rms_error_v(traces: Sequence[Trace]) -> float:
    """Over time, so that densely logged pulses do not outweigh the rest."""
    error_v = np.concatenate([trace.error_v for trace in traces])
    weight = np.concatenate([np.minimum(trace.segment.dt_s, 120.0) + 1e-3 for trace in traces])
    known = np.isfinite(error_v)
    return float(np.sqrt(np.average(error_v[known] ** 2, weights=weight[known])))
