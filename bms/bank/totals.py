"""The bank's SOC, energy, health and readings, from those of its strings."""

import math
import statistics
from collections.abc import Mapping, Sequence

import numpy as np

from bms.bank.member import PLACE, Member
from bms.estimation.estimate import COLUMNS
from bms.loop.ticks import Readings, Tick

_LONGEST_TIME_S = 360_001.0  # The outputs show it as not in sight.
_SOCS = [PLACE[name] for name in ("soc", "soc_lo", "soc_hi", "soc_shown")]
_BY_RATING = [PLACE[name] for name in COLUMNS if name.startswith(("soh", "lli", "lam_", "p_")) or name == "cycles"]
_SUMMED = [
    PLACE[name]
    for name in COLUMNS
    if name.startswith("energy_") or name in ("capacity_ah", "usable_capacity_ah", "imbalance_ah", "current_offset_a")
]
_LARGEST = [PLACE[name] for name in ("core_temperature_c", "full_charge_wanted")]
_LEAST = [PLACE[name] for name in ("anode_v", "life_cycles", "life_cycles_lo", "life_cycles_hi")]


def shown_member(members: Sequence[Member]) -> Member:
    """The one whose cells stand for the bank's: that with the cell furthest from the rest."""
    heard = [member for member in members if member.heard] or [m for m in members if m.ready] or members
    with_cells = [member for member in heard if member.heard and len(member.result.tick.cells_v.values)]
    if len(with_cells) < 2:
        return (with_cells or heard)[0]
    cells_v = np.array([member.result.tick.cells_v.values for member in with_cells])
    return with_cells[int(np.abs(cells_v - cells_v.mean()).argmax()) // cells_v.shape[1]]


def total_row(
    members: Sequence[Member], shown: Member, unseen_ah: Mapping[Member, float], mean_a: float
) -> list[float]:
    """All but the limits. Bounds are averaged, since the strings' errors are alike."""
    row, ready = np.array(shown.row), [member for member in members if member.ready]
    bits = 0
    for member in members:
        bits |= int(member.row[PLACE["fault_bits"]])
    row[PLACE["fault_bits"]] = bits
    if not ready:
        row[_SUMMED] = np.array([member.row for member in members])[:, _SUMMED].sum(0)
        return list(row.tolist())
    rows = np.array([member.row for member in ready])
    usable_ah, rated_ah = rows[:, PLACE["usable_capacity_ah"]], np.array([m.rating.rated_ah for m in ready])
    weights = np.maximum(usable_ah, 1e-9)
    for own, member in zip(rows, ready, strict=True):
        if used := unseen_ah[member] / member.capacity_ah:
            soc = own[PLACE["soc"]]
            own[PLACE["energy_wh"]] *= max(0.0, 1 - used / max(soc, 0.01))
            own[_SOCS] = np.clip(own[_SOCS] - [used, max(used, 0.0), min(used, 0.0), used], 0.0, 1.0)
    row[_SOCS] = np.minimum((weights @ rows)[_SOCS] / weights.sum(), 1.0)
    row[_BY_RATING] = (rated_ah @ rows)[_BY_RATING] / rated_ah.sum()
    row[_SUMMED], row[_LARGEST], row[_LEAST] = rows.sum(0)[_SUMMED], rows.max(0)[_LARGEST], rows.min(0)[_LEAST]
    row[PLACE["resistance_ohm"]] = 1 / (1 / np.maximum(rows[:, PLACE["resistance_ohm"]], 1e-9)).sum()
    whole_as, soc = 3600 * row[PLACE["usable_capacity_ah"]], row[PLACE["soc"]]
    for name, left, rate_a in (("time_to_empty_s", soc, mean_a), ("time_to_full_s", 1 - soc, -mean_a)):
        row[PLACE[name]] = min(left * whole_as / rate_a, _LONGEST_TIME_S) if rate_a > 1e-9 else _LONGEST_TIME_S
    return list(row.tolist())


def total_tick(members: Sequence[Member], shown: Member, current_a: float, shunt: Tick) -> Tick:
    heard = [member for member in members if member.heard]
    tick = shown.result.tick
    pack_v = shunt.pack_v
    if math.isnan(pack_v.values[0]):
        pack_v = tick.pack_v
        if closed := [member for member in heard if not any(member.open)] or heard:
            median_v = statistics.median(member.pack_v for member in closed)
            pack_v = Readings(np.array([median_v]), tick.voltages_v.ages_s[:1], tick.voltages_v.fresh[:1])
    sensors = [_on_cells(member) for member in heard or [shown]]
    return Tick(
        tick.time_s,
        tick.dt_s,
        current_a,
        max(member.result.tick.current_age_s for member in heard or [shown]),
        pack_v,
        tick.cells_v,
        Readings(*map(np.concatenate, zip(*sensors, strict=True))),
        tick.voltage_currents_a,
    )


def _on_cells(member: Member) -> Readings:
    readings = member.result.tick.temperatures_c
    if not (others := member.result.other_thermometers):
        return readings
    kept = [sensor for sensor in range(len(readings.values)) if sensor not in others]
    return Readings(readings.values[kept], readings.ages_s[kept], readings.fresh[kept])
