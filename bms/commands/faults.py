"""List or clear the latched faults in a state folder, whether or not a run is using it.

examples:
  bms faults --state /var/lib/bms
  bms faults --state /var/lib/bms --clear
"""

import argparse
import json

from bms.commands.shared.run_flags import add_state_folder_argument, used_stores
from bms.safety.faults import FaultEvent
from bms.storage.events import in_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state_folder_argument(parser)
    add = parser.add_argument
    add("--clear", action="store_true", help="clear them; a fault whose cause is still there comes back")
    add("--json", action="store_true", help="print the list as JSON")


def run(args: argparse.Namespace) -> int:
    stores = used_stores(args)
    # A string that has never been heard has saved nothing, and must not hide the others.
    saved = {name: store for name, store in stores.items() if store.path.exists() or store.previous_path.exists()}
    latched: list[FaultEvent] = []
    cleared: list[FaultEvent] = []
    standing: list[FaultEvent] = []
    for name, store in (saved or stores).items():
        own = [event._replace(string=name) for event in store.latched()]
        clearable = own + [event._replace(string=name) for event in store.findings()]
        if args.clear and clearable:
            store.clear_request.make()
        latched += own
        if args.clear or store.clear_request.pending:
            cleared += clearable
        else:
            standing += own
    clearing, lines = bool(cleared), [f"{in_words(event)}. {event.fault.advice}" for event in standing]
    if args.json:
        print(json.dumps({"latched": [event.as_dict() for event in latched], "clearing": clearing}, indent=2))
    elif clearing:
        print(*lines, *(f"Cleared {in_words(event)}" for event in cleared), sep="\n")
        print("A run takes this up within a second, or else when it next starts.")
    else:
        print("\n".join(lines) or "No latched faults.")
    return 0
