"""The pages of `bms fit --report`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bms.cell.file import Cell
from bms.estimation.tuning import pulse_resistance_ohm
from bms.outputs.report.charts import Curve, chart, time_axis
from bms.outputs.report.electrodes import electrode_charts
from bms.outputs.report.markup import Finding, Html, finding, note, page, points, section, table, tag, tiles
from bms.outputs.report.thinning import thinned
from bms.outputs.report.words import figure, percent

if TYPE_CHECKING:  # These need SciPy, which a BPX file or a table does not.
    from bms.fit.cell_fit import Fit
    from bms.fit.condition import ConditionFit
    from bms.fit.model_error import Trace

CLOSE_RMS_V = 0.025
_OWN_LOGS = "That is on the logs that it was fitted to. Check another with bms simulate."


def cell_page(cell: Cell, template: Cell, fit: "Fit | None") -> bytes:
    """`fit` is None for a cell made with no log."""
    if not fit:
        verdict = Finding("unsure", "Cannot tell how well it fits", f"No log was given. {cell.source}")
        return _page(cell, verdict, section("Inside the cell", electrode_charts({"this cell": cell})))
    from bms.fit.summary import kept_defaults, not_covered

    kept = [
        (f"{group[0].upper()}{group[1:]}.", f"Not fitted. Log {test}.") for group, test in kept_defaults(fit).items()
    ]
    return _page(
        cell,
        _fit_finding(fit),
        section(
            "Voltage, measured and modelled",
            note("The modelled voltage is a free simulation from the current and the temperature, never corrected."),
            *map(_trace_charts, fit.traces),
        ),
        section(
            "Inside the cell, before and after the fit",
            note("The voltage at rest is the positive electrode's less the negative's. Logs show only the difference."),
            electrode_charts({"before": template, "fitted": cell}),
        ),
        section("What the data could not show", points([*kept, *(("", line) for line in not_covered(fit))])),
    )


def condition_page(cell: Cell, fit: "ConditionFit") -> bytes:
    from bms.fit.condition import POOR_RMS_V, RATIOS

    doubts = [
        *["The cell differs from its file in more than diffusion and kinetics."] * (fit.rms_v > POOR_RMS_V),
        *[f"These logs do not pin down {', '.join(fit.unpinned)}. Log larger steps of current."] * bool(fit.unpinned),
        *[f"On these logs it is much like {' and '.join(fit.alike)}, so they may be confused."] * bool(fit.alike),
    ]
    errors = f"The model misses by {1000 * fit.rms_v:.1f} mV RMS with it, and {1000 * fit.unchanged_rms_v:.1f} without."
    headline = f"The condition “{fit.condition.name}” was learnt{', with doubts' * bool(doubts)}"
    rows = [
        (key, f"{ratio:.3g}", f"{ratio / factor:.3g} to {ratio * factor:.3g}" if factor < np.inf else "cannot tell")
        for key, ratio, factor in zip(RATIOS, fit.condition.ratios, fit.factors, strict=True)
    ]
    return _page(
        cell,
        Finding("warning" if doubts else "good", headline, " ".join([errors, *doubts])),
        section("How it differs from the sound cell", table(("Value", "Ratio", "95 % bounds"), rows)),
    )


def _page(cell: Cell, verdict: Finding, *sections: Html) -> bytes:
    share = percent(cell.capacity_ah / cell.rated_ah)
    facts = [
        ("Capacity", f"{figure(cell.capacity_ah)} Ah", f"{share} of rated"),
        ("Resistance", f"{figure(1000 * pulse_resistance_ohm(cell))} mΩ", "at half charge and 25 °C"),
        ("Empty to full", f"{cell.v_min:.2f} to {cell.v_full or cell.v_max:.2f} V", "at rest"),
    ]
    subject = f"{cell.name}: {cell.chemistry.upper()}, rated {figure(cell.rated_ah)} Ah"
    return page("Cell fit report", subject, finding(verdict), tiles(facts), *sections)


def _fit_finding(fit: "Fit") -> Finding:
    from bms.fit.checks import check_fit, rms_error_v
    from bms.fit.summary import unreached_limits

    error_v = rms_error_v(fit.traces)
    miss = f"The model misses the measured voltage by {1000 * error_v:.1f} mV RMS. {_OWN_LOGS}"
    if warnings := check_fit(fit.cell, fit.traces):
        return Finding("warning", "A doubtful fit", _sentences([miss, *(f"{warning}." for warning in warnings)]))
    follows = f"The model follows these logs {'closely' if error_v <= CLOSE_RMS_V else 'roughly'}"
    if unreached := unreached_limits(fit):
        return Finding("unsure", f"{follows}, but they cannot tell the capacity", _sentences([miss, *unreached]))
    return Finding("good" if error_v <= CLOSE_RMS_V else "unsure", follows, miss)


def _sentences(parts: Sequence[str]) -> str:
    return " ".join(part[0].upper() + part[1:] for part in parts)


def _trace_charts(trace: "Trace") -> Html:
    segment = trace.segment
    time_s = np.cumsum(segment.dt_s)
    x = time_axis(time_s[-1], "this stretch began")
    measured = Curve("measured", "first wide", thinned(time_s, segment.voltage_v))
    modelled = Curve("modelled", "second thin", thinned(time_s, trace.voltage_v))
    error = Curve("", "second thin", thinned(time_s, -trace.error_v))
    charts = chart("Voltage, V", x, [measured, modelled]), chart("Measured less modelled, mV", x, [error], unit=0.001)
    return tag("div", tag("h3", segment.name), tag("div", *charts, class_="columns"))
