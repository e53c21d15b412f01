"""The parsers that read outside data, each as a function that raises only when the parser is at fault.

A fuzzer cannot guess a checksum, so the first byte of an input chooses whether the rest gets a true one.
"""

import base64
import binascii
import contextlib
import json
import math
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bms.cell.importers import expression
from bms.estimation.estimator import Estimator
from bms.estimation.state import cache
from bms.loop.cycle import estimate_tick
from bms.loop.ticks import Assembler
from bms.pack.file import DEFAULT_PACK, Pack, load_pack
from bms.storage.recording import Recording, opening, tick_block
from bms.storage.state import StateStore
from hal.boards import BOARDS, ascii_frames, capture, daly, jbd, jk, jk_pb, modbus, vedirect
from hal.boards.calibration import Calibration
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, Quantity, Sample, Status
from hal.logs.table import open_table
from tools.fuzz import can_targets
from tools.fuzz.target import Target

RAW, SEALED = b"\0", b"\1"
READINGS = dict(zip(Quantity, ([-42.5], [7.4], [3.69, 3.71], [-5.0, 21.0]), strict=True))


def _is_sealed(data: bytes) -> bool:
    return bool(data and data[0] & 1)


def _serial(protocol: str, seal: Callable[[bytes], bytes], unseal: Callable[[bytes], bytes]) -> Target:
    board = BOARDS[protocol]

    def parse(*pieces: bytes) -> list[Sample]:
        parser = board.parser(Status(protocol), board.positive)
        return [sample for piece in pieces for sample in parser.feed(piece, 0.0)]

    def run(data: bytes) -> None:
        stream = b"".join(map(seal, data[1:].split(b"||"))) if _is_sealed(data) else data[1:]
        samples, step = parse(stream), 1 + sum(data[:1]) // 2
        assert repr(samples) == repr(parse(*(stream[at : at + step] for at in range(0, len(stream), step))))
        for sample in samples:
            channels = 1 if sample.quantity in (Quantity.CURRENT_A, Quantity.PACK_V) else MAX_CHANNELS
            assert 0 <= sample.first < sample.first + len(sample.values) <= channels
            assert not any(map(math.isinf, sample.values))

    if board.reply:
        frames = [board.reply(request, READINGS) for request in [poll.request for poll in board.polls] or [b""]]
    else:
        frames = [seal(b"I=-12.5;P=7.4;V1=3.301,,nan;T2=2e1;FW=1")]
    return Target(run, [RAW + b"".join(frames), SEALED + b"||".join(map(unseal, frames))])


def _modbus(protocol: str) -> Target:
    return _serial(protocol, lambda body: modbus.frame(sum(body[:1]), body[1:]), lambda whole: whole[:-2])


def _ascii(protocol: str) -> Target:
    asked = ascii_frames.decode(BOARDS[protocol].polls[0].request)
    return _serial(
        protocol,
        lambda body: ascii_frames.encode(asked._replace(code=ascii_frames.NORMAL, info=body[:300])),
        lambda whole: ascii_frames.decode(whole).info,
    )


def _capture(folder: Path) -> Target:
    path, board, tap = folder / "capture.txt", BOARDS["jk"], capture.Wiretap()
    tap.add(0.0, board.polls[0].request, sent=True)
    tap.add(0.1, jk.reply(b"", READINGS), sent=False)

    def run(data: bytes) -> None:
        assert len(jk.without_password(data)) == len(data)
        path.write_bytes(data)
        player = capture.Player(board, Calibration(board.positive), Quantity, Status("jk"))
        with contextlib.suppress(InputError):
            times_s = [sample.time_s for sample in capture.capture_samples(path, [player])]
            assert times_s == sorted(times_s)

    return Target(run, ["".join(capture.capture_lines([("jk", tap)])).encode(), jk.reply(b"", READINGS)])


def _expression(_folder: Path) -> Target:
    x = np.linspace(0, 1, 3)

    def run(data: bytes) -> None:
        with contextlib.suppress(ValueError):
            assert expression.evaluate(data.decode(errors="replace"), x).shape == x.shape

    return Target(run, [b"1.97*exp(-39.3*x) + 0.24 - tanh(29.8*(x - 0.12))**2 / sqrt(abs(+x))"])


def _small_pack() -> Pack:
    pack = load_pack(DEFAULT_PACK)
    pack.series = 2
    return pack


def _drive(estimator: Estimator) -> None:
    """What was restored does its harm only when the kernels run."""
    for dt_s, current_a in ((1.0, 2.0), (61.0, -2.0)):
        estimator.step(dt_s, current_a, [3.69, 3.71], [20.0, 21.0])
    estimator.faults.active()
    estimator.faults.take_events()


def _memory(folder: Path, *, recorded: bool) -> Target:
    """Edits to the filters' memory, under true checksums at every level. Each is an array, a place and a double."""
    store, path, spec = StateStore(folder / "state"), folder / "run.rec", _small_pack().estimator_spec()
    estimator, edit = spec.build(), struct.Struct("<HHd")
    _drive(estimator)
    good = estimator.snapshot()
    sizes = [array.size for array in estimator._memory().values()]
    starts = np.cumsum([0, *sizes])

    def run(data: bytes) -> None:
        values = cache.doubles_in(good["cache"]["memory"]).copy()
        for array, place, value in edit.iter_unpack(data[: len(data) - len(data) % edit.size]):
            values[starts[array % len(sizes)] + place % sizes[array % len(sizes)]] = value
        memory = base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()
        snapshot = good | {"cache": good["cache"] | {"memory": memory}}
        if recorded:
            path.write_bytes(opening(spec, snapshot, False))
            _drive(Recording(path).estimator())
        else:
            store.save(snapshot)
            assert store.restore(estimator)
            _drive(estimator)

    return Target(run, [b"".join(edit.pack(array, 0, value) for array in range(len(sizes))) for value in (1.0, 1e9)])


def _state(folder: Path) -> Target:
    store, spec = StateStore(folder / "state"), _small_pack().estimator_spec()
    estimator = spec.build()
    latch = {"time_s": 1.0, "fault": "over_voltage", "cell": 1, "evidence": 4.3}
    store.save({**estimator.snapshot(), "latched": [latch]})
    good = store.path.read_bytes()
    head, body = good.split(b"\n", 1)
    short = json.loads(body)
    short["estimator"]["cache"]["memory"] = ""  # so that most edits hit a key

    def run(data: bytes) -> None:
        for old in store.path.parent.iterdir():
            old.unlink()
        sealed_head = b"%s%08x\n" % (head[:-8], zlib.crc32(data[1:]))
        store.path.write_bytes(sealed_head * _is_sealed(data) + data[1:])
        with contextlib.suppress(InputError):
            store.latched()
        with contextlib.suppress(InputError):
            store.restore(estimator, pack_may_change=True)
            _drive(estimator)

    return Target(run, [RAW + good, SEALED + body, SEALED + json.dumps(short).encode()])


def _recording(folder: Path) -> Target:
    path, spec = folder / "run.rec", _small_pack().estimator_spec()
    estimator, assembler = spec.build(), Assembler(2, 5.0, 60.0)
    assembler.add(Sample(0.0, *reading) for reading in READINGS.items())
    good = opening(spec, estimator.snapshot(), False) + tick_block([assembler.tick(0.0), assembler.tick(1.0)])
    first_at = good.index(b"\n") + 1
    second_at = first_at + 8 + struct.unpack_from("<I", good, first_at)[0]
    start, ticks = (zlib.decompressobj().decompress(good[at + 8 :]) for at in (first_at, second_at))

    def run(data: bytes) -> None:
        of_start = bool(data and data[0] & 2)
        payload = zlib.compress(data[1:], 1)
        block = struct.pack("<II", len(payload), zlib.crc32(payload)) + payload
        sealed = good[:first_at] + block + good[second_at:] if of_start else good[:second_at] + block
        path.write_bytes(sealed if _is_sealed(data) else data[1:])
        with contextlib.suppress(InputError):
            recording = Recording(path)
            replayer = recording.estimator() if of_start else estimator
            for tick in recording.ticks():
                estimate_tick(replayer, tick)

    return Target(run, [RAW + good, SEALED + ticks, b"\3" + start])


def _table(folder: Path) -> Target:
    path = folder / "log.csv"

    def run(data: bytes) -> None:
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            for block in open_table(path).blocks():
                assert len(block.time_s) == len(block.current_a) == len(block.voltage_v)

    seeds = [
        "time_s,current_a,voltage_v,temperature_c,v1,v2\n0,1,7.4,25,3.7,3.7\n1,2,7.3,25,,3.6\n2,0,7.4,nan,3.7,3.7\n",
        "Cell A\nDate Time;Current (mA);Voltage (mV)\n2024-01-02 03:04:05;1,5;3700\n2024-01-02 03:04:06;-2,5;3690\n",
        'Test Time\tAmps\tVolts\tState\n0d 00:00:01\t1\t"3.7"\tD\n0d 00:00:02.5\t1\t3.8\tC\n',
    ]
    return Target(run, [*map(str.encode, seeds), seeds[0].encode("utf-16")])


TARGETS: dict[str, Callable[[Path], Target]] = {
    "jbd": lambda _: _serial(
        "jbd", lambda body: jbd.frame(*body.ljust(2, b"\0")[:2], body[2:257]), lambda whole: whole[1:3] + whole[4:-3]
    ),
    "daly": lambda _: _serial("daly", lambda body: daly.frame(1, sum(body[:1]), body[1:9]), lambda whole: whole[2:12]),
    "jk": lambda _: _serial("jk", lambda body: jk.frame(0, body[:600]), lambda whole: whole[11:-9]),
    "jk-pb": lambda _: _serial(
        "jk-pb", lambda body: jk_pb.frame(1, 2 - sum(body[:1]) % 2, body[1:295]), lambda whole: whole[4:299]
    ),
    "jbd-up16s": lambda _: _modbus("jbd-up16s"),
    "daly-modbus": lambda _: _modbus("daly-modbus"),
    "daly-modbus-d2": lambda _: _modbus("daly-modbus-d2"),
    "seplos-v3": lambda _: _modbus("seplos-v3"),
    "seplos": lambda _: _ascii("seplos"),
    "pace": lambda _: _ascii("pace"),
    "pylontech": lambda _: _ascii("pylontech"),
    "capture": _capture,
    "vedirect": lambda _: _serial("vedirect", vedirect.block, lambda whole: whole[:-12]),
    "line": lambda _: _serial(
        "line", lambda body: b"$%s*%04X\r\n" % (body, binascii.crc_hqx(body, 0xFFFF)), lambda whole: whole[1:-7]
    ),
    "expression": _expression,
    "state": _state,
    "recording": _recording,
    "state-memory": lambda folder: _memory(folder, recorded=False),
    "recording-memory": lambda folder: _memory(folder, recorded=True),
    "table": _table,
    "frames": can_targets.frames,
    "savvycan": can_targets.savvycan,
    "dbc": can_targets.dbc,
}
