"""Print the DBC of the published frames.

example:
  bms dbc > bms.dbc
"""

import argparse

from bms.outputs.can.frames import dbc_text
from bms.pack.can_ids import DEFAULT_BASE_ID


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pack", metavar="PACK.toml", nargs="?", help="a pack file that moves the frames' IDs, or is a bank"
    )


def run(args: argparse.Namespace) -> int:
    base_id, bank = DEFAULT_BASE_ID, False
    if args.pack:
        from bms.pack.file import load_pack  # Slow to import, and seldom needed here.

        pack = load_pack(args.pack)
        base_id, bank = pack.output.base_id, bool(pack.strings)
    print(dbc_text(base_id, bank=bank), end="")
    return 0
