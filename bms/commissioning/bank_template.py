"""Makes a bank's pack file from that of one string."""

import json
import math
import re
from collections.abc import Sequence

from bms.pack.file import Pack, SerialSource
from hal.boards.shared_port import longest_round_s
from hal.errors import InputError


def bank_text(text: str, one: Pack, count: int, ports: Sequence[str]) -> str:
    """`text` is the file of `one`. With one port, the boards share it, at rising addresses."""
    source, *others = one.sources
    if others or not isinstance(source, SerialSource):
        raise InputError("--strings: is for one serial board in each string; write other banks by hand")
    addressing, shared = source.board.addressing, len(ports) < 2
    if len(ports) not in (0, 1, count) or (shared and not addressing):
        either = ", or once for a shared RS-485 bus" if addressing else f", since {source.protocol} has no address"
        raise InputError(f"--port: give it once for each of the {count} strings{either}")
    found = re.search(r"(?ms)^# Where the readings come from.\n(.*?)^(?=# How wrong)", text)
    assert found
    table, text = re.sub(r"(?m)^(\[+)source", r"\1string.source", found[1]).strip(), text.replace(found[0], "")
    if shared:
        needed_s = math.ceil(longest_round_s([source.board] * count)) + 1
        for key in ("current_timeout_s", "voltage_timeout_s"):
            if getattr(one, key) < needed_s:
                line = f"{key} = {needed_s} # the boards are asked in turn\n"
                text = re.sub(r"(?m)^(?=series = )", line, re.sub(rf"(?m)^{key} = .*\n", "", text), count=1)
    text += "\n# All above holds for EACH string, the limits too. A string may have its own, as in capacity_ah = 100.\n"
    for index in range(count):
        keys = f"port = {json.dumps(source.port if shared else ports[index], ensure_ascii=False)}"
        if addressing:
            if (address := addressing.address + index * shared) not in addressing.allowed:
                raise InputError(f"--strings: {source.protocol} has no address {address}; give each string a --port")
            keys += f"\naddress = {address}"
        kept = [line for line in table.split("\n") if not line.startswith("address = ")]
        own = "\n".join(keys if line.startswith("port = ") else line for line in kept)
        text += f'\n[[string]]\nname = "string-{index + 1}"\n\n{own}\n'
    return text
