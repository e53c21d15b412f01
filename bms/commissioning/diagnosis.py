"""Turns what was heard into findings, each with its mend."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from bms.cell.file import Cell
from bms.commissioning import direction
from bms.commissioning.listening import Heard, Traffic
from bms.pack.file import Pack
from bms.safety.protection import UNRATED_C
from hal.boards.capture import Wiretap, shown
from hal.interface import Quantity, Status

_ABOVE_V, _BELOW_V = 0.1, 0.3  # how far outside its limits a real cell may be
_SUM_TOLERANCE = 0.02
_SCALES = (0.1, 10, 0.01, 100, 0.001, 1000, 0.0001)
_PLAUSIBLE_C = (-40.0, 90.0)
OPEN_INPUTS_C, APART_K = (-30.0, -40.0), 15.0
_MOST_REJECTED = 0.2
_MISSED_READINGS, _LEAST_SILENCE_S = 10, 3.0
_LEAST_FLOW_C = 0.005
_LISTED = 8
_REVERSE = "in its source, change the current's `positive` between charge and discharge"


class Finding(NamedTuple):
    level: Literal["problem", "note", "ok"]
    text: str


def link_findings(
    statuses: Iterable[Status], traffic: Mapping[str, Traffic], wiretaps: Mapping[str, Wiretap]
) -> Iterator[Finding]:
    for status in statuses:
        name, bus, tap = status.name, traffic.get(status.name), wiretaps.get(status.name)
        wiring = "the bit rate, CAN H and L, and a 120 ohm resistor at each end"
        if not bus:
            wiring = "`protocol`, `baud` and `address`, the ground, and that TX goes to RX, or A to A and B to B"
        if status.problem:
            yield _problem(f"{name} does not work ({status.problem}); check its cable and its power")
        elif not status.received and bus and bus.can_ids:
            yield _problem(
                f"{name} carries {_some(f'{can_id:#x}' for can_id in sorted(bus.can_ids.copy()))}, but no good frame "
                "that the pack file maps; check that this is the right bus, and the right `dbc` for the device"
            )
        elif not status.received and tap and (heard := tap.beyond_echo()):
            yield _problem(
                f"{name} talks, but not as the pack file says: {shown(heard)}; check {wiring}. "
                "`bms init --port` tries every protocol, and --capture keeps the bytes for a bug report"
            )
        elif not status.received and tap and not tap.is_silent:
            yield _problem(
                f"{name} is silent, but for the adapter's echo; check that the device is awake, then {wiring}"
            )
        elif not status.received and status.rejected:
            yield _problem(f"{name} gives only damaged data; check {wiring}")
        elif not status.received:
            yield _problem(f"{name} is silent; check that the device is on and awake, then {wiring}")
        elif status.rejected > max(2, _MOST_REJECTED * status.received):
            yield _note(
                f"{name}: {status.rejected} frames or readings were rejected; unless the device was waking or has "
                f"unused inputs, check {wiring}"
            )


def signal_findings(pack: Pack, heard: Heard, expected: str | None) -> Iterator[Finding]:
    """`expected` is what the user knows the pack to be doing: charge or discharge."""
    if not heard.channel_count:
        yield _problem(f"no reading came in {heard.duration_s:.0f} s; a slower device needs a longer --duration")
        return
    cell = pack.load_cell()
    yield from _arrival(pack, heard)
    yield from _cell_count(pack, heard)
    voltages = [*_cell_voltages(pack, cell, heard)] or [*_pack_voltage(pack, cell, heard)]
    yield from voltages
    yield from _temperatures(pack, heard)
    yield from _current(pack, cell.rated_ah * pack.parallel, heard, expected)


def _arrival(pack: Pack, heard: Heard) -> Iterator[Finding]:
    fused = Quantity.CELLS_V if Quantity.CELLS_V in pack.quantities else Quantity.PACK_V
    needed = {Quantity.CURRENT_A, fused, *(Quantity(name) for source in pack.sources for name in source.use or ())}
    for quantity, signal in heard.signals.items():
        name, key = quantity.value, "current_timeout_s" if quantity is Quantity.CURRENT_A else "voltage_timeout_s"
        age_s, timeout_s = signal.age_s(heard.now_s), getattr(pack, key)
        if not len(signal.latest) and quantity in needed:
            yield _problem(f"`{name}` never came; check its source, or listen for longer with --duration")
        elif not len(signal.latest) and quantity is Quantity.TEMPERATURES_C:
            yield _note("there is no temperature, so the limits cannot stop a charge in frost; fit a sensor")
        elif signal.interval_s > timeout_s:
            yield _problem(f"`{name}` comes only every {signal.interval_s:.1f} s; raise `{key}` well above that")
        elif age_s > min(timeout_s, np.maximum(_LEAST_SILENCE_S, _MISSED_READINGS * signal.interval_s)):
            yield _problem(f"`{name}` stopped {age_s:.1f} s ago; check the cable, and that the device does not sleep")


def _cell_count(pack: Pack, heard: Heard) -> Iterator[Finding]:
    signal = heard.signals[Quantity.CELLS_V]
    # Some boards fill their unused inputs with 0 V.
    count = int(max(np.flatnonzero(signal.values > 0), default=-1)) + 1
    if count and count != pack.series:
        yield _problem(
            f"the source gives {count} cells, but `series` is {pack.series}; if the pack has {count}, "
            f"set series = {count}, and otherwise check the device's own cell count and its sense wires"
        )
    if missing := [str(index + 1) for index in np.flatnonzero(signal.counts[:count] == 0)]:
        yield _problem(
            f"no reading came for cell {_some(missing)}; check the sense wires and `first_index`, "
            "or listen for longer with --duration"
        )


def _cell_voltages(pack: Pack, cell: Cell, heard: Heard) -> Iterator[Finding]:
    signal = heard.signals[Quantity.CELLS_V]
    if not len(signal.latest):
        return
    used = np.flatnonzero(signal.values > 0)
    usual_v = float(np.median(signal.values[used])) if len(used) else 0.0
    if not _plausible(cell, usual_v):
        mend = _rescaling(cell, usual_v) or "check that `cell` names the right chemistry, and measure one"
        yield _problem(f"`cells` reads {usual_v:.4g} V, but this cell has {cell.v_min:g} to {cell.v_max:g} V; {mend}")
    elif odd := [
        f"cell {index + 1} reads {value_v:.3f} V"
        for index, value_v in enumerate(signal.values[: used[-1] + 1])
        if signal.counts[index] and not _plausible(cell, value_v)
    ]:
        yield _problem(f"{_some(odd)}; measure with a voltmeter, and check the sense wires")


def _pack_voltage(pack: Pack, cell: Cell, heard: Heard) -> Iterator[Finding]:
    pack_v, cells_v = heard.signals[Quantity.PACK_V].values[0], heard.signals[Quantity.CELLS_V].latest
    cells_v, reads = cells_v[cells_v > 0], f"`pack_voltage` reads {pack_v:.4g} V"
    if math.isnan(pack_v):
        return
    if not len(cells_v):
        if not _plausible(cell, pack_v / pack.series):
            fewest, most = math.ceil(pack_v / cell.v_max), math.floor(pack_v / cell.v_min)
            counts = f"that suits {fewest} to {most} cells, so mend `series` or `cell`" if 0 < fewest <= most else ""
            mends = ", or else ".join(filter(None, [_rescaling(cell, pack_v / pack.series), counts]))
            yield _problem(f"{reads}, which {pack.series} such cells cannot have; {mends or 'check its wiring'}")
        return
    count = pack_v / cells_v.mean()
    if min(abs(count - known) - min(0.5, _SUM_TOLERANCE * known) for known in (pack.series, len(cells_v))) <= 0:
        return  # If those two differ, the cell count has said so.
    mend = f"compare both with a voltmeter, and mend its scale by a factor of {pack.series / (count or math.nan):.4g}"
    if count < 0.5:
        mend = "check its wiring, and that no open contactor lies before it"
    elif abs(count - round(count)) < 0.25:
        mend = f"if the pack has {round(count)} cells, set series = {round(count)}; otherwise {mend}"
    mend = _rescaling(cell, pack_v / pack.series) or mend
    yield _problem(f"{reads}, but {pack.series} cells make {pack.series * cells_v.mean():.4g} V; {mend}")


def _temperatures(pack: Pack, heard: Heard) -> Iterator[Finding]:
    values_c = heard.signals[Quantity.TEMPERATURES_C].values.copy()
    for index, role in enumerate(pack.protection.thermometers[: len(values_c)]):
        values_c[index] = values_c[index] if role == "cell" else math.nan
    roles = "in `thermometers` of [protection]"
    real_c = values_c[(values_c > OPEN_INPUTS_C[0]) & (values_c <= _PLAUSIBLE_C[1])]
    for index, value_c in enumerate(values_c.tolist()):
        reads = f"sensor {index + 1} reads {value_c:.4g} C"
        if value_c in OPEN_INPUTS_C and (real_c >= value_c + APART_K).any():
            yield _note(f'{reads}, as an input without a thermistor does, and is left out; call it "unused" {roles}')
        elif value_c in OPEN_INPUTS_C:
            yield _problem(f'{reads}, which blocks the pack; if it has no thermistor, call it "unused" {roles}')
        elif len(real_c) and real_c.min() + APART_K <= value_c <= _PLAUSIBLE_C[1]:
            yield _note(f'{reads}, far above the coldest; if it is on the switches, call it "board" {roles}')
    if len(odd := np.flatnonzero((values_c < _PLAUSIBLE_C[0]) | (values_c > _PLAUSIBLE_C[1]))):
        readings = _some(f"sensor {index + 1} reads {values_c[index]:.4g} C" for index in odd)
        yield _problem(f"{readings}; check that it is plugged in, and the scale and offset of `temperatures`")


def _current(pack: Pack, capacity_ah: float, heard: Heard, expected: str | None) -> Iterator[Finding]:
    current_a = heard.signals[Quantity.CURRENT_A].values[0]
    if math.isnan(current_a):
        return
    if abs(current_a) > max(UNRATED_C * capacity_ah, 1.5 * (pack.limits.discharge_a or 0)):
        yield _problem(
            f"`current` reads {current_a:.4g} A, too much for {capacity_ah:g} Ah; "
            "check its scale against a clamp meter, and `capacity_ah` and `parallel`"
        )
    cells_per_reading = 1 if Quantity.CELLS_V in pack.quantities else pack.series
    resistance_ohm = direction.resistance_ohm(heard.pairs, capacity_ah, cells_per_reading)
    seen = "discharge" if current_a > 0 else "charge"
    if resistance_ohm < 0:
        yield _problem(f"the current is reversed: the voltage rises with the discharge; {_REVERSE}")
    elif expected and abs(current_a) < _LEAST_FLOW_C * capacity_ah:
        yield _problem(
            f"`current` reads only {current_a:.3g} A during a {expected}; "
            "check its scale, and that all of the current passes the sensor"
        )
    elif resistance_ohm > 0 and expected and expected != seen:
        yield _problem(f"the voltage confirms a {seen}, not a {expected}; look for another load or charger")
    elif expected and expected != seen:
        yield _problem(f"the current is reversed: it shows a {seen} during a {expected}; {_REVERSE}")
    elif resistance_ohm > 0 or expected:
        yield Finding("ok", "the current's sign is right")
    else:
        yield _note(
            f"the current's sign is not confirmed; switch a load of {2 * direction.LEAST_STEP_C * capacity_ah:.3g} A "
            "or more while this listens, or say what the pack is doing with --expect"
        )


def _plausible(cell: Cell, voltage_v: float) -> bool:
    return cell.v_min - _BELOW_V <= voltage_v <= cell.v_max + _ABOVE_V


def _rescaling(cell: Cell, voltage_v: float) -> str:
    fitting = (scale for scale in _SCALES if _plausible(cell, scale * voltage_v))
    return next((f"multiply its `scale` by {scale:g}" for scale in fitting), "")


def _some(items: Iterable[str]) -> str:
    every = list(items)
    return ", ".join(every[:_LISTED]) + (f" and {len(every) - _LISTED} more" if len(every) > _LISTED else "")


def _problem(text: str) -> Finding:
    return Finding("problem", text)


def _note(text: str) -> Finding:
    return Finding("note", text)
