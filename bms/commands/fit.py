"""Writes a cell file from logs, a BPX file or a table of open-circuit voltage.

The logs are any mix of slow tests, pulse tests and ordinary use. What they cannot show keeps its default.

examples:
  bms fit slow.csv drive.csv --chemistry nmc --capacity 5 --v-min 2.5 --v-max 4.2 --out cell.toml
  bms fit cell.json --out cell.toml
  bms fit --ocv ocv.csv --chemistry lfp --capacity 280 --out cell.toml
  bms fit swollen.csv --cell cell.toml --condition swollen --out both.toml
"""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from dataclasses import replace as replace_field
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import msgspec
from msgspec.structs import replace

from bms.cell.file import CHEMISTRIES, LEAST_AH, MOST_AH, Cell, Condition
from bms.cell.importers.bpx import load_bpx
from bms.cell.importers.bpx_fields import is_bpx
from bms.cell.importers.ocv_file import read_ocv
from bms.cell.load import load_cell
from bms.commands.shared.run_flags import number_in, refuse_overwrite
from bms.commands.shared.table_flags import add_table_arguments, table_options
from bms.estimation.tuning import pulse_resistance_ohm
from bms.fit.segments import MAX_SEGMENTS, Segment, cut
from bms.fit.template import with_limits, with_spare_elements, with_table
from bms.outputs.report.fit_page import cell_page, condition_page
from bms.toml_file import plain_text
from hal.errors import InputError
from hal.logs.table import TableOptions, read_table
from hal.logs.table.writer import output_file

if TYPE_CHECKING:
    from bms.fit.cell_fit import Fit

_PRINTED = ("-", "/dev/stdout")
SEARCHES = ("least-squares", "particle-swarm", "evolution")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    volts = number_in(0.5, 5, "one cell's voltage, from 0.5 to 5")
    amp_hours = number_in(LEAST_AH, MOST_AH, f"a capacity from {LEAST_AH:g} to {MOST_AH:g} Ah")
    add("logs", type=Path, nargs="*", metavar="LOG", help="logs of one cell at one age; or a BPX file, as for --cell")
    add("--chemistry", type=str.lower, choices=CHEMISTRIES, help="the cathode, whose curves the fit starts from")
    add("--capacity", type=amp_hours, metavar="AH", help="rated; cells in parallel count as one")
    add("--v-min", type=volts, metavar="V", help="the lower voltage limit (default: the chemistry's)")
    add("--v-max", type=volts, metavar="V", help="the upper voltage limit (default: the chemistry's)")
    add("--cell", help="start from this BPX file, cell file or built-in cell, in place of the chemistry's")
    add("--ocv", type=Path, metavar="FILE", help="a table of SOC and open-circuit voltage")
    add("--condition", metavar="NAME", help="keep --cell as it is, and add the logs' condition to it under this name")
    add("--series", type=int, default=1, metavar="N", help="cells in series, where a file has only the pack's voltage")
    add("--search", choices=SEARCHES, default=SEARCHES[0], help="the last two search globally first, and are slower")
    add("--seed", type=int, default=0, metavar="N", help="of the global searches (default: 0)")
    add("--name", help="the cell's name (default: that of the output file)")
    add("--out", required=True, metavar="FILE", help="the cell file to write; - prints it")
    add("--report", metavar="FILE", help="also write an HTML page about the fit")
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _sort_inputs(args)
    refuse_overwrite(args.out, [*args.logs, args.cell, args.ocv])
    if args.out in _PRINTED and args.report in _PRINTED:
        raise InputError("--out - and --report - both print; give one of them a file")
    refuse_overwrite(args.report, [args.out, *args.logs, args.cell, args.ocv], "--report")
    if args.condition is not None:
        return _add_condition(args)
    template = _template(args)
    with _outputs(args) as (file, page):
        cell, summary, fit = (
            _fit(args, with_spare_elements(template)) if args.logs else (template, [template.source], None)
        )
        name = args.name or ("cell" if args.out == "-" else Path(args.out).stem)
        text = replace(cell, name=plain_text(name)).rounded().to_toml()
        cell = Cell.from_toml(text, f"{args.out} is not written")
        file.write(text.encode())
        if page:
            page.write(cell_page(cell, template, fit))
    _report(args, [*summary, "", *_describe(cell)])
    return 0


def _add_condition(args: argparse.Namespace) -> int:
    from bms.fit.condition import describe_condition, fit_condition, with_condition  # These need SciPy.

    cell = load_cell(args.cell, args.capacity)
    try:
        with_condition(cell, msgspec.convert({"name": args.condition}, Condition))
    except msgspec.ValidationError:
        raise InputError(
            f"--condition: `{args.condition}` is no name; give up to 24 of a-z, 0-9 and _, starting with a letter"
        ) from None
    except ValueError as error:
        raise InputError(f"{args.cell}: {error}") from None
    with _outputs(args) as (file, page):
        fit = fit_condition(cell, _read_segments(args, cell), args.condition, args.seed)
        cell = replace(with_condition(cell, fit.condition), name=plain_text(args.name or cell.name))
        file.write(cell.to_toml().encode())
        if page:
            page.write(condition_page(cell, fit))
    _report(args, describe_condition(fit, cell))
    return 0


@contextlib.contextmanager
def _outputs(args: argparse.Namespace) -> Iterator[tuple[BinaryIO, BinaryIO | None]]:
    """Opened first, so that a wrong path is found before the work."""
    with output_file(args.out) as file, output_file(args.report) if args.report else contextlib.nullcontext() as page:
        yield file, page


def _report(args: argparse.Namespace, lines: list[str]) -> None:
    report = sys.stderr if args.out in _PRINTED or args.report in _PRINTED else sys.stdout
    encoding = report.encoding or "utf-8"  # A console's code page may lack a character of a file's name.
    for line in lines:
        print(plain_text(line).encode(encoding, "replace").decode(encoding), file=report)


def _sort_inputs(args: argparse.Namespace) -> None:
    """Moves a BPX or cell file from the logs to --cell, and checks the flags against each other."""
    cells = [path for path in args.logs if path.suffix.lower() in (".toml", ".json") or is_bpx(path)]
    args.logs = list({path.resolve(): path for path in args.logs if path not in cells}.values())
    if len(cells) + bool(args.cell) > 1:
        raise InputError(f"{cells[-1]}: a fit starts from one BPX or cell file; give only one")
    args.cell = str(cells[0]) if cells else args.cell
    if args.condition is not None:
        if not (args.cell and args.logs):
            raise InputError("--condition: give the sound cell with --cell, and a log of one in that condition")
        if args.ocv or args.v_min or args.v_max or args.chemistry or args.search == "evolution":
            raise InputError(
                "--condition: keeps the cell as it is and searches by particle swarm; "
                "leave out --ocv, --v-min, --v-max, --chemistry and --search"
            )
    if not (args.logs or args.cell or args.ocv):
        raise InputError(
            "nothing to fit; give logs, a BPX file or --ocv. A generic cell such as generic-lfp needs no fit"
        )
    if not args.cell and args.chemistry is None:
        raise InputError(f"--chemistry: missing; give one of {', '.join(CHEMISTRIES)}, or start from a BPX file")
    if not args.cell and args.capacity is None:
        raise InputError("--capacity: missing; give the cell's rated capacity in Ah")
    if args.v_min and args.v_max and args.v_min >= args.v_max:
        raise InputError(f"--v-min: {args.v_min:g} V is not below --v-max, {args.v_max:g} V; correct the two limits")
    if not 1 <= args.series <= 1000:
        raise InputError(f"--series: {args.series} is out of range; give 1 to 1000 cells")
    if args.seed < 0:
        raise InputError(f"--seed: {args.seed} is negative; give 0 or more")
    if len(args.logs) > MAX_SEGMENTS:
        raise InputError(f"{len(args.logs)} logs are more than a fit takes; choose up to {MAX_SEGMENTS} that differ")
    if (args.condition is not None or args.search == "evolution") and find_spec("scipy") is None:
        raise InputError("--condition and --search evolution need SciPy; run pip install 'bms-runtime[fit]'")


def _template(args: argparse.Namespace) -> Cell:
    notes: list[str] = []
    if args.cell and is_bpx(Path(args.cell)):
        cell = load_bpx(Path(args.cell), args.chemistry, notes)
        cell = cell.scaled((args.capacity or cell.rated_ah) / cell.rated_ah)
        _tell(notes, Path(args.cell))
    else:
        cell = load_cell(args.cell or f"generic-{args.chemistry}", args.capacity)
        if args.chemistry not in (None, cell.chemistry):
            raise InputError(f"--chemistry: {args.cell} is {cell.chemistry}, not {args.chemistry}; leave one out")
        cell = replace(cell, source=f"Based on {cell.name}.")
    if args.ocv:
        # With logs as well, the flags about columns and units are theirs.
        options = TableOptions() if args.logs else table_options(args)
        cell = with_table(cell, read_ocv(args.ocv, options, notes, args.series), str(args.ocv), notes)
        cell = replace(cell, source=f"{cell.source} Open-circuit curve from {plain_text(args.ocv.name)}.")
        _tell(notes, args.ocv)
    return with_limits(cell, args.v_min, args.v_max, keep_full=bool(args.ocv))


def _read_segments(args: argparse.Namespace, template: Cell) -> list[Segment]:
    from bms.fit.checks import check_log, check_segments

    logs, notes = {}, list[str]()
    for path in args.logs:
        log = read_table(path, table_options(args), notes=notes)
        _tell(notes, path)
        name = path.name if [other.name for other in args.logs].count(path.name) == 1 else str(path)
        logs[name] = log if log.cell_voltages_v.size else replace_field(log, voltage_v=log.voltage_v / args.series)
        check_log(name, logs[name], template)
    segments = cut(logs, template, notes)
    if not segments:
        raise InputError(notes[-1].replace("left out, as it", "cannot be fitted, as it", 1))
    _tell(notes)
    check_segments(segments, template)
    return segments


def _fit(args: argparse.Namespace, template: Cell) -> tuple[Cell, list[str], "Fit"]:
    from bms.fit.cell_fit import fit_cell
    from bms.fit.checks import check_fit
    from bms.fit.summary import describe_fit

    segments = _read_segments(args, template)
    if sys.stderr.isatty():
        _tell([f"fitting {sum(map(len, segments)):,} rows, which can take some seconds"])
    fit = fit_cell(template, segments, args.search, args.seed)
    _tell(check_fit(fit.cell, fit.traces))
    names = ", ".join(dict.fromkeys(Path(segment.name).name for segment in segments))
    source = f"{template.source} Fitted to {plain_text(names)}"
    source += "." if args.search == SEARCHES[0] else f" by {args.search} with seed {args.seed}."
    if kept := [*fit.defaults, *["thermal values"] * (not fit.thermal_fitted)]:
        source += f" Not fitted: {'; '.join(kept)}."
    return replace(fit.cell, source=source), describe_fit(fit, template.name), fit


def _describe(cell: Cell) -> list[str]:
    heat = cell.thermal
    return [
        f"Capacity: {cell.capacity_ah:.4g} Ah, {cell.capacity_ah / cell.rated_ah:.0%} of rated, "
        f"from {cell.v_min:.3f} V to {cell.v_full or cell.v_max:.3f} V at rest.",
        f"Resistance: {1000 * pulse_resistance_ohm(cell):.3g} mOhm after 1 s at 1C, half charge and 25 °C.",
        f"Thermal: {heat.core_j_per_k + heat.surface_j_per_k:.0f} J/K, and {heat.ambient_k_per_w:.3g} K/W to ambient.",
    ]


def _tell(notes: list[str], path: Path | None = None) -> None:
    """Prints the notes and empties the list."""
    for note in notes:
        print(plain_text(f"{path.name}: {note}" if path else note), file=sys.stderr)
    notes.clear()
