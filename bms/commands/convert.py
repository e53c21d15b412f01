"""Rewrite any log that bms reads as a clean CSV.

The columns are time_s,current_a,voltage_v[,temperature_c][,v1..vN][,t1..tN], with current positive on discharge.

examples:
  bms convert export.xlsx --out clean.csv
  bms convert export.txt --positive charge --current-unit mA --out clean.csv
"""

import argparse

from bms.commands.shared.run_flags import refuse_overwrite
from bms.commands.shared.table_flags import add_table_arguments, read_blocks, table_options
from hal.logs.table import TableWriter, open_table

_DIGITS = 12  # more than any instrument resolves, and few enough to drop the rounding of a change of unit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a cycler export or other log: text, gzipped text or .xlsx")
    parser.add_argument("--out", metavar="FILE", required=True, help="the CSV to write; .gz compresses, - prints")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    refuse_overwrite(args.out, [args.file])
    table = open_table(args.file, table_options(args))
    signals = ["time_s", "current_a", "voltage_v"] + ["temperature_c"] * table.has_temperature
    cells = [f"v{n + 1}" for n in range(table.cell_count)]
    sensors = [f"t{n + 1}" for n in range(table.sensor_count)]
    with TableWriter(args.out, signals + cells + sensors, digits=_DIGITS) as writer:
        for block in read_blocks(table):
            columns = {name: getattr(block, name) for name in signals}
            columns.update(zip(cells, block.cell_voltages_v.T, strict=True))
            columns.update(zip(sensors, block.cell_temperatures_c.T, strict=True))
            writer.write(columns)
    return 0
