"""The JSON of a BPX file, with errors that name the field."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from bms import toml_file
from bms.cell.importers.expression import evaluate
from bms.native import Floats
from hal.errors import InputError

SMALLEST, LARGEST = 1e-30, 1e30


def is_bpx(path: Path) -> bool:
    """Whether the file is JSON, as neither a log nor a cell file can be."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.read(256).lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n")
    except OSError:
        return False
    return start.startswith(b"{") or path.suffix.lower() == ".json"


@dataclass(frozen=True)
class Fields:
    """One JSON object. A null counts as absent."""

    where: str
    values: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            document = json.loads(toml_file.read_text(path), parse_int=float)
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {error.lineno}: {error.msg}; mend the JSON syntax there") from None
        except RecursionError:
            document = None
        if not isinstance(document, dict) or "Parameterisation" not in document:
            raise InputError(f"{path}: this JSON has no `Parameterisation`, so it is not BPX; give a BPX file")
        return cls(str(path), document)

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.where}: {key}: {problem}")

    def _get(self, key: str) -> Any:
        if key not in self:
            raise self.error(key, "missing; add this field")
        return self.values[key]

    def section(self, key: str, *, optional: bool = False) -> "Fields":
        values = {} if optional and key not in self else self._get(key)
        if not isinstance(values, dict):
            raise self.error(key, "is not a section; give an object in braces")
        return Fields(f"{self.where}: {key}", values)

    def text(self, key: str) -> str:
        return str(self.values[key]) if key in self else ""

    def number(self, key: str, default: float | None = None, least: float = SMALLEST, most: float = LARGEST) -> float:
        if default is not None and key not in self:
            return default
        value = self._get(key)
        if not isinstance(value, float):
            raise self.error(key, f"{str(value)[:40]!r} is not a number; give one, without quotes")
        if not least <= value <= most:
            wanted = "above 0" if least == SMALLEST else f"from {least:g}"
            wanted += "" if most == LARGEST else f" up to {most:g}"
            raise self.error(key, f"{value:g} is out of range; give a number {wanted}")
        return value

    def curve(self, key: str, x: ArrayLike) -> Floats:
        """A constant, an expression or a table, at `x`. It may overflow far from where it is meant to be used."""
        value, x = self._get(key), np.asarray(x, dtype=float)
        if isinstance(value, float):
            return np.full_like(x, value)
        if isinstance(value, str):
            try:
                return evaluate(value, x)
            except ValueError as error:
                raise self.error(key, str(error)) from None
        match value:
            case {"x": list(xs), "y": list(ys)} if len(xs) == len(ys) > 1:
                if all(isinstance(item, float) for item in xs + ys) and np.isfinite(xs + ys).all():
                    order = np.argsort(xs)
                    return np.interp(x, np.array(xs)[order], np.array(ys)[order])
        raise self.error(
            key, 'give a number, an expression in x, or {"x": [...], "y": [...]} with equally many numbers'
        )

    def bounded(self, key: str, x: ArrayLike, least: float = SMALLEST, most: float = LARGEST) -> Floats:
        """The same, where the cell works and the curve must make sense."""
        points = np.atleast_1d(np.asarray(x, dtype=float))
        values = self.curve(key, points)
        if not (good := (values >= least) & (values <= most)).all():
            at = good.argmin()
            raise self.error(key, f"is {values[at]:.4g} at x = {points[at]:.4g}, which cannot be; correct it")
        return values
