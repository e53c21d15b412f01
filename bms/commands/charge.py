"""The fastest charge that keeps the cell's inner limits, or one that trades time against ageing.

The profile is written as time_s,current_a (charging is negative) and compared with the fastest CC-CV.

example:
  bms charge --cell lg-m50 --from 0.1 --to 0.8 --max-current 10 --out profile.csv
"""

import argparse
import importlib
import logging
import sys
from pathlib import Path

from bms.cell.load import load_cell
from bms.charge.playback import LONGEST_S
from bms.charge.report import summary, write_profile
from bms.charge.request import Request
from bms.commands.shared.run_flags import refuse_overwrite
from bms.constants import HIGHEST_C, LOWEST_C
from bms.safety.limits import CHARGE_C, Limits
from hal.errors import InputError

LEAST_SOC_GAIN = 0.001


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def number(flag: str, unit: str, text: str, default: float | None = None, dest: str | None = None) -> None:
        text += "" if default is None else f"; default: {default:g}"
        parser.add_argument(flag, type=float, metavar=unit, default=default, dest=dest, help=text)

    parser.add_argument("--cell", required=True, help="a cell file, a BPX file or a built-in name")
    number("--capacity", "AH", "resize the cell to this rated capacity")
    number("--from", "X", "the SOC of the rested cell", 0.1, "from_soc")
    number("--to", "X", "the SOC to reach", 0.8, "to_soc")
    number("--max-current", "A", f"the highest current; default: {CHARGE_C:g}C")
    number("--temperature", "C", "of the surroundings, and of the cell at the start", 25.0)
    parser.add_argument("--isothermal", action="store_true", help="hold the cell at that temperature")
    number("--max-voltage", "V", "the highest voltage; default and most: the cell's upper limit")
    number("--max-core-temperature", "C", "the hottest that the core may be", Limits().core_max_c)
    number("--plating-margin", "V", "the anode's lowest potential; default: the cell's")
    number("--max-time", "MIN", "the longest that the charge may take", LONGEST_S / 60)
    number("--ageing-weight", "W", "0 is the fastest charge, 1 the least ageing by the A123 26650's law", 0.0)
    parser.add_argument("--pareto", action="store_true", help="also show time against ageing over all weights")
    parser.add_argument(
        "--out", type=Path, default=Path("-"), metavar="FILE", help="the CSV to write; default: standard output"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a .png, .svg or .pdf picture")


def run(args: argparse.Namespace) -> int:
    request = _request(args)
    _within("--ageing-weight", args.ageing_weight, 0, 1)
    refuse_overwrite(str(args.out), [args.cell, args.plot])
    _need("casadi")
    from bms.charge.planner import Planner

    if args.plot:
        _need("matplotlib")
        from bms.charge.plot import check_plot_path, plot

        check_plot_path(args.plot)
    planner = Planner(request)
    front = planner.front() if args.pareto else {}
    profile = front.get(args.ageing_weight) or planner.weighted(args.ageing_weight)
    if args.plot:
        plot(args.plot, profile, planner.cc_cv, front)
    write_profile(args.out, profile)
    print(summary(profile, planner.cc_cv, front), file=sys.stderr if str(args.out) == "-" else sys.stdout)
    if request.ambient_c < (coldest_c := Limits().charge_from_c):
        logging.warning("most cells must not be charged below %g °C; check the data sheet", coldest_c)
    if request.plating_margin_v < request.cell.stress.plating_margin_v:
        logging.warning("--plating-margin is below the cell's own, so this profile may plate lithium")
    return 0


def _request(args: argparse.Namespace) -> Request:
    cell = load_cell(args.cell, args.capacity)
    from_soc, to_soc = _within("--from", args.from_soc, 0, 1), _within("--to", args.to_soc, 0, 1)
    if to_soc - from_soc < LEAST_SOC_GAIN - 1e-12:
        raise InputError(f"--to: {to_soc:g} is not above --from {from_soc:g}; give at least {LEAST_SOC_GAIN:g} more")
    one_c_a = cell.rated_ah
    return Request(
        cell=cell,
        from_soc=from_soc,
        to_soc=to_soc,
        max_current_a=_within("--max-current", args.max_current, one_c_a / 100, 100 * one_c_a, CHARGE_C * one_c_a),
        max_voltage_v=_within("--max-voltage", args.max_voltage, cell.v_min, cell.v_max, cell.v_max),
        max_core_c=_within("--max-core-temperature", args.max_core_temperature, LOWEST_C, HIGHEST_C),
        plating_margin_v=_within("--plating-margin", args.plating_margin, -0.2, 0.2, cell.stress.plating_margin_v),
        ambient_c=_within("--temperature", args.temperature, LOWEST_C, HIGHEST_C),
        isothermal=args.isothermal,
        max_time_s=60 * _within("--max-time", args.max_time, 0.01, LONGEST_S / 60),
    )


def _within(flag: str, value: float | None, least: float, most: float, default: float = 0.0) -> float:
    if value is None:
        return default
    if not least <= value <= most:
        raise InputError(f"{flag}: {value:g} is out of range; give {least:g} to {most:g}")
    return value


def _need(package: str) -> None:
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise InputError(f"this needs {package}; install it with: pip install 'bms-runtime[charge]'") from error
