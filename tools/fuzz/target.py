"""What the fuzzer needs to know of a parser."""

from collections.abc import Callable
from typing import NamedTuple


class Target(NamedTuple):
    run: Callable[[bytes], None]
    seeds: list[bytes]
