"""One set of words for what boards trip on. A driver lists them by their bits; mere warnings are left out."""

from collections.abc import Mapping

CELL_HIGH, CELL_LOW = "cell overvoltage", "cell undervoltage"
PACK_HIGH, PACK_LOW = "pack overvoltage", "pack undervoltage"
CHARGE_CURRENT, DISCHARGE_CURRENT, SHORT = "charge overcurrent", "discharge overcurrent", "short circuit"
CHARGE_HOT, CHARGE_COLD = "too hot to charge", "too cold to charge"
DISCHARGE_HOT, DISCHARGE_COLD = "too hot to discharge", "too cold to discharge"
HOT, COLD, SWITCHES_HOT = "too hot", "too cold", "switches too hot"
IMBALANCE, SENSE_WIRE, SENSOR = "cell imbalance", "sense wire fault", "sensor fault"
SWITCH, INTERNAL, LOCKED = "switch fault", "internal fault", "switched off by command"


def named(mask: int, names: Mapping[int, str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for bit, name in names.items() if mask >> bit & 1))


def from_bit(first: int, *names: str) -> dict[int, str]:
    """For neighbouring bits. An empty name skips one."""
    return {bit: name for bit, name in enumerate(names, first) if name}
