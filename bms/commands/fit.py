"""Writes a cell file from logs: any mix of slow tests, pulse tests and ordinary use.

example: bms fit slow.csv drive.csv --chemistry nmc --capacity 5 --v-min 2.5 --v-max 4.2 --out cell.toml
"""

import argparse
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bms.cell import CHEMISTRIES, Cell, load_cell
from bms.commands.table_flags import add_table_arguments, table_options
from hal.errors import InputError
from hal.table import read_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", type=Path, nargs="*", metavar="LOG")
    add("--chemistry", type=str.lower, choices=CHEMISTRIES)
    add("--capacity", type=float, metavar="AH", help="rated")
    add("--v-min", type=float, metavar="V", help="default: the chemistry's")
    add("--v-max", type=float, metavar="V", help="default: the chemistry's")
    add("--search", choices=["least-squares", "particle-swarm", "evolution"], default="least-squares")
    add("--seed", type=int, default=0)
    add("--out", type=Path, required=True, metavar="FILE")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from bms.fit.cell_fit import fit_cell
    from bms.fit.segments import cut

    template = load_cell(f"generic-{args.chemistry}", args.capacity)
    template = replace(template, v_min=args.v_min or template.v_min, v_max=args.v_max or template.v_max)
    notes = []
    fit = fit_cell(
        template,
        cut({str(p): read_table(p, table_options(args)) for p in args.logs}, template, notes),
        args.search,
        args.seed,
    )
    args.out.write_text(fit.cell.to_toml())
    print(notes, fit.defaults.keys(), fit.thermal_fitted, fit.cell.capacity_ah)
    for t, o in zip(fit.traces, fit.offsets_a):
        print(
            t.segment.name[-30:],
            len(t.segment),
            np.sqrt(np.nanmean(t.error_v[t.soc > 0.15] ** 2)),
            t.soc[0],
            t.soc[-1],
            o,
        )
    return 0
