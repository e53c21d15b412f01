"""Counts the instructions of whole processes under qemu-user, with count_plugin.c."""

import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tools.arm.targets import NATIVE, ROOT, WARNINGS, Target

BLOCK = np.dtype([("host_address", "u8"), ("instructions", "u8"), ("visits", "u8")])
_MAPPING = re.compile(r"^(\w+)-(\w+) \S+ \S+ \S+ \S+ +(/.+)$", re.MULTILINE)


class Count(NamedTuple):
    blocks: NDArray[np.void]
    system_calls: int

    def since(self, earlier: "Count") -> "Count":
        blocks = self.blocks.copy()
        blocks["visits"][: len(earlier.blocks)] -= earlier.blocks["visits"]
        return Count(blocks, self.system_calls - earlier.system_calls)

    def instructions(self, first_address: int = 0, end_address: int = 2**63) -> int:
        addresses = self.blocks["host_address"]
        within = self.blocks[(addresses >= first_address) & (addresses < end_address)]
        return int(within["instructions"] @ within["visits"])

    def share(self, maps: str, name: str) -> float:
        """Of the instructions, those in the files whose names start so."""
        return sum(self.instructions(first, end) for first, end, _ in _mappings(maps, name)) / self.instructions()

    def calls(self, maps: str, name: str, target: Target, function: str) -> int:
        base, _, path = _mappings(maps, name)[0]
        offset = int(re.findall(rf"^(\w+) [Tt] {function}$", target.tool("nm", path), re.MULTILINE)[0], 16)
        return int(self.blocks["visits"][self.blocks["host_address"] == base + (offset & ~1)].sum())  # Thumb's bit


class Meter:
    """Counts every emulator that is started with `variables` in its environment, and so its children too."""

    def __init__(self, scratch: Path) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        plugin = self._folder / "count_plugin.so"
        NATIVE.tool("gcc", "-O2", *WARNINGS, "-shared", "-fPIC", ROOT / "tools/arm/count_plugin.c", "-o", plugin)
        self.variables = {"QEMU_PLUGIN": f"{plugin},folder={self._folder}"}

    def read(self, pid: int) -> Count:
        with (self._folder / f"{pid}.counts").open("rb") as file:
            used, system_calls = np.fromfile(file, "u8", 2).tolist()
            return Count(np.fromfile(file, BLOCK, used), system_calls)

    def maps(self, pid: int) -> str:
        """Where its files lay in the emulator's memory. It must have ended."""
        return (self._folder / f"{pid}.maps").read_text()

    def busiest(self) -> int:
        pids = [int(path.stem) for path in self._folder.glob("*.counts")]
        return max(pids, key=lambda pid: self.read(pid).instructions())


def _mappings(maps: str, name: str) -> list[tuple[int, int, str]]:
    found = _MAPPING.findall(maps)
    return [(int(first, 16), int(end, 16), path) for first, end, path in found if Path(path).name.startswith(name)]
