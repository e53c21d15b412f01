"""The parts of a log's page about wear."""

from bms.cell.file import STANDARD_CONDITIONS
from bms.estimation.estimator import Estimator
from bms.estimation.health.history import END_OF_LIFE_SOH
from bms.outputs.report.blind_spots import TREND_CYCLES, resistance_doubt
from bms.outputs.report.charts import Axis, Curve, band, bar, chart, level
from bms.outputs.report.electrodes import electrode_charts
from bms.outputs.report.markup import Html, note, section, tag
from bms.outputs.report.survey import Survey
from bms.outputs.report.verdict import WIDE
from bms.outputs.report.words import figure, percent, percent_range
from bms.outputs.results import for_display

_NOT_SHOWN = "This log cannot tell. The top of the page says why."
_LEAST_SCALE = 0.3  # of the bars of loss
_MODES = {
    "lli": "Lithium (LLI)",
    "lam_n": "Negative electrode (LAMn)",
    "lam_p": "Positive electrode (LAMp)",
}
_CONDITIONS = {
    "p_healthy": "Normal",
    "p_aged": "Sluggish with age",
    "p_over_discharged": "Harmed by over-discharge",
    "p_over_charged": "Harmed by over-charge",
}


def life(survey: Survey, trusted: bool) -> Html:
    title = "Capacity and resistance over life"
    if not trusted:
        return section(title, note(_NOT_SHOWN))
    soh, lows, highs, ohm = (survey.over_cycles[n].stretches() for n in ("soh", "soh_lo", "soh_hi", "resistance_ohm"))
    x = Axis("full cycles", 0.0, soh[-1][-1, 0])
    levels = level("new", x, 1.0), level("worn out", x, END_OF_LIFE_SOH, "dashed bad")
    capacities = [band("95 % bounds", lows, highs), *levels, Curve("", "first", soh)]
    resistances = [level("new", x, survey.file_ohm), Curve("", "first", ohm)]
    charts = [chart("Capacity, % of new", x, capacities, unit=0.01)]
    if not (doubt := resistance_doubt(survey)):
        charts.append(chart("Resistance at 25 °C, mΩ", x, resistances, unit=0.001, least_span=0.4 * survey.file_ohm))
    return section(
        title,
        note(
            "Both estimates start from a new cell's values, so an early move is the estimator learning, not sudden "
            "wear. With age, capacity falls and resistance tends to rise." + _outlook(survey)
        ),
        tag("div", *charts, class_="columns"),
        note(" ".join(doubt)) if doubt else "",
    )


def wear(survey: Survey, trusted: bool) -> Html:
    title, last = "Where capacity was lost", survey.last
    if not trusted:
        return section(title, note(_NOT_SHOWN))
    scale = max(_LEAST_SCALE, *(last[f"{mode}_hi"] for mode in _MODES))
    bars = []
    for mode, label in _MODES.items():
        loss, low, high = last[mode], last[f"{mode}_lo"], last[f"{mode}_hi"]
        if high < 0:
            text, share = "cannot tell (there is more than the cell file says)", None
        elif high - low > WIDE:
            text, share = f"cannot tell ({_loss_range(low, high)})", None
        elif low > 0:
            text, share = f"{percent(loss)} ({_loss_range(low, high)})", loss / scale
        else:
            text, share = f"none found ({_loss_range(low, high)})", None
        bars.append(bar(label, text, share, "warning", (low / scale, high / scale)))
    return section(
        title,
        note(
            "A cell holds less when it loses the lithium that carries charge, or part of either electrode that stores "
            f"it. The losses overlap and do not add up. A full bar is {percent(scale)}, and the line is the range."
        ),
        *bars,
    )


def electrodes(survey: Survey, known: bool) -> Html:
    last, cells = survey.last, {"new": survey.cell}
    text = "The voltage at rest is the positive electrode's less the negative's. "
    if known:
        cells["now"] = survey.cell.worn(last["lli"], last["lam_n"], last["lam_p"])
        text += "“Now” is the new cell with the losses above. A curve that ends sooner is a cell that runs out sooner."
    else:
        text += "Only the new cell is drawn, since this log cannot tell how it has changed."
    return section("Inside the cell, new and now", note(text), electrode_charts(cells))


def condition(survey: Survey) -> Html:
    title, last = "How it responds to load", survey.last
    untaught = abs(last["p_healthy"] - Estimator(survey.cell).estimate.p_healthy) < 0.01
    if not last["ready"] or untaught or (resistance_doubt(survey) and last["p_healthy"] > 0.5):
        return section(title, note("This log cannot tell. It takes a changing load, with the voltage logged in step."))
    own = survey.cell.conditions[len(STANDARD_CONDITIONS) :]
    shares = [(label, last[name]) for name, label in _CONDITIONS.items()]
    own_shares = [(f"Like “{each.name}”", last[f"p_own_{number}"]) for number, each in enumerate(own, 1)]
    shares += [*own_shares, ("None of these", last["p_unknown"] - sum(share for _, share in own_shares))]
    whose = ", for the cell least likely to be normal" * survey.has_cells
    return section(
        title,
        note(
            f"The probability of each condition at the end{whose}. This judges how readily lithium moves, not "
            "capacity: a cell can have lost capacity and still respond normally."
        ),
        *(bar(label, percent(share), share, "first") for label, share in shares),
    )


def _loss_range(low: float, high: float) -> str:
    return percent_range(low, high) if low > 0 else f"at most {percent(high)}"


def _outlook(survey: Survey) -> str:
    shown = for_display(survey.last)
    if not (shown["cycles"] >= TREND_CYCLES and shown["life_cycles"] > 0):
        return ""
    most = f"to {figure(shown['life_cycles_hi'])}" if shown["life_cycles_hi"] > 0 else "or more"
    return (
        f" On its trend it is worn out in about {figure(shown['life_cycles'])} more cycles "
        f"({figure(shown['life_cycles_lo'])} {most}). A sudden decline is not foreseen."
    )
