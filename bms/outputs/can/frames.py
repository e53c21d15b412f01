"""The published CAN frames. This one table makes both the frames and their DBC.

Others build on it, so a signal never moves or changes meaning. New ones take spare bits or a free ID.
"""

import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

from bms.pack.can_ids import DEFAULT_BASE_ID
from bms.safety.charge_stages import STAGES
from bms.safety.faults import FAULTS
from bms.safety.limits import REASONS
from hal._native import ffi, lib
from hal.interface import Frame

LAYOUT_VERSION = 2
STATES = ("starting", "running", "degraded", "stopped")
STANDINGS = ("starting", "connected", "silent", "open", "charge_open", "discharge_open")
FINDINGS = ("low_share", "current_disagrees", "shunt_disagrees")
CONDITIONS = ("p_healthy", "p_aged", "p_over_discharged", "p_over_charged", "p_unknown")

MODES = {"lli": "Lost lithium", "lam_n": "Lost negative material", "lam_p": "Lost positive material"}


class Signal(NamedTuple):
    """Unsigned and little-endian, packed in order from bit 0. If `optional`, all ones means not available."""

    name: str
    bits: int
    step: float = 1
    unit: str = ""
    meaning: str = ""
    lowest: float = 0
    optional: bool = True
    words: tuple[str, ...] = ()  # the names of its values, from 0

    @property
    def highest_raw(self) -> int:
        return (1 << self.bits) - 1 - self.optional


class Message(NamedTuple):
    name: str
    id_offset: int
    signals: tuple[Signal, ...]

    def starts(self) -> list[int]:
        return [sum(signal.bits for signal in self.signals[:number]) for number in range(len(self.signals))]


def _bounds(name: str, bits: int, step: float, unit: str, lowest: float = 0) -> tuple[Signal, ...]:
    """`name` has {} where `lo` and `hi` go."""
    ends = {"lo": "Lower", "hi": "Upper"}
    return tuple(Signal(name.format(end), bits, step, unit, f"{word} 95 % bound", lowest) for end, word in ends.items())


_CELL_NUMBER = Signal("cell_number", 10, meaning="The cell that this frame is about, from 1", optional=False)

HEARTBEAT = Message(
    "BmsHeartbeat",
    0x00,
    (
        Signal(
            "state",
            4,
            meaning="Degraded means that the current or a voltage has timed out",
            optional=False,
            words=STATES,
        ),
        Signal("layout_version", 4, meaning="Rises when signals are added", optional=False),
        Signal("current_age_s", 8, 0.1, "s", "Age of the newest current reading"),
        Signal("voltage_age_s", 16, 0.1, "s", "Age of the oldest voltage in use"),
        Signal("overruns", 16, meaning="Deadlines missed since the start; wraps", optional=False),
        Signal("counter", 8, meaning="Rises by 1 with each heartbeat; wraps", optional=False),
        Signal("checksum", 8, meaning="CRC-8/SAE-J1850 of bytes 0 to 6", optional=False),
    ),
)


def _limit_message(id_offset: int, direction: str, horizon: str) -> Message:
    name = f"{direction}_{horizon}"
    return Message(
        f"Bms{direction.title()}Limit{horizon}",
        id_offset,
        (
            Signal(f"{name}_a", 22, 0.002, "A", "The largest current for this long; 0 if unknown", optional=False),
            Signal(f"{name}_w", 26, 0.1, "W", "The power at that current", optional=False),
            Signal(f"{name}_reason", 4, meaning="What sets the limit", optional=False, words=REASONS),
            Signal(f"{name}_cell", 10, meaning="The cell that sets it, from 1; 0 for none", optional=False),
        ),
    )


LIMIT_MESSAGES = tuple(
    _limit_message(id_offset, *which)
    for id_offset, which in enumerate(itertools.product(("charge", "discharge"), ("2s", "10s", "30s")), 0x01)
)
FAULT_BITS = Message(
    "BmsFaults",
    0x07,
    tuple(
        Signal(fault.name, 1, meaning=f"1 while this {fault.severity} is active", optional=False) for fault in FAULTS
    ),
)
ONLY_WARNS = 128  # so that a receiver which opens a contactor on a trip does not do so on its early warning
FAULT_EVENT = Message(
    "BmsFaultEvent",
    0x13,
    (
        Signal(
            "event_fault",
            8,
            meaning=f"Its bit in BmsFaults, plus {ONLY_WARNS} for a trip that only warns",
            optional=False,
            words=tuple(fault.name for fault in FAULTS),
        ),
        Signal("event_cell", 10, meaning="From 1; 0 if no single cell is to blame", optional=False),
        Signal("event_raised", 1, meaning="Whether it began or ended", optional=False, words=("cleared", "raised")),
        Signal("event_counter", 13, meaning="Rises by 1 with each event; wraps", optional=False),
        Signal("event_evidence", 32, 0.0001, meaning="In the unit of the fault's cause", lowest=-200_000),
    ),
)
CHARGE_REQUEST = Message(
    "BmsChargeRequest",
    0x14,
    (
        Signal("request_stage", 4, meaning="How far the charge has come", optional=False, words=STAGES),
        Signal("request_v", 24, 0.001, "V", "The pack voltage that a charger should keep to"),
        Signal("request_a", 22, 0.002, "A", "The 30 s limit, less the taper for a high cell", optional=False),
        Signal("full_charge_due", 1, meaning="1 while the SOC needs a full charge and its days are up", optional=False),
    ),
)
PACK_MESSAGES = (
    HEARTBEAT,
    Message(
        "BmsCharge",
        0x08,
        (
            Signal("soc_pct", 16, 0.01, "%", "State of charge to show: follows soc_raw_pct without jumps"),
            *_bounds("soc_{}_pct", 16, 0.01, "%"),
            Signal("soc_raw_pct", 16, 0.01, "%", "The estimate that the bounds belong to, set by the limiting cells"),
        ),
    ),
    Message(
        "BmsMeasured",
        0x09,
        (
            Signal("pack_voltage_v", 24, 0.001, "V", "Measured, or else the sum of the cells"),
            Signal("current_a", 24, 0.001, "A", "Mean over the last tick, positive on discharge", lowest=-8000),
            Signal("temperature_c", 16, 0.01, "degC", "The warmest sensor", lowest=-100),
        ),
    ),
    Message("BmsCondition", 0x0B, tuple(Signal(name, 12, 0.00025, meaning="Probability") for name in CONDITIONS)),
)
SLOW_PACK_MESSAGES = (
    Message(
        "BmsHealth",
        0x0A,
        (
            Signal("soh_pct", 16, 0.01, "%", "Present capacity of the weakest cell over that when new"),
            Signal("capacity_ah", 24, 0.001, "Ah", "Present capacity of the weakest cell"),
            Signal("resistance_ohm", 24, 5e-6, "Ohm", "Of the whole pack, at 25 degC"),
        ),
    ),
    Message(
        "BmsHealthBounds",
        0x0C,
        (*_bounds("soh_{}_pct", 16, 0.01, "%"), Signal("cell_count", 10, meaning="Cells in series", optional=False)),
    ),
    Message(
        "BmsEnergy",
        0x0D,
        (
            Signal("energy_wh", 26, 0.1, "Wh", "Left until the first cell is empty"),
            Signal("time_to_empty_s", 16, 10, "s", "At the recent current; not available beyond 100 hours"),
            Signal("time_to_full_s", 16, 10, "s", "At the recent current; not available beyond 100 hours"),
            Signal("full_charge_wanted", 2, meaning="1 while the SOC's bounds are wide enough to need a full charge"),
        ),
    ),
    Message(
        "BmsBalance",
        0x0E,
        (
            Signal("usable_capacity_ah", 24, 0.001, "Ah", "From the first cell full to the first cell empty"),
            Signal("imbalance_ah", 20, 0.002, "Ah", "What balancing would add to that"),
            Signal("weakest_cell", 10, meaning="The cell with the least capacity, from 1"),
            Signal("limiting_cell", 10, meaning="The cell that will be empty first, from 1"),
        ),
    ),
    Message(
        "BmsLife",
        0x0F,
        (
            Signal("cycles", 19, 0.1, meaning="Equivalent full cycles seen"),
            Signal("life_cycles", 15, meaning="Cycles left to 80 % SOH; not available if no end is in sight"),
            *_bounds("life_cycles_{}", 15, 1, ""),
        ),
    ),
    *(
        Message(
            name,
            id_offset,
            (
                Signal(f"{mode}_pct", 16, 0.01, "%", f"{MODES[mode]} of the weakest cell", lowest=-100),
                *_bounds(f"{mode}_{{}}_pct", 16, 0.01, "%", lowest=-100),
            ),
        )
        for name, id_offset, mode in (("BmsLli", 0x10, "lli"), ("BmsLamN", 0x11, "lam_n"), ("BmsLamP", 0x12, "lam_p"))
    ),
)
CELL_MESSAGES = (
    Message(
        "BmsCellCharge",
        0x18,
        (
            _CELL_NUMBER,
            Signal("cell_soc_pct", 14, 0.01, "%", "State of charge, not smoothed"),
            *_bounds("cell_soc_{}_pct", 12, 0.025, "%"),
            Signal("cell_voltage_v", 16, 0.0001, "V", "Measured"),
        ),
    ),
    Message(
        "BmsCellCondition",
        0x1A,
        (_CELL_NUMBER, *(Signal(f"cell_{name}", 10, 0.001, meaning="Probability") for name in CONDITIONS)),
    ),
)
SLOW_CELL_MESSAGES = (
    Message(
        "BmsCellHealth",
        0x19,
        (
            _CELL_NUMBER,
            Signal("cell_soh_pct", 11, 0.1, "%", "Present capacity over that when new"),
            Signal("cell_capacity_ah", 22, 0.002, "Ah", "Present capacity"),
            Signal("cell_resistance_ohm", 21, 1e-6, "Ohm", "Of the parallel group, at 25 degC"),
        ),
    ),
    Message(
        "BmsCellWear",
        0x1B,
        (
            _CELL_NUMBER,
            *_bounds("cell_soh_{}_pct", 11, 0.1, "%"),
            *(Signal(f"cell_{mode}_pct", 10, 0.1, "%", meaning, lowest=-20) for mode, meaning in MODES.items()),
        ),
    ),
)
_STRING_NUMBER = Signal("string_number", 5, meaning="The string that this frame is about, from 1", optional=False)
STRING_MESSAGES = (  # Only a bank sends these.
    Message(
        "BmsStringCharge",
        0x1C,
        (
            _STRING_NUMBER,
            Signal("string_standing", 3, meaning="Whether it is heard and conducts", optional=False, words=STANDINGS),
            Signal("string_soc_pct", 14, 0.01, "%", "State of charge to show"),
            Signal("string_soh_pct", 11, 0.1, "%", "Present capacity of its weakest cell over that when new"),
            Signal("string_current_a", 20, 0.01, "A", "Positive on discharge", lowest=-5000),
            Signal("string_share_pct", 11, 0.1, "%", "Of a change in the bank's current"),
        ),
    ),
    Message(
        "BmsStringLimits",
        0x1D,
        (
            _STRING_NUMBER,
            Signal("string_count", 5, meaning="Strings in the bank", optional=False),
            Signal("string_charge_limit_a", 19, 0.01, "A", "Its own 30 s limit", optional=False),
            Signal("string_discharge_limit_a", 19, 0.01, "A", "Its own 30 s limit", optional=False),
            Signal("string_tripped", 1, meaning="1 while it has a trip", optional=False),
            Signal("string_warned", 1, meaning="1 while it has a warning of its own", optional=False),
            *(Signal(f"string_{name}", 1, meaning="1 while the bank finds this", optional=False) for name in FINDINGS),
        ),
    ),
    Message(
        "BmsStringVoltage",
        0x1E,
        (
            _STRING_NUMBER,
            Signal("string_voltage_v", 22, 0.001, "V", "Measured, or else the sum of its cells"),
            Signal("string_lowest_v", 16, 0.0001, "V", "Its lowest cell"),
            Signal("string_highest_v", 16, 0.0001, "V", "Its highest cell"),
        ),
    ),
)
MESSAGES = sorted(
    (
        *LIMIT_MESSAGES,
        FAULT_BITS,
        FAULT_EVENT,
        CHARGE_REQUEST,
        *PACK_MESSAGES,
        *SLOW_PACK_MESSAGES,
        *CELL_MESSAGES,
        *SLOW_CELL_MESSAGES,
    ),
    key=lambda message: message.id_offset,
)


class Encoder:
    """Encodes several messages, `rounds` times over, in one call of C. A signal in `_pct` is given as a fraction."""

    def __init__(self, messages: Sequence[Message], base_id: int, rounds: int = 1) -> None:
        self.names = [signal.name.removesuffix("_pct") for message in messages for signal in message.signals]
        slots = [
            (start, 100 if signal.name.endswith("_pct") else 1, signal.lowest, signal.step, signal.highest_raw)
            for message in messages
            for signal, start in zip(message.signals, message.starts(), strict=True)
        ]
        self._can_ids = [base_id + message.id_offset for message in messages] * rounds
        self._place_bytes = ffi.sizeof("int") * len(slots) * rounds
        self._payloads = struct.Struct("8s" * len(self._can_ids))
        self._slots, data = ffi.new("hal_slot[]", slots), ffi.new("uint8_t[]", self._payloads.size)
        self._written = ffi.buffer(data)
        self._encoder = ffi.new("hal_encoder *", [self._slots, len(slots), data])

    def encode(self, values: bytes, places: bytes) -> list[Frame]:
        """`values` are doubles, and `places` C ints that say which of them each of `names` takes, in each round.

        A value out of range saturates. A NaN, or a place of -1, is sent as not available.
        """
        assert len(places) == self._place_bytes
        lib.hal_encode(self._encoder, values, len(values), places, len(places))
        fields = zip(self._can_ids, self._payloads.unpack(self._written), itertools.repeat(False))
        return list(map(tuple.__new__, itertools.repeat(Frame), fields))  # Frame() itself takes twice as long.


def with_checksum(heartbeat: bytes) -> bytes:
    body = heartbeat[:7]
    return body + bytes([lib.hal_crc8(0x1D, 0xFF, body, len(body)) ^ 0xFF])


def dbc_text(base_id: int = DEFAULT_BASE_ID, *, bank: bool = False) -> str:
    layouts, comments, tables = [], [], []
    for message in (*MESSAGES, *STRING_MESSAGES) if bank else MESSAGES:
        can_id = base_id + message.id_offset
        layouts += ["", f"BO_ {can_id} {message.name}: 8 BMS"]
        for signal, start in zip(message.signals, message.starts(), strict=True):
            step, lowest, highest = map(
                _plain, (signal.step, signal.lowest, signal.lowest + signal.step * signal.highest_raw)
            )
            layouts.append(
                f" SG_ {signal.name} : {start}|{signal.bits}@1+ ({step},{lowest}) [{lowest}|{highest}]"
                f' "{signal.unit}" Vector__XXX'
            )
            comments.append(f'CM_ SG_ {can_id} {signal.name} "{signal.meaning}";')
            if signal.optional:
                tables.append(f'VAL_ {can_id} {signal.name} {signal.highest_raw + 1} "not_available" ;')
            elif signal.words:
                words = " ".join(f'{number} "{word}"' for number, word in enumerate(signal.words))
                tables.append(f"VAL_ {can_id} {signal.name} {words} ;")
    head = [f'VERSION "{LAYOUT_VERSION}"', "", "NS_ :", "", "BS_:", "", "BU_: BMS"]
    return "\n".join([*head, *layouts, "", *comments, "", *tables, ""])


def _plain(number: float) -> str:
    return f"{number:.6f}".rstrip("0").rstrip(".")
