"""What every protocol says about the pack, worked out once from the loop's result."""

import math
from typing import NamedTuple

import numpy as np

from bms.constants import Z_95
from bms.loop.cycle import Result
from bms.outputs.inverters.alarms import NONE, Alarm, trips_and_warnings
from bms.safety.charge_control import LEAST_LIMIT_A
from bms.safety.charge_voltage import ChargeVoltage
from bms.safety.faults import FAULTS, withheld_trips

_MEAN_POWER_S = 10.0
_SILENCE = sum(1 << fault.bit for fault in FAULTS if fault.name in ("current_stale", "voltage_stale"))
_BOUNDS_IN_DEVIATIONS = 2 * Z_95


class Report(NamedTuple):
    """NaN is not known. Current and power are positive on discharge. The defaults allow nothing."""

    charge_v: float
    discharge_v: float
    holding_v: float  # takes the place of `charge_v` when the limits are withdrawn
    charge_a: float = 0.0
    discharge_a: float = 0.0
    trips: Alarm = NONE
    warnings: Alarm = NONE
    full_charge_wanted: bool = False  # from the grid, if need be
    soc: float = math.nan
    soc_deviation: float = math.nan
    soh: float = math.nan
    capacity_ah: float = math.nan
    energy_wh: float = math.nan
    time_to_full_s: float = math.nan
    pack_v: float = math.nan
    current_a: float = math.nan
    mean_power_w: float = math.nan
    cells_v: tuple[float, float] = (math.nan, math.nan)  # lowest and highest
    temperatures_c: tuple[float, float] = (math.nan, math.nan)
    modelled_c: float = math.nan
    ride_through_a: float = 0.0  # the discharge that may go on without readings,
    ride_through_s: float = 0.0  # and for how long

    @property
    def may_charge(self) -> bool:
        return self.charge_a >= LEAST_LIMIT_A

    @property
    def may_discharge(self) -> bool:
        return self.discharge_a >= LEAST_LIMIT_A

    def withdrawn(self) -> "Report":
        return self._replace(
            charge_v=self.holding_v, charge_a=0.0, discharge_a=self.ride_through_a, full_charge_wanted=False
        )

    def stalled(self, for_s: float = math.inf) -> "Report":
        """Old readings are not passed off as new."""
        bare = Report(self.holding_v, self.discharge_v, self.holding_v, trips=self.trips, warnings=self.warnings)
        if for_s >= self.ride_through_s:
            return bare._replace(trips=self.trips | Alarm.INTERNAL)
        return bare._replace(warnings=self.warnings | Alarm.INTERNAL).riding(
            self.ride_through_a, self.ride_through_s - for_s
        )

    def riding(self, current_a: float, left_s: float) -> "Report":
        return self._replace(
            discharge_a=max(self.discharge_a, current_a), ride_through_a=current_a, ride_through_s=left_s
        )


class Reporter:
    """The voltages are one cell's, at the end of a charge and of a discharge."""

    def __init__(self, series: int, charge_v: float, discharge_v: float) -> None:
        unheard = ChargeVoltage(series, discharge_v, charge_v)
        self._discharge_v = unheard.lowest_v
        self._mean_power_w = math.nan
        self.first = Report(unheard.value_v, unheard.lowest_v, unheard.holding_v)

    def report(self, result: Result) -> Report:
        tick, estimate, charge = result.tick, result.estimate, result.charge
        ride_through_a = estimate.discharge_ride_through_a
        # Some inverters stop at any alarm, so a silence that is ridden out is only a warning.
        only_warning = withheld_trips(result.active_faults) | (_SILENCE if ride_through_a else 0)
        trips, warnings = trips_and_warnings(int(estimate.fault_bits), only_warning)
        running = result.state == "running"
        charge_a, discharge_a = (charge.current_a, estimate.discharge_limit_a) if running else (0.0, 0.0)
        pack_v, cells_v = tick.pack_voltage_v, _ends(tick.cells_v.values)
        if result.strings:
            cells_v = _ends(np.concatenate([string.result.tick.cells_v.values for string in result.strings]))
        report = Report(charge.voltage_v, self._discharge_v, charge.holding_v, charge_a, discharge_a, trips, warnings)
        if ride_through_a:
            report = report.riding(ride_through_a, estimate.discharge_ride_through_s)
        if not estimate.ready:  # Devices send junk as they wake.
            return report
        power_w, share = pack_v * tick.current_a, min(1.0, tick.dt_s / _MEAN_POWER_S)
        mean_w = self._mean_power_w
        self._mean_power_w = power_w if math.isnan(mean_w) else mean_w + share * (power_w - mean_w)
        return report._replace(
            full_charge_wanted=charge.from_grid,
            soc=charge.soc,
            soc_deviation=(estimate.soc_hi - estimate.soc_lo) / _BOUNDS_IN_DEVIATIONS,
            soh=estimate.soh,
            capacity_ah=estimate.usable_capacity_ah,
            energy_wh=estimate.energy_wh,
            time_to_full_s=estimate.time_to_full_s,
            pack_v=pack_v,
            current_a=tick.current_a,
            mean_power_w=self._mean_power_w,
            cells_v=cells_v,
            temperatures_c=_ends(result.cell_temperatures_c),
            modelled_c=estimate.core_temperature_c,
        )


def _ends(values: np.ndarray) -> tuple[float, float]:
    return float(np.fmin.reduce(values, initial=math.nan)), float(np.fmax.reduce(values, initial=math.nan))
