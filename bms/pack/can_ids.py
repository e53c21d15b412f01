"""The block of CAN IDs that our frames take, from `output.base_id`."""

DEFAULT_BASE_ID = 0x680  # Clear of the inverter protocols, the common current sensors and CANopen.
ID_COUNT = 0x20
