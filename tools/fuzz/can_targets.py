"""The fuzzer's targets for what comes from a CAN bus, and for the files that describe or record one."""

import contextlib
import math
import struct
from pathlib import Path

from bms.pack.file import CanSource, Pack, load_pack
from bms.runtime.devices import signal_map
from hal.can.dbc import Dbc
from hal.can.signals import SignalMap
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Frame, Quantity, Sample, Status
from hal.logs.can_log import can_log_samples
from tools.fuzz.target import Target

PACKS = ("bench-can", "ivt-s", "lem-cab", "foxbms", "orion-bms2-cells", "nissan-leaf-cells", "bmw-i3", "hyundai-kona")
RECORD = struct.Struct("BB8s")  # which of a map's IDs, the length, and the data


def _maps(pack: Pack) -> list[SignalMap]:
    return [signal_map(pack, source) for source in pack.sources if isinstance(source, CanSource)]


def frames(_folder: Path) -> Target:
    """The first byte chooses the device."""
    maps = [(pack.series, signals) for pack in map(load_pack, PACKS) for signals in _maps(pack)]

    def run(data: bytes) -> None:
        _, signals = maps[sum(data[:1]) % len(maps)]
        can_ids, whole = list(signals.can_ids), (len(data) - 1) // RECORD.size * RECORD.size
        for number, (which, length, body) in enumerate(RECORD.iter_unpack(data[1 : 1 + whole])):
            can_id = can_ids[which % len(can_ids)]
            for sample in signals.decode(Frame(can_id, body[:length], can_id > 0x7FF), 0.01 * number, Status("")):
                assert 0 <= sample.first <= sample.first + len(sample.values) <= MAX_CHANNELS
                assert not any(map(math.isinf, sample.values))

    seeds = []
    for number, (series, signals) in enumerate(maps):
        readings = zip(Quantity, ([-42.5], [3.7 * series], [3.7] * series, [21.0]), strict=True)
        sent, can_ids = signals.encode([Sample(0.0, *reading) for reading in readings]), list(signals.can_ids)
        records = (RECORD.pack(can_ids.index(frame.can_id), len(frame.data), frame.data) for frame in sent)
        seeds.append(bytes([number]) + b"".join(records))
    return Target(run, seeds)


def savvycan(folder: Path) -> Target:
    path, maps = folder / "log.csv", _maps(load_pack("nissan-leaf-ze1-62kwh"))

    def run(data: bytes) -> None:
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            list(can_log_samples(path, maps, Status("")))

    text = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n5,01DB,false,Rx,0,8,00,00,B4,2A,00,00,01,9F\n"
    return Target(run, [text.encode(), text.encode("utf-16")])


def dbc(folder: Path) -> Target:
    path = folder / "device.dbc"

    def run(data: bytes) -> None:
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            for field in Dbc(path).fields("cell_#"):
                if field.present(bytes(8)):
                    field.raw(bytes(8))

    text = """BO_ 256 Cells: 8 X
 SG_ page M : 0|8@1+ (1,0) [0|255] "" X
 SG_ cell_1 m0 : 8|16@1+ (0.001,0) [0|65] "V" X
 SG_ cell_2 m0 : 31|16@0- (0.001,2) [0|65] "V" X
CM_ BO_ 256 "a; comment";
VAL_ 256 cell_1 65535 "SNA";
"""
    return Target(run, [text.encode()])
