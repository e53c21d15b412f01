"""Lengthens the real seconds that the product allows its own threads, which a busy machine can exceed.

As a script it is the `bms` command with that patience.
"""

import importlib
import sys

PATIENCE_S = 120.0  # It only ends a hang.

_ALLOWANCES = {
    "hal.link": ("_FLUSH_S", "_JOIN_S"),
    "bms.outputs.inverters.setup": ("_LEAST_STALL_S",),
    "bms.outputs.network.server": ("CONNECTION_S",),
    "bms.outputs.network.status": ("_STALE_S",),
    "bms.outputs.view": ("_CLOSE_S",),
}


def lengthen(assign):
    for module, names in _ALLOWANCES.items():
        for name in names:
            assign(importlib.import_module(module), name, PATIENCE_S)


if __name__ == "__main__":
    from bms.cli import main

    lengthen(setattr)
    sys.exit(main())
