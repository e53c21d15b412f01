"""A log's faults: each kind once with what to do, then the latest events."""

from bms.outputs.report.markup import Html, note, points, section, table
from bms.outputs.report.survey import Survey
from bms.outputs.report.words import cells_named, clock, duration
from bms.safety.faults import FaultEvent, urgency
from bms.safety.words import FAULT_TITLES


def events_section(survey: Survey) -> Html:
    active = survey.estimator.faults.active()
    kinds = {event.fault: event for event in (*active, *(tally.first for tally in survey.faults.values()))}
    if not kinds and not survey.latest_events:
        return section("Events", note("No fault was raised."))
    still = {event.fault for event in active}
    ordered = sorted(kinds.values(), key=lambda event: (event.fault not in still, urgency(event)))
    total, listed = survey.summary.event_count, len(survey.latest_events)
    rows = [
        (
            clock(event.time_s - survey.start_s),
            _title(survey, event, {event.cell}),
            "cleared" if event.cleared else event.cause,
        )
        for event in survey.latest_events
    ]
    return section(
        "Events",
        points(_kind(survey, event, active) for event in ordered) if kinds else note("No fault was raised."),
        *[note(f"The last {listed} of {total:,} events. bms replay --events writes them all.")] * (total > listed),
        table(("Into the log", "Event", "What was seen"), rows) if rows else "",
    )


def _title(survey: Survey, event: FaultEvent, cells: set[int]) -> str:
    return FAULT_TITLES[event.fault.name] + cells_named(cells) * survey.has_cells


def _kind(survey: Survey, event: FaultEvent, active: list[FaultEvent]) -> tuple[str, str]:
    cells = {each.cell for each in active if each.fault == event.fault}
    state = "still active" if cells else "cleared"
    when = "Raised before this log"
    if tally := survey.faults.get(event.fault.name):
        cells = cells or tally.cells
        times = f"{tally.count:,} times, first " * (tally.count > 1)
        when = f"Raised {times}{duration(event.time_s - survey.start_s)} into the log"
    return f"{_title(survey, event, cells)}, {state}.", f"{when}: {event.cause}. {event.fault.advice}"
