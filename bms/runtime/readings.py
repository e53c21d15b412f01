"""Checks the readings that a program hands to `Runtime.tick`."""

import math
from typing import Any

import numpy as np

from hal.errors import InputError
from hal.interface import Floats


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
