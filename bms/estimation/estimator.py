"""All the estimators of one pack, stepped by one C call."""

import functools
import logging
import math
import operator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from bms.cell.file import LEAST_AH, MOST_AH, Cell
from bms.cell.load import load_cell
from bms.estimation.estimate import CELL_LAYOUT, COLUMNS, PACK_LAYOUT, Estimate
from bms.estimation.health import history
from bms.estimation.health.monitor import HealthMonitor
from bms.estimation.plateau import plateau_tuning
from bms.estimation.side_reactions import SIDE_COLUMNS, SIDE_METHODS, Accuracy, side_setup
from bms.estimation.state import cache, carry_over, learnt, snapshot, version_1
from bms.estimation.tuning import tuning_for
from bms.native import Floats, Structs, doubles, ffi, fill, lib
from bms.safety.charge_stages import Progress
from bms.safety.fault_store import FaultStore
from bms.safety.limits import Limits
from bms.safety.protection import Protection
from bms.safety.setup import configure
from hal.errors import InputError
from hal.interface import UNTOLD, BoardState

__all__ = ["COLUMNS", "ESTIMATORS", "Estimate", "Estimator"]

_METHODS = {
    "default": lib.BMS_DEFAULT,
    "interconnected-spkf": lib.BMS_INTERCONNECTED_SPKF,
    "lithium-ekf": lib.BMS_LITHIUM_EKF,
    "event-fit": lib.BMS_EVENT_FIT,
    "interval": lib.BMS_DEFAULT,  # It replaces the SOC, not the health.
    **dict.fromkeys(SIDE_METHODS, lib.BMS_DEFAULT),  # These add columns, and replace none.
}
ESTIMATORS = tuple(_METHODS)
MAX_SERIES: int = lib.BMS_MAX_CELLS

log = logging.getLogger(__name__)


class Estimator:
    """Estimates the state of `series` cells in series, each being `parallel` of `cell`.

    `cell` is a built-in name or a cell file, and `capacity_ah` resizes it. `soc0` is a starting SOC, which the first
    voltages can overrule. With `pack_voltage_only`, `step` takes the pack's voltage in place of the cells'.
    `accuracy` is that of the sensors and the model, where it is known.
    """

    def __init__(
        self,
        cell: str | Path | Cell = "lg-m50",
        series: int = 1,
        *,
        parallel: int = 1,
        capacity_ah: float | None = None,
        soc0: float | None = None,
        estimator: str = "default",
        pack_voltage_only: bool = False,
        limits: Limits | None = None,
        protection: Protection | None = None,
        accuracy: Accuracy | None = None,
    ) -> None:
        if not 1 <= operator.index(series) <= MAX_SERIES:
            raise InputError(f"series: {series} is out of range; give 1 to {MAX_SERIES} cells")
        if not 1 <= parallel <= 10_000:
            raise InputError(f"parallel: {parallel} is out of range; give 1 to 10000 cells")
        if soc0 is not None and not 0 <= soc0 <= 1:
            raise InputError(f"soc0: {soc0:g} is out of range; give a fraction from 0 to 1")
        if estimator not in _METHODS:
            raise InputError(f"estimator: `{estimator}` is unknown; use one of: {', '.join(ESTIMATORS)}")
        if capacity_ah is not None and not LEAST_AH <= capacity_ah <= MOST_AH:
            raise InputError(f"capacity_ah: {capacity_ah:g} is out of range; give {LEAST_AH:g} to {MOST_AH:g} Ah")
        if not isinstance(cell, Cell):
            cell = load_cell(cell, capacity_ah)
        elif capacity_ah is not None:
            cell = cell.scaled(capacity_ah / cell.rated_ah)
        self.cell = cell.scaled(parallel)
        self.series = series
        self._count = 1 if pack_voltage_only else series

        blocks = -(-self._count // lib.BMS_LANES)
        accuracy = accuracy or Accuracy()
        self._setup = _setup(self.cell, accuracy, _METHODS[estimator], self._count, series // self._count)
        self._setup.c[0].interval = estimator == "interval"
        configure(self._setup.c[0], self.cell, limits or Limits(), protection or Protection())
        self._shared, self._blocks = Structs("bms_shared"), Structs("bms_block", blocks)
        self._results = np.zeros((PACK_LAYOUT.itemsize + blocks * CELL_LAYOUT.itemsize) // 8)
        results = ffi.cast("char *", doubles(self._results))
        self._pack = ffi.new("bms_pack *")
        self._pack.setup, self._pack.shared, self._pack.blocks = self._setup.c, self._shared.c, self._blocks.c
        self._pack.estimate = ffi.cast("bms_estimate *", results)
        self._pack.cell_estimates = ffi.cast("bms_cell_estimates *", results + PACK_LAYOUT.itemsize)
        # Arguments are copied here, which is quicker than making a new C view of each.
        inputs = np.empty(self._count), np.empty(MAX_SERIES), np.empty(self._count)
        self._voltages_v, self._temperatures_c, self._currents_a = inputs
        self._inputs = ffi.new("bms_inputs *")
        self._board, self._balancing = UNTOLD, ffi.NULL
        self._inputs.voltages_v, self._inputs.temperatures_c, self._inputs.voltage_currents_a = map(doubles, inputs)
        self._side = Structs("bms_side_reaction", self._count) if estimator in SIDE_METHODS else None
        if self._side:
            self._setup.array["side_reaction"] = side_setup(self.cell, estimator, accuracy).array
            self._pack.side_reaction = self._side.c
        self.charging = Progress()  # Kept here to be saved; the charge controller moves it on.
        self.faults = FaultStore(self._pack, self._count)
        lib.bms_pack_reset(self._pack, math.nan if soc0 is None else soc0)
        self.health = HealthMonitor(self._pack, self._setup, self._blocks)
        self.health.start()

    @property
    def estimate(self) -> Estimate:
        """The latest result."""
        return Estimate(self._results.tobytes(), self._count, self.series)

    @property
    def full_at_s(self) -> float:
        """The running time at the last full charge, or 0."""
        return self._pack.shared.full_at_s

    @property
    def side_reactions(self) -> dict[str, Floats]:
        """The side-reaction columns, each with a value for every measured cell. Empty if none is estimated."""
        return {name: self._side.array["result"][name].copy() for name in SIDE_COLUMNS} if self._side else {}

    def step(
        self,
        dt_s: float,
        current_a: float,
        voltages_v: ArrayLike,
        temperatures_c: ArrayLike | None = None,
        *,
        voltage_currents_a: ArrayLike | None = None,
        pack_voltage_v: float = math.nan,
        board_soc: float = math.nan,
        board: BoardState = UNTOLD,
    ) -> Estimate:
        """One tick. NaN is a missing value anywhere but in `dt_s`.

        `current_a` is the mean over the `dt_s` that ends now, positive on discharge. `voltages_v` has a value for each
        cell that has a new reading. `temperatures_c` has the new readings of any number of sensors, which lie evenly
        along the string. `voltage_currents_a` is the current at each voltage's own moment, if that is known.
        `pack_voltage_v` is a new reading from a sensor of its own, against which the cells' are checked.
        `board_soc` is the board's own count. It helps a first start, and is ignored after that.
        `board` has its switches and its balancer, which explain some of what the detectors see.
        """
        if not 0.0 <= dt_s < math.inf:
            raise InputError(f"dt_s: {dt_s:g} is no length of time; give 0 or more seconds")
        try:
            if len(voltages_v) != self._count:  # type: ignore[arg-type]
                raise InputError(f"voltages_v: has {np.size(voltages_v)} values; give {self._count}")
        except TypeError:
            if self._count != 1:
                raise InputError(f"voltages_v: is one number; give {self._count}") from None
        currents = _copy(current_a if voltage_currents_a is None else voltage_currents_a, self._currents_a)
        if currents != 1 and currents != self._count:
            raise InputError(f"voltage_currents_a: has {currents} values; give {self._count}")
        sensors = 0 if temperatures_c is None else _copy(temperatures_c, self._temperatures_c)
        if sensors > MAX_SERIES:
            raise InputError(f"temperatures_c: has {sensors} sensors; give at most {MAX_SERIES}")
        inputs = self._inputs
        inputs.dt_s, inputs.current_a, inputs.pack_v, inputs.board_soc = dt_s, current_a, pack_voltage_v, board_soc
        inputs.thermometers, inputs.current_stride = sensors, currents > 1
        if board is not self._board and board != self._board:
            self._hear_board(board)
        self._voltages_v[...] = voltages_v
        if lib.bms_pack_step(self._pack, inputs):
            self._attend()
        return Estimate(self._results.tobytes(), self._count, self.series)

    def _hear_board(self, board: BoardState) -> None:
        self._board, inputs = board, self._inputs
        inputs.charge_open, inputs.discharge_open = board.charge_on is False, board.discharge_on is False
        flags = [cell in (board.balancing or ()) for cell in range(self._count)]
        inputs.balancing = self._balancing = ffi.new("unsigned char[]", flags) if any(flags) else ffi.NULL

    def run(
        self,
        dt_s: ArrayLike,
        current_a: ArrayLike,
        voltages_v: ArrayLike,
        temperatures_c: ArrayLike | None = None,
        *,
        pack_voltage_v: ArrayLike = math.nan,
    ) -> dict[str, Floats]:
        """`step` for each row of a log, inside C. Returns an array for each name in `COLUMNS`."""
        steps_s = np.ascontiguousarray(dt_s, dtype=float)
        rows = len(steps_s)
        if steps_s.size != rows:
            raise InputError(f"dt_s: has the shape {steps_s.shape}; give one length of time for each row")
        if not np.all((steps_s >= 0) & (steps_s < math.inf)):
            raise InputError("dt_s: holds a value that is no length of time; give 0 or more seconds")
        currents_a, volts_v = (np.ascontiguousarray(column, dtype=float) for column in (current_a, voltages_v))
        if currents_a.size != rows or volts_v.size != rows * self._count or len(volts_v) != rows:
            raise InputError(f"give one current and {self._count} voltages for each of the {rows} steps")
        sensors_c = np.full(rows, math.nan) if temperatures_c is None else np.asarray(temperatures_c, dtype=float)
        if not sensors_c.ndim:
            raise InputError(f"temperatures_c: is one number; give {rows} rows")
        if len(sensors_c) != rows:
            raise InputError(f"temperatures_c: has {len(sensors_c)} rows; give {rows}")
        if sensors_c.size > rows * MAX_SERIES:
            raise InputError(f"temperatures_c: has {sensors_c.size // rows} sensors; give at most {MAX_SERIES}")
        sensors_c = np.ascontiguousarray(sensors_c)
        if np.shape(pack_voltage_v) not in ((), (1,), (rows,)):
            raise InputError(f"pack_voltage_v: has the shape {np.shape(pack_voltage_v)}; give one value or {rows}")
        estimates = Structs("bms_estimate", rows)
        pack_v = np.ascontiguousarray(np.broadcast_to(pack_voltage_v, rows), dtype=float)
        columns = [doubles(column) for column in (steps_s, currents_a, pack_v, volts_v, sensors_c)]
        table, done = ffi.new("bms_log *", [rows, sensors_c.size // max(rows, 1), *columns]), 0
        while done < rows:
            done = lib.bms_pack_run(self._pack, table, done, estimates.c)
            self._attend()
            estimates.c[done - 1] = self._pack.estimate[0]
        return {name: estimates.array[name] for name in COLUMNS}

    def set_soc(self, soc: float) -> None:
        """Takes the owner's word for the pack's SOC. Later readings can still overrule it."""
        if not 0 <= soc <= 1:
            raise InputError(f"soc: {soc:g} is out of range; give a fraction from 0 to 1")
        lib.bms_pack_set_soc(self._pack, soc)

    def snapshot(self) -> dict[str, Any]:
        """Everything that has been learnt, and the filters' working memory as a cache. It is ready for JSON."""
        return {
            "version": snapshot.VERSION,
            "series": self.series,
            "measured_cells": self._count,
            "chemistry": self.cell.chemistry,
            "rated_ah": float(self.cell.rated_ah),
            "fresh_ah": self.cell.capacity_ah,
            "window_v": list(map(float, carry_over.window_v(self.cell))),
            **learnt.take(self._pack),
            "charging": msgspec.structs.asdict(self.charging),
            "history": [dict(zip(history.FIELDS, point, strict=True)) for point in self.health.history.tolist()],
            "latched": [event.as_dict() for event in self.faults.active() if event.latches],
            "restricting": [event.as_dict() for event in self.faults.active() if event.restricts and not event.latches],
            "thermometers_c": self.faults.thermometers_c(),
            "cache": cache.dump(self._memory(), self._fingerprint)
            | {"layout": self._layout, "window": self.health.open_window()},
        }

    def restore(self, stored: dict[str, Any], *, resume: bool = False) -> bool:
        """Takes up a snapshot. Unless it is to `resume` at once, the next voltages must confirm its SOC.

        Returns whether the working memory came back exactly. If not, it has been rebuilt from what was learnt.
        On resuming under another cell, only the filters are: faults, limits and the SOC shown go on as they were.
        """
        version = snapshot.checked(stored, snapshot.Outline).version
        if version > snapshot.VERSION:
            raise InputError(f"the state has version {version}; upgrade bms-runtime to read it")
        if version == 1:
            stored = version_1.migrated(stored, self.cell, resume=resume)
        known = snapshot.checked(stored, snapshot.Learnt)
        carry_over.check_pack(known, self.cell, self.series)
        latched, exact = snapshot.fault_events(known.latched + known.restricting), True
        try:
            cache.load(stored.get("cache"), self._memory(), self._count, self._fingerprint)
        except cache.MisfitError as cause:
            before, exact = known, False
            known = carry_over.carried_over(before, self.cell, self._count, running=resume)
            if resume and carry_over.same_rating(before, self.cell) and self._takes_over(stored.get("cache")):
                learnt.resume(self._pack, before, known)
            else:
                effect = "; the results are no longer bit-exact" if resume else ""
                log.warning("the filters' saved memory %s, so it is rebuilt from what was learnt%s", cause, effect)
                lib.bms_pack_reset(self._pack, math.nan)
                self.faults.latch(latched)
                self.faults.expect_thermometers(known.thermometers_c)
                learnt.put(self._pack, known)
            self.health.rebuild(known.cells)
        self.charging = known.charging
        self.health.restored(known.history, stored["cache"].get("window") if exact else None)
        if not resume:
            lib.bms_pack_wake(self._pack)
        return exact

    def _takes_over(self, stored_cache: object) -> bool:
        """Loads the memory of an estimator that differed only in its cell or tuning."""
        try:
            cache.load(stored_cache, self._memory(), self._count, self._layout, "layout")
        except cache.MisfitError:
            return False
        return True

    @functools.cached_property
    def _layout(self) -> str:
        names = "method", "interval", "cells", "cells_per_reading"
        return cache.fingerprint(self._memory(), {name: self._setup.array[name] for name in names})

    def _attend(self) -> None:
        self.faults.collect()
        if self._pack.window.due:
            self.health.take_window()

    @functools.cached_property
    def _fingerprint(self) -> str:
        """Limits and protection levels act on the memory, but give it no meaning."""
        leaves = cache.leaves(self._setup.array, "setup")
        settings = {name: array for name, array in leaves if name.split(".")[1] not in ("constraints", "protection")}
        return cache.fingerprint(self._memory(), settings)

    def _memory(self) -> cache.Arrays:
        kernels = [*cache.leaves(self._shared.array, "shared"), *cache.leaves(self._blocks.array, "blocks")]
        if self._side:
            kernels += cache.leaves(self._side.array, "side")
        faults = [leaf for name, array in self.faults.arrays().items() for leaf in cache.leaves(array, name)]
        return dict(kernels) | self.health.arrays() | dict(faults)


def _setup(cell: Cell, accuracy: Accuracy, method: int, cells: int, cells_per_reading: int) -> Structs:
    setup = Structs("bms_setup")
    setup.array["model"] = cell.model.array
    fill(setup.array["tuning"], tuning_for(cell, accuracy.current_error_a))
    fill(setup.array["plateau"], plateau_tuning(cell, accuracy.current_error_a, accuracy.current_gain_error))
    c_setup = setup.c[0]
    c_setup.method, c_setup.cells, c_setup.cells_per_reading = method, cells, cells_per_reading
    c_setup.conditions.count = len(cell.conditions)
    for index, ratio in enumerate(cell.conditions):
        c_setup.conditions.condition[index] = ratio.ratios
    return setup


def _copy(values: Any, into: Floats) -> int:
    """To its start, if they fit. Returns how many there are."""
    if isinstance(values, float):
        into[0] = values
        return 1
    flat = np.asarray(values).ravel()
    if (count := len(flat)) <= len(into):
        into[:count] = flat
    return count
