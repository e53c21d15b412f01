"""How well a log's load lets the SOC, capacity, resistance and side reaction be known.

examples:
  bms bound drive.csv --cell lg-m50 --soc0 0.9
  bms bound drive.csv --cell lg-m50 --soc0 0.9 --noise 1e-5 --model-error 0 --current-error 0 --soc-error 0
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from bms.cell.file import Cell
from bms.cell.initial_soc import initial_soc
from bms.cell.load import load_cell
from bms.cell.model import held_temperatures_c
from bms.commands.shared.run_flags import accuracy_of, add_accuracy_arguments, number_in
from bms.commands.shared.table_flags import add_table_arguments, read_blocks, table_options
from bms.constants import LARGEST_C_RATE
from bms.estimation.error_bounds import UNITS, Bound, Knowable, cell_bounds
from bms.estimation.side_reactions import MARKS, SideReactionPlant
from bms.native import lib
from hal.errors import InputError
from hal.logs.table import Block, open_table

MOST_ROWS = 1_000_000
_OVERRUN = 0.1  # of SOC, past full and empty
_CAUSES = ("noise", "model", "current", "soc", "total")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="a table with one cell's time and current; it needs no voltage")
    add("--cell", required=True, help="a cell file, a BPX file or a built-in name")
    add("--capacity", metavar="AH", type=number_in(1e-6, 1e6, "a capacity in Ah"), help="rescale the cell to this")
    fraction = number_in(0, 1, "a fraction from 0 to 1")
    add("--soc0", metavar="X", type=fraction, help="the starting SOC (default: from the first voltage, or else 1)")
    add("--json", action="store_true", help="print the bounds as JSON")
    add_accuracy_arguments(parser, "the errors, as standard deviations")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    cell = load_cell(args.cell, args.capacity)
    blocks, rows = [], 0
    for block in filter(len, read_blocks(open_table(args.log, table_options(args), need_voltage=False))):
        blocks.append(block)
        if (rows := rows + len(block)) > MOST_ROWS:
            raise InputError(f"{args.log}: has more than the limit of {MOST_ROWS:,} rows; give a part of it")
    if not blocks:
        raise InputError(f"{args.log}: holds no readings; give a log with time and current")
    soc0 = initial_soc(cell, blocks[0]) if args.soc0 is None else args.soc0
    report = {name: _as_dict(name, found) for name, found in _bounds(args, cell, blocks, soc0).items()}
    print(json.dumps({"rows": rows, "soc0": soc0, **report}, indent=2) if args.json else _text(rows, soc0, report))
    return 0


def _bounds(args: argparse.Namespace, cell: Cell, blocks: list[Block], soc0: float) -> dict[str, Knowable]:
    time_s, current_a, voltage_v, temperature_c = (
        np.concatenate([getattr(block, name) for block in blocks])
        for name in ("time_s", "current_a", "voltage_v", "temperature_c")
    )
    dt_s = np.minimum(np.diff(time_s, prepend=time_s[0]), 10 * lib.BMS_GAP_S)
    known = np.abs(current_a) <= LARGEST_C_RATE * cell.capacity_ah
    read = known & (np.isfinite(voltage_v) | np.isnan(voltage_v).all())
    if not read.any():
        raise InputError(f"{args.log}: has no current that the cell can carry; check --cell and the units")
    current_a = np.where(known & (dt_s <= lib.BMS_GAP_S), current_a, 0.0)
    soc = soc0 - np.cumsum(current_a * dt_s) / (3600 * cell.capacity_ah)
    if (outside := np.abs(soc - 0.5) > 0.5 + _OVERRUN).any():
        raise InputError(
            f"{args.log}: from an SOC of {soc0:.2f} the cell is past full or empty at {time_s[outside.argmax()]:g} s; "
            "check --soc0 and --capacity"
        )
    plant = SideReactionPlant(cell, dt_s, current_a, held_temperatures_c(temperature_c, None), accuracy_of(args))
    return cell_bounds(plant, soc0, read & (np.abs(soc - 0.5) <= 0.5))


def _as_dict(name: str, found: Knowable) -> dict[str, Any]:
    def parts(bound: Bound) -> dict[str, Any]:
        values = {"noise": bound.noise, "model": bound.model, **bound.shaped, "total": bound.total}
        mark = MARKS[lib.BMS_OBSERVABLE if found.is_observable(bound) else lib.BMS_NOT_OBSERVABLE]
        return {cause: value if math.isfinite(value) else None for cause, value in values.items()} | {"mark": mark}

    return {"unit": UNITS[name], "size": found.size, "alone": parts(found.alone), "together": parts(found.together)}


def _text(rows: int, soc0: float, report: dict[str, dict[str, Any]]) -> str:
    def line(first: str, cells: list[Any], last: str = "") -> str:
        texts = ["-" if cell is None else cell if isinstance(cell, str) else f"{cell:.2g}" for cell in cells]
        return f"{first:<16}{''.join(f'{text:>8}' for text in texts)}  {last}".rstrip()

    lines = [f"{rows} rows from an SOC of {soc0:.3f}. Each error is a half width at 95 %."]
    for case, title in (("alone", "With the others known"), ("together", "With all six unknown")):
        lines += ["", title, line("", ["size", *_CAUSES])]
        for name, found in report.items():
            label = f"{name.replace('_', ' ')}, {found['unit']}".rstrip(", ")
            lines.append(line(label, [found["size"], *map(found[case].get, _CAUSES)], found[case]["mark"]))
    return "\n".join(lines)
