"""What a column's name says about its content."""

import functools
import re
import unicodedata
from dataclasses import dataclass

from hal.logs.table.units import UNITS, folded, unit_named

OWN_NAMES = {"time": "time_s", "current": "current_a", "voltage": "voltage_v", "temperature": "temperature_c"}

_PACK = r"((battery|batt?|pack|total|terminal|measured|actual|module|stack|bms|dc|main|sum) ?)*"
_CURRENT = r"(current|curr?|(m|milli|u|micro)?amps?|amperes?|strom|courant|corriente|corrente|stroom|电流|ток)"
_VOLTAGE = r"(voltage|(m|milli)?volts?|vol|potential|spannung|tension|tensione|voltaje|spanning|总?电压|напряжение)"
_HEAT = r"(temperature|temp|temperatur|temperatura|temperatuur|温度|температура)"
_TIME = r"(time|zeit|temps|tiempo|tempo|tijd|时间|время)"
_CHARGE, _DISCHARGE = r"(charge|charging|chg)", r"(discharge|discharging|dchg|d chg|dsg)"
_COUNT = r"(capacity|cap|q|amp hours|ah|ah cyc)"
_NUMBER = r" ?[a-z]?(?P<number>\d{1,4})"
_MACHINE = r"board|pcb|cpu|inverter|motor|engine|controller|esc|fet|heatsink|charger"
# A name with words that no pattern knows may still be the signal, unless one of them is among these.
_SOMETHING_ELSE = re.compile(
    rf"\b(max\w*|min\w*|limit|set\w*|target|control|nominal|rated|range|delta|diff\w*|avg|average|mean|high\w*|low\w*"
    rf"|aux|ac|pv|solar|grid|load|input|output|starter|mid\w*|balanc\w*|open|ocv|step|cycle|start|end|mos\w*|circuit"
    rf"|{_MACHINE}|axis|phase|alarm|fault|dt|ref|cell \d+|{_CHARGE}|{_DISCHARGE})\b"
)
DATE_RANKS = (3, 4)
STEP_TIME_RANK = 5
_LOOSE_RANK = 7
_LAST_RANK = 10

# Role, rank and pattern; the first match counts. Of several columns with one role, the lowest rank is read.
_VOCABULARY = [
    ("time", 1, r"(test|total|cumulative|run|prog|program|elapsed|running|up) ?time|elapsed|总时间|累计时间|laufzeit"),
    ("time", 2, rf"{_TIME}|t|duration|seconds|secs|minutes|hours|millis|micros|nanos"),
    ("time", 2, r"(ms|us|ns|millis|micros|seconds) (today|elapsed|since \w+)|time (since )?boot"),
    ("time", 3, r"date ?(and )?time|time ?stamp|(real|dpt|absolute|system|local|unix|epoch|record|log) ?time|epoch|ts"),
    ("time", 3, r"last (changed|updated)|utc|zeitstempel|uhrzeit|绝对时间"),
    ("time", 4, r"date|datum|fecha|日期"),
    ("time", 4, r"(africa|america|asia|atlantic|australia|europe|indian|pacific)( [a-z]+){1,3}"),  # its time zone
    ("time", STEP_TIME_RANK, r"(step|relative) ?time|t step|相对时间"),
    ("current", 1, rf"{_PACK}({_CURRENT}|i)( ?(battery|batt?|pack|measured))?"),
    ("current", 2, rf"cell {_CURRENT}|i ?cell"),
    ("voltage", 1, rf"{_PACK}({_VOLTAGE}|u|v)( ?(battery|batt?|pack|total|measured))?"),
    ("voltage", 2, rf"cell {_VOLTAGE}|[euv] ?cell"),
    ("voltage", 3, r"ewe( ece)?"),
    ("cell", 1, r"v(?P<number>\d{1,4})"),
    ("cell", 2, rf"(.* )?(cell ?({_VOLTAGE}|v)|{_VOLTAGE} cell( v)?|[uv] ?cell|单体电压){_NUMBER}"),
    ("cell", 2, rf"(.* )?(cell|zelle){_NUMBER} ?({_VOLTAGE}|v)"),
    ("cell", 3, rf"(cell|zelle|cp|u|v|{_VOLTAGE}){_NUMBER}"),
    ("temperature", 1, rf"({_PACK}|cell |surface |cell surface ){_HEAT}( (battery|cell|measured))?|t ?(cell|batt?)"),
    ("sensor", 1, r"t(?P<number>\d{1,4})"),
    ("sensor", 2, rf"(?!.*(mos|ambient|\b({_MACHINE})\b))(.* )?({_HEAT}( sensor)?|log ?temp|ntc|t){_NUMBER}"),
    ("sensor", 2, rf"(.* )?cell{_NUMBER} {_HEAT}"),
    ("temperature", 9, rf"(ambient|chamber|environment)( {_HEAT})?"),
    (
        "mode",
        1,
        r"(step|work|charge) ?(type|name|mode|state|status)|mode|md|state|status|command|direction|工步类型|状态",
    ),
    ("mode", 2, r"step|type"),
    ("charge_current", 1, rf"(.* )?{_CHARGE} {_CURRENT}"),
    ("discharge_current", 1, rf"(.* )?{_DISCHARGE} {_CURRENT}"),
    ("discharged", 1, rf"{_DISCHARGE} {_COUNT}|{_COUNT} {_DISCHARGE}"),
    ("charged", 1, rf"{_CHARGE} {_COUNT}|{_COUNT} {_CHARGE}"),
    ("input_current", 1, rf"{_CURRENT} in|input {_CURRENT}"),
    ("input_voltage", 1, rf"({_VOLTAGE}|v) in|input {_VOLTAGE}"),
    ("current", _LOOSE_RANK, rf".* {_CURRENT}"),
    ("voltage", _LOOSE_RANK, rf".* {_VOLTAGE}"),
    ("temperature", _LOOSE_RANK, rf".* {_HEAT}|{_HEAT} .*"),
]
_PATTERNS = [(role, rank, re.compile(pattern)) for role, rank, pattern in _VOCABULARY]
# Names that are a signal only by their unit, such as "Test (Sec)" and "Pack Amps".
_BY_UNIT = [
    ("time", 1, "test|total|run"),
    ("time", STEP_TIME_RANK, "step"),
    ("current", 3, _PACK),
    ("voltage", 4, _PACK),
]
_CLOCK_FORMAT = re.compile(r"[dhmsy]\w*([:./ -]+[dhmsy]\w*)+|utc|gmt|local|iso.*")
_MAX_NAME_CHARS = 120


@dataclass(frozen=True)
class Meaning:
    role: str | None = None
    rank: int = 0
    number: int = 0  # of a cell or a sensor
    unit: str | None = None  # a key of UNITS' tables, or else the text that stands where a unit would


def is_answer(label: str) -> bool:
    """`ref_*` columns hold the answers that estimates are graded against."""
    return folded(label).startswith("ref_")


@functools.lru_cache(maxsize=8192)
def meaning_of(label: str) -> Meaning:
    if len(label) > _MAX_NAME_CHARS or is_answer(label):
        return Meaning()
    name, unit = _without_unit(folded(label))
    # Splitting "PackVoltage" into words comes second, because it would also split "mA" and "DChg".
    spaced, spaced_unit = _without_unit(folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label)))
    for words, stated in ((_words(name), unit), (_words(spaced), unit or spaced_unit)):
        if words == "t" and unit in UNITS["temperature"]:
            return Meaning("temperature", 1, unit=unit)
        for role, rank, pattern in _PATTERNS:
            match = pattern.fullmatch(words)
            if match and not (rank == _LOOSE_RANK and _SOMETHING_ELSE.search(words)):
                rank = 0 if folded(label) == OWN_NAMES.get(role) else rank
                unit = stated or _unit_in_name(words)
                if role in UNITS and unit and unit_named(unit) and unit not in UNITS[role]:
                    rank = _LAST_RANK  # "Amp-hr" and "Voltage min" only look like the signal
                return Meaning(role, rank, int(match.groupdict().get("number") or 0), unit)
    for role, rank, words in _BY_UNIT:
        if (unit or spaced_unit) in UNITS[role] and _words(spaced) and re.fullmatch(words, _words(spaced)):
            return Meaning(role, rank, unit=unit or spaced_unit)
    return Meaning(unit=unit)


def _unit_in_name(words: str) -> str | None:
    """The unit of a column that is named after it, such as "Amps" or "ms_today"."""
    first = words.split()[0]
    if first != words and unit_named(first) in ("ns", "us", "ms"):
        return unit_named(first)
    return unit_named(words) if len(words) > 1 else None


def _without_unit(name: str) -> tuple[str, str | None]:
    if match := re.fullmatch(r"(.+?) ?[(\[]([^()\[\]]*)[)\]]", name):
        stated = match[2].strip()
        if stated.isdigit():
            return name, None
        return match[1], None if _CLOCK_FORMAT.fullmatch(stated) else unit_named(stated) or stated or None
    if match := re.fullmatch(r"(.+?)(?: in |[ _/,.-]+)([^ _/,.-]+)", name):
        if unit := unit_named(match[2]):
            return match[1], unit
        if match[1] in ("i", "u", "t") and "/" in name:
            return match[1], match[2]
    return name, None


def _words(name: str) -> str:
    plain = "".join(char for char in unicodedata.normalize("NFD", name) if not unicodedata.combining(char))
    return " ".join(re.findall(r"[^\W_]+", plain))
