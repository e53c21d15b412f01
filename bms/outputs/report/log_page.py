"""The page of `bms report`."""

from collections.abc import Sequence

from bms.outputs.report import health_sections, time_sections
from bms.outputs.report.blind_spots import blind_spots, resistance_doubt
from bms.outputs.report.cell_section import cells_section
from bms.outputs.report.charts import bar
from bms.outputs.report.event_section import events_section
from bms.outputs.report.markup import Html, finding, note, page, points, section, tiles
from bms.outputs.report.survey import Survey
from bms.outputs.report.verdict import distrust, findings, health, knows_capacity
from bms.outputs.report.words import counted, duration, figure, percent, percent_range


def log_page(
    survey: Survey, log_name: str, pack_name: str | None, notes: Sequence[str], learning: Sequence[str] = ()
) -> bytes:
    cell, series = survey.cell, survey.estimator.series
    battery = f"{series} cells in series, each" if series > 1 else "one cell,"
    subject = f"{log_name}: {duration(survey.duration_s)} of {battery} {cell.name} of {figure(cell.rated_ah)} Ah"
    title = f"Battery report for {pack_name}" if pack_name else "Battery report"
    return page(title, subject, *log_parts(survey, notes, learning))


def log_parts(survey: Survey, notes: Sequence[str], learning: Sequence[str] = ()) -> tuple[str, ...]:
    trusted, known = not distrust(survey), knows_capacity(survey)
    spots = blind_spots(survey)
    return (
        *(finding(each, *_beside_health(survey) * (each == health(survey))) for each in findings(survey)),
        _tiles(survey) if survey.last["ready"] else "",
        note("The range beside an estimate is its 95 % bounds: the truth should lie inside 19 times in 20."),
        time_sections.voltage(survey),
        time_sections.charge(survey),
        health_sections.life(survey, trusted),
        health_sections.wear(survey, trusted),
        health_sections.electrodes(survey, known),
        health_sections.condition(survey),
        cells_section(survey, trusted) if survey.has_cells and survey.last["ready"] else "",
        events_section(survey),
        section("What has been learnt", *map(note, learning)) if learning else "",
        section("What the data could not show", points(spots) if spots else note("No shortcoming was found.")),
        section("How the log was read", *map(note, [f"{counted(survey.summary.rows, 'row')} in all.", *notes])),
    )


def _beside_health(survey: Survey) -> list[Html]:
    if not knows_capacity(survey):
        lesson = note("For a surer answer, log a full charge, an hour's rest, a deep discharge and another rest.")
        return [] if survey.estimator.faults.active() else [lesson]  # A faulty pack is not to be cycled.
    last = survey.last
    scale = max(1.0, last["soh_hi"])
    bounds = last["soh_lo"] / scale, last["soh_hi"] / scale
    return [
        bar("New", f"{figure(last['capacity_ah'] / last['soh'])} Ah", 1 / scale, "plain"),
        bar("Now", f"{figure(last['capacity_ah'])} Ah", last["soh"] / scale, health(survey).tone, bounds),
        note(f"It holds {figure(last['capacity_ah'])} Ah, and is rated at {figure(survey.cell.rated_ah)} Ah."),
    ]


def _tiles(survey: Survey) -> Html:
    last = survey.last
    resistance = "Cannot tell" if resistance_doubt(survey) else f"{figure(1000 * last['resistance_ohm'])} mΩ"
    new = f"{figure(1000 * survey.file_ohm)} mΩ {'is typical' if survey.generic else 'when new'}"
    active = len({event.fault for event in survey.estimator.faults.active()})
    return tiles(
        [
            ("Charge at the end", percent(last["soc"]), percent_range(last["soc_lo"], last["soc_hi"])),
            ("Resistance", resistance, new),
            ("Use", f"{last['cycles']:.1f} cycles", "with earlier use" if survey.has_past else "in this log"),
            (
                "Faults at the end",
                str(active or "None"),
                f"{counted(len(survey.faults), 'kind') if survey.faults else 'none'} raised in all",
            ),
        ]
    )
