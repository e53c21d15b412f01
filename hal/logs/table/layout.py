"""Decides how to read each chosen column: its number format, its unit and, for time, its style."""

import contextlib
import itertools
import math
import re
import statistics
import string
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hal.errors import InputError
from hal.logs.table.block import Floats
from hal.logs.table.choice import Chooser
from hal.logs.table.crosscheck import Claim, Witness, agree, ah_per_unit, settle_units
from hal.logs.table.header import Column, Header
from hal.logs.table.names import DATE_RANKS, OWN_NAMES, STEP_TIME_RANK
from hal.logs.table.numbers import NumberParser, decimal_mark, split_number
from hal.logs.table.options import TableOptions
from hal.logs.table.sign import direction_of
from hal.logs.table.times import ClockParser, SerialParser, StampParser, date_order, is_clock, is_date, split_stamp
from hal.logs.table.units import UNITS, folded, unit_named
from hal.logs.table.values import Field

_QUANTITY = {"cell": "voltage"}
_MOST_VOLTS = {"voltage": 1500.0, "cell": 100.0}  # a larger number without a unit is millivolts
_MOST_AMPS = 2000.0
_SENSOR_RANGE_C = (-100.0, 200.0)  # an open input reads far outside it
_HOTTEST_START_C = 60.0  # a log without a unit that starts and stays above it is as likely in Fahrenheit
_WARM_C = 45.0
_CELL_PAIR = re.compile(r"cp ?\d+")  # LeafSpy marks a cell that is being balanced with a minus sign
_SPREADSHEET_DAYS = (30_000.0, 70_000.0)  # 1982 to 2091, counted from 1900


@dataclass(frozen=True)
class Layout:
    """The fields behind each signal. An absent signal has none."""

    time: list[Field]  # to be added: a date may have a column of its own
    current: list[Field]  # one, or that of discharge and that of charge
    voltage: list[Field]
    temperature: list[Field]  # to be averaged
    cells: list[Field]
    sensors: list[Field]
    mode: list[Field]
    counters: list[Field]  # charge taken out, charge put in

    @property
    def own_current(self) -> bool:
        return _is_own(self.current[0].column)

    @property
    def step_time(self) -> bool:
        return self.time[0].column.meaning.rank == STEP_TIME_RANK


def plan_layout(header: Header, options: TableOptions, notes: list[str], *, need_voltage: bool) -> Layout:
    return _Planner(header, options, notes).layout(need_voltage)


class _Planner:
    def __init__(self, header: Header, options: TableOptions, notes: list[str]) -> None:
        self._header, self._options, self._notes = header, options, notes
        self._where = header.grid.where
        self._choose = Chooser(header, options)
        self._decimal = options.decimal
        self._proven: dict[int, str] = {}  # by a column's index, the unit that other columns show it to have

    def layout(self, need_voltage: bool) -> Layout:
        choose = self._choose
        time, current, voltage = (choose.one(role, self._sift) for role in ("time", "current", "voltage"))
        cells = choose.cells()
        currents = [current] if current else self._pair("discharge_current", "charge_current")
        if time is None or not currents:
            raise choose.missing("current" if time else "time")
        if need_voltage and not (voltage or cells):
            raise choose.missing("voltage")
        heat = choose.flagged("temperature") or [*choose.all_of("temperature"), *choose.all_of("sensor")]
        numeric = [time, *currents, *filter(None, [voltage]), *cells[:2], *heat[:2]]
        self._decimal = self._decimal or self._infer_decimal(numeric)
        if cells and not _is_own(cells[0]) and not self._options.cell_columns:
            cells = self._without_unused_inputs(cells, has_voltage=bool(voltage))
        if cells and not voltage:
            self._notes.append("the voltage is the sum of the cell voltages (--voltage-column)")
        sensors = choose.numbered("sensor")
        own_sensors = (
            bool(cells and sensors) and all(map(_is_own, sensors)) and self._options.temperature_column is None
        )
        self._check_units(time, currents)
        return Layout(
            time=self._time(time),
            current=self._fields("current", currents),
            voltage=self._fields("voltage", [voltage] if voltage else []),
            temperature=self._unless_fahrenheit(self._temperature(is_pack=bool(cells))),
            cells=self._cells(cells),
            sensors=self._fields("temperature", sensors if own_sensors else [], say=False),
            mode=[Field(column, direction_of) for column in choose.mode()],
            counters=[Field(column, self._lenient) for column in self._pair("discharged", "charged")],
        )

    def _sift(self, role: str, rivals: list[Column]) -> list[Column]:
        """One of the rivals if they all say the same, else all."""
        decimal = self._decimal or self._infer_decimal(rivals, say=False)
        series = [self._series(role, column, decimal) for column in rivals]
        if not all(agree(series[0], other, clocks=role == "time") for other in series[1:]):
            return rivals
        finest = max(
            range(len(rivals)), key=lambda at: (len(np.unique(series[at])), self._stated_unit(rivals[at]) == "s")
        )
        self._notes.append(f"{' and '.join(column.title for column in rivals)} agree (--{role}-column)")
        return [rivals[finest]]

    def _aligned(self, column: Column, parse: Callable[[str], float]) -> Floats:
        texts = self._choose.aligned(column)
        values = np.full(len(texts), np.nan)
        for at, text in enumerate(texts):
            with contextlib.suppress(ValueError):
                values[at] = parse(text)
        return np.where(np.isfinite(values), values, np.nan)

    def _series(self, role: str, column: Column, decimal: str | None) -> Floats:
        """The first rows as the column itself describes them; NaN where it does not."""
        style = self._style(column) if role == "time" else "number"
        if style == "clock":
            return self._aligned(column, ClockParser(self._stated_unit(column)))
        if style != "number":
            order = self._options.date_order or date_order(self._choose.texts(column))
            return self._aligned(column, StampParser(order) if order else lambda _: math.nan)
        unit = self._stated_unit(column) or {"time": "s", "current": "A", "voltage": "V"}[role]
        if role == "time" and not self._stated_unit(column):
            unit = self._time_unit(column)
        return self._aligned(column, NumberParser(decimal, unit)) * UNITS[role].get(unit, (math.nan,))[0]

    def _claim(self, role: str, column: Column) -> Claim | None:
        flag, stated = getattr(self._options, f"{role}_unit"), self._stated_unit(column)
        if role == "time" and self._style(column) != "number":
            return Claim(column.title, self._series(role, column, self._decimal), "s", stated=True, fixed=True)
        unit = flag or stated or (self._time_unit(column) if role == "time" else "A")
        if unit not in UNITS[role] or (role == "time" and self._holds_spreadsheet_dates(column)):
            return None
        values = self._aligned(column, self._parser(role, column, unit))
        return Claim(column.title, values, unit, stated=bool(flag or stated), fixed=bool(flag))

    def _wall_clock(self, column: Column) -> Witness | None:
        """The column's dates, be they written out, a spreadsheet's or counted since 1970."""
        style = self._style(column)
        dated = style == "number" and column.meaning.rank in DATE_RANKS
        if dated and self._holds_spreadsheet_dates(column):
            return Witness(column.title, self._aligned(column, SerialParser(NumberParser(self._decimal))))
        if style != "stamp" and not dated:
            return None
        times_s = self._series("time", column, self._decimal)
        return Witness(column.title, times_s) if not dated or np.any((times_s > 1e9) & (times_s < 4e9)) else None

    def _check_units(self, time: Column, currents: list[Column]) -> None:
        others = (self._wall_clock(column) for column in self._choose.all_of("time") if column != time)
        clocks = list(filter(None, others))
        counters = [
            Witness(column.title, self._aligned(column, NumberParser(self._decimal)) * scale)
            for column in self._header.columns
            if (scale := ah_per_unit(column))
        ]
        if _is_own(time) and not (clocks or counters):
            return
        times, current = self._claim("time", time), self._claim("current", currents[0])
        if times is None or current is None:
            return
        try:
            units = settle_units(times, current, clocks, counters if len(currents) == 1 else [], self._notes)
        except ValueError as cause:
            raise InputError(f"{self._where}: {cause}") from None
        self._proven = {column.index: unit for column, unit in zip((time, currents[0]), units, strict=True) if unit}

    def _cells(self, columns: list[Column]) -> list[Field]:
        fields = self._fields("cell", columns)
        if not (columns and _CELL_PAIR.match(folded(columns[0].name))):
            return fields
        self._notes.append("a minus sign on a cell pair marks balancing and is dropped")
        return [replace(field, unsigned=True) for field in fields]

    def _unless_fahrenheit(self, fields: list[Field]) -> list[Field]:
        if self._options.temperature_unit or any(field.offset or self._stated_unit(field.column) for field in fields):
            return fields
        readings = filter(None, (self._values(field.column) for field in fields))
        least = min((min(values[0], statistics.median(values)) for values in readings), default=0.0)
        if least > _HOTTEST_START_C:
            raise InputError(
                f"{self._where}, {fields[0].column.title}: {least:g} has no unit and may be Fahrenheit or a very hot "
                "battery. Give --temperature-unit F or --temperature-unit C."
            )
        if least > _WARM_C:
            self._notes.append(f"{least:g} °C is hot for a battery; if it is Fahrenheit, give --temperature-unit F")
        return fields

    def _parser(self, role: str, column: Column, unit: str) -> NumberParser:
        """A unit behind a value counts for more than the column's, unless a flag or another column overrules it."""
        suffix = self._suffix(column)
        overruled = getattr(self._options, f"{role}_unit") or column.index in self._proven
        return NumberParser(self._decimal, unit if suffix and not overruled and role != "temperature" else suffix)

    def _pair(self, *roles: str) -> list[Column]:
        found = [self._choose.all_of(role) for role in roles]
        return [columns[0] for columns in found] if all(found) else []

    def _infer_decimal(self, columns: list[Column], *, say: bool = True) -> str | None:
        try:
            mark = decimal_mark(itertools.chain.from_iterable(map(self._choose.texts, columns)))
        except ValueError as doubtful:
            raise InputError(
                f"{self._where}: the comma in {str(doubtful)!r} may mark decimals or thousands. "
                "Give --decimal , or --decimal . to say which mark is the decimal one."
            ) from None
        if mark == "," and say:
            self._notes.append("numbers have a decimal comma (--decimal)")
        return mark

    def _lenient(self, text: str) -> float:
        try:
            return NumberParser(self._decimal)(text.rstrip(string.ascii_letters + "°℃℉ "))
        except ValueError:
            return math.nan

    def _values(self, column: Column, parse: Callable[[str], float] | None = None) -> list[float]:
        values = []
        for text in self._choose.texts(column):
            with contextlib.suppress(ValueError):
                values.append((parse or self._lenient)(text))
        return [value for value in values if math.isfinite(value)]

    def _without_unused_inputs(self, cells: list[Column], *, has_voltage: bool) -> list[Column]:
        idle = 0 if has_voltage and self._values(cells[0]) else len(cells)
        used = next((count for count in range(len(cells), 0, -1) if any(self._values(cells[count - 1]))), idle)
        if used < len(cells):
            self._notes.append(
                f"cell voltages from {cells[used].title} on are zero or blank and left out (--cell-columns)"
            )
        return cells[:used]

    def _suffix(self, column: Column) -> str | None:
        """The unit behind the column's values."""
        lettered = (text for text in self._choose.texts(column, 200) if not text[-1].isdigit())
        return next((parts[1] for parts in map(split_number, lettered) if parts), None)

    def _stated_unit(self, column: Column) -> str | None:
        beside = self._header.columns[column.index + 1 : column.index + 2]
        stated = [column.stated_unit]
        if beside and folded(beside[0].name) in ("unit", "units"):
            stated += self._choose.texts(beside[0])[:1]
        known = [*map(unit_named, stated), column.meaning.unit, self._suffix(column)]
        return next(filter(None, known), None)

    def _fields(self, role: str, columns: list[Column], *, say: bool = True) -> list[Field]:
        units = UNITS[_QUANTITY.get(role, role)]
        fields, said, by_size = [], "", None
        for column in columns:
            unit = getattr(self._options, f"{role}_unit") or self._proven.get(column.index) or self._stated_unit(column)
            how = f"in {unit}"
            if unit is None:
                unit = by_size = by_size or self._unit_by_size(role, columns[:3])
                how = f"taken to be in {unit}" if unit != "V" or not _is_own(column) else "in V"
            if unit not in units:
                raise InputError(
                    f"{self._where}, {column.title}: its unit is not one of {', '.join(units)}. "
                    f"Give --{role}-unit, or name another column for the {role}."
                )
            fields.append(Field(column, self._parser(role, column, unit), *units[unit]))
            said = how
        if say and columns and not (_is_own(columns[0]) and (fields[0].scale, fields[0].offset) == (1, 0)):
            self._notes.append(f"{role}: {_titles(role, columns)}, {said}" + f" (--{role}-unit)" * ("taken" in said))
        return fields

    def _unit_by_size(self, role: str, columns: list[Column]) -> str:
        if role == "time":
            return self._time_unit(columns[0])
        sizes = [abs(value) for column in columns for value in self._values(column) if value] or [0.0]
        typical = statistics.median(sizes)
        if role == "temperature":
            return "K" if 200 < typical < 400 else "C"
        if role != "current":
            return "mV" if typical > _MOST_VOLTS[role] else "V"
        if typical > _MOST_AMPS or (typical >= 500 and all(size.is_integer() for size in sizes)):
            raise InputError(
                f"{self._where}, {columns[0].title}: {typical:g} has no unit and may be amps or milliamps. "
                "Give --current-unit A or --current-unit mA."
            )
        return "A"

    def _temperature(self, *, is_pack: bool) -> list[Field]:
        choose = self._choose
        flagged = choose.flagged("temperature")
        named = choose.all_of("temperature")
        if flagged is not None or (named and _is_own(named[0])):
            return self._fields("temperature", named[:1] if flagged is None else flagged)
        auxiliary = [c for c in choose.all_of(None) if folded(c.name).startswith("aux") and self._stated_unit(c) == "C"]
        close = [[column] for column in named if column.meaning.rank == 1]
        loose = [[column] for column in named if column.meaning.rank > 1]
        for family in filter(None, [*close, choose.numbered("sensor"), auxiliary, *loose]):
            if working := [column for column in family if self._is_working_sensor(column)]:
                # Beside a single cell, a second sensor is as likely to hang in the air as to touch it.
                return self._fields("temperature", working if is_pack else working[:1])
            self._notes.append(
                f"{family[0].title} shows no plausible temperature and is left out (--temperature-column)"
            )
        return []

    def _is_working_sensor(self, column: Column) -> bool:
        if (self._options.temperature_unit or self._stated_unit(column) or "C") not in UNITS["temperature"]:
            return False
        (field,) = self._fields("temperature", [column], say=False)
        values = self._values(column)
        if not values:
            return not self._choose.texts(column)  # a slow sensor may have no reading yet
        return (
            any(values)
            and _SENSOR_RANGE_C[0] < statistics.median(values) * field.scale + field.offset < _SENSOR_RANGE_C[1]
        )

    def _style(self, column: Column) -> str:
        """Whether most of the column is "stamp", "date", "clock" or "number"."""
        styles = []
        for text in self._choose.texts(column)[:20]:
            stamp = split_stamp(text)
            if stamp and is_date(stamp[0]):
                styles.append("stamp" if stamp[1].strip("0:") else "date")
            else:
                styles.append("clock" if is_clock(text) else "number")
        style = statistics.mode(styles or ["number"])
        return "stamp" if style == "date" and "stamp" in styles else style

    def _time(self, column: Column) -> list[Field]:
        style = self._style(column)
        if style == "number" and self._holds_spreadsheet_dates(column):
            self._notes.append(
                f"time: {column.title}, as seconds since the first of its spreadsheet dates (--time-unit)"
            )
            return [Field(column, SerialParser(NumberParser(self._decimal)))]
        if style == "number":
            return self._fields("time", [column])
        others = [other for other in self._choose.all_of("time") if other != column]
        partner = next((c for c in others if {style, self._style(c)} == {"date", "clock"}), None)
        if partner and column.meaning.rank in (1, STEP_TIME_RANK):  # a duration needs no date
            partner = None
        if style == "clock" and not partner:
            self._notes.append(f"time: {column.title}, in clock style")
            return [Field(column, ClockParser(self._options.time_unit or self._stated_unit(column)))]
        dates, clock = (partner, column) if partner and style == "clock" else (column, partner)
        order = self._date_order(dates)
        titles = dates.title + (f" and {clock.title}" if clock else "")
        self._notes.append(f"time: {titles}, as seconds since the first date and time, read as {order} (--date-order)")
        return [Field(dates, StampParser(order)), *([Field(clock, ClockParser("h"))] if clock else [])]

    def _holds_spreadsheet_dates(self, column: Column) -> bool:
        if self._options.time_unit or self._stated_unit(column):
            return False
        days = self._values(column) or [0.0]
        step = (max(days) - min(days)) / len(days)
        if not (_SPREADSHEET_DAYS[0] < days[0] < _SPREADSHEET_DAYS[1] and 0 < step < 1 / 20):
            return False
        if column.meaning.rank not in DATE_RANKS:
            raise InputError(
                f"{self._where}, {column.title}: {days[0]:g} may be seconds or a spreadsheet's date. "
                "Give --time-unit s or --time-unit d."
            )
        return True

    def _date_order(self, column: Column) -> str:
        chunks = self._header.grid.chunks(self._header.first_row)
        texts = (row[column.index] for chunk in chunks for _, row in chunk.rows if column.index < len(row))
        order = self._options.date_order or date_order(texts)
        if order is None:
            raise InputError(
                f"{self._where}, {column.title}: dates such as {self._choose.texts(column)[0]!r} can be read in more "
                "than one order. Give --date-order dmy, mdy or ymd."
            )
        return order

    def _time_unit(self, column: Column) -> str:
        values = self._values(column) or [0.0]
        if values[0] > 1e11:  # since 1970; in seconds that would be the year 5138
            return "ms" if values[0] < 1e14 else "us" if values[0] < 1e17 else "ns"
        span = max(values) - min(values)
        for other in self._choose.all_of("time"):
            if span and self._style(other) == "stamp":
                order = self._options.date_order or date_order(self._choose.texts(other))
                stamps_s = self._values(other, StampParser(order)) if order else []
                for unit, (scale, _) in UNITS["time"].items():
                    if stamps_s and 0.5 < (max(stamps_s) - min(stamps_s)) / (span * scale) < 2:
                        return unit
        return "s"


def _is_own(column: Column) -> bool:
    meaning = column.meaning
    own = {"cell": f"v{meaning.number}", "sensor": f"t{meaning.number}", **OWN_NAMES}
    return any(folded(label) == own.get(meaning.role or "") for label in column.labels)


def _titles(role: str, columns: list[Column]) -> str:
    if len(columns) == 1:
        return columns[0].title
    if role == "current":
        return f"{columns[0].title} less {columns[1].title}"
    return "the mean of " * (role == "temperature") + f"{columns[0].title} to {columns[-1].title}"
