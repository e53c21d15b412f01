"""Reads a plain table of open-circuit voltage over state of charge."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bms.cell.physics import falling
from bms.native import Floats
from hal.errors import InputError
from hal.logs.table import TableOptions
from hal.logs.table.header import Column, Header, headers
from hal.logs.table.names import is_answer
from hal.logs.table.numbers import NumberParser, decimal_mark, split_number
from hal.logs.table.reader import grids_of
from hal.logs.table.units import folded

LEAST_POINTS, MOST_POINTS = 5, 200_000
MOST_DIP_V = 0.02
LEAST_SPAN = (0.2, 0.8)
# The first that matches a column's name gives its role.
ROLES = {
    "soc": r"\bsoc\b|state of charge|^(charge|capacity|level) (level )?(%|pct|percent)$|^(%|percent(age)?)$",
    "dod": r"\bdod\b|depth of discharge",
    "other": r"\b(m?ah?|m?wh?|m?ohms?|current|capacity|time|temp(erature)?)\b",
    "hysteresis": r"\bhys",
    "discharge": r"\b(dis(charg(e|ing)|chg|ch)?|dchg?)\b",
    "charge": r"\b(charg(e|ing)|chg|ch)\b",
    "ocv": r"\b(ocv|voc|uoc|emf|volt(age|s)?|potential|m?v|u)\b",
}


@dataclass(frozen=True)
class OcvTable:
    soc: Floats  # rising
    ocv_v: Floats  # never falling
    hysteresis_v: Floats | None  # from there to either branch


def read_ocv(path: Path, options: TableOptions, notes: list[str], series: int = 1) -> OcvTable:
    """The table may be that of `series` cells. What is inferred is added to `notes`."""
    header, columns = _find_columns(path, options)
    where = header.grid.where
    notes.extend(header.grid.notes)
    notes.append(", ".join(f"{role} is {column.title}" for role, column in columns.items()))
    rows, values = _read_numbers(header, columns, options.decimal, notes)
    axis = "soc" if "soc" in values else "dod"
    soc = values.pop(axis)
    if len(np.unique(soc)) < LEAST_POINTS:
        raise InputError(f"{where}: has fewer than {LEAST_POINTS} complete rows of different SOC; give more")
    if soc.max() > 1.5:
        soc = soc / 100
    if soc.min() < -0.05 or soc.max() > 1.05:
        raise InputError(f"{where}, {columns[axis].title}: is out of range; give it from 0 to 1, or from 0 to 100")
    soc = soc if axis == "soc" else 1 - soc
    if soc.min() > LEAST_SPAN[0] or soc.max() < LEAST_SPAN[1]:
        raise InputError(
            f"{where}: covers only SOC {soc.min():.0%} to {soc.max():.0%}; "
            f"give at least {LEAST_SPAN[0]:.0%} to {LEAST_SPAN[1]:.0%}"
        )
    ocv_v, hysteresis_v = _voltages(values, columns, options.voltage_unit, series, notes)
    if not (possible := (ocv_v >= 0.5) & (ocv_v <= 5)).all():
        raise InputError(
            f"{where}, row {rows[possible.argmin()]}: {ocv_v[possible.argmin()]:g} V is not one cell's voltage; "
            "correct it, or give --series for a pack's table"
        )
    if hysteresis_v is not None and hysteresis_v.max() > 0.5:
        raise InputError(f"{where}, row {rows[hysteresis_v.argmax()]}: the hysteresis is over 0.5 V; check its unit")

    points, first, group, counts = np.unique(soc, return_index=True, return_inverse=True, return_counts=True)
    mean_v = np.bincount(group, ocv_v) / counts
    if (apart_v := np.abs(ocv_v - mean_v[group])).max() > MOST_DIP_V / 2:
        raise InputError(
            f"{where}, row {rows[apart_v.argmax()]}: this SOC has two different voltages; keep one curve, "
            "or give charge and discharge a column each"
        )
    if (dip_v := np.maximum.accumulate(mean_v) - mean_v).max() > MOST_DIP_V:
        mend = "if the column is depth of discharge, name it DOD" if mean_v[0] > mean_v[-1] else "correct the row"
        raise InputError(f"{where}, row {rows[first[dip_v.argmax()]]}: the voltage falls as SOC rises; {mend}")
    if hysteresis_v is not None:
        hysteresis_v = np.maximum(np.bincount(group, hysteresis_v) / counts, 0.0)
    return OcvTable(points, -falling(-mean_v), hysteresis_v)


def _words(column: Column) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=OCV)(?=[a-z\d])", " ", f"{column.name} {column.stated_unit}")
    return " ".join(re.findall(r"[a-z]+|\d+|%", folded(spaced)))


def _role(column: Column) -> str:
    if any(map(is_answer, column.labels)):
        return "other"
    # In "OCV at 50 % SOC" or "OCV(SOC)" the first word names the column.
    words = re.sub(r"^(ocv|voltage)\b(.*)\bsoc\b", r"\1\2", _words(column))
    return next((role for role, pattern in ROLES.items() if re.search(pattern, words)), "other")


def _find_columns(path: Path, options: TableOptions) -> tuple[Header, dict[str, Column]]:
    found = []
    for grid in grids_of(path, options):
        candidates = list(headers(grid, options))
        found += candidates
        # A row of units adds to the names above it, but a title does not.
        for header in sorted(candidates, key=lambda header: not any(column.stated_unit for column in header.columns)):
            if columns := _named_columns(header, options.voltage_column):
                return header, columns
    for header in found:
        if len(header.columns) == 2 and not any(each.columns[0].name for each in found if each.grid is header.grid):
            return header, dict(zip(("soc", "ocv"), header.columns, strict=True))
    raise InputError(
        f"{path}: found no columns of SOC and voltage; name them `soc` and `ocv_v`, or `soc`, `charge_v` and "
        "`discharge_v`" + (", and check --voltage-column" if options.voltage_column else "")
    )


def _named_columns(header: Header, voltage_column: str | None) -> dict[str, Column]:
    roles = {role: [column for column in header.columns if _role(column) == role] for role in ROLES if role != "other"}
    if voltage_column:
        chosen = [column for column in header.columns if column.answers_to(voltage_column)]
        roles |= {"ocv": [column for column in chosen if not is_answer(column.name)], "charge": [], "discharge": []}
    if roles["soc"]:
        roles["dod"] = []
    if not (roles["soc"] or roles["dod"]) or not (roles["ocv"] or roles["charge"] or roles["discharge"]):
        return {}
    for role, columns in roles.items():
        if len(columns) > 1:
            mend = "choose one with --voltage-column" if role in ("ocv", "charge", "discharge") else "remove one"
            raise InputError(f"{header.grid.where}: {columns[0].title} and {columns[1].title} are both {role}; {mend}")
    return {role: columns[0] for role, columns in roles.items() if columns}


def _read_numbers(
    header: Header, columns: dict[str, Column], decimal: str | None, notes: list[str]
) -> tuple[list[int], dict[str, Floats]]:
    """The rows that have every value. Those with no number at all are footers or repeated headers."""
    where, texts = header.grid.where, {}
    for chunk in header.grid.chunks(header.first_row):
        for number, fields in chunk.rows:
            padded = [*fields, *[""] * len(header.columns)]
            chosen = [padded[column.index].strip() for column in columns.values()]
            if any(map(split_number, chosen)):
                if any(field.strip() for field in fields[len(header.columns) :]):
                    raise InputError(f"{where}, row {number}: has more fields than the header; remove the extra ones")
                texts[number] = chosen
        if len(texts) > MOST_POINTS:
            raise InputError(f"{where}: has more than {MOST_POINTS:,} rows; if it is a log, give it without --ocv")
    try:
        decimal = decimal or decimal_mark(text for row in texts.values() for text in row)
    except ValueError as doubt:
        raise InputError(f"{where}: the comma in {doubt} may be a decimal mark or not; give --decimal") from None

    def parsed(number: int, text: str) -> float:
        try:
            return NumberParser(decimal, (split_number(text) or ("", None))[1])(text)
        except ValueError as problem:
            raise InputError(f"{where}, row {number}: {text[:40]!r} {problem}") from None

    rows = np.array(list(texts))
    matrix = np.reshape([[parsed(number, text) for text in row] for number, row in texts.items()], (-1, len(columns)))
    values = dict(zip(columns, matrix.T, strict=True))
    if "hysteresis" in values and np.isnan(values["hysteresis"]).all():
        del values["hysteresis"]
    complete = np.isfinite(list(values.values())).all(axis=0)
    if not complete.all():
        notes.append(f"rows that lack a value are left out, the first being row {rows[complete.argmin()]}")
    return rows[complete].tolist(), {role: column[complete] for role, column in values.items()}


def _voltages(
    values: dict[str, Floats], columns: dict[str, Column], unit: str | None, series: int, notes: list[str]
) -> tuple[Floats, Floats | None]:
    """The open-circuit voltage and the hysteresis of one cell."""
    curves = {role: column / series for role, column in values.items()}
    milli = {role: unit == "mV" if unit else np.median(curve) > 1000 for role, curve in curves.items()}
    if "hysteresis" in curves:  # too small to show its unit, so without one it shares the voltage's
        stated = re.search(r"\bm?v\b", _words(columns["hysteresis"]))
        milli["hysteresis"] = stated[0] == "mv" if stated else any(milli.values())
        notes.append("the hysteresis is taken as half the gap between charge and discharge")
    volts = {role: curve / 1000 if milli[role] else curve for role, curve in curves.items()}
    if "charge" in volts and "discharge" in volts:
        half_gap_v = (volts["charge"] - volts["discharge"]) / 2
        return volts.get("ocv", volts["discharge"] + half_gap_v), volts.get("hysteresis", half_gap_v)
    return next(volts[role] for role in ("ocv", "discharge", "charge") if role in volts), volts.get("hysteresis")
