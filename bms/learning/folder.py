"""The learnt cell, the one before it and the store of use, as files in the state folder."""

import logging
import zlib
from pathlib import Path

import msgspec

from bms.cell.file import Cell
from bms.learning.memory import Memory
from bms.storage.state import write_synced
from hal.errors import InputError

VERSION = 1
_MAGIC = b"bms-use"
_MARK = "Learnt in service from "

log = logging.getLogger(__name__)


def signature(base: Cell) -> str:
    """The `source` of a cell that was learnt from this one."""
    return f"{_MARK}{base.name} ({zlib.crc32(base.to_toml().encode()):08x})."


class Folder:
    """`use` is a line `bms-use VERSION CRC32`, and then MessagePack."""

    def __init__(self, folder: Path) -> None:
        self.cell_path, self.previous_path = folder / "cell.toml", folder / "cell.previous.toml"
        self.use_path = folder / "use"

    def is_owners(self, base: Cell) -> bool:
        """Whether `cell.toml` is a file of the owner's, or the very one that the pack file names."""
        cell = _cell_in(self.cell_path)
        return cell is not None and (cell == base or not cell.source.startswith(_MARK))

    def learnt(self, base: Cell, *, previous: bool = False) -> Cell | None:
        """None unless it was learnt from `base`, and has its rating, its limits and its trust."""
        cell = _cell_in(self.previous_path if previous else self.cell_path)
        return cell if cell and cell.source == signature(base) and _protection(cell) == _protection(base) else None

    def put(self, cell_toml: str) -> None:
        partial = self.cell_path.with_suffix(".part")
        write_synced(partial, cell_toml.encode())
        if self.cell_path.exists():
            write_synced(self.previous_path, self.cell_path.read_bytes())
        partial.replace(self.cell_path)

    def go_back(self) -> None:
        if self.previous_path.exists():
            self.previous_path.replace(self.cell_path)
        else:
            self.cell_path.unlink(missing_ok=True)

    def memory(self) -> Memory | None:
        try:
            head, _, body = self.use_path.read_bytes().partition(b"\n")
            if head == _head(body):
                return msgspec.msgpack.decode(body, type=Memory)
        except FileNotFoundError:
            return None
        except (OSError, msgspec.DecodeError):
            pass
        log.warning("%s: damaged or of a newer release, so use is gathered afresh", self.use_path)
        return None

    def save(self, memory: Memory) -> None:
        body, partial = msgspec.msgpack.encode(memory, order="deterministic"), self.use_path.with_suffix(".part")
        write_synced(partial, b"%s\n%s" % (_head(body), body))
        partial.replace(self.use_path)


def _head(body: bytes) -> bytes:
    return b"%s %d %08x" % (_MAGIC, VERSION, zlib.crc32(body))


def _protection(cell: Cell) -> tuple[object, ...]:
    return cell.chemistry, cell.rated_ah, cell.v_min, cell.v_max, cell.error.resistance, cell.stress, cell.thermal


def _cell_in(path: Path) -> Cell | None:
    try:
        return Cell.from_toml(path.read_text(encoding="utf-8"), str(path))
    except (OSError, UnicodeDecodeError, InputError):
        return None
