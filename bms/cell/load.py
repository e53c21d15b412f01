"""Finds a cell by its name or its file."""

import os
from pathlib import Path

from bms import toml_file
from bms.cell.builtin import builtin_cell, builtin_names
from bms.cell.file import LEAST_AH, MOST_AH, Cell
from bms.cell.importers.bpx import load_bpx
from bms.cell.importers.bpx_fields import is_bpx
from hal.errors import InputError


def load_cell(name_or_path: str | Path, capacity_ah: float | None = None) -> Cell:
    """A built-in cell, a cell file or a BPX file, resized to the rated `capacity_ah` if that is given."""
    name = str(name_or_path).lower()
    if name in builtin_names():
        if name.startswith("generic-") and capacity_ah is None:
            raise InputError(f"{name}: has no size of its own; give its rated capacity (--capacity or capacity_ah)")
        cell = builtin_cell(name)
    elif is_bpx(Path(name_or_path)):
        cell = load_bpx(Path(name_or_path))
    elif os.path.exists(name_or_path):
        cell = Cell.from_toml(toml_file.read_toml(Path(name_or_path)), str(name_or_path))
    else:
        raise InputError(f"{name_or_path}: no such cell file; give a file or one of: {', '.join(builtin_names())}")
    if capacity_ah is None:
        return cell
    if not LEAST_AH <= capacity_ah <= MOST_AH:
        raise InputError(f"capacity: {capacity_ah:g} Ah is out of range; give {LEAST_AH:g} to {MOST_AH:g} Ah")
    return cell.scaled(capacity_ah / cell.rated_ah)
