"""Set the state of charge of the run that uses a state folder, or of the next to start there.

examples:
  bms soc --state /var/lib/bms --set 0.8
"""

import argparse

from bms.commands.shared.run_flags import add_state_folder_argument, fraction, used_stores
from bms.storage.requests import SET_SOC, Request


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_folder_argument(parser)
    parser.add_argument("--set", metavar="X", type=fraction, required=True, help="the true SOC, 0 to 1")


def run(args: argparse.Namespace) -> int:
    for store in used_stores(args).values():
        Request(store.path.parent, SET_SOC).make(args.set)
    print(f"Asked for an SOC of {100 * args.set:g} %.")
    print("A run takes this up within a second, or else once it has started and read the cells.")
    return 0
