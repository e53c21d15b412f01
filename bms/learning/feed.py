"""Makes the median cell's readings from a run's ticks, or from a replay's blocks."""

import math
import statistics
import warnings

import numpy as np

from bms.estimation.spec import EstimatorSpec
from bms.learning.collector import Collector
from bms.loop.cycle import Result
from bms.native import Floats

LEAST_STEP_S = 0.95  # Quicker readings are averaged.
SAME_SHARE, SAME_A = 0.1, 0.01  # A voltage is used if it was read at about the step's mean current.


class Feed:
    def __init__(self, collector: Collector, spec: EstimatorSpec) -> None:
        self._collector, self._parallel = collector, spec.parallel
        self._cells_a_reading = spec.series if spec.pack_voltage_only else 1
        self._step_s = self._charge_as = 0.0
        self._voltage_v = self._read_at_a = self._last_s = math.nan
        self._bits = 0

    def tick(self, result: Result) -> None:
        tick, estimate = result.tick, result.estimate
        voltages_v = tick.voltages_v
        if voltages_v.fresh[0]:
            self._voltage_v, self._read_at_a = _median(voltages_v.values), tick.voltage_currents_a[0]
        if self._gather(tick.dt_s, tick.current_a, int(estimate.fault_bits)):
            self._pass_on(_median(result.cell_temperatures_c), estimate.soc)

    def block(self, columns: dict[str, Floats]) -> None:
        time_s = columns["time_s"]
        steps_s = np.diff(time_s, prepend=time_s[0] if math.isnan(self._last_s) else self._last_s)
        self._last_s = time_s[-1]
        rows = steps_s, columns["current_a"], _medians(columns["fused_v"]), _medians(columns["sensors_c"])
        for dt_s, current_a, voltage_v, temperature_c, soc, bits in zip(
            *(column.tolist() for column in (*rows, columns["soc"], np.nan_to_num(columns["fault_bits"]))), strict=True
        ):
            self._voltage_v, self._read_at_a = voltage_v, current_a
            if self._gather(dt_s, current_a, int(bits)):
                self._pass_on(temperature_c, soc)

    def _gather(self, dt_s: float, current_a: float, bits: int) -> bool:
        self._step_s += dt_s
        self._charge_as += current_a * dt_s
        self._bits |= bits
        return self._step_s >= LEAST_STEP_S

    def _pass_on(self, temperature_c: float, soc: float) -> None:
        mean_a = self._charge_as / self._step_s
        # In a long step the reading of the current is all that is known of it.
        apart = self._step_s < 2 and abs(self._read_at_a - mean_a) > SAME_SHARE * abs(mean_a) + SAME_A
        voltage_v = math.nan if apart else self._voltage_v / self._cells_a_reading
        self._collector.add(self._step_s, mean_a / self._parallel, voltage_v, temperature_c, soc, self._bits)
        self._step_s = self._charge_as = 0.0
        self._voltage_v, self._bits = math.nan, 0


def _median(values: Floats) -> float:
    known = [value for value in values.tolist() if not math.isnan(value)]
    return statistics.median(known) if known else math.nan


def _medians(rows: Floats) -> Floats:
    if rows.shape[1] < 2:
        return rows[:, 0] if rows.shape[1] else np.full(len(rows), math.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A row with no reading is NaN.
        return np.nanmedian(rows, axis=1)
