"""The live view: a screen on a terminal, and a plain line each second anywhere else."""

import enum
import locale
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bms.loop.cycle import Every, Result, StringResult
from bms.loop.ticks import Tick
from bms.outputs.board_words import board_troubles, board_words
from bms.outputs.can.frames import CONDITIONS
from bms.outputs.strings import STANDING_WORDS, shown_estimate
from bms.process.terminal import MESSAGES, RED, YELLOW, Screen, printable
from bms.process.worker import Worker
from bms.safety.charge_stages import Charge
from bms.safety.faults import FaultEvent, urgency
from bms.safety.limits import REASONS
from bms.storage.events import in_words
from hal.interface import BoardState, Status

_SCREEN_PERIOD_S, _LINE_PERIOD_S = 0.25, 1.0
_BAR_WIDTH = 30
_CELL_WIDTH = 20
_CLOSE_S = 1.0
_FAULT_LINES = 4
_GRID_LINES = 4  # that the cells get before any detail is shown
_NARROW_COLUMNS = 64
_LABEL_WIDTH = 11


class Rank(enum.IntEnum):
    """A window that is too low loses the last of these first."""

    VITAL = enum.auto()
    STATE = enum.auto()
    TROUBLE = enum.auto()
    SUMMARY = enum.auto()
    DETAIL = enum.auto()
    SPACE = enum.auto()


class Line(NamedTuple):
    rank: Rank
    label: str
    text: str  # A narrow window loses its parts, which two spaces separate, from the right.
    colour: str = ""

    def __str__(self) -> str:
        return f"{self.label:{_LABEL_WIDTH - 1}} {self.text}".rstrip()

    def within(self, columns: int) -> str:
        text = str(self)
        while len(text) > columns and (end := text.rfind("  ", _LABEL_WIDTH)) > 0:
            text = text[:end].rstrip()
        return text if len(text) <= columns else text[: columns - 1] + ">"


class Printer:
    """Prints from a thread, and skips what a paused terminal or a slow pipe has no room for."""

    def __init__(self, descriptor: int, on_reader_gone: Callable[[], None]) -> None:
        self._descriptor, self._on_reader_gone = descriptor, on_reader_gone
        self._worker = Worker(self._print, backlog=2)

    def show(self, text: Callable[[], str]) -> None:
        self._worker.offer(text)

    def close(self, text: Callable[[], str] | None = None) -> None:
        self._worker.close(text, _CLOSE_S)

    def _print(self, text: Callable[[], str]) -> None:
        # Not sys.stdout: a thread blocked while holding its lock would hang the exit.
        data = text().encode(locale.getencoding(), errors="replace")
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError:
            self._on_reader_gone()


class View:
    def __init__(self, title: str, statuses: Sequence[Status], printer: Printer, *, screen: bool) -> None:
        self._title, self._statuses, self._printer = printable(title), statuses, printer
        self._render = partial(self._frame, Screen()) if screen else self._line
        self._every = Every(_SCREEN_PERIOD_S if screen else _LINE_PERIOD_S)
        self._latest: Result | None = None

    def consume(self, result: Result) -> None:
        self._latest = result
        if self._every.due(result.tick.time_s):
            self._printer.show(partial(self._render, result, result.state))

    def close(self) -> None:
        self._printer.close(partial(self._render, self._latest, "stopped") if self._latest else None)

    def _line(self, result: Result, state: str) -> str:
        tick, estimate = result.tick, shown_estimate(result)
        parts = [
            f"{tick.time_s:7.1f} s {state:8}",
            _measured(tick),
            f"SOC {_soc(estimate)}{_board_soc(tick.board_soc)}",
            *["full charge wanted"] * (estimate["full_charge_wanted"] == 1),
            f"SOH {_percent(estimate, 'soh')}",
            _capacity(estimate, result.rated_ah),
            *[f"weakest cell {_number(estimate['weakest_cell'], 0)}"] * (not result.strings),
            _conditions(estimate),
            _limit(estimate, "charge"),
            _limit(estimate, "discharge"),
            *_stage(result.charge),
            _energy(estimate),
            *(f"[{printable(string.name)}: {', '.join(_string_parts(string))}]" for string in result.strings),
            *(f"FAULT {name.replace('_', ' ')}" for name in result.estimate.faults if not result.strings),
            *_bank_faults(result),
            *(f"board {words}" for words in board_words(tick.board)),
            f"frames sent {sum(status.sent for status in self._statuses)}",
            f"overruns {result.overruns}",
            *(_link(status) for status in self._statuses if status.problem or status.rejected or status.dropped),
            *_missing(tick),
        ]
        return "  ".join(parts) + "\n"

    def _frame(self, screen: Screen, result: Result, state: str) -> str:
        columns, rows = screen.room()
        lines = self._lines(result, state, columns, rows)
        spare = rows - sum(line.rank < Rank.DETAIL for line in lines)
        grid = _cell_grid(result, (columns + 1) // _CELL_WIDTH, max(rows - len(lines), min(spare, _GRID_LINES)))
        kept = sorted(sorted(range(len(lines)), key=lambda index: lines[index].rank)[: rows - len(grid)])
        fitted = [(lines[index].within(columns), lines[index].colour) for index in kept]
        return screen.frame(fitted + [(text, "") for text in grid], last=state == "stopped")

    def _lines(self, result: Result, state: str, columns: int, rows: int) -> list[Line]:
        tick, estimate = result.tick, shown_estimate(result)
        soc, bar_width = estimate["soc_shown"], min(_BAR_WIDTH, max(0, columns - _LABEL_WIDTH - 2))
        filled = 0 if math.isnan(soc) else round(bar_width * min(max(soc, 0), 1))
        heading = f"{tick.time_s:.0f} s, {self._title}  overruns {result.overruns}"
        # Six rows are for the heading, the pack, the SOC, the two limits and the count of the other faults.
        faults = _fault_lines(result.active_faults, min(max(rows - 6, 1), _FAULT_LINES))
        return [
            Line(Rank.STATE, state, heading, YELLOW * (state == "degraded")),
            Line(Rank.SPACE, "", ""),
            Line(
                Rank.STATE,
                "Bank" if result.strings else "Pack",
                "  ".join([" ".join(_measured(tick).split()), *_missing(tick)]),
            ),
            Line(Rank.DETAIL, "", f"[{'#' * filled:.<{bar_width}}]"),
            *_charge_lines(estimate, tick.board_soc),
            *_limit_lines(estimate, narrow=columns < _NARROW_COLUMNS),
            *(Line(Rank.SUMMARY, "Stage", text) for text in _stage(result.charge)),
            *faults,
            *_string_lines(result.strings),
            *_board_lines(tick.board),
            *_health_lines(estimate, result.rated_ah, bank=bool(result.strings)),
            Line(Rank.DETAIL, "Energy", _energy(estimate)),
            *map(_link_line, self._statuses),
            *(Line(Rank.SUMMARY, "Log", message) for message in [MESSAGES.recent] if message),
            *(_bank_cell_range(result) if result.strings else _cell_range(tick)),
            Line(Rank.SPACE, "", ""),
        ]


def describe(estimate: Mapping[str, float], rated_ah: float) -> list[str]:
    """`estimate` is from `for_display`. The lines fit 80 columns."""
    lines = *_charge_lines(estimate), *_health_lines(estimate, rated_ah), *_limit_lines(estimate)
    return [str(line) for line in lines]


def describe_faults(active: Sequence[FaultEvent]) -> list[str]:
    return [str(line) for line in _fault_lines(active, _FAULT_LINES)]


def _charge_lines(estimate: Mapping[str, float], board_soc: float = math.nan) -> list[Line]:
    ends = [(end, estimate[f"time_to_{end}_s"] / 3600) for end in ("empty", "full")]
    outlook = "".join(f"  {end} in {hours:.1f} h" for end, hours in ends if not math.isnan(hours))
    return [
        Line(
            Rank.VITAL,
            "SOC",
            f"{_soc(estimate)}{_board_soc(board_soc)}  {_number(estimate['energy_wh'], 0)} Wh{outlook}",
        ),
        *[Line(Rank.SUMMARY, "", "A full charge would narrow these bounds.")] * (estimate["full_charge_wanted"] == 1),
    ]


def _string_parts(string: StringResult) -> list[str]:
    tick, estimate = string.result.tick, shown_estimate(string.result)
    return [
        *[STANDING_WORDS[string.standing]] * (string.standing != "connected"),
        f"{_number(tick.current_a, 1)} A",
        f"SOC {_number(100 * estimate['soc_shown'], 1)} %",
        f"max {estimate['charge_30s_a']:.0f} A in {estimate['discharge_30s_a']:.0f} A out",
        f"SOH {_number(100 * estimate['soh'], 0)} %",
        f"share {100 * string.share:.0f} %",
        *(words for words in board_troubles(tick.board) if words.startswith("alarm")),
    ]


def _string_lines(strings: Sequence[StringResult]) -> list[Line]:
    width = max((len(string.name) for string in strings), default=0)
    lines = []
    for string in strings:
        troubled = string.standing not in ("connected", "starting") or bool(string.result.active_faults)
        text = "  ".join([f"{printable(string.name):{width}}", *_string_parts(string)])
        lines.append(Line(Rank.TROUBLE if troubled else Rank.SUMMARY, "String", text, YELLOW * troubled))
    return lines


def _bank_faults(result: Result) -> list[str]:
    faults = dict.fromkeys((event.fault.name, event.string) for event in result.active_faults if result.strings)
    return [f"FAULT {name.replace('_', ' ')}" + f" in {printable(string)}" * bool(string) for name, string in faults]


def _bank_cell_range(result: Result) -> list[Line]:
    cells = [
        (cell_v, f"{printable(string.name)} {number}")
        for string in result.strings
        for number, cell_v in enumerate(string.result.tick.cells_v.values.tolist(), 1)
        if not math.isnan(cell_v)
    ]
    if not cells:
        return []
    (low_v, low), (high_v, high) = min(cells), max(cells)
    return [Line(Rank.SUMMARY, "Cells", f"{low_v:.3f} to {high_v:.3f} V  lowest {low}  highest {high}")]


def _board_lines(board: BoardState) -> list[Line]:
    words, troubled = board_words(board), bool(board_troubles(board))
    return [Line(Rank.TROUBLE if troubled else Rank.DETAIL, "Board", "  ".join(words), YELLOW * troubled)] * bool(words)


def _capacity(estimate: Mapping[str, float], rated_ah: float) -> str:
    return f"{_number(estimate['capacity_ah'], 2)} Ah" + ("" if math.isnan(rated_ah) else f" of {rated_ah:.5g} rated")


def _health_lines(estimate: Mapping[str, float], rated_ah: float, *, bank: bool = False) -> list[Line]:
    def number(name: str, places: int, factor: float = 1.0) -> str:
        return _number(factor * estimate[name], places)

    amounts = f"{_capacity(estimate, rated_ah)}  {number('resistance_ohm', 1, 1000)} mOhm"
    modes = f"LLI {number('lli', 1, 100)} %  LAMn {number('lam_n', 1, 100)} %  LAMp {number('lam_p', 1, 100)} %"
    usable = f"usable {number('usable_capacity_ah', 2)} Ah  imbalance {number('imbalance_ah', 2)} Ah"
    return [
        Line(Rank.SUMMARY, "SOH", f"{_percent(estimate, 'soh')}  {amounts}"),
        Line(Rank.DETAIL, "Wear", modes if bank else f"weakest cell {number('weakest_cell', 0)}  {modes}"),
        Line(Rank.DETAIL, "Balance", usable if bank else f"limiting cell {number('limiting_cell', 0)}  {usable}"),
        Line(Rank.DETAIL, "Life", f"{number('cycles', 1)} cycles seen  {_life(estimate)}"),
        Line(Rank.DETAIL, "Condition", _conditions(estimate, CONDITIONS[:2] + CONDITIONS[4:])),
        Line(Rank.DETAIL, "", _conditions(estimate, CONDITIONS[2:4])),
    ]


def _limit_lines(estimate: Mapping[str, float], *, narrow: bool = False) -> list[Line]:
    if narrow:
        return [
            Line(Rank.VITAL, way.title(), f"max {estimate[f'{way}_30s_a']:.1f} A {_reason(estimate, way)}")
            for way in ("charge", "discharge")
        ]
    return [Line(Rank.VITAL, "Limits", _limit(estimate, "charge")), Line(Rank.VITAL, "", _limit(estimate, "discharge"))]


def _fault_lines(active: Sequence[FaultEvent], most: int) -> list[Line]:
    lines = []
    for event in sorted(active, key=urgency)[:most]:
        label = "LATCHED" if event.latches else event.fault.severity.upper()
        lines.append(Line(Rank.VITAL, label, in_words(event), RED if event.fault.severity == "trip" else YELLOW))
    if len(active) > most:
        lines.append(Line(Rank.STATE, "", f"and {len(active) - most} more"))
    return lines or [Line(Rank.VITAL, "Faults", "none")]


def _stage(charge: Charge) -> list[str]:
    return [] if math.isnan(charge.voltage_v) else [f"{charge.stage} at {charge.voltage_v:.1f} V  {charge.reason}"]


def _energy(estimate: Mapping[str, float]) -> str:
    return "  ".join(f"{way} {_number(estimate[f'energy_{way}_wh'] / 1000, 3)} kWh" for way in ("in", "out"))


def _limit(estimate: Mapping[str, float], direction: str) -> str:
    current_a, power_w = (estimate[f"{direction}_30s_{unit}"] for unit in "aw")
    return f"{direction} up to {current_a:.1f} A {power_w:.0f} W ({_reason(estimate, direction)})"


def _reason(estimate: Mapping[str, float], direction: str) -> str:
    reason, cell = (estimate[f"{direction}_30s_{end}"] for end in ("reason", "cell"))
    return REASONS[int(reason)].replace("_", " ") + (f", cell {cell:.0f}" if cell else "")


def _link_line(status: Status) -> Line:
    if status.problem:
        return Line(Rank.TROUBLE, "Link DOWN", printable(f"{status.name}: {status.problem}"), RED)
    return Line(Rank.DETAIL, "Link", _link(status))


def _cell_range(tick: Tick) -> list[Line]:
    voltages_v = tick.cells_v.values
    if np.isnan(voltages_v).all():
        return []
    low, high = np.nanargmin(voltages_v), np.nanargmax(voltages_v)
    text = f"{voltages_v[low]:.3f} to {voltages_v[high]:.3f} V  lowest cell {low + 1}  highest cell {high + 1}"
    return [Line(Rank.SUMMARY, "Cells", text)]


def _cell_grid(result: Result, columns: int, rows: int) -> list[str]:
    """If not all cells fit: those with a fault, then those with no voltage, then the furthest from the median SOC."""
    voltages_v, cells = result.tick.cells_v.values, result.estimate.cells
    soc, faulty = cells.soc * (1.0 if result.estimate.ready else math.nan), cells.fault_bits != 0
    if result.strings or not len(voltages_v) or not columns or rows < 2:
        return []
    shown = np.arange(len(soc))
    note = []
    if len(soc) > columns * rows:
        order = np.lexsort((-np.abs(soc - np.median(soc)), ~np.isnan(voltages_v), ~faulty))
        shown = np.sort(order[: columns * (rows - 1)])
        note = [f"The {len(shown)} of {len(soc)} cells that stand out"[: columns * _CELL_WIDTH - 1]]
    texts = [
        f"{n + 1:3}{'!' if faulty[n] else ' '}{_number(voltages_v[n], 3):>5} V {_number(100 * soc[n], 1):>5} %"
        for n in shown
    ]
    return [" ".join(texts[start : start + columns]) for start in range(0, len(texts), columns)] + note


def _measured(tick: Tick) -> str:
    warmest_c = np.fmax.reduce(tick.temperatures_c.values, initial=math.nan)
    return f"{_number(tick.pack_voltage_v, 2)} V {_number(tick.current_a, 2):>7} A {_number(warmest_c, 1):>5} C"


def _missing(tick: Tick) -> list[str]:
    missing = ["no current"] if math.isnan(tick.current_a) else []
    if silent := int(np.isnan(tick.voltages_v.values).sum()):
        cells = len(tick.cells_v.values)
        missing.append(f"no voltage from {silent} of {cells} cells" if cells else "no pack voltage")
    return missing


def _soc(estimate: Mapping[str, float]) -> str:
    smooth = {**estimate, "soc": estimate["soc_shown"]}
    return _percent(smooth, "soc")


def _board_soc(soc: float) -> str:
    return "" if math.isnan(soc) else f"  board {100 * soc:.0f} %"


def _percent(estimate: Mapping[str, float], name: str) -> str:
    value, low, high = (_number(100 * estimate[name + end], 1) for end in ("", "_lo", "_hi"))
    return f"{value} % ({low} to {high})"


def _life(estimate: Mapping[str, float]) -> str:
    left, low, high = (estimate[f"life_cycles{end}"] for end in ("", "_lo", "_hi"))
    if math.isnan(left):
        return "no end in sight" + (f" (at least {low:.0f} left)" if low >= 1 else "")
    return f"{left:.0f} left ({low:.0f} {'or more' if math.isnan(high) else f'to {high:.0f}'})"


def _conditions(estimate: Mapping[str, float], names: Sequence[str] = CONDITIONS) -> str:
    return "  ".join(f"{name.removeprefix('p_').replace('_', '-')} {_number(estimate[name], 2)}" for name in names)


def _link(status: Status) -> str:
    counts = {"received": status.received, "frames sent": status.sent, "rejected": status.rejected}
    parts = [f"{count} {name}" for name, count in (counts | {"dropped": status.dropped}).items() if count]
    down = f"DOWN ({status.problem}), " if status.problem else ""
    return printable(f"{status.name}: {down}{', '.join(parts) or 'silent'}")


def _number(value: float, places: int) -> str:
    return "--" if math.isnan(value) else f"{value:z.{places}f}"
