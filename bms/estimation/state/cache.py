"""The filters' working memory, stored exactly. It is taken up only by an estimator to which it means the same."""

import base64
import hashlib
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.estimation.state import indices
from bms.native import Floats
from bms.safety.faults import FAULTS

# Raise it when a change of code gives the same memory another meaning, or the same ticks other results.
REVISION = 3
_MOST_BYTES = 64 << 20  # unpacked; several times the largest pack's
_KEPT_BITS = 30  # of a setting, below the largest in its array

Arrays = dict[str, NDArray[Any]]


class MisfitError(Exception):
    """Says why a cache cannot be used."""


def leaves(array: NDArray[Any], name: str) -> Iterator[tuple[str, NDArray[Any]]]:
    """Views of the plain arrays within an array of structs, by dotted name."""
    if array.dtype.names is None:
        yield name, array
        return
    for field in array.dtype.names:
        yield from leaves(array[field], f"{name}.{field}")


def fingerprint(memory: Arrays, settings: Arrays) -> str:
    """Of how the memory is laid out, and of the settings under which it is filled."""
    layout = [(name, array.dtype.name, array.shape) for name, array in (memory | settings).items()]
    digest = hashlib.sha256(repr((REVISION, layout, [fault.name for fault in FAULTS])).encode())
    digest.update(_joined({name: _portable(array) for name, array in settings.items()}).astype("<f4").tobytes())
    return digest.hexdigest()[:16]


def dump(memory: Arrays, stamp: str) -> dict[str, str]:
    """Little-endian doubles, compressed with a checksum and in base 64, which is exact and small."""
    return {"fingerprint": stamp, "memory": base64.b64encode(zlib.compress(_joined(memory).tobytes(), 1)).decode()}


def load(stored: object, memory: Arrays, cells: int, stamp: str, key: str = "fingerprint") -> None:
    """Writes all of `memory`, or else none of it. The stamp must be the one under `key`."""
    if not isinstance(stored, dict) or stored.get(key) != stamp:
        raise MisfitError("is of another release, cell or tuning")
    ends = np.cumsum([array.size for array in memory.values()])
    try:
        values = doubles_in(stored["memory"]).reshape(ends[-1])
    except (KeyError, TypeError, ValueError, zlib.error):
        raise MisfitError("is damaged") from None
    parts = dict(zip(memory, np.split(values, ends[:-1]), strict=True))
    for name, array in memory.items():
        if not indices.fits(name, parts[name], array, cells):
            raise MisfitError(f"is damaged (`{name}` is out of range)")
    with np.errstate(all="ignore"):
        for name, array in memory.items():
            array[...] = parts[name].reshape(array.shape)


def doubles_in(text: str) -> Floats:
    return np.frombuffer(bytes_in(text), "<f8")


def bytes_in(text: str) -> bytes:
    unpacker = zlib.decompressobj()
    content = unpacker.decompress(base64.b64decode(text, validate=True), _MOST_BYTES)
    if not unpacker.eof:
        raise ValueError(f"it is cut short, or expands over the limit of {_MOST_BYTES >> 20} MiB")
    return content


def _portable(array: NDArray[Any]) -> Floats:
    """Without what varies by processor: the last bits, all of a difference near zero, and the sign of zero or NaN."""
    values = array.astype(np.float64)
    largest = np.float32(np.abs(values[np.abs(values) <= np.finfo(np.float32).max]).max(initial=0.0))
    step = 2.0 ** (int(np.frexp(largest)[1]) - _KEPT_BITS)
    return np.where(np.isnan(values), np.nan, np.rint(values / step) * step + 0.0)


def _joined(arrays: Arrays) -> Floats:
    return np.concatenate([array.ravel() for array in arrays.values()], dtype="<f8")
