"""The frames of a bank's strings. They take turns, so that the bus load is the same for any bank."""

import math
import struct

import numpy as np

from bms.loop.cycle import Result
from bms.outputs.can import frames
from bms.outputs.results import for_display
from hal.interface import Frame


class StringTurns:
    def __init__(self, base_id: int) -> None:
        self._encoder = frames.Encoder(frames.STRING_MESSAGES, base_id)
        self._places = np.arange(len(self._encoder.names), dtype=np.intc).tobytes()
        self._turn = 0

    def next_frames(self, bank: Result) -> list[Frame]:
        index, self._turn = self._turn, (self._turn + 1) % len(bank.strings)
        string = bank.strings[index]
        tick, shown = string.result.tick, for_display(string.estimate)
        found = {event.fault.name for event in bank.active_faults if event.string in (string.name, "")}
        values = {
            "number": index + 1,
            "count": len(bank.strings),
            "standing": frames.STANDINGS.index(string.standing),
            "soc": shown["soc_shown"],
            "soh": shown["soh"],
            "current_a": tick.current_a,
            "share": string.share,
            "charge_limit_a": shown["charge_limit_a"],
            "discharge_limit_a": shown["discharge_limit_a"],
            "voltage_v": tick.pack_voltage_v,
            "lowest_v": np.fmin.reduce(tick.cells_v.values, initial=math.nan),
            "highest_v": np.fmax.reduce(tick.cells_v.values, initial=math.nan),
            "tripped": any(event.fault.severity == "trip" for event in string.result.active_faults),
            "warned": any(event.fault.severity == "warning" for event in string.result.active_faults),
            **{name: name in found for name in frames.FINDINGS},
        }
        row = [values[name.removeprefix("string_")] for name in self._encoder.names]
        return self._encoder.encode(struct.pack(f"{len(row)}d", *row), self._places)
