"""The status document in Prometheus's text format. What is not known is left out."""

from collections.abc import Iterable, Iterator

from bms.outputs.can.frames import CONDITIONS
from bms.outputs.network.status import Document
from bms.outputs.strings import STANDING_WORDS
from bms.safety.charge_stages import STAGES
from bms.safety.faults import BANK_FAULTS, FAULTS

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
Samples = Iterable[tuple[str, float | None]]  # further labels, and the value
Family = tuple[str, str, Samples]  # its name and meaning first

_JOULES_PER_WH = _COULOMBS_PER_AH = _HOUR_S = 3600
_IN_HOURS = {
    "energy_watt_hours": "energy_joules",
    "capacity_ampere_hours": "capacity_coulombs",
    "imbalance_ampere_hours": "imbalance_coulombs",
}
_PACK = (
    ("soc", "soc_ratio", "State of charge"),
    ("soc_lo", "soc_low_ratio", "Lower 95 % bound of the state of charge"),
    ("soc_hi", "soc_high_ratio", "Upper 95 % bound of the state of charge"),
    ("soc_shown", "soc_shown_ratio", "Smooth state of charge"),
    ("board_soc", "board_soc_ratio", "State of charge as the board counts it"),
    ("soh", "soh_ratio", "State of health of the weakest cell"),
    ("soh_lo", "soh_low_ratio", "Lower 95 % bound of the state of health"),
    ("soh_hi", "soh_high_ratio", "Upper 95 % bound of the state of health"),
    ("voltage_v", "voltage_volts", "Pack voltage"),
    ("current_a", "current_amperes", "Current, positive on discharge"),
    ("power_w", "power_watts", "Power, positive on discharge"),
    ("temperature_min_c", "temperature_min_celsius", "Coldest sensor"),
    ("temperature_max_c", "temperature_max_celsius", "Warmest sensor"),
    ("energy_wh", "energy_watt_hours", "Energy left"),
    ("capacity_ah", "capacity_ampere_hours", "Capacity of the weakest cell"),
    ("imbalance_ah", "imbalance_ampere_hours", "Capacity that balancing would gain"),
    ("resistance_ohm", "resistance_ohms", "Resistance of the string"),
    ("time_to_empty_s", "time_to_empty_seconds", "Time to empty at the recent mean current"),
    ("time_to_full_s", "time_to_full_seconds", "Time to full at the recent mean current"),
    ("cycles", "cycles_total", "Equivalent full cycles"),
)
_CELLS = (("voltage_v", "voltage_volts", "voltage"), ("soc", "soc_ratio", "charge"), ("soh", "soh_ratio", "health"))


def exposition(status: Document) -> bytes:
    pack, lines = _label("pack", status["name"]).removeprefix(","), []
    for name, meaning, samples in _families(status):
        # A metric that has no value just now is still declared, so that the names do not come and go.
        kind = "counter" if name.endswith("_total") else "gauge"
        lines.append(f"# HELP bms_{name} {meaning}.\n# TYPE bms_{name} {kind}\n")
        lines += [f"bms_{name}{{{pack}{labels}}} {value + 0}\n" for labels, value in samples if value is not None]
    return "".join(lines).encode()


def _families(status: Document) -> Iterator[Family]:
    yield from _battery_families(status)
    yield "uptime_seconds", "Time since the run began", [("", status["time_s"])]
    yield "overruns_total", "Missed ticks", [("", status["overruns"])]
    if (charge := status["charge"])["stage"]:
        stages = [(_label("stage", each), each == charge["stage"]) for each in STAGES]
        yield "charge_stage", "1 for the stage of the charge", stages
        yield "charge_voltage_volts", "Pack voltage that a charger is asked for", [("", charge["voltage_v"])]
        yield "charge_reason_info", "Why that voltage is asked for", [(_label("reason", charge["reason"]), 1)]
    # Two links can have one name, and Prometheus refuses a series that comes twice.
    links = [(f',number="{n}"' + _label("link", link["name"]), link) for n, link in enumerate(status["links"], 1)]
    yield "link_up", "1 while the link works", [(labels, link["up"]) for labels, link in links]
    for key in ("received", "rejected", "sent", "dropped"):
        yield f"link_{key}_total", f"Messages {key}", [(labels, link[key]) for labels, link in links]
    yield from _string_families(status["strings"])


def _string_families(strings: list[Document]) -> Iterator[Family]:
    """Under names of their own, so that a sum over an existing metric does not count the bank twice."""
    families: dict[tuple[str, str], list[tuple[str, float | None]]] = {}
    for string in strings:
        standings = [(_label("standing", each), each == string["standing"]) for each in STANDING_WORDS]
        own: list[Family] = [
            ("standing", "1 for how it stands in the bank", standings),
            ("share_ratio", "Share of a change in the bank's current", [("", string["share"])]),
        ]
        for name, meaning, samples in (*own, *_battery_families(string)):
            if name in _IN_HOURS:  # New names take the base units.
                name, samples = _IN_HOURS[name], [(labels, n and round(_HOUR_S * n)) for labels, n in samples]
            family = families.setdefault((f"string_{name}", f"{meaning}, for each string"), [])
            family += [(_label("string", string["name"]) + labels, value) for labels, value in samples]
    return ((name, meaning, samples) for (name, meaning), samples in families.items())


def _battery_families(status: Document) -> Iterator[Family]:
    for key, name, meaning in _PACK:
        yield name, meaning, [("", status[key])]
    states = "starting", "running", "degraded"
    yield "state", "1 for the loop's state", [(_label("state", each), each == status["state"]) for each in states]
    for way, meaning in (("in", "Energy charged"), ("out", "Energy discharged")):
        if (energy_wh := status[f"energy_{way}_wh"]) is not None:
            yield f"energy_{way}_joules_total", meaning, [("", round(_JOULES_PER_WH * energy_wh))]
    conditions = [(_label("condition", key.removeprefix("p_")), status[key]) for key in CONDITIONS]
    yield "condition_ratio", "Probability of each condition", conditions
    for key, unit in (("current_a", "amperes"), ("power_w", "watts")):
        limits = [(_label("direction", direction), limit[key]) for direction, limit in status["limits"].items()]
        yield f"limit_{unit}", "The 30 s limit", limits
    active = {fault["fault"]: fault["severity"] for fault in reversed(status["faults"])}  # the gravest wins
    of_bank = BANK_FAULTS if "share" in status or status["strings"] else ()
    severities = {each.name: each.severity for each in (*FAULTS, *of_bank)} | active
    faults = [(_label("fault", name) + _label("severity", level), name in active) for name, level in severities.items()]
    yield "fault_active", "1 while the fault is active", faults
    for key, name, meaning in _CELLS if status["cells"] else ():
        cells = [(f',cell="{cell}"', value) for cell, value in enumerate(status["cells"][key], 1)]
        yield f"cell_{name}", f"Each cell's {meaning}", cells
    ratings = {"cell": status["rated_capacity_ah"], "board": status["board"]["rated_capacity_ah"]}
    rated = [(_label("by", whose), ah and round(_COULOMBS_PER_AH * ah)) for whose, ah in ratings.items()]
    yield "rated_capacity_coulombs", "Rated capacity, by the cell file and by the board's setting", rated
    yield from _board_families(status["board"], status["series"])


def _board_families(board: Document, series: int) -> Iterator[Family]:
    switches = [(_label("direction", way), board[f"{way}_on"]) for way in ("charge", "discharge")]
    yield "board_switch_on", "1 while the board's switch conducts", switches
    alarms, balancing = board["alarms"], board["balancing_cells"]
    yield "board_alarms", "How many alarms the board has", [("", None if alarms is None else len(alarms))]
    yield "board_alarm_info", "Each of them", [(_label("alarm", alarm), 1) for alarm in dict.fromkeys(alarms or ())]
    cells = [] if balancing is None else [(f',cell="{cell}"', cell in balancing) for cell in range(1, series + 1)]
    yield "cell_balancing", "1 while the board balances the cell", cells


def _label(name: str, text: str) -> str:
    escaped = text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f',{name}="{escaped}"'
