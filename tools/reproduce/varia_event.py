"""One discharge event of Varia's chapter 4, and its capacity by the event kernel alone and by the whole estimator."""

import math
from typing import NamedTuple

import numpy as np

from bms import Estimator
from bms.cell.file import Cell
from bms.cell.model import Simulation
from bms.native import Floats, ffi, lib
from tools.reproduce.drives import urban_drive

CHAMBER_C = 30.0
LOGGED_HZ = 10
REST_S = 1800
GAP_S = 86400.0  # ends an event


class Event(NamedTuple):
    """What the estimators are told."""

    cell: Cell
    start_soc: float
    dt_s: float
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats


def discharge(
    cell: Cell,
    plant: Cell,
    peak_a: float,
    *,
    setting: str = "spme",
    top: float = 0.95,
    bottom: float = 0.45,
    rate_hz: int = 1,
) -> Event:
    """A rest, then the drive from `top` to `bottom`. It is logged at 10 Hz and thinned, as in the thesis."""
    drive_a, _ = urban_drive()
    drive_a = np.interp(np.arange(0, len(drive_a), 1 / LOGGED_HZ), np.arange(len(drive_a)), drive_a)
    drive_a *= peak_a / drive_a.max()
    wanted = (top - bottom) * plant.capacity_ah * 3600 * LOGGED_HZ
    drive_a = np.tile(drive_a, math.ceil(wanted / drive_a.sum()))
    current_a = np.append(np.zeros(REST_S * LOGGED_HZ), drive_a[: np.argmax(drive_a.cumsum() >= wanted)])
    chamber_c = np.full(len(current_a), CHAMBER_C)
    voltage_v, _ = Simulation(plant, top, setting, ageing=0).run(np.array(1 / LOGGED_HZ), current_a, chamber_c)
    kept = slice(None, None, LOGGED_HZ // rate_hz)
    return Event(cell, top, 1 / rate_hz, current_a[kept], voltage_v[kept], chamber_c[kept])


def by_kernel(event: Event) -> float:
    """As in chapter 3: the SOC is given, the model runs open loop, and the resistance is fixed. Ah, NaN if refused."""
    cell, start_soc, dt_s = event[:3]
    current_a, voltage_v, temperature_c = (column[round(REST_S / dt_s) :] for column in event[3:])
    model_v, model_soc = Simulation(cell, start_soc).run(np.array(dt_s), current_a, temperature_c)
    unloaded_v = voltage_v - (model_v - cell.ocv_v(model_soc))
    fit = ffi.new("bms_event *")
    lib.bms_event_reset(fit)
    for charge_ah, row_v in zip(current_a.cumsum() * dt_s / 3600, unloaded_v, strict=True):
        lib.bms_event_add(fit, cell.model.c, charge_ah, start_soc, row_v, 0.0)
    fit.deepest_ah = math.inf  # Chapter 4 studies the shallow events that the kernel would refuse.
    lib.bms_event_close(fit, cell.model.c)
    return fit.capacity * cell.capacity_ah if fit.accepted else math.nan


def by_product(event: Event) -> float:
    """With `--estimator event-fit`. Ah, NaN if refused."""
    estimator = Estimator(event.cell, soc0=event.start_soc, estimator="event-fit")
    estimator.run(np.full(len(event.current_a), event.dt_s), *event[3:])
    soh = estimator.step(GAP_S, 0.0, [math.nan]).soh_event_fit
    return math.nan if soh == 1 else soh * event.cell.capacity_ah
