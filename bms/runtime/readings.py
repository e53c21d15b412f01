"""Checks the readings that a program hands to `Runtime.tick`."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bms.toml_file import plain_text
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Floats


def number(name: str, given: Any) -> float:
    """NaN is no reading."""
    if isinstance(given, float) and not math.isinf(given):
        return float(given)
    return float(numbers(name, given, 1, 1)[0])


def numbers(name: str, given: Any, fewest: int, most: int) -> Floats:
    """NaN or None among them is no reading of that channel."""
    try:
        values = np.asarray(given)
        if values.dtype.kind not in "iufO":
            raise TypeError
        values = values.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: is {given!r:.60}; give {'a number' if most == 1 else 'numbers'}") from None
    if values.ndim > 1:
        raise InputError(f"{name}: has the shape {values.shape}; give the readings of one moment")
    if not fewest <= values.size <= most:
        raise InputError(f"{name}: has {values.size} values; give {'at most ' * (fewest < most)}{most}")
    if 1 in np.isinf(values).tobytes():
        raise InputError(f"{name}: is infinite; give NaN for a missing reading, or leave it out")
    return values.reshape(-1)


def switch(name: str, given: Any) -> bool | None:
    if given is None:
        return None
    if not isinstance(given, int | np.bool_ | np.integer) or given not in (0, 1):
        raise InputError(f"{name}: is {given!r:.60}; give True while the switch conducts, and False while it is open")
    return bool(given)


def texts(name: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, Iterable) and not isinstance(given, str):
        listed = tuple(given)
        if all(isinstance(text, str) for text in listed):
            return tuple(map(plain_text, listed))
    raise InputError(f"{name}: is {given!r:.60}; give a list of texts, which is empty for none")


def cells(name: str, given: Any, series: int) -> tuple[int, ...] | None:
    """Takes their numbers from 1, and returns their places from 0."""
    if given is None:
        return None
    listed = set(numbers(name, given, 0, MAX_CHANNELS).tolist())
    if not listed <= set(range(1, series + 1)):
        raise InputError(f"{name}: is {given!r:.60}; give the cells' numbers, from 1 to {series}")
    return tuple(sorted(int(cell) - 1 for cell in listed))


def positive(name: str, given: Any) -> float | None:
    if given is None or math.isnan(value := number(name, given)):
        return None
    if value <= 0:
        raise InputError(f"{name}: is {value:g}; give a number above 0")
    return value
