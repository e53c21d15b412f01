"""The page of `bms report` for a bank: the whole, its strings side by side, and then each string's own report."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from bms.outputs.report.charts import Curve, band, chart, time_axis
from bms.outputs.report.log_page import log_parts
from bms.outputs.report.markup import Finding, Html, finding, note, page, section, table, tag, tiles
from bms.outputs.report.survey import Survey
from bms.outputs.report.thinning import Thinned
from bms.outputs.report.verdict import findings, knows_capacity
from bms.outputs.report.words import counted, duration, figure, percent, percent_range
from bms.outputs.results import Columns

_SOCS = ("soc", "soc_lo", "soc_hi")
_GRAVEST_FIRST = ("bad", "warning", "unsure", "good")


class BankSurvey:
    """The bank's SOC is its strings', weighted by their usable capacities."""

    def __init__(self, strings: Mapping[str, Survey]) -> None:
        self.strings = strings
        self.over_time: dict[str, Thinned] = defaultdict(Thinned)
        self.carried_ah = np.zeros(len(strings))  # while all were read, in either direction
        self._start_s = self._last_s = np.nan

    def add(self, blocks: Sequence[Columns]) -> None:
        """One block of each string, with the same ticks."""
        time_s = blocks[0]["time_s"]
        if np.isnan(self._start_s):
            self._start_s = self._last_s = time_s[0]
        steps_s, self._last_s = np.diff(time_s, prepend=self._last_s), time_s[-1]
        currents_a, weights = (
            np.array([each[name] for each in blocks]) for name in ("current_a", "usable_capacity_ah")
        )
        total_a = currents_a.sum(axis=0)
        self.carried_ah += np.where(np.isnan(total_a), 0.0, np.abs(currents_a)) @ steps_s / 3600
        self.over_time["current_a"].add(time_s - self._start_s, total_a)
        for name in _SOCS:
            weighted = (weights * [each[name] for each in blocks]).sum(axis=0) / weights.sum(axis=0)
            self.over_time[name].add(time_s - self._start_s, np.where(np.isnan(total_a), np.nan, weighted))


def bank_findings(bank: BankSurvey) -> list[Finding]:
    """Each string's first, with the gravest on top."""
    firsts = [(name, findings(survey)[0]) for name, survey in bank.strings.items()]
    named = [first._replace(headline=f"{name}: {first.headline}") for name, first in firsts]
    return sorted(named, key=lambda each: _GRAVEST_FIRST.index(each.tone))


def bank_page(bank: BankSurvey, log_name: str) -> bytes:
    longest = max(bank.strings.values(), key=lambda survey: survey.duration_s)
    strings = f"{counted(len(bank.strings), 'string')} of {counted(longest.estimator.series, 'cell')}"
    return page(
        "Battery report for a bank",
        f"{log_name}: {duration(longest.duration_s)} of {strings}",
        *map(finding, bank_findings(bank)),
        _tiles(bank),
        _side_by_side(bank),
        _over_time(bank, longest),
        *(section(f"String {name}", tag("div", *log_parts(survey, ()))) for name, survey in bank.strings.items()),
    )


def _tiles(bank: BankSurvey) -> Html:
    ready = [survey.last for survey in bank.strings.values() if survey.last["ready"]]
    weights = [max(last["usable_capacity_ah"], 1e-9) for last in ready]
    soc, low, high = (float(np.average([last[name] for last in ready], weights=weights)) for name in _SOCS)
    rated_ah = sum(survey.cell.rated_ah for survey in bank.strings.values())
    known = all(map(knows_capacity, bank.strings.values()))
    capacity = f"{figure(sum(last['capacity_ah'] for last in ready))} Ah" if known else "Cannot tell"
    energy = f"{figure(sum(last['energy_wh'] for last in ready) / 1000)} kWh"
    return tiles(
        [
            ("Charge at the end", percent(soc), percent_range(low, high)),
            ("Energy left", energy, f"in {len(ready)} of {counted(len(bank.strings), 'string')}"),
            ("Capacity", capacity, f"{figure(rated_ah)} Ah rated"),
        ]
    )


def _side_by_side(bank: BankSurvey) -> Html:
    rated_ah, carried_ah = sum(survey.cell.rated_ah for survey in bank.strings.values()), bank.carried_ah.sum()
    rows = [
        (
            name,
            percent(survey.last["soc"]) if survey.last["ready"] else "never read",
            percent(survey.last["soh"]) if knows_capacity(survey) else "cannot tell",
            percent(survey.cell.rated_ah / rated_ah),
            percent(own_ah / carried_ah) if carried_ah else "none flowed",
        )
        for (name, survey), own_ah in zip(bank.strings.items(), bank.carried_ah, strict=True)
    ]
    return section(
        "The strings",
        table(("String", "Charge", "Health", "Of the rating", "Of the current"), rows),
        note("A string that carries much less than its part of the rating is worn, or has a poor cable or joint."),
    )


def _over_time(bank: BankSurvey, longest: Survey) -> Html:
    axis = time_axis(longest.duration_s)
    soc, low, high, current = (bank.over_time[name].stretches(longest.gap_s) for name in (*_SOCS, "current_a"))
    bounds = band("95 % bounds", low, high)
    return section(
        "The whole bank",
        note("The curves leave out times when a string was not read."),
        chart("State of charge, %", axis, [bounds, Curve("", "first", soc)], unit=0.01, span=(0, 1)),
        chart("Current, A (above 0 is discharge)", axis, [Curve("", "first thin", current)], least_span=1.0),
    )
