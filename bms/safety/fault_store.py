"""A pack's faults as the rest of the program sees them: those active now, and the events so far."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.native import Structs, lib
from bms.safety.faults import EVENT_KINDS, FAULTS, FaultEvent

KEPT_EVENTS = 10_000
# These may blame a cell, but are raised for the pack as a whole.
_OF_THE_PACK = {
    "abnormal_heating",
    *(fault.name for fault in FAULTS if "temperature" in fault.name or "current" in fault.name),
}


class FaultStore:
    def __init__(self, pack: Any, cells: int) -> None:
        self._pack = pack
        self._slots, self._detectors = Structs("bms_fault_slot", cells + 1), Structs("bms_cell_detector", cells)
        self._log = Structs("bms_fault_log")
        pack.fault_slots, pack.cell_detectors, pack.fault_log = self._slots.c, self._detectors.c, self._log.c
        self._events: deque[FaultEvent] = deque(maxlen=KEPT_EVENTS)

    @property
    def time_s(self) -> float:
        """The pack's running time."""
        return float(self._pack.shared.time_s)

    def active(self) -> list[FaultEvent]:
        """Each with its latest evidence."""
        slots, events = self._slots.array, []
        for slot in (self._slots.c[int(index)] for index in np.flatnonzero(slots["active"])):
            for bit, fault in enumerate(FAULTS):
                if slot.active >> bit & 1:
                    graded = fault if slot.acting >> bit & 1 else fault.as_warning
                    events.append(FaultEvent(self.time_s, graded, slot.cell[bit], slot.evidence[bit], True))
        return events

    def take_events(self) -> list[FaultEvent]:
        """The faults raised and cleared since the last call, up to the latest KEPT_EVENTS."""
        self.collect()
        events = list(self._events)
        self._events.clear()
        return events

    def clear_latched(self) -> None:
        """A fault whose cause is still there comes back."""
        lib.bms_pack_clear_faults(self._pack)

    def latch(self, events: Iterable[FaultEvent]) -> None:
        """Takes over stored faults. One that does not latch stands until its detector sees that its cause has gone.

        A latch of a cell that this pack does not measure goes to the pack as a whole.
        """
        for event in events:
            bit, cell = event.fault.bit, event.cell * (event.cell < len(self._slots.array))
            of_pack = event.fault.name in _OF_THE_PACK
            if not (event.latches or of_pack or cell):
                continue
            slot = self._slots.c[0 if of_pack else cell]  # where its detector would raise it
            slot.active |= 1 << bit
            slot.acting |= 1 << bit
            if not event.latches:
                slot.symptoms |= 1 << bit
                slot.grave |= 1 << bit
            slot.evidence[bit], slot.cell[bit] = event.evidence, cell
            self._pack.shared.faults |= 1 << bit
            self._pack.shared.acting |= 1 << bit

    def thermometers_c(self) -> list[float | None]:
        """The latest temperature of each that is known to be fitted."""
        return [each.raw_c if each.fitted else None for each in self._thermometers()]

    def expect_thermometers(self, temperatures_c: Sequence[float | None]) -> None:
        """Takes over stored ones, so that they are missed if they stay silent."""
        self._pack.shared.detector.thermometers = len(temperatures_c)
        for each, temperature_c in zip(self._thermometers(), temperatures_c, strict=True):
            if temperature_c is not None:
                each.raw_c = each.kept_c = temperature_c
                each.fitted = each.in_use = True

    def other_thermometers(self) -> tuple[int, ...]:
        """Those that are absent or not on a cell, from 0."""
        roles = self._pack.setup.protection.roles
        return tuple(n for n, each in enumerate(self._thermometers()) if each.absent or roles[n] != lib.BMS_ON_CELL)

    def _thermometers(self) -> Any:
        return self._pack.shared.thermometers[0 : self._pack.shared.detector.thermometers]

    def collect(self) -> None:
        log = self._log.c[0]
        for event in log.events[0 : log.count]:
            fault = EVENT_KINDS[event.fault].as_warning if event.only_warns else EVENT_KINDS[event.fault]
            self._events.append(FaultEvent(event.time_s, fault, event.cell, event.evidence, bool(event.raised)))
        log.count = 0

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The kernels' memory, by its names in a snapshot."""
        return {"faults": self._slots.array, "detectors": self._detectors.array}
