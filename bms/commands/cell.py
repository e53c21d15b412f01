"""Say what has been learnt about the cell in a state folder, or go back to the cell before.

examples:
  bms cell --state /var/lib/bms
  bms cell --state /var/lib/bms --back
"""

import argparse
from pathlib import Path

from bms.commands.shared.run_flags import add_state_folder_argument, used_stores
from bms.learning.folder import Folder
from bms.learning.words import describe
from bms.storage.requests import PREVIOUS_CELL, Request
from hal.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_folder_argument(parser)
    parser.add_argument("--back", action="store_true", help="go back to the cell before, and keep it for 30 days")


def run(args: argparse.Namespace) -> int:
    stores = used_stores(args)
    if args.back and len(stores) > 1:
        raise InputError(f"--back: is for one string; add --string with one of: {', '.join(stores)}")
    for name, store in stores.items():
        if name:
            print(f"{name}:")
        _run_in(store.path.parent, back=args.back)
    return 0


def _run_in(path: Path, *, back: bool) -> None:
    folder = Folder(path)
    learnt = folder.cell_path.exists()
    if back:
        if not learnt:
            raise InputError(f"{path}: has no learnt cell to go back from; check --state")
        Request(path, PREVIOUS_CELL).make()
        print("Asked for the cell before. A run takes this up within a second, or else when it next starts.")
    elif memory := folder.memory():
        print("\n".join(describe(memory, learnt=learnt)))
    else:
        print(f"The learnt cell is {folder.cell_path}." if learnt else "Nothing has been learnt yet.")
