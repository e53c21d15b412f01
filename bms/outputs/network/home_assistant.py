"""A pack's topics, and the messages by which Home Assistant discovers its entities."""

import json
import re
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from bms.outputs.network.status import Document
from bms.pack.network_settings import MqttSettings

Entity = tuple[str, str, str, str, Document]  # component, key, name, expression and further keys


class Topics(NamedTuple):
    pack_id: str
    status: str
    availability: str


def topics_of(settings: MqttSettings, name: str) -> Topics:
    pack_id = settings.id or _safe_id(name)
    return Topics(pack_id, f"{settings.prefix}/{pack_id}/status", f"{settings.prefix}/{pack_id}/availability")


def _safe_id(name: str) -> str:
    """A name that had to be changed gets its checksum, so that "Pack #1" and "Pack +1" stay apart."""
    if re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
        return name
    slug = "_".join(re.findall(r"[a-z0-9]+", name.lower()))[:40] or "pack"
    return f"{slug}_{zlib.crc32(name.encode()):08x}"


class _Sensor(NamedTuple):
    key: str  # part of the unique id, so it must never change
    name: str
    field: str
    unit: str
    places: int
    device_class: str | None = None
    state_class: str = "measurement"


_SENSORS = (
    _Sensor("soc", "Charge", "soc_shown", "%", 0, "battery"),
    _Sensor("soc_lo", "Charge, at least", "soc_lo", "%", 0),
    _Sensor("soc_hi", "Charge, at most", "soc_hi", "%", 0),
    _Sensor("board_soc", "Charge, by the board", "board_soc", "%", 0),
    _Sensor("soh", "Health", "soh", "%", 0),
    _Sensor("voltage", "Voltage", "voltage_v", "V", 2, "voltage"),
    _Sensor("current", "Current", "current_a", "A", 1, "current"),
    _Sensor("power", "Power", "power_w", "W", 0, "power"),
    _Sensor("energy", "Energy left", "energy_wh", "Wh", 0, "energy_storage"),
    _Sensor("energy_in", "Energy charged", "energy_in_wh", "Wh", 0, "energy", "total_increasing"),
    _Sensor("energy_out", "Energy discharged", "energy_out_wh", "Wh", 0, "energy", "total_increasing"),
    _Sensor("capacity", "Capacity", "capacity_ah", "Ah", 1),
    _Sensor("rated_capacity", "Rated capacity", "rated_capacity_ah", "Ah", 1),
    _Sensor("cycles", "Cycles", "cycles", "cycles", 1),
    _Sensor("time_to_empty", "Time to empty", "time_to_empty_s", "s", 0, "duration"),
    _Sensor("time_to_full", "Time to full", "time_to_full_s", "s", 0, "duration"),
    _Sensor("temperature", "Temperature", "temperature_max_c", "°C", 1, "temperature"),
    _Sensor("cell_min", "Lowest cell", "cell_min_v", "V", 3, "voltage"),
    _Sensor("cell_max", "Highest cell", "cell_max_v", "V", 3, "voltage"),
    _Sensor("charge_voltage", "Charge voltage", "charge.voltage_v", "V", 1, "voltage"),
    _Sensor("charge_limit", "Charge limit", "limits.charge.current_a", "A", 1, "current"),
    _Sensor("discharge_limit", "Discharge limit", "limits.discharge.current_a", "A", 1, "current"),
)
_TEXTS = (
    ("state", "State", "value_json.state"),
    ("charge_stage", "Charge stage", "value_json.charge.stage"),
    ("charge_voltage_reason", "Charge voltage reason", "value_json.charge.reason"),
    ("charge_reason", "Charge limit reason", "value_json.limits.charge.why"),
    ("discharge_reason", "Discharge limit reason", "value_json.limits.discharge.why"),
    # A state holds 255 characters, and "None" would read as unknown.
    ("faults", "Faults", "(value_json.faults | map(attribute='title') | join(', '))[:255] or 'No faults'"),
)


def discovery(settings: MqttSettings, topics: Topics, status: Document) -> Iterator[tuple[str, Document]]:
    """Topics and payloads. The pack's name is only ever a value: it is in no template."""
    device_id = f"bms_{topics.pack_id}"
    model = f"{status['series']}s{status['parallel']}p battery"
    shared = {
        "state_topic": topics.status,
        "availability_topic": topics.availability,
        "device": {"identifiers": [device_id], "name": status["name"], "model": model},
        "origin": {"name": "bms-runtime"},
    }
    cell_count = status["series"] if settings.discover_cells and status["cells"] else 0
    for component, key, name, expression, extras in _entities(cell_count, bank=bool(status["strings"])):
        own = {"name": name, "unique_id": f"{device_id}_{key}", "value_template": f"{{{{ {expression} }}}}"}
        yield f"{settings.discovery_prefix}/{component}/{device_id}/{key}/config", own | extras | shared
    for string in status["strings"]:
        string_id = _safe_id(string["name"])
        device = {
            "identifiers": [f"{device_id}/{string_id}"],
            "name": f"{status['name']} {string['name']}",
            "model": f"{string['series']}s{string['parallel']}p string",
            "via_device": device_id,
        }
        # By name, or the entities of a string that was taken out would show its neighbour.
        chosen = f"value_json.strings | selectattr('name', 'eq', {json.dumps(string['name'])}) | first"
        cell_count = string["series"] if settings.discover_cells and string["cells"] else 0
        for component, key, name, expression, extras in _string_entities(cell_count):
            template = f"{{% set string = {chosen} %}}{{{{ {expression.replace('value_json.', 'string.')} }}}}"
            own = {"name": name, "unique_id": f"{device_id}/{string_id}/{key}", "value_template": template}
            topic = f"{settings.discovery_prefix}/{component}/{device_id}/{key}-{string_id}/config"
            yield topic, own | extras | shared | {"device": device}


def _string_entities(cell_count: int) -> Iterator[Entity]:
    yield "sensor", "standing", "Standing", "value_json.standing_words", {}
    yield _sensor(_Sensor("share", "Share of the current", "share", "%", 0))
    yield from (entity for entity in _entities(cell_count, bank=False) if "value_json.charge." not in entity[3])


def _entities(cell_count: int, *, bank: bool) -> Iterator[Entity]:
    cells = (
        _Sensor(f"cell_{index + 1}", f"Cell {index + 1}", f"cells.voltage_v[{index}]", "V", 3, "voltage")
        for index in range(cell_count)
    )
    yield from map(_sensor, (*_SENSORS, *cells))
    for key, name, expression in _TEXTS:
        yield "sensor", key, name, expression, {}
    yield "binary_sensor", "problem", "Problem", "'ON' if value_json.faults else 'OFF'", {"device_class": "problem"}
    if not bank:
        yield from _board_entities()


def _sensor(sensor: _Sensor) -> Entity:
    key, name, field, unit, places, device_class, state_class = sensor
    value = f"value_json.{field}"  # A null renders as "None", which Home Assistant shows as unknown.
    expression = f"({value} * 100) | round(2) if {value} is not none else none" if unit == "%" else value
    extras = {"unit_of_measurement": unit, "state_class": state_class, "suggested_display_precision": places}
    return "sensor", key, name, expression, extras | ({"device_class": device_class} if device_class else {})


def _board_entities() -> Iterator[Entity]:
    for way in ("charge", "discharge"):
        on = f"value_json.board.{way}_on"
        expression = f"none if {on} is none else 'ON' if {on} else 'OFF'"
        yield "binary_sensor", f"{way}_switch", f"Board's {way} switch", expression, {}
    for key, name, empty in (("alarms", "Board's alarms", "No alarms"), ("balancing_cells", "Balancing", "No cells")):
        listed = f"value_json.board.{key}"
        expression = f"none if {listed} is none else ({listed} | join(', '))[:255] or '{empty}'"
        yield "sensor", f"board_{key}", name, expression, {}
