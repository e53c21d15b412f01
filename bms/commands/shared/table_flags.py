"""The flags and the progress display that every command reading a log shares."""

import argparse
import dataclasses
import sys
from collections.abc import Iterator

from bms.process.terminal import printable
from hal.logs.table import Block, Table, TableOptions

_BAR_WIDTH = 30


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading the log", "Each of these is inferred unless given. COLUMN is a name, or a number counted from 1."
    )
    add = group.add_argument
    add("--time-column", metavar="COLUMN", help="the time, as a number, a clock reading or a date")
    add("--current-column", metavar="COLUMN", help="the current")
    add("--voltage-column", metavar="COLUMN", help="the voltage of the cell, or of the whole pack")
    add("--temperature-column", metavar="COLUMN", help="the battery's temperature, or 'none'")
    add("--mode-column", metavar="COLUMN", help="the column that says charge or discharge in words, or 'none'")
    add(
        "--cell-columns", metavar="PATTERN", help="cell voltages, with * for the number, as in 'Cell * (mV)'; or 'none'"
    )
    add("--time-unit", choices=["ns", "us", "ms", "s", "min", "h", "d"], help="the unit of the time")
    add("--current-unit", choices=["uA", "mA", "A"], help="the unit of the current")
    add("--voltage-unit", choices=["mV", "V"], help="the unit of the voltage")
    add("--cell-unit", choices=["mV", "V"], help="the unit of the cell voltages")
    add("--temperature-unit", choices=["C", "K", "F"], help="the unit of the temperatures")
    add("--positive", choices=["discharge", "charge"], help="what a positive current means in the file")
    add("--time-restarts", choices=["join"], help="continue the time wherever it steps back")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or gbk")
    add("--separator", metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="the order of day, month and year in a date")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def table_options(args: argparse.Namespace) -> TableOptions:
    return TableOptions(**{field.name: getattr(args, field.name) for field in dataclasses.fields(TableOptions)})


def read_blocks(table: Table) -> Iterator[Block]:
    """The table's blocks. Notes go to standard error as they arise, with a progress bar if that is a terminal."""
    on_terminal = sys.stderr.isatty()
    said = 0

    def report(bar: str) -> None:
        nonlocal said
        notes = "".join(printable(f"{table.path.name}: {note}") + "\n" for note in table.notes[said:])
        said = len(table.notes)
        sys.stderr.write(f"\r\x1b[K{notes}{bar}" if on_terminal else notes)
        sys.stderr.flush()

    try:
        for block in table.blocks():
            report(f"[{'#' * round(table.progress * _BAR_WIDTH):<{_BAR_WIDTH}}] {table.progress:4.0%}\r")
            yield block
    finally:
        report("")
