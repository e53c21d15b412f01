"""Print the DBC of the published frames.

example:
  bms dbc > bms.dbc
"""

import argparse

from bms.outputs.can.frames import dbc_text
from bms.pack.can_ids import DEFAULT_BASE_ID


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pack", metavar="PACK.toml", nargs="?", help="a pack file that moves the frames' IDs")


def run(args: argparse.Namespace) -> int:
    base_id = DEFAULT_BASE_ID
    if args.pack:
        from bms.pack.file import load_pack  # Slow to import, and seldom needed here.

        base_id = load_pack(args.pack).output.base_id
    print(dbc_text(base_id), end="")
    return 0
