"""What one log could not show, each with its reason."""

from collections.abc import Iterator

import numpy as np

from bms.outputs.report.survey import Survey
from bms.outputs.report.verdict import WIDE, distrust
from bms.outputs.report.words import counted, duration, percent, percent_range

LEAST_SOC, MOST_SOC = 0.15, 0.9
LONG_REST_S = 1200.0
FLAT_V = 0.25  # the slope of the open-circuit curve, for a whole unit of SOC
LEAST_OHM_AH = 0.01  # No cell has less resistance for its size.
TEMPERATURE_MARGIN_K = 10.0
TREND_CYCLES = 20

Spots = Iterator[tuple[str, str]]


def blind_spots(survey: Survey) -> list[tuple[str, str]]:
    return [*(_of_estimates(survey) if survey.last["ready"] else ()), *_of_readings(survey), *_of_cell(survey)]


def resistance_doubt(survey: Survey) -> tuple[str, str] | None:
    if not survey.measured_resistance:
        return "No steps of current.", "Resistance is measured when a load switches on or off between close readings."
    if survey.last["resistance_ohm"] / survey.estimator.series * survey.cell.rated_ah < LEAST_OHM_AH:
        return "No believable resistance.", "It comes out far too low. The logged voltage may lag the current."
    return None


def _of_estimates(survey: Survey) -> Spots:
    last, soc = survey.last, survey.soc
    if unseen := [end for end, missed in (("empty", soc.min > LEAST_SOC), ("full", soc.max < MOST_SOC)) if missed]:
        covered = percent(soc.min) if percent(soc.min) == percent(soc.max) else percent_range(soc.min, soc.max)
        yield f"Never near {' or '.join(unseen)}.", f"The charge stayed at {covered}. The rest is the model's guess."
    bounded = {"soc": "the charge left"} | ({} if distrust(survey) else {"soh": "capacity"})
    for name, what in bounded.items():
        if (low := last[f"{name}_lo"]) + WIDE < (high := last[f"{name}_hi"]):
            yield f"Wide bounds on {what}.", f"It could be anywhere from {percent_range(low, high)}."
    covered_soc = np.linspace(soc.min, soc.max, 21)
    slopes_v = (survey.cell.ocv_v(covered_soc + 0.05) - survey.cell.ocv_v(covered_soc - 0.05)) / 0.1
    if np.median(slopes_v) < FLAT_V:
        yield "A flat voltage curve.", "Here the voltage says little of the charge, which is surest near full or empty."
    if doubt := resistance_doubt(survey):
        yield doubt
    if last["cycles"] < TREND_CYCLES:
        yield "Too short for a trend.", f"{last['cycles']:.1f} full cycles cannot show how fast the battery is ageing."


def _of_readings(survey: Survey) -> Spots:
    if survey.longest_rest_s < LONG_REST_S:
        yield "No long rest.", f"The voltage shows the charge best after {duration(LONG_REST_S)} or more with no load."
    measured, known = survey.temperature_c, survey.cell.error
    if not measured.count:
        yield "No temperature.", "25 °C is assumed. Overheating would go unseen, and cold would look like wear."
    elif measured.min < known.from_c - TEMPERATURE_MARGIN_K or measured.max > known.to_c + TEMPERATURE_MARGIN_K:
        span = f"The log runs from {measured.min:.0f} to {measured.max:.0f} °C"
        yield "Unfamiliar temperatures.", f"{span}, and the cell file holds from {known.from_c:g} to {known.to_c:g} °C."
    count, total_s = survey.gaps()
    if count:
        yield (
            f"{counted(count, 'gap')}.",
            f"Nothing was logged for {duration(total_s)} of {duration(survey.duration_s)}.",
        )
    if survey.impossible_rows:
        yield (
            "Impossible readings.",
            f"A voltage that no such cell can have is in {counted(survey.impossible_rows, 'row')}.",
        )


def _of_cell(survey: Survey) -> Spots:
    if survey.estimator.series > 1 and not survey.has_cells:
        yield "No cell voltages.", "All figures are of the average cell, so one weak cell can hide."
    if survey.generic:
        yield (
            "A generic cell.",
            "“New” is a typical cell of the capacity that you gave, not yours when it was new. "
            "A cell file from bms fit gives narrower bounds.",
        )
