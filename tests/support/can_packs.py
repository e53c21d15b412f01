"""The example packs' CAN sources, as decoders."""

import math

from bms.pack.file import load_pack
from bms.runtime.devices import signal_map
from hal.interface import Frame, Status


def example_map(name, **changes):
    """Of its first source, with some of that source's keys changed."""
    pack = load_pack(name)
    for key, value in changes.items():
        setattr(pack.sources[0], key, value)
    return signal_map(pack, pack.sources[0])


def frame(text):
    can_id, data = text.split("#")
    return Frame(int(can_id, 16), bytes.fromhex(data), len(can_id) > 3)


def readings(signals, *frames, status=None, time_s=0.0):
    """All that the frames hold, in one list, with None for a rejected one."""
    samples = [sample for one in frames for sample in signals.decode(one, time_s, status or Status(""))]
    return [None if math.isnan(value) else round(value, 6) for sample in samples for value in sample.values]
