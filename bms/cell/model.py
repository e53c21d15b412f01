"""Runs the cell model open loop: one cell through a log, or a string of cells as a virtual pack."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from bms.cell.dfn import ENDINGS, MOST_AGEING, Dfn
from bms.cell.file import STANDARD_CONDITIONS, Cell, Condition
from bms.constants import HIGHEST_C, LOWEST_C
from bms.native import Floats, Structs, doubles, ffi, lib
from hal.errors import InputError

MODELS = ("ecm", "eecm", "spm", "spme")  # settings of the one model
DFN = "dfn"


def can_age(setting: str, ageing: float | None) -> bool:
    """Whether a user's factor on the side reaction, if one is given, is in range and for the DFN."""
    return ageing is None or (setting == DFN and 0 <= ageing <= MOST_AGEING)


def compile_model(cell: Cell, setting: str = "spme") -> Structs:
    """For the SPMe this is the cell's own, not a copy."""
    if setting == "spme":
        return cell.model
    model = Structs("bms_model")
    model.array[:] = cell.model.array
    model.c[0].form = {"ecm": lib.BMS_LINEAR_CELL, "eecm": lib.BMS_LINEAR_ELECTRODES}.get(setting, lib.BMS_NONLINEAR)
    if setting == "spm":
        model.array["lag_ohm"] = 0.0
    return model


def rested_cells(model: Structs, soc: ArrayLike, surface_c: float = 25.0) -> Structs:
    soc = np.atleast_1d(soc)
    cells = Structs("bms_cell", len(soc))
    cells.array["balance"] = model.array["fresh"]
    cells.array["soc"], cells.array["surface_c"], cells.array["resistance_scale"] = soc, surface_c, 1.0
    cells.array["condition"] = 1.0
    return cells


def scale_amounts(model: Structs, cells: Structs, lithium: ArrayLike, negative: ArrayLike, positive: ArrayLike) -> None:
    """Multiplies what each cell holds, and finds its windows again."""
    for amount, factor in (("lithium_ah", lithium), ("negative_ah", negative), ("positive_ah", positive)):
        cells.array["balance"][amount] *= factor
    for cell in cells.c:
        lib.bms_balance_solve(model.c, ffi.addressof(cell.balance))


def likely_branch(soc: float | Floats) -> Floats:
    """Of the hysteresis, -1..1, with nothing else known: a full cell was charged, and an empty one discharged."""
    return np.clip(2 * soc - 1, -1, 1) ** 9


def held_temperatures_c(temperature_c: Floats, before_c: float | None) -> Floats:
    """Replaces each missing or impossible temperature by the one before; at the start by the first known, or 25 °C."""
    known = (temperature_c >= LOWEST_C) & (temperature_c <= HIGHEST_C)
    if before_c is None:
        before_c = temperature_c[known.argmax()] if known.any() else 25.0
    latest = np.maximum.accumulate(np.where(known, np.arange(1, len(known) + 1), 0))
    return np.concatenate([[before_c], temperature_c])[latest]


class Simulation:
    """One cell whose current and surface temperature are given. Successive calls of `run` continue each other."""

    def __init__(
        self, cell: Cell, soc: float, setting: str = "spme", branch: float | None = None, *, ageing: float = 1.0
    ) -> None:
        """`branch` is that of the hysteresis, -1..1."""
        self.model = compile_model(cell, setting)
        self.dfn = Dfn(cell, 1, ageing) if setting == DFN else None
        self.endings = np.zeros(0, np.intc)  # for each row of the DFN's last run, an index into `ENDINGS`
        self.cells = rested_cells(self.model, soc)
        self.cells.array["history"]["loop"] = likely_branch(soc) if branch is None else branch

    def run(
        self, dt_s: Floats, current_a: Floats, surface_c: Floats, anode_v: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Voltage and SOC at the end of each step. `anode_v` is filled with the anode's potential at the separator."""
        inputs = [
            np.ascontiguousarray(column, dtype=float) for column in np.broadcast_arrays(dt_s, current_a, surface_c)
        ]
        voltage_v, soc = np.empty((2, len(inputs[0])))
        anode = ffi.NULL if anode_v is None else doubles(anode_v.reshape(len(soc)))
        columns = len(soc), *map(doubles, (*inputs, voltage_v, soc)), anode
        if self.dfn:
            self.endings = np.zeros(len(soc), np.intc)
            endings = ffi.from_buffer("int[]", self.endings)
            lib.bms_dfn_simulate(self.dfn.model.c, self.cells.c, self.dfn.interiors.c, *columns, endings)
        else:
            lib.bms_cell_simulate(self.model.c, self.cells.c, *columns)
        return voltage_v, soc


class CellString:
    """Cells in series that heat themselves. Each keyword takes one value, or one for each cell."""

    def __init__(
        self,
        cell: Cell,
        soc: ArrayLike,
        *,
        capacity_scale: ArrayLike = 1.0,
        resistance_scale: ArrayLike = 1.0,
        lli: ArrayLike = 0.0,
        lam_n: ArrayLike = 0.0,
        lam_p: ArrayLike = 0.0,
        added_ohm: ArrayLike = 0.0,
        ambient_c: float = 25.0,
        setting: str = "spme",
        ageing: float = 1.0,
    ) -> None:
        self.ambient_c = ambient_c
        self.warmth_k = 0.0  # of the day and the season, on top of `ambient_c`
        self._model = compile_model(cell, setting)
        self._cells = rested_cells(cell.model, soc, ambient_c)
        cells = self._cells.array
        self.dfn = Dfn(cell, len(cells), ageing) if setting == DFN else None
        cells["resistance_scale"], cells["added_ohm"] = resistance_scale, added_ohm
        left = (np.asarray(capacity_scale) * (1.0 - np.asarray(lost)) for lost in (lli, lam_n, lam_p))
        scale_amounts(self._model, self._cells, *left)
        self._spare = Structs("bms_cell", len(cells))
        self._spare_v = self._spare.array["voltage_v"]
        self.step(0.0, 0.0)

    def step(self, dt_s: float, current_a: float, balancing_a: Floats | None = None) -> None:
        """`balancing_a` leaves each cell besides the string's current."""
        if balancing_a is None:
            self._step(0, len(self._cells.array), dt_s, current_a)
            return
        first = 0
        for own_a, neighbours in itertools.groupby(balancing_a.tolist()):
            count = len(list(neighbours))
            self._step(first, count, dt_s, current_a + own_a)
            first += count

    def voltage_after(self, dt_s: float, current_a: float) -> float:
        """The sum of the voltages that such a step would leave. The cells stay as they are. Not for the DFN."""
        ffi.memmove(self._spare.c, self._cells.c, self._cells.array.nbytes)
        count, ambient_c = len(self._spare_v), self.ambient_c + self.warmth_k
        lib.bms_cells_step(self._model.c, self._spare.c, count, dt_s, current_a, ambient_c)
        return sum(self._spare_v.tolist())

    def _step(self, first: int, count: int, dt_s: float, current_a: float) -> None:
        cells, step = self._cells.c + first, (count, dt_s, current_a, self.ambient_c + self.warmth_k)
        if not self.dfn:
            lib.bms_cells_step(self._model.c, cells, *step)
        elif stopped := lib.bms_dfn_cells_step(self.dfn.model.c, cells, self.dfn.interiors.c + first, *step):
            number = first + stopped
            ending, cell = ENDINGS[self.dfn.interiors.c[number - 1].ending], self._cells.c[number - 1]
            raise InputError(
                f"the virtual pack has ended: cell {number} cannot carry {current_a:.4g} A ({ending}; it was last "
                f"at {cell.voltage_v:.3f} V and {cell.soc:.1%} SOC); lighten the load, narrow its range or ease a fault"
            )

    def set_fault(
        self,
        index: int,
        *,
        short_siemens: float = 0.0,
        heat_w: float = 0.0,
        condition: Condition = STANDARD_CONDITIONS[0],
    ) -> None:
        """Replaces whatever fault the cell had."""
        cell = self._cells.c[index]
        cell.short_siemens, cell.outside_heat_w, cell.condition = short_siemens, heat_w, condition.ratios

    def add_resistance(self, index: int, ohm: float) -> None:
        self._cells.c[index].added_ohm += ohm

    def shift_soc(self, index: int, change: float) -> None:
        cell = self._cells.c[index]
        cell.soc = min(max(cell.soc + change, 0.0), 1.0)

    @property
    def anodes_v(self) -> Floats:
        """At the separator."""
        return self._cells.array["anode_v"].copy()

    @property
    def voltages_v(self) -> Floats:
        return self._cells.array["voltage_v"].copy()

    @property
    def temperatures_c(self) -> Floats:
        """At the surface."""
        return self._cells.array["surface_c"].copy()

    @property
    def core_temperatures_c(self) -> Floats:
        return self.temperatures_c + self._cells.array["history"]["core_rise_k"]

    @property
    def soc(self) -> Floats:
        return self._cells.array["soc"].copy()

    @property
    def capacity_ah(self) -> Floats:
        return self._cells.array["balance"]["capacity_ah"].copy()

    @property
    def soh(self) -> Floats:
        return self.capacity_ah / self._model.c[0].fresh.capacity_ah

    @property
    def lli(self) -> Floats:
        return 1.0 - self._cells.array["balance"]["lithium_ah"] / self._model.c[0].fresh.lithium_ah

    @property
    def pack_soc(self) -> float:
        """The charge that the emptiest cell can give, over that plus what the fullest can take."""
        left_ah = self.soc * self.capacity_ah
        return float(left_ah.min() / (left_ah.min() + (self.capacity_ah - left_ah).min()))
