"""Strings in parallel on one busbar, each behind its cable and its board's switch."""

from collections.abc import Sequence

import numpy as np

from bms.native import Floats
from bms.virtual.battery import Battery
from bms.virtual.sharing import Voltage, share

_WITHIN_CELL_V = 1e-5
_FIRST_CELL_OHM = 0.001  # only where the search begins


class Bank:
    """A step's currents are those that make the voltages agree at its end, which is stable at any length of step."""

    def __init__(self, strings: Sequence[Battery], cables_ohm: Sequence[float]) -> None:
        self.strings, self._cables_ohm = strings, cables_ohm
        series = len(strings[0].soc)
        self._within_v = _WITHIN_CELL_V * series
        self._first_ohm = [_FIRST_CELL_OHM * series + cable_ohm for cable_ohm in cables_ohm]
        self._closed: list[int] = []
        self._slopes_ohm: dict[float, list[float]] = {}  # for each length of step
        self.current_a = self.pack_v = 0.0
        self.switch([True] * len(strings))

    def switch(self, conducting: Sequence[bool]) -> None:
        if (closed := [index for index, on in enumerate(conducting) if on]) != self._closed:
            self._closed, self._slopes_ohm = closed, {}
            self.step(0.0, self.current_a)

    def step(self, dt_s: float, current_a: float) -> None:
        """With every switch open no current flows, and the inverter holds the busbar's voltage."""
        currents_a: dict[int, float] = {}
        if closed := self._closed:
            if dt_s not in self._slopes_ohm:
                self._slopes_ohm[dt_s] = [self._first_ohm[index] for index in closed]
            voltages = [self._voltage(index, dt_s) for index in closed]
            guesses_a = [self.strings[index].current_a for index in closed]
            shares_a, self.pack_v = share(voltages, current_a, guesses_a, self._slopes_ohm[dt_s], self._within_v)
            currents_a = dict(zip(closed, shares_a, strict=True))
        for index, string in enumerate(self.strings):
            string.step(dt_s, currents_a.get(index, 0.0))
        self.current_a = current_a if closed else 0.0

    @property
    def soc(self) -> Floats:
        """Of the cells that the load can reach, or of all while it reaches none."""
        return np.concatenate([self.strings[index].soc for index in self._closed or range(len(self.strings))])

    def _voltage(self, index: int, dt_s: float) -> Voltage:
        voltage_after, cable_ohm = self.strings[index].voltage_after, self._cables_ohm[index]
        return lambda current_a: voltage_after(dt_s, current_a) - cable_ohm * current_a
