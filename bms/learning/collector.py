"""Decides which readings are sound use, and where one stretch ends."""

import math

from bms.cell.file import Cell
from bms.learning.memory import DAY_S, Memory
from bms.learning.use import Thinner
from bms.native import lib
from bms.safety.faults import FAULTS

BRIDGED_S = 120.0  # A glitch costs its voltages, and a longer fault ends the stretch.
SUSPECT_S = 2 * DAY_S
# These are found long after they begin, so the use before them is suspect too.
_FOUND_LATE = "internal_short cell_abused voltage_stuck voltage_drift current_stuck current_drift current_reversed"
_SPOILING = sum(1 << fault.bit for fault in FAULTS if fault.name in _FOUND_LATE.split())
_UNSOUND = sum(1 << fault.bit for fault in FAULTS if fault.kind in ("sensor", "cell"))
_UNCOUNTED = sum(1 << fault.bit for fault in FAULTS if fault.name == "current_implausible")


class Collector:
    def __init__(self, cell: Cell, memory: Memory) -> None:
        self._memory, self._thinner = memory, Thinner(cell)
        self._unsound_s, self._current_a = 0.0, 0.0
        self._spoilt = False
        self.has_news = bool(memory.stretches)  # A stretch has ended, if only with the run before.
        self.spoilt_at_s = -math.inf

    def add(self, dt_s: float, current_a: float, voltage_v: float, temperature_c: float, soc: float, bits: int) -> None:
        """One cell's current and voltage, and the pack's active faults."""
        memory = self._memory
        if not 0 <= dt_s <= lib.BMS_GAP_S:
            self.cut()
            return
        memory.clock_s += dt_s
        if bits & _SPOILING:
            if not self._spoilt:
                self._thinner.restart()
                memory.forget_since(memory.clock_s - SUSPECT_S)
            self._spoilt, self.spoilt_at_s = True, memory.clock_s
            return
        self._spoilt = False
        counted = math.isfinite(current_a) and not bits & _UNCOUNTED
        if counted:
            self._current_a = current_a
        if bits & _UNSOUND or not counted:
            bridged = self._unsound_s <= BRIDGED_S
            self._unsound_s += dt_s
            if self._unsound_s > BRIDGED_S:
                if bridged:
                    self.cut()
                return
            voltage_v = temperature_c = math.nan
        else:
            self._unsound_s = 0.0
        self._thinner.add(dt_s, self._current_a, voltage_v, temperature_c, soc)
        if self._thinner.full:
            self.cut()

    def cut(self) -> None:
        if stretch := self._thinner.stretch(self._memory.clock_s):
            self._memory.keep(stretch)
            self.has_news = True
        self._thinner.restart()
