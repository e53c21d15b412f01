"""The C kernels, and their structs as NumPy arrays."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bms._kernels import ffi, lib

__all__ = ["Floats", "Structs", "aligned_zeros", "doubles", "ffi", "fill", "lib"]

Floats = NDArray[np.float64]
_SCALARS = {"double": np.float64, "float": np.float32, "uint64_t": np.uint64, "uint16_t": np.uint16}
_CACHE_LINE = 64  # vector loads that straddle two are slower
_DOUBLES = ffi.typeof("double[]")


def doubles(values: Floats) -> Any:
    """A C view of a contiguous float64 array."""
    return ffi.from_buffer(_DOUBLES, values)


def fill(structs: NDArray[Any], fields: Mapping[str, Any]) -> None:
    for name, value in fields.items():
        structs[name] = value


@cache
def dtype_of(name: str) -> np.dtype:
    """The NumPy layout of a C type, read from the compiled module."""
    return _dtype(ffi.typeof(name))


def _dtype(ctype: Any) -> np.dtype:
    if ctype.kind == "array":
        item = _dtype(ctype.item)
        return np.dtype((item.base, (ctype.length, *item.shape)))
    if ctype.kind != "struct":
        return np.dtype(_SCALARS.get(ctype.cname, np.intc))
    return np.dtype(
        {
            "names": [name for name, _ in ctype.fields],
            "formats": [_dtype(field.type) for _, field in ctype.fields],
            "offsets": [field.offset for _, field in ctype.fields],
            "itemsize": ffi.sizeof(ctype),
        }
    )


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray[Any]:
    """They start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -int(ffi.cast("uintptr_t", ffi.from_buffer(memory))) % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


class Structs:
    """Zeroed C structs that NumPy owns: `array` for Python and `c` for the kernels are the same memory."""

    def __init__(self, name: str, count: int = 1) -> None:
        self.array = aligned_zeros((count,), dtype_of(name))
        self.c = ffi.from_buffer(f"{name}[]", self.array)
