"""The SOC at which an open-loop run starts, from a log's first voltage."""

import bisect

import numpy as np

from bms.cell.dfn import OVERRUN_V
from bms.cell.file import Cell
from bms.cell.model import Simulation, held_temperatures_c
from bms.constants import LARGEST_C_RATE
from bms.native import lib
from hal.logs.table import Block


def initial_soc(cell: Cell, block: Block) -> float:
    """From which the rested model meets the first reading that a cell can give; with none, full."""
    possible = (block.voltage_v >= cell.v_min - OVERRUN_V) & (block.voltage_v <= cell.v_max + OVERRUN_V)
    known = np.abs(block.current_a) <= LARGEST_C_RATE * cell.capacity_ah
    if not (usable := possible & known).any():
        return 1.0
    row = usable.argmax()
    load = block.current_a[row], held_temperatures_c(block.temperature_c, None)[row]
    socs = np.linspace(0.0, 1.0, 10_001)
    below = bisect.bisect(
        socs, block.voltage_v[row], key=lambda soc: Simulation(cell, soc).run(np.zeros(1), *load)[0][0]
    )
    dt_s = np.diff(block.time_s, prepend=block.time_s[0])
    taken_as = np.sum((block.current_a * dt_s)[: row + 1], where=(known & (dt_s <= lib.BMS_GAP_S))[: row + 1])
    return float(np.clip(socs[max(below - 1, 0)] + taken_as / (3600 * cell.capacity_ah), 0.0, 1.0))
