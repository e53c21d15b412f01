"""The one table of faults: how long a symptom must last, how bad it is, whether it latches, and what it stops."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from bms.native import ffi

# What is left of the charge limit and of the discharge limit.
REACTIONS = {
    "none": (1.0, 1.0),
    "halve": (0.5, 0.5),
    "stop charge": (0.0, 1.0),
    "stop discharge": (1.0, 0.0),
    "stop charge, halve discharge": (0.0, 0.5),
    "stop": (0.0, 0.0),
}


class Fault(NamedTuple):
    name: str
    kind: Literal["protection", "cell", "sensor", "estimate", "bank"]
    severity: Literal["note", "warning", "trip"]
    raise_s: float
    readings: int
    clear_s: float | None  # None latches
    reaction: str
    cause: str  # with a place for the evidence
    advice: str

    @property
    def bit(self) -> int:
        return int(_BITS[f"BMS_{self.name.upper()}"])

    @property
    def clearable(self) -> bool:
        """By the owner: it latches, or rests on gathered evidence and not on the latest reading."""
        return self.clear_s is None or self.name in {*WARN_FIRST, "current_stuck", "current_reversed"}

    @property
    def as_warning(self) -> "Fault":
        """What it is until it is grave, or where the owner lets it only warn."""
        clear_s = self.raise_s if self.clear_s is None else self.clear_s
        return self._replace(severity="warning", clear_s=clear_s, reaction="none")


class FaultEvent(NamedTuple):
    time_s: float  # the pack's running time, until a run or a replay puts it on its own clock
    fault: Fault
    cell: int  # from 1; 0 if no single cell is to blame
    evidence: float
    raised: bool
    string: str = ""  # its name, in a bank

    @property
    def cause(self) -> str:
        return self.fault.cause.format(self.evidence)

    @property
    def is_note(self) -> bool:
        return self.fault.severity == "note"

    @property
    def cleared(self) -> bool:
        return not (self.raised or self.is_note)

    @property
    def latches(self) -> bool:
        return self.fault.clear_s is None

    @property
    def restricts(self) -> bool:
        return self.fault.reaction != "none"

    def as_dict(self) -> dict[str, Any]:
        return {
            "time_s": self.time_s,
            "fault": self.fault.name,
            "raised": self.raised,
            "severity": self.fault.severity,
            "cell": self.cell,
            "cause": self.cause,
            "evidence": float(f"{self.evidence:.7g}"),
        } | ({"string": self.string} if self.string else {})


_WIRING = "Check that sensor and its wiring."
_LATCHED = None
# fmt: off
_TABLE = (
    Fault("over_voltage_warning", "protection", "warning", 2, 2, 5, "none",
          "the cell is at {:.3f} V, above its limit", "Lower the charger's voltage, or balance the pack."),
    Fault("over_voltage", "protection", "trip", 1, 2, 30, "stop charge",
          "the cell is at {:.3f} V, far above its limit", "Stop charging and find out why the charger went on."),
    Fault("under_voltage_warning", "protection", "warning", 2, 2, 5, "none",
          "the cell is at {:.3f} V, below its limit", "Lower the load and charge soon."),
    Fault("under_voltage", "protection", "trip", 1, 2, 30, "stop discharge",
          "the cell is at {:.3f} V, far below its limit", "Disconnect the load and charge gently."),
    Fault("charge_over_current_warning", "protection", "warning", 10, 2, 5, "none",
          "charging at {:.1f} A is above the rating", "Lower the charger's current."),
    Fault("charge_over_current", "protection", "trip", 2, 2, _LATCHED, "stop charge",
          "charging at {:.1f} A is far above the rating", "Check the charger's settings, then clear the fault."),
    Fault("discharge_over_current_warning", "protection", "warning", 10, 2, 5, "none",
          "discharging at {:.1f} A is above the rating", "Lower the load."),
    Fault("discharge_over_current", "protection", "trip", 2, 2, _LATCHED, "stop discharge",
          "discharging at {:.1f} A is far above the rating", "Look for a short in the load, then clear the fault."),
    Fault("over_temperature_warning", "protection", "warning", 5, 2, 60, "halve",
          "the pack is at {:.1f} C, which is hot", "Cool the pack and lower the current."),
    Fault("over_temperature", "protection", "trip", 2, 2, _LATCHED, "stop",
          "the pack is at {:.1f} C, which is too hot", "Let it cool, inspect it, then clear the fault."),
    Fault("under_temperature_warning", "protection", "warning", 5, 2, 60, "none",
          "the pack is at {:.1f} C, which is cold", "Warm the pack before asking much of it."),
    Fault("under_temperature", "protection", "trip", 5, 2, 60, "stop",
          "the pack is at {:.1f} C, which is too cold", "Warm the pack."),
    Fault("internal_short", "cell", "trip", 1800, 10, _LATCHED, "stop charge, halve discharge",
          "the cell loses charge as through {:.3g} ohm or less",
          "Rule out a stuck balancer; otherwise replace the cell."),
    Fault("loose_connection", "cell", "warning", 300, 5, 1800, "halve",
          "the cell has {:.3g} ohm more than the others", "Inspect and tighten its terminals and bus bars."),
    Fault("imbalance", "cell", "warning", 1800, 10, 3600, "none",
          "{:.3g} Ah cannot be used because the cells are out of step", "Balance the pack."),
    Fault("abnormal_heating", "cell", "warning", 10, 3, 300, "stop charge, halve discharge",
          "the temperature has risen {:.1f} K more than the load explains",
          "Inspect the pack now; this can precede a fire."),
    Fault("thermal_runaway", "cell", "trip", 0, 1, _LATCHED, "stop",
          "the temperature has shot up to {:.0f} C", "Get away from the pack and call the fire service."),
    Fault("cell_abused", "cell", "warning", 600, 10, 1800, "none",
          "the cell acts as if over-charged or over-discharged, with probability {:.2f}", "Test the cell."),
    Fault("voltage_implausible", "sensor", "warning", 0, 2, 5, "stop charge, halve discharge",
          "the cell reads {:.3f} V, which cannot be true", _WIRING),
    Fault("voltage_stuck", "sensor", "warning", 30, 5, 5, "stop charge, halve discharge",
          "the cell stays at {:.3f} V whatever the load", _WIRING),
    Fault("voltage_drift", "sensor", "warning", 600, 10, 1800, "halve",
          "the cell's reading has drifted by {:.3f} V", "Compare it with a voltmeter."),
    Fault("voltage_stale", "sensor", "trip", 0, 1, 0, "stop",
          "the cell has not been read for {:.0f} s", "Check the link to the board that reads the cells."),
    Fault("open_wire", "sensor", "warning", 0, 2, 5, "stop charge, halve discharge",
          "the reading jumped by {:.3f} V and its neighbour's the other way", "Mend the sense wire between the two."),
    Fault("cell_sum_mismatch", "sensor", "warning", 60, 5, 60, "none",
          "the cells add up to {:+.2f} V more than the pack", "Check the cell count, the scales and the main joints."),
    Fault("current_implausible", "sensor", "trip", 0, 2, 2, "stop",
          "the current reads {:.0f} A, which cannot be true", "Check that sensor and its scale."),
    Fault("current_stuck", "sensor", "warning", 5, 2, 2, "stop charge, halve discharge",
          "the current stays at {:.2f} A while the voltage shows a changing load", _WIRING),
    Fault("current_drift", "sensor", "warning", 21600, 10, 3600, "none",
          "the current reads {:+.2f} A too high", "Zero the sensor, or give it an offset in the pack file."),
    Fault("current_stale", "sensor", "trip", 0, 1, 0, "stop",
          "the current has timed out, {:.0f} s ago", "Check the link to the current sensor."),
    Fault("current_reversed", "sensor", "warning", 0, 1, 0, "stop charge, halve discharge",
          "the voltage rose with discharge in {:.0f} more steps than it fell", "Reverse the current's sign."),
    Fault("temperature_implausible", "sensor", "warning", 0, 2, 5, "stop charge, halve discharge",
          "a temperature reads {:.1f} C, which cannot be true", _WIRING),
    Fault("temperature_stuck", "sensor", "warning", 600, 5, 5, "none",
          "a temperature stays at {:.1f} C while the others move", _WIRING),
    Fault("temperature_stale", "sensor", "warning", 0, 1, 0, "stop charge, halve discharge",
          "a temperature has not been read for {:.0f} s", _WIRING),
    Fault("limit_ignored", "protection", "warning", 20, 5, 10, "none",
          "{:.1f} A flows against the published limit",
          "Check that the inverter listens. Hardware must still protect."),
)
# fmt: on
_BITS = ffi.typeof("bms_fault").relements
FAULTS = tuple(sorted(_TABLE, key=lambda fault: fault.bit))
WARN_FIRST = frozenset({"internal_short", "loose_connection", "voltage_drift"})  # statistical, so they act once grave
# Without these, a voltage or a temperature could pass its trip level unseen.
_UNSEEN = {"thermal_runaway", "voltage_stale", "temperature_stale", "current_stale"}
DIAGNOSES = tuple(
    fault.name
    for fault in FAULTS
    if (fault.kind != "protection" or fault.name == "limit_ignored") and fault.name not in _UNSEEN
)

_CORRECTION_REASONS = {
    "BMS_VOLTAGE": "the voltage showed that the count had drifted",
    "BMS_FULL_CHARGE": "the pack was found full",
    "BMS_NEAR_EMPTY": "the pack was found near empty",
    "BMS_CONTRADICTION": "the voltage contradicted the count",
    "BMS_NEW_CAPACITY": "the capacity was measured anew",
    "BMS_SET_BY_OWNER": "it was set by hand",
}
# A correction of the SOC is told like a fault, but is never raised and changes no limit.
CORRECTIONS = tuple(
    Fault("soc_corrected", "estimate", "note", 0, 0, 0, "none", f"by {{:+.1%}}, since {_CORRECTION_REASONS[name]}", "")
    for _, name in sorted(ffi.typeof("bms_correction").elements.items())
)
EVENT_KINDS = FAULTS + CORRECTIONS  # by the kernels' number
COUNTED_BY_BANK = CORRECTIONS[0]._replace(cause="by {:+.1%}, since the bank counted for it while it was silent")

# A bank finds these by comparing its strings. The kernels do not know them, so they have no bit.
# fmt: off
LOW_SHARE = Fault("low_share", "bank", "warning", 0, 0, 0, "none",
                  "the string takes {:.0%} of its share of the current",
                  "Inspect its cables, fuse and breaker, and compare its current with a clamp meter.")
SENSOR_DISAGREES = Fault("current_disagrees", "bank", "warning", 0, 0, 0, "none",
                         "the current reads {:+.2f} A too high against the other strings",
                         "Zero the sensor, or give it an offset in the pack file.")
SHUNT_DISAGREES = Fault("shunt_disagrees", "bank", "warning", 0, 0, 0, "none",
                        "the strings add up to {:+.1f} A more than the bank's shunt",
                        "Compare each sensor with a clamp meter, and look for a load that bypasses the shunt.")
# fmt: on
BANK_FAULTS = LOW_SHARE, SENSOR_DISAGREES, SHUNT_DISAGREES


def urgency(event: FaultEvent) -> tuple[bool, ...]:
    """Sorts the worst first. Nothing ties with a thermal runaway."""
    return event.fault.severity != "trip", not event.latches, event.fault.kind != "cell", event.fault.reaction != "stop"


def withheld_trips(active: Iterable[FaultEvent]) -> int:
    """The bits of the table's trips that are active, but only as warnings."""
    bits = {"warning": 0, "trip": 0}
    for event in active:
        if event.fault.kind != "bank" and FAULTS[event.fault.bit].severity == "trip":
            bits[event.fault.severity] |= 1 << event.fault.bit
    return bits["warning"] & ~bits["trip"]


@lru_cache(256)
def names_in(bits: float) -> tuple[str, ...]:
    return tuple(fault.name for bit, fault in enumerate(FAULTS) if int(bits) >> bit & 1)
