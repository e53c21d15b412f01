"""A bank's state folder holds an ordinary one for each string, and its recording an ordinary one for each."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bms.storage.requests import KINDS
from hal.errors import InputError

_STRINGS = "strings"
_OF_ONE_PACK = ("cell.toml", "cell.previous.toml", "use", *(kind.file_name for kind in KINDS), "state.*")

log = logging.getLogger(__name__)


def string_folders(folder: Path) -> dict[str, Path]:
    """By name. Empty unless a bank was the last to use it."""
    if (folder / "state").exists():
        return {}
    return {path.name: path for path in sorted((folder / _STRINGS).glob("*")) if path.is_dir()}


def prepare_folders(folder: Path, names: Sequence[str], in_use: Sequence[str]) -> list[Path]:
    """What one pack has saved there goes to the first string, for the owner who adds a second battery.

    The files that are `in_use` by the pack file stay.
    """
    folders = [folder / _STRINGS / name for name in names]
    if (folder / "state").exists():
        if (folders[0] / "state").exists():
            raise InputError(f"{folder}: has the state of one pack, and also {folders[0]}; move one of them away")
        _move_in(folder, folders[0], {Path(name).resolve() for name in in_use})
    for name, path in string_folders(folder).items():
        if name not in names:
            log.warning("%s: no string has this name, so its state and its latched faults are not used", path)
    return folders


def string_recording(folder: Path, name: str, *, rotates: bool, first: bool) -> Path:
    """A file in a new folder, or a folder for the hourly parts."""
    try:
        if rotates:
            (folder / name).mkdir(exist_ok=True)
        elif first:
            folder.mkdir()
    except OSError as error:
        raise InputError(f"{folder}: cannot be created ({error.strerror}); give --record a new name") from None
    return folder / (name if rotates else f"{name}.rec")


def _move_in(folder: Path, first: Path, kept: set[Path]) -> None:
    try:
        first.mkdir(parents=True, exist_ok=True)
        for pattern in (*_OF_ONE_PACK, "state"):  # That one last, so that a move cut short is taken up again.
            for path in list(folder.glob(pattern)):
                if path.resolve() not in kept:
                    path.replace(first / path.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be moved to {first} ({error.strerror}); check its permissions") from None
    log.warning("%s: the state of the one pack is now that of the first string, in %s", folder, first)
