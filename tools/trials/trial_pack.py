"""A pack for long trials: simulated half a cycle at a time, and fed to an estimator through imperfect sensors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from bms.cell.file import THETA_GRID, Cell, Electrode
from bms.cell.model import Simulation
from bms.estimation.estimator import Estimator
from bms.native import Floats, ffi, lib

DAY_S = 86400.0
Random = np.random.Generator


class Use(NamedTuple):
    """Each discharge and each charge ends at an SOC drawn from its range, and is followed by a rest."""

    low_soc: tuple[float, float]
    high_soc: tuple[float, float]
    c_rate: float
    longest_rest_h: float


DEEP = Use((0.03, 0.15), (0.9, 0.99), 0.4, 2.0)
SHALLOW = Use((0.3, 0.45), (0.6, 0.8), 0.2, 6.0)


class Sensors(NamedTuple):
    offset_c: float = 0.0
    gain: float = 1.0
    noise_c: float = 0.003
    noise_v: float = 0.001


class Stretch(NamedTuple):
    """Half a cycle and its rest."""

    read_a: Floats
    true_soc: Floats  # of the pack
    estimates: dict[str, Floats]


def unlike(cell: Cell, random: Random, curve_v: float, share: float) -> Cell:
    """The cell with ripples of `curve_v` RMS in its curve, and each dynamic value off by a factor of e^±`share`."""

    def off(values: Any) -> Any:
        factor = np.exp(share * random.choice([-1, 1]) * random.uniform(0.5, 1.0))
        return tuple(factor * value for value in values) if isinstance(values, tuple) else factor * values

    def other(electrode: Electrode) -> Electrode:
        waves = np.arange(1, 7)[:, None]
        ripple = (np.sin(np.pi * waves * THETA_GRID + random.uniform(0, 2 * np.pi, (6, 1))) / waves).sum(axis=0)
        ocp_v = electrode.potential_v(THETA_GRID) + ripple * curve_v / np.sqrt(2 * np.mean(ripple**2))
        # A real electrode's potential never rises as it fills.
        ocp_v = (np.minimum.accumulate(ocp_v) + np.maximum.accumulate(ocp_v[::-1])[::-1]) / 2
        return replace(
            electrode,
            stoichiometry=tuple(THETA_GRID),
            ocp_v=tuple(ocp_v),
            diffusion_time_s=off(electrode.diffusion_time_s),
            exchange_a=off(electrode.exchange_a),
        )

    loops = cell.hysteresis
    return replace(
        cell,
        negative=other(cell.negative),
        positive=other(cell.positive),
        ohmic=replace(cell.ohmic, resistance_ohm=off(cell.ohmic.resistance_ohm)),
        lag=tuple(replace(lag, resistance_ohm=off(lag.resistance_ohm), time_s=off(lag.time_s)) for lag in cell.lag),
        hysteresis=replace(loops, voltage_v=off(loops.voltage_v), slow_width=off(loops.slow_width)),
    )


class TrialPack:
    """Cells in series at 25 °C, spread by 1 % in capacity and SOC and by 3 % in resistance if there are several."""

    def __init__(self, cell: Cell, series: int, random: Random, soc: float = 0.6, step_s: float = 10.0) -> None:
        self.cell, self.step_s, self._random = cell, step_s, random
        self.time_s = self.cycles = 0.0
        spreads = np.array([[0.01], [0.01], [0.03]]) * (series > 1)
        self._sizes, socs, resistances = 1 + spreads * random.normal(size=(3, series))
        self._runs = [Simulation(cell, soc * spread) for spread in socs]
        for run, resistance in zip(self._runs, resistances, strict=True):
            run.cells.array["resistance_scale"] = resistance
        self._discharging = True
        self.set_wear((0.0, 0.0, 0.0))

    def set_wear(self, losses: ArrayLike, added_ohm: float = 0.0) -> None:
        """LLI, LAMn and LAMp, from new. Each cell keeps its SOC."""
        fresh = self.cell.model.array["fresh"]
        for run, size in zip(self._runs, self._sizes, strict=True):
            for amount, lost in zip(("lithium_ah", "negative_ah", "positive_ah"), np.asarray(losses), strict=True):
                run.cells.array["balance"][amount] = fresh[amount] * size * (1 - lost)
            run.cells.array["added_ohm"] = added_ohm
            lib.bms_balance_solve(run.model.c, ffi.addressof(run.cells.c[0].balance))

    def set_short(self, index: int, ohm: float) -> None:
        self._runs[index].cells.array["short_siemens"] = 1 / ohm

    @property
    def capacity_ah(self) -> Floats:
        return np.array([run.cells.c[0].balance.capacity_ah for run in self._runs])

    def feed(self, estimator: Estimator, use: Use, sensors: Sensors, days: float) -> Iterator[Stretch]:
        """Goes on until the pack has run for `days` in all."""
        random, rated_ah = self._random, self.cell.rated_ah
        while self.time_s < days * DAY_S:
            current_a = self._next_currents_a(use)
            rows = len(current_a)
            steps_s, surface_c = np.full(rows, self.step_s), np.full(rows, 25.0)
            voltages_v, soc = np.transpose([run.run(steps_s, current_a, surface_c) for run in self._runs], (1, 2, 0))
            read_a = sensors.gain * current_a + rated_ah * random.normal(sensors.offset_c, sensors.noise_c, rows)
            read_v = np.round(random.normal(voltages_v, sensors.noise_v), 3)
            left_ah, room_ah = ((share * self.capacity_ah).min(axis=1) for share in (soc, 1 - soc))
            self.time_s += rows * self.step_s
            self.cycles += abs(current_a.sum()) * self.step_s / 3600 / self.cell.capacity_ah / 2
            yield Stretch(read_a, left_ah / (left_ah + room_ah), estimator.run(steps_s, read_a, read_v, surface_c))

    def _next_currents_a(self, use: Use) -> Floats:
        """A discharge in random steps with some regeneration, or a steady charge that slows near full."""
        random, capacity_ah = self._random, self.capacity_ah
        soc = np.array([run.cells.c[0].soc for run in self._runs])
        most_rows = int(5 * 3600 / use.c_rate / self.step_s)
        if self._discharging:
            wanted_ah = ((soc - random.uniform(*use.low_soc)) * capacity_ah).min()
            shares = np.repeat(random.uniform(-0.4, 2.4, most_rows), random.integers(1, 20, most_rows))[:most_rows]
        else:
            wanted_ah = ((random.uniform(*use.high_soc) - soc) * capacity_ah).min()
            shares = np.full(most_rows, -random.uniform(0.6, 1.0))
            reached = (
                soc.max() - np.cumsum(shares) * use.c_rate * self.cell.rated_ah * self.step_s / 3600 / capacity_ah.min()
            )
            shares[reached > 0.85] /= 3
        self._discharging = not self._discharging
        current_a = shares * use.c_rate * self.cell.rated_ah
        moved_ah = np.abs(np.cumsum(current_a)) * self.step_s / 3600
        rest_rows = int(random.uniform(0.1, use.longest_rest_h) * 3600 / self.step_s)
        return np.concatenate([current_a[: np.argmax(moved_ah > wanted_ah)], np.zeros(rest_rows)])
