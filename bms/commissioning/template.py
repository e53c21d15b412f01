"""Makes a user's pack file from a shipped example, whose sources and their comments are kept."""

import json
import re
import tomllib
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import msgspec

from bms.cell.file import Cell
from bms.estimation.side_reactions import Accuracy
from bms.pack.file import LARGEST_DEVICE_OFFSET_C, BluetoothSource, Pack, SerialSource
from bms.safety.charge_settings import Charging
from bms.safety.daily_use import Points, charge_table, daily_use, discharge_table
from bms.safety.limits import CHARGE_C, DISCHARGE_C
from bms.toml_file import plain_text

RIDE_THROUGH_S = 600.0  # long enough for a reboot
_OWN_KEYS = re.compile(r"(version|name|cell|series|parallel|capacity_ah)\s*=|#|$")
_OWN_TABLES = re.compile(r"\[+(accuracy|virtual|output|limits|charging|protection)\b")


class Device(NamedTuple):
    title: str
    text: str
    ports: list[str]
    buses: list[str]


class Answers(NamedTuple):
    name: str
    cell: str
    series: int
    parallel: int
    capacity_ah: float | None
    ports: Sequence[str]
    buses: Sequence[str]
    charge_a: float | None
    discharge_a: float | None
    inverter: str | None
    can: str | None
    thermometers: Sequence[str] = ()


def devices() -> dict[str, Device]:
    """Every example that reads a port, a bus or the radio."""
    found = {}
    for path in files("bms.config").joinpath("packs").iterdir():
        if path.name.endswith(".toml"):
            text = path.read_text("utf-8")
            document = tomllib.loads(text)
            ports, buses = (
                list(dict.fromkeys(source[key] for source in document.get("source", ()) if key in source))
                for key in ("port", "bus")
            )
            if ports or buses or path.name == "bluetooth.toml":
                found[path.name.removesuffix(".toml")] = Device(document.get("name", ""), text, ports, buses)
    return dict(sorted(found.items()))


def serial_protocols(device: Device) -> list[str]:
    sources = tomllib.loads(device.text)["source"]
    return [source.get("protocol", "line") for source in sources if source["type"] == "serial"]


def with_serial_keys(device: Device, **keys: str | int | None) -> Device:
    """For a device with one serial source. A key that is None stays as the example has it."""
    text = device.text
    for key, value in keys.items():
        if value is not None:
            line = f"{key} = {_value(value)}"
            text, count = re.subn(rf"^{key} = \S+", line, text, flags=re.MULTILINE)
            text = text if count else re.sub(r"^(?=port = )", line + "\n", text, flags=re.MULTILINE)
    return device._replace(text=text)


def pack_text(device: Device, answers: Answers, cell: Cell) -> str:
    """`cell` is one of the parallel cells. A key that was not answered is written as a comment, with its default."""
    top, *tables = re.split(r"^(?=\[)", device.text, flags=re.MULTILINE)
    renamed = dict(zip([*device.ports, *device.buses], [*answers.ports, *answers.buses], strict=True))
    sources = re.sub(
        r'^(port|bus) = "(.*?)"',
        lambda found: f"{found[1]} = {_value(renamed.get(found[2], found[2]))}",
        "".join(table for table in tables if not _OWN_TABLES.match(table)),
        flags=re.MULTILINE,
    )
    rated_ah, usual = cell.rated_ah * answers.parallel, daily_use(cell)
    charge_c = answers.charge_a / rated_ah if answers.charge_a else CHARGE_C
    discharge_c = answers.discharge_a / rated_ah if answers.discharge_a else DISCHARGE_C
    limited = answers.inverter not in (None, "dronecan")
    lines = [
        "# Try this file with `bms check`, then start it with `bms run`.",
        "# The runtime supervises and advises. It never replaces the pack's hardware protection.",
        "version = 1",
        _line("name", plain_text(answers.name), "shown in the live view"),
        _line("cell", answers.cell, "a built-in name, or a file from `bms fit`"),
        _line("capacity_ah", answers.capacity_ah, "the rating of one cell", cell.rated_ah),
        _line("series", answers.series, "cells in series"),
        _line("parallel", answers.parallel, "cells in parallel"),
        *(line for line in top.splitlines() if not _OWN_KEYS.match(line)),
        "",
        "# Where the readings come from.",
        sources.strip(),
        "",
        *_accuracy_lines(device, rated_ah),
        "",
        "# Keep these inside the ratings of the cells, the protection board, the fuse and the cables.",
        "[limits]",
        _line("charge_a", answers.charge_a, "of the pack", CHARGE_C * rated_ah),
        _line("discharge_a", answers.discharge_a, "of the pack", DISCHARGE_C * rated_ah),
        _line("charge_v", usual.charge_v, "of the highest cell; keep it below the level at which the board cuts off"),
        _line("discharge_v", usual.discharge_v, "of the lowest cell; keep it above that level"),
        "# [°C, C-rate]. These cautious ones follow the ratings above; put in the table of the cells' maker.",
        _table_line("charge_by_temperature", charge_table(cell, charge_c)),
        _table_line("discharge_by_temperature", discharge_table(discharge_c)),
        *(["expect_obeyed = true # warn if the inverter exceeds the limits"] if limited else []),
        "",
        *_charging_lines(cell),
        "",
        *_protection_lines(device, answers.thermometers),
        "",
        "[output]",
        _line("can", answers.can, "where the results are sent", "socketcan:can0"),
        _line("inverter", answers.inverter, "the protocol of the inverter on that bus", "pylontech"),
    ]
    return "\n".join(lines) + "\n"


def _accuracy_lines(device: Device, rated_ah: float) -> list[str]:
    """What the example states is kept. A board's own figures are only shown, so that they can improve."""
    example = msgspec.convert(tomllib.loads(device.text), Pack)
    stated, usual = example.accuracy or Accuracy(), example.accuracy_for(rated_ah) or Accuracy()
    offset_a = stated.current_error_a and min(stated.current_error_a, LARGEST_DEVICE_OFFSET_C * rated_ah)
    return [
        "# How wrong the current sensor may be, as standard deviations.",
        "[accuracy]",
        _line("current_error_a", offset_a, "its offset", usual.current_error_a or 0.002 * rated_ah),
        _line(
            "current_gain_error", stated.current_gain_error, "a share of the reading", usual.current_gain_error or 0.01
        ),
    ]


def _charging_lines(cell: Cell) -> list[str]:
    usual, default = daily_use(cell), Charging()
    return [
        "# Bulk, absorption and float. Voltages are one cell's.",
        "[charging]",
        _line("absorption_v", usual.absorption_v, "what a charge rises to; at most `charge_v` above"),
        _line("float_v", usual.float_v, "what is asked for once it has ended"),
        _line("tail_c_rate", None, "absorption ends under this current", default.tail_c_rate),
        _line("absorption_s", None, "or after this long", default.absorption_s),
        _line("balanced_v", None, "cells that are further apart get time for the balancer", default.balanced_v),
        _line("balancing_s", None, "at most this long", default.balancing_s),
        _line("rebulk_drop", None, "bulk starts again once the SOC has fallen by this share", default.rebulk_drop),
        _line("full_every_days", None, "the least between full charges for the SOC's sake", default.full_every_days),
        "# full_from_grid = false # whether the inverter is asked to take those from the grid",
    ]


def _table_line(key: str, points: Points) -> str:
    return f"# {key} = [{', '.join(f'[{each_c:g}, {c_rate:.3g}]' for each_c, c_rate in points)}]"


def _protection_lines(device: Device, thermometers: Sequence[str]) -> list[str]:
    sources = msgspec.convert(tomllib.loads(device.text), Pack).sources
    protected = any(isinstance(source, SerialSource) and source.board.protects for source in sources)
    protected |= any(isinstance(source, BluetoothSource) for source in sources)
    return [
        "[protection]",
        "# Only where the pack's own board protects it: the inverter may go on discharging without readings.",
        _line("ride_through_s", RIDE_THROUGH_S if protected else None, "at most; 0 is off", 0),
        f'thermometers = {json.dumps(thermometers)} # what each is on, in order: "cell", "board" or "unused"'
        if thermometers
        else '# thermometers = ["board", "cell", "unused"] # what each is on, in order; by default, cells',
    ]


def _line(key: str, value: str | float | None, comment: str, default: str | float = "") -> str:
    return f"# {key} = {_value(default)} # {comment}" if value is None else f"{key} = {_value(value)} # {comment}"


def _value(value: str | float) -> str:
    """JSON's escapes are also TOML's."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else f"{value:.10g}"
