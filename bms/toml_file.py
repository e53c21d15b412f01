"""Reads users' TOML files into validated structs, with errors that name the file, the key and the mend."""

import codecs
import difflib
import logging
import math
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import msgspec.inspect

from bms import toml_text
from hal.errors import InputError

T = TypeVar("T")
MAX_BYTES = 4 << 20

log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """The text of a small file, in UTF-8, UTF-16 with a byte-order mark, or Windows-1252."""
    return _decoded(path)[0]


def read_toml(path: Path) -> str:
    """The same, but where a guessed encoding gives no TOML, the encoding is blamed and not the syntax."""
    text, guessed = _decoded(path)
    if guessed:
        try:
            tomllib.loads(toml_text.prepared(text, str(path)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path}: is not in UTF-8, and as Windows-1252 it is not valid TOML: {error}; save it as UTF-8"
            ) from None
        if re.search(r"\ufffd|[^\0-\x7f]{3}", text):
            log.warning("%s: is not in UTF-8, so its names may be garbled; save it as UTF-8", path)
    return text


def _decoded(path: Path) -> tuple[str, bool]:
    """With whether the encoding is in doubt."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES >> 20} MiB, the limit; check that this is the right file")
    guessed = False
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text, guessed = raw.decode("cp1252", errors="replace"), True
    return re.sub(r"\r\n?", "\n", text), guessed or "\0" in text


def plain_text(text: str) -> str:
    """A user's text without control characters or undecodable bytes, fit for a file or a terminal."""
    return "".join(char if char.isprintable() else " " if char.isspace() else "?" for char in text)


def load(path: Path, kind: type[T], newest_version: int) -> T:
    return parse(read_toml(path), kind, str(path), newest_version)


def parse(text: str, kind: type[T], origin: str, newest_version: int) -> T:
    return convert(document_of(text, origin, newest_version), kind, origin)


def document_of(text: str, origin: str, newest_version: int) -> dict[str, Any]:
    """`origin` names the text in messages. A `version` key above `newest_version` is refused before anything else."""
    text = toml_text.prepared(text, origin)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if odd := toml_text.lookalike(text, str(error)):
            raise InputError(f"{origin}: {error}; that line has {odd}, so mend the TOML syntax there") from None
        raise InputError(f"{origin}: {error}; mend the TOML syntax there") from None
    if _is_deeper(document, 2 * toml_text.MAX_DEPTH):
        raise InputError(f"{origin}: keys are nested over the limit of {2 * toml_text.MAX_DEPTH} deep; flatten them")
    for key, value in _values(document):
        if isinstance(value, int) and not -(1 << 63) <= value < 1 << 63:
            raise InputError(f"{origin}: {key}: an integer over the limit of 64 bits; correct the value")
    version = document.get("version")
    if isinstance(version, int) and version > newest_version:
        raise InputError(f"{origin}: version {version} is newer than this release reads; upgrade bms-runtime")
    return document


def convert(document: dict[str, Any], kind: type[T], origin: str) -> T:
    for key, value in _values(document):
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{origin}: {key}: not a finite number; give one")
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{origin}: {_explain(str(error), kind)}") from None


def _is_deeper(value: Any, depth: int) -> bool:
    """Dotted keys within inline tables multiply the depth that the text shows."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return depth < 0 or any(_is_deeper(item, depth - 1) for item in items if isinstance(item, dict | list))


def _values(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _values(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _values(item, f"{key}[{index}]")
    else:
        yield key, value


def _explain(message: str, kind: type) -> str:
    problem, _, place = message.partition(" - at `$")
    place = place.strip("`.")
    prefix = f"{place}." if place else ""
    info, path = msgspec.inspect.type_info(kind), re.findall(r"[A-Za-z_]\w*", place)
    if unknown := re.match(r"Object contains unknown field `(.*)`", problem):
        known = sorted(_keys_at(info, path) - {unknown[1]})
        close = difflib.get_close_matches(unknown[1].lower(), known, n=1)
        mend = f"did you mean `{close[0]}`?" if close else f"remove it, or use one of: {', '.join(known)}"
        return f"{prefix}{unknown[1]}: unknown key; {mend}"
    if missing := re.match(r"Object missing required field `(.*)`", problem):
        choices = _choices_at(info, [*path, missing[1]])
        return f"{prefix}{missing[1]}: missing; add this key" + (f", with one of: {choices}" if choices else "")
    if (
        problem.startswith(("Expected", "Invalid"))
        and (choices := _choices_at(info, path))
        and "`array`" not in problem
    ):
        problem = f"{problem[0].lower()}{problem[1:].replace('enum value', 'value')}; use one of: {choices}"
    elif problem.startswith(("Expected", "Invalid")):
        problem = f"{problem[0].lower()}{problem[1:]}; correct the value"
    return f"{place}: {problem}" if place else problem


def _keys_at(info: msgspec.inspect.Type, path: list[str]) -> set[str]:
    structs = (each for each in _types_at(info, path) if isinstance(each, msgspec.inspect.StructType))
    return {field.encode_name for struct in structs for field in struct.fields}


def _choices_at(info: msgspec.inspect.Type, path: list[str]) -> str:
    literals = (each for each in _types_at(info, path) if isinstance(each, msgspec.inspect.LiteralType))
    return ", ".join(dict.fromkeys(str(value) for literal in literals for value in literal.values))


def _types_at(info: msgspec.inspect.Type, path: list[str]) -> Iterator[msgspec.inspect.Type]:
    """What the key at `path` may hold, looking through unions and arrays. A tag counts as a literal."""
    if isinstance(info, msgspec.inspect.UnionType):
        for option in info.types:
            yield from _types_at(option, path)
    elif inner := next(
        (getattr(info, name) for name in ("item_type", "value_type", "type") if hasattr(info, name)), None
    ):
        yield from _types_at(inner, path)
    elif not path:
        yield info
    elif isinstance(info, msgspec.inspect.StructType):
        if path == [info.tag_field]:
            yield msgspec.inspect.LiteralType((str(info.tag),))
        for field in info.fields:
            if field.encode_name == path[0]:
                yield from _types_at(field.type, path[1:])
