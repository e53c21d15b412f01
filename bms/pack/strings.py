"""The pack file's `[[string]]` tables: what each takes over from the top level. See docs/reference/parallel.md."""

import re
from typing import Any

from hal.errors import InputError

MAX_STRINGS = 16
_INHERITED = (
    *("cell", "parallel", "capacity_ah", "current_timeout_s", "voltage_timeout_s", "estimator", "learning"),
    *("accuracy", "limits", "protection", "virtual"),
)
_OWN = ("name", "source", *_INHERITED)
_COMMON = ("version", "series", "period_s", "charging")
_NAME = r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}"  # It names a folder and a topic.


def with_whole_strings(document: dict[str, Any], origin: str) -> dict[str, Any]:
    """Each string's table becomes that of an ordinary pack. They come last, so the top level's errors come first."""
    if "string" not in document:
        return document
    top = dict(document)
    tables = top.pop("string")
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{origin}: string: is no list of tables; begin each string with [[string]]")
    if not 1 <= len(tables) <= MAX_STRINGS:
        raise InputError(f"{origin}: string: there are {len(tables)}; give 1 to {MAX_STRINGS}")
    inherited = {key: top[key] for key in (*_COMMON, *_INHERITED) if key in top}
    strings: dict[str, dict[str, Any]] = {}
    for index, table in enumerate(tables):
        place, name = f"{origin}: string[{index}]", table.get("name", f"string-{index + 1}")
        for key in sorted(table.keys() - set(_OWN)):
            raise InputError(f"{place}.{key}: is no key of a string; put it at the top, or use: {', '.join(_OWN)}")
        if not (isinstance(name, str) and re.fullmatch(_NAME, name)):
            raise InputError(f"{place}.name: is {name!r}; give 1 to 32 letters, digits, `_` or `-`")
        if name.lower() in strings:
            raise InputError(f"{place}.name: another string is called {name}; give each its own name")
        strings[name.lower()] = _merged(inherited, table) | {"name": name}
    return top | {"string": list(strings.values())}


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in own.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
