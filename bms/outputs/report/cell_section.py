"""How a pack's cells differ."""

import numpy as np

from bms.native import Floats
from bms.outputs.report.blind_spots import resistance_doubt
from bms.outputs.report.charts import Axis, Curve, chart
from bms.outputs.report.markup import Html, points, section, tag
from bms.outputs.report.survey import Survey
from bms.outputs.report.time_sections import curve, over_time
from bms.outputs.report.words import figure, percent_range


def cells_section(survey: Survey, trusted: bool) -> Html:
    cells, last = survey.estimator.estimate.cells, survey.last
    weakest, emptiest = int(last["weakest_cell"]), int(last["limiting_cell"])
    charges = f"The cells end {percent_range(cells.soc.min(), cells.soc.max())} full."
    if cells.soc_hi.min() < cells.soc_lo.max():
        charges += f" Balancing them would gain about {figure(last['imbalance_ah'])} Ah."
    facts = [(f"Cell {emptiest} is expected to run out first.", charges)]
    charts = [_by_cell("Charge at the end, %", cells.soc, emptiest, 0.01, (cells.soc_lo, cells.soc_hi))]
    if trusted:
        sure = last["soh_hi"] < np.delete(cells.soh_lo, weakest - 1).min()
        best = cells.soh.argmax()
        spread = (
            f"It holds {percent_range(last['soh_lo'], last['soh_hi'])} of a new cell's capacity, "
            f"and the best {percent_range(cells.soh_lo[best], cells.soh_hi[best])}."
        )
        lead = f"Cell {weakest} is the weakest." if sure else f"Cell {weakest} may be the weakest."
        facts.insert(0, (lead, spread + " The cells' ranges overlap, so it could be another." * (not sure)))
        charts.insert(0, _by_cell("Capacity, % of new", cells.soh, weakest, 0.01, (cells.soh_lo, cells.soh_hi)))
    if not resistance_doubt(survey):
        ohm = cells.resistance_ohm
        highest = int(ohm.argmax()) + 1
        sizes = f"It has {figure(1000 * ohm.max())} mΩ, and the middle cell {figure(1000 * np.median(ohm))} mΩ."
        facts.append((f"Cell {highest} has the most resistance.", sizes))
        charts.append(_by_cell("Resistance, mΩ", ohm, highest, 0.001))
    extremes = [curve(survey, "highest_v", "highest", "first thin"), curve(survey, "lowest_v", "lowest", "second thin")]
    return section(
        "The cells",
        points(facts),
        tag("div", *charts, class_="columns"),
        over_time(survey, "Cell voltage, V", extremes, least_span=0.05, within=survey.believed_v),
    )


def _by_cell(title: str, values: Floats, marked: int, unit: float, bounds: tuple[Floats, Floats] | None = None) -> Html:
    dots = [np.array([[number, value]]) for number, value in enumerate(values, 1)]
    ends = zip(*bounds, strict=True) if bounds else ()
    ranges = [np.array([[number, low], [number, high]]) for number, (low, high) in enumerate(ends, 1)]
    curves = [
        Curve("95 % bounds", "band first", ranges),
        Curve("", "first", dots),
        Curve(f"cell {marked}", "second marked", dots[marked - 1 : marked]),
    ]
    return chart(
        title, Axis("cell", 0.5, len(values) + 0.5, whole=True), curves, unit=unit, least_span=0.2 * values.max()
    )
