"""List or clear the latched faults in a state folder, whether or not a run is using it.

examples:
  bms faults --state /var/lib/bms
  bms faults --state /var/lib/bms --clear
"""

import argparse
import json

from bms.commands.shared.run_flags import add_state_folder_argument, used_store
from bms.storage.events import in_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_folder_argument(parser)
    add = parser.add_argument
    add("--clear", action="store_true", help="clear them; a fault whose cause is still there comes back")
    add("--json", action="store_true", help="print the list as JSON")


def run(args: argparse.Namespace) -> int:
    store = used_store(args)
    latched = store.latched()
    clearable = latched + store.findings()
    if args.clear and clearable:
        store.clear_request.make()
    clearing = bool(clearable) and (args.clear or store.clear_request.pending)
    if args.json:
        print(json.dumps({"latched": [event.as_dict() for event in latched], "clearing": clearing}, indent=2))
    elif clearing:
        print(*(f"Cleared {in_words(event)}" for event in clearable), sep="\n")
        print("A run takes this up within a second, or else when it next starts.")
    else:
        print("\n".join(f"{in_words(event)}. {event.fault.advice}" for event in latched) or "No latched faults.")
    return 0
