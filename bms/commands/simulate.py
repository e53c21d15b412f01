"""The cell model's voltage for a log's current and temperature, open loop.

example:
  bms simulate drive.csv --cell lg-m50 --soc0 0.9 --out voltage.csv
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bms.cell.dfn import ENDINGS, MOST_AGEING
from bms.cell.initial_soc import initial_soc
from bms.cell.load import load_cell
from bms.cell.model import DFN, MODELS, Simulation, can_age, held_temperatures_c
from bms.commands.shared.run_flags import refuse_overwrite
from bms.commands.shared.table_flags import add_table_arguments, read_blocks, table_options
from bms.native import Floats, lib
from hal.errors import InputError
from hal.logs.table import TableWriter, open_table

COLUMNS = ("time_s", "current_a", "voltage_v", "temperature_c", "soc")
DFN_COLUMNS = ("anode_v", "ended")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, metavar="LOG", help="a table with time and current")
    add("--cell", required=True, help="a cell file, a BPX file or a built-in name")
    add("--capacity", type=float, metavar="AH", help="resize the cell to this rated capacity")
    add("--soc0", type=float, metavar="X", help="the starting SOC (default: from the first voltage, or else 1)")
    add("--model", choices=(*MODELS, DFN), default="spme", help="the cell model (default: spme)")
    add("--ageing", type=float, metavar="X", help="multiply the side reaction of the DFN; 0 stops it (default: 1)")
    add("--out", type=Path, default=Path("-"), metavar="FILE", help="the CSV to write (default: standard output)")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    cell = load_cell(args.cell, args.capacity)
    if args.soc0 is not None and not 0 <= args.soc0 <= 1:
        raise InputError(f"--soc0: {args.soc0:g} is out of range; give a fraction from 0 to 1")
    if not can_age(args.model, args.ageing):
        raise InputError(f"--ageing: takes 0 to {MOST_AGEING:g}, and needs --model dfn")
    refuse_overwrite(str(args.out), [args.log, args.cell])
    table = open_table(args.log, table_options(args), need_voltage=False)
    simulation, last_s, last_c, warning = None, np.nan, None, None
    ageing = 1.0 if args.ageing is None else args.ageing
    columns = COLUMNS + DFN_COLUMNS * (args.model == DFN)
    with TableWriter(args.out, columns) as out:
        for block in read_blocks(table):
            if simulation is None:
                soc0 = initial_soc(cell, block) if args.soc0 is None else args.soc0
                simulation, last_s = Simulation(cell, soc0, args.model, ageing=ageing), block.time_s[0]
            dt_s = np.diff(block.time_s, prepend=last_s)
            # As in the estimator, a gap or a missing current moves no charge.
            current_a = np.where(dt_s > lib.BMS_GAP_S, 0.0, np.nan_to_num(block.current_a, posinf=0.0, neginf=0.0))
            surface_c = held_temperatures_c(block.temperature_c, last_c)
            rows = _simulate(simulation, dt_s, current_a, surface_c)
            rows["current_a"] = np.where(rows["ended"] == "", block.current_a, 0.0)
            out.write({"time_s": block.time_s, "temperature_c": surface_c, **rows})
            last_s, last_c, warning = block.time_s[-1], surface_c[-1], warning or _warning(block.time_s, rows)
    if warning:
        logging.warning("%s", warning)
    return 0


def _simulate(simulation: Simulation, dt_s: Floats, current_a: Floats, surface_c: Floats) -> dict[str, NDArray]:
    anode_v = np.empty(len(dt_s))
    voltage_v, soc = simulation.run(dt_s, current_a, surface_c, anode_v if simulation.dfn else None)
    ended = np.array(ENDINGS)[simulation.endings] if simulation.dfn else np.full(len(dt_s), "")
    return {"voltage_v": voltage_v, "soc": soc, "anode_v": anode_v, "ended": ended}


def _warning(time_s: Floats, rows: dict[str, NDArray]) -> str | None:
    if (ended := rows["ended"] != "").any():
        return (
            f"at {time_s[ended.argmax()]:g} s the cell could not carry the current ({rows['ended'][ended.argmax()]}); "
            "it rests, cut off, in every row where `ended` is filled"
        )
    if (outside := np.abs(rows["soc"] - 0.5) > 0.55).any():
        return (
            f"at {time_s[outside.argmax()]:g} s the cell is past full or empty, where the model does not hold; "
            "check --soc0"
        )
    return None
