"""The first thing that a reader sees. It says no more than the bounds allow."""

from collections.abc import Mapping

from bms.estimation.health.history import END_OF_LIFE_SOH
from bms.outputs.report.markup import Finding, Tone
from bms.outputs.report.survey import Survey
from bms.outputs.report.words import cells_named, counted, figure, percent, percent_range
from bms.safety.faults import urgency
from bms.safety.words import FAULT_TITLES

WIDE = 0.15  # bounds further apart than this settle nothing
AGED_SOH, GOOD_SOH, OVERSIZED_SOH = 0.95, 0.9, 1.1
LEAST_CYCLES = 0.1
POOR_MODEL_V = 0.03  # a cell's mean error of prediction
UNLIKELY = 0.1
_UNKNOWN = "Cannot tell how healthy it is"


def findings(survey: Survey) -> list[Finding]:
    """A fault that is still active comes before the health, which is never left out."""
    ordered = _active_fault(survey), health(survey), _odd_response(survey), _past_trips(survey)
    return [each for each in ordered if each]


def health(survey: Survey) -> Finding:
    if doubt := distrust(survey):
        return Finding("unsure", _UNKNOWN, doubt)
    which = "weakest " if survey.has_cells else "average " if survey.estimator.series > 1 else ""
    tone, headline, detail = by_bounds(survey.last, f"The {which}cell")
    if survey.generic:
        detail += f" “New” is a generic cell of {figure(survey.cell.rated_ah)} Ah, so check that this is its rating."
    return Finding(tone, headline, detail)


def distrust(survey: Survey) -> str:
    """Why the estimates of health mean nothing whatever their bounds, if that is so."""
    if not survey.last["ready"]:
        return "The log never has a current together with a usable voltage."
    if "current_reversed" in survey.faults:
        return "The current seems to have the wrong sign. Correct it (--positive, for a table) and try again."
    if survey.last["cycles"] < LEAST_CYCLES:
        return "Too little charge went in or out to measure the capacity."
    if survey.mean_error_v > POOR_MODEL_V:
        return (
            f"The model misses a cell's voltage by {1000 * survey.mean_error_v:.0f} mV on average, so its estimates "
            "cannot be trusted. Check --cell and --capacity, or make a cell file with bms fit."
        )
    return ""


def knows_capacity(survey: Survey) -> bool:
    return not distrust(survey) and survey.last["soh_hi"] - survey.last["soh_lo"] <= WIDE


def by_bounds(last: Mapping[str, float], subject: str) -> Finding:
    low, high = last["soh_lo"], last["soh_hi"]
    bounds = f"{subject} holds {percent_range(low, high)} of what a new one would."
    about = f"about {percent(last['soh'])} of its capacity is left"
    end = f"A battery is usually called worn out below {percent(END_OF_LIFE_SOH)}"
    if high < END_OF_LIFE_SOH:
        return Finding("bad", "Worn out" + f": {about}" * (high - low <= WIDE), f"{bounds} {end}.")
    if low > OVERSIZED_SOH:
        return Finding("unsure", "Larger than its cell file says", f"{bounds} Check --cell and --capacity.")
    if high - low > WIDE:
        if high < AGED_SOH:
            return Finding("warning", "Aged, but cannot tell how far", f"{bounds} {end}.")
        return Finding("unsure", _UNKNOWN, f"{bounds} That range is too wide to judge by.")
    if high < AGED_SOH:
        standing = "and this one may be there already" if low < END_OF_LIFE_SOH else "and this one is not there yet"
        return Finding("warning", f"Aged: {about}", f"{bounds} {end}, {standing}.")
    if low >= GOOD_SOH:
        return Finding("good", f"Good capacity: about {percent(last['soh'])} of new", bounds)
    return Finding("unsure", "Not worn out, but cannot tell whether it has aged", bounds)


def _active_fault(survey: Survey) -> Finding | None:
    if not (active := survey.estimator.faults.active()):
        return None
    worst = min(active, key=urgency).fault
    cells = cells_named(event.cell for event in active if event.fault == worst and survey.has_cells)
    others = len({event.fault for event in active}) - 1
    detail = f"This fault is still active when the log ends. {worst.advice}"
    detail += f" See Events for {counted(others, 'more active fault')}." * bool(others)
    tone: Tone = "bad" if worst.severity == "trip" else "warning"
    return Finding(tone, FAULT_TITLES[worst.name] + cells, detail)


def _odd_response(survey: Survey) -> Finding | None:
    if not survey.last["p_healthy"] < UNLIKELY:
        return None
    causes = "Age or abuse can do that, and so can a cell file that does not fit."
    return Finding("warning", "It does not respond to load like a new cell", f"{causes} See “How it responds to load”.")


def _past_trips(survey: Survey) -> Finding | None:
    trips = [FAULT_TITLES[name] for name, tally in survey.faults.items() if tally.first.fault.severity == "trip"]
    if not trips or survey.estimator.faults.active():
        return None
    return Finding("warning", "A serious fault came and went", f"{'. '.join(trips)}. See Events.")
