"""The status document. See docs/reference/web.md. What is not known is null."""

import dataclasses
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bms.loop.cycle import Result, StringResult
from bms.outputs.can.frames import CONDITIONS
from bms.outputs.strings import STANDING_WORDS, shown_estimate
from bms.pack.file import Pack
from bms.safety.charge_stages import Charge
from bms.safety.faults import FaultEvent, urgency
from bms.safety.limits import REASONS
from bms.safety.words import FAULT_TITLES, REACTION_WORDS, REASON_WORDS
from bms.toml_file import plain_text
from hal.interface import BoardState, Floats, Status

VERSION = 1
Document = dict[str, Any]

# The estimates that are passed on under their own names, with their decimal places.
_ESTIMATES = {
    **dict.fromkeys(("soc", "soc_lo", "soc_hi", "soc_shown", "soh", "soh_lo", "soh_hi"), 4),
    **dict.fromkeys(("lli", "lam_n", "lam_p", *CONDITIONS), 4),
    **dict.fromkeys(("capacity_ah", "usable_capacity_ah", "imbalance_ah", "energy_wh", "cycles"), 3),
    **dict.fromkeys(("time_to_empty_s", "time_to_full_s", "life_cycles", "weakest_cell", "limiting_cell"), 0),
    **dict.fromkeys(("energy_in_wh", "energy_out_wh"), 3),
    "resistance_ohm": 7,
}
_OUTLIER_FLOORS = {"voltage_v": 0.03, "soc": 0.03, "soh": 0.03}
_OUTLIER_MADS = 6.0  # four standard deviations of a normal spread
_FIRE = "thermal_runaway"  # Its advice replaces the others', which would send someone to inspect the pack.
_STALE_S, _STALE_PERIODS = 5.0, 3
_CLEAR_S, _CLEAR_PERIODS, _CLEAR_POLL_S = 0.04, 0.4, 0.003


class Board:
    """The loop leaves its latest result here, and other threads describe it."""

    def __init__(self, pack: Pack, links: Sequence[Status], speed: float = 1.0) -> None:
        self.name, self.links = plain_text(pack.name), list(links)
        self._series, self._parallel = pack.series, pack.parallel
        self._string_parallel = {string.name: string.parallel for string in pack.strings}
        self._speed, self._period_s = speed, pack.period_s / speed
        self._stale_s = max(_STALE_S, _STALE_PERIODS * self._period_s)
        self._origin_s = self._due_s = math.inf
        self._latest: Result | None = None
        self._heard_s = -math.inf

    def consume(self, result: Result) -> None:
        self._latest, self._heard_s = result, time.monotonic()
        running_s = result.tick.time_s / self._speed
        self._origin_s = min(self._origin_s, self._heard_s - running_s)  # as the most punctual tick tells it
        self._due_s = self._origin_s + running_s + self._period_s

    def close(self) -> None:
        pass

    def current(self) -> Result | None:
        """None before the first tick, and once the loop has stalled: old numbers must not pass for new."""
        return self._latest if time.monotonic() - self._heard_s < self._stale_s else None

    def give_way(self) -> None:
        """Waits out a tick that is about due. A thread that lost its processor with Python's lock would hold it up."""
        due_s, clear_s = self._due_s, min(_CLEAR_S, _CLEAR_PERIODS * self._period_s)
        while self._due_s == due_s and abs(left_s := due_s - time.monotonic()) < clear_s:
            time.sleep(max(left_s, 0.0) + _CLEAR_POLL_S)

    def describe(self, result: Result) -> Document:
        return {
            "version": VERSION,
            "name": self.name,
            "series": self._series,
            "parallel": self._parallel,
            "time_s": result.tick.time_s,
            "overruns": result.overruns,
            **_battery(result),
            "charge": _charge(result.charge),
            "links": [_link(status) for status in self.links],
            "strings": [self._string(string, result) for string in result.strings],
        }

    def _string(self, string: StringResult, bank: Result) -> Document:
        found = [event for event in bank.active_faults if event.fault.kind == "bank" and event.string == string.name]
        return {
            "name": plain_text(string.name),
            "series": self._series,
            "parallel": self._string_parallel[string.name],
            "standing": string.standing,
            "standing_words": STANDING_WORDS[string.standing],
            "share": number(string.share, 4),
            **_battery(string.result._replace(active_faults=(*string.result.active_faults, *found))),
        }


def _battery(result: Result) -> Document:
    """The keys that a pack, a bank and a string have alike."""
    tick, estimate = result.tick, shown_estimate(result)
    lowest_v, highest_v = extremes(result.all_cells_v)
    coldest_c, warmest_c = extremes(tick.temperatures_c.values)
    cells = {} if result.strings else _cells(result)
    return {
        "state": result.state,
        "voltage_v": number(tick.pack_voltage_v, 3),
        "current_a": number(tick.current_a, 3),
        "power_w": number(tick.pack_voltage_v * tick.current_a, 2),
        "cell_min_v": number(lowest_v, 4),
        "cell_max_v": number(highest_v, 4),
        "temperature_min_c": number(coldest_c, 1),
        "temperature_max_c": number(warmest_c, 1),
        **{name: number(estimate[name], places) for name, places in _ESTIMATES.items()},
        "board_soc": number(tick.board_soc, 4),
        "board": _board(tick.board),
        "rated_capacity_ah": number(result.rated_ah, 3),
        "full_charge_wanted": estimate["full_charge_wanted"] == 1 if result.estimate.ready else None,
        "learning": list(result.learning),
        "limits": {direction: _limit(estimate, direction) for direction in ("charge", "discharge")},
        "faults": describe_faults(result.active_faults),
        "cells": {name: _numbers(values) for name, values in cells.items()} or None,
        "outliers": [found for name in _OUTLIER_FLOORS if cells for found in outliers(name, cells[name])],
    }


def _board(board: BoardState) -> Document:
    return {
        "charge_on": board.charge_on,
        "discharge_on": board.discharge_on,
        "alarms": None if board.alarms is None else list(map(plain_text, board.alarms)),
        "balancing_cells": None if board.balancing is None else [cell + 1 for cell in board.balancing],
        "rated_capacity_ah": number(board.rated_capacity_ah or math.nan, 3),
    }


def number(value: float, places: int) -> float | None:
    if not math.isfinite(value):
        return None
    return round(value, places) + 0.0 if places else round(value)


def extremes(values: Floats) -> tuple[float, float]:
    return float(np.fmin.reduce(values, initial=math.nan)), float(np.fmax.reduce(values, initial=math.nan))


def outliers(quantity: str, values: Floats) -> list[Document]:
    known = values[np.isfinite(values)]
    if len(known) < 3:
        return []
    middle = np.median(known)
    allowed = max(_OUTLIER_FLOORS[quantity], _OUTLIER_MADS * np.median(np.abs(known - middle)))
    return [
        {"cell": index + 1, "quantity": quantity, "from_median": number(float(values[index] - middle), 4)}
        for index in np.flatnonzero(np.abs(values - middle) > allowed).tolist()
    ]


def describe_faults(events: Iterable[FaultEvent]) -> list[Document]:
    """One entry for each fault and string, however many cells have it, with the first cause. The gravest first."""
    groups: dict[tuple[str, str], list[FaultEvent]] = {}
    for event in sorted(events, key=urgency):
        groups.setdefault((event.fault.name, event.string), []).append(event)
    fire = next((first for first, *_ in groups.values() if first.fault.name == _FIRE), None)
    return [
        {
            "fault": first.fault.name,
            "title": FAULT_TITLES[first.fault.name],
            "severity": first.fault.severity,
            "latches": first.latches,
            "cells": [event.cell for event in (first, *others) if event.cell],
            "cause": first.cause,
            "advice": (fire or first).fault.advice,
            "effect": _effect(first),
        }
        | ({"string": plain_text(first.string)} if first.string else {})
        for first, *others in groups.values()
    ]


def _effect(event: FaultEvent) -> str:
    words = REACTION_WORDS[event.fault.reaction]
    return f"For that string, {words[0].lower()}{words[1:]}" if event.string and event.restricts else words


def _cells(result: Result) -> dict[str, Floats]:
    """Empty for a pack that has only its own voltage, where every cell would be the average one."""
    if not len(voltages_v := result.tick.cells_v.values):
        return {}
    cells, known = result.estimate.cells, 1.0 if result.estimate.ready else math.nan
    return {"voltage_v": voltages_v, "soc": cells.soc * known, "soh": cells.soh * known}


def _numbers(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(4).tolist()]


def _charge(charge: Charge) -> Document:
    if math.isnan(charge.voltage_v):
        return dict.fromkeys(("stage", "voltage_v", "reason"))
    return {"stage": charge.stage, "voltage_v": number(charge.voltage_v, 2), "reason": charge.reason}


def _limit(estimate: dict[str, float], direction: str) -> Document:
    current_a, power_w, code, cell = (estimate[f"{direction}_30s_{end}"] for end in ("a", "w", "reason", "cell"))
    return {
        "current_a": number(current_a, 2),
        "power_w": number(power_w, 1),
        "reason": REASONS[int(code)],
        "why": REASON_WORDS[REASONS[int(code)]],
        "cell": int(cell) or None,
    }


def _link(status: Status) -> Document:
    problem = plain_text(status.problem) or None
    return dataclasses.asdict(status) | {"name": plain_text(status.name), "up": not problem, "problem": problem}
