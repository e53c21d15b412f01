"""Makes ticks of the readings that a program brings."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from numpy.typing import ArrayLike

from bms.loop.ticks import Tick
from bms.pack.file import Pack
from bms.runtime import readings
from bms.runtime.devices import make_assembler
from hal.errors import InputError
from hal.interface import MAX_CHANNELS, UNTOLD, BoardState, Quantity, Reported, Sample, Status


class Checked(NamedTuple):
    time_s: float
    current_a: float
    samples: list[Sample]
    board: BoardState


class Intake:
    """In two steps, so that a bank can check every string's readings before it takes any."""

    def __init__(self, pack: Pack) -> None:
        self._pack, self._assembler = pack, make_assembler(pack)
        self._board = Status("board")
        self._gives_cells = Quantity.CELLS_V in pack.quantities
        self._time_s = 0.0

    def check(
        self,
        time_s: float,
        current_a: float | None = None,
        pack_voltage_v: float | None = None,
        cells_v: ArrayLike | None = None,
        temperatures_c: ArrayLike | None = None,
        board_soc: float | None = None,
        *,
        charge_on: bool | None = None,
        discharge_on: bool | None = None,
        board_alarms: Iterable[str] | None = None,
        balancing_cells: ArrayLike | None = None,
        board_capacity_ah: float | None = None,
    ) -> Checked:
        time_s = readings.number("time_s", time_s)
        if not time_s >= self._time_s:
            raise InputError(f"time_s: is {time_s} after {self._time_s}; give times that rise from 0")
        samples = []
        current_a = math.nan if current_a is None else readings.number("current_a", current_a)
        if not math.isnan(current_a):
            samples.append(Sample(time_s, Quantity.CURRENT_A, (current_a,)))
        if pack_voltage_v is not None:
            samples.append(Sample(time_s, Quantity.PACK_V, (readings.number("pack_voltage_v", pack_voltage_v),)))
        if cells_v is not None:
            if not self._gives_cells:
                raise InputError(f"cells_v: no source in {self._pack.path} gives `cells`; add them, or leave them out")
            series = self._pack.series
            samples.append(Sample(time_s, Quantity.CELLS_V, readings.numbers("cells_v", cells_v, series, series)))
        if temperatures_c is not None:
            sensors_c = readings.numbers("temperatures_c", temperatures_c, 0, MAX_CHANNELS)
            samples.append(Sample(time_s, Quantity.TEMPERATURES_C, sensors_c))
        if board_soc is not None:
            board_soc = readings.number("board_soc", board_soc)
            if board_soc < 0 or board_soc > 1:
                raise InputError(f"board_soc: {board_soc:g} is out of range; give a fraction from 0 to 1")
            samples.append(Sample(time_s, Reported.BOARD_SOC, (board_soc,)))
        board = BoardState(
            readings.switch("charge_on", charge_on),
            readings.switch("discharge_on", discharge_on),
            readings.texts("board_alarms", board_alarms),
            readings.cells("balancing_cells", balancing_cells, self._pack.series),
            readings.positive("board_capacity_ah", board_capacity_ah),
        )
        return Checked(time_s, current_a, samples, board)

    def tick(self, checked: Checked) -> Tick:
        time_s, current_a, samples, board = checked
        if board != UNTOLD:
            self._board.tell(time_s, board)
        self._time_s = time_s
        self._assembler.add(samples)
        tick = self._assembler.tick(time_s, (self._board,))  # Its current is the one before, held as a device's is.
        return tick if math.isnan(current_a) else tick._replace(current_a=current_a)
