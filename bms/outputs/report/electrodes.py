"""A cell's resting voltage and its electrodes' potentials, for one cell against another."""

import numpy as np

from bms.cell.file import Cell
from bms.native import Floats
from bms.outputs.report.charts import Axis, Curve, chart
from bms.outputs.report.markup import Html, tag

_SOC = np.linspace(1.0, 0.0, 201)


def electrode_charts(cells: dict[str, Cell]) -> Html:
    """One or two cells by their labels. The last is the subject, and one before it is dashed."""
    x = Axis("Ah taken out since full", 0.0, max(cell.capacity_ah for cell in cells.values()))
    curves: dict[str, list[Curve]] = {}
    for (label, cell), style in zip(cells.items(), ("dashed", "first")[-len(cells) :], strict=True):
        for title, volts in _potentials_v(cell).items():
            stretch = np.column_stack([(1 - _SOC) * cell.capacity_ah, volts])
            curves.setdefault(title, []).append(Curve(label, style, [stretch]))
    return tag("div", *(chart(title, x, lines) for title, lines in curves.items()), class_="columns")


def _potentials_v(cell: Cell) -> dict[str, Floats]:
    theta_n, theta_p = cell.stoichiometries(_SOC)
    return {
        "Whole cell, V": cell.ocv_v(_SOC),
        "Positive side, V": cell.positive.potential_v(theta_p),
        "Negative side, V": cell.negative.potential_v(theta_n),
    }
