"""What SocketCAN's error frames say. python-can's own `Bus.state` stays "active" whatever happens there."""

import can

# From linux/can/error.h.
_CONTROLLER, _BUS_OFF, _RESTARTED = 0x004, 0x040, 0x100
_RECEIVE_OVERFLOW = 0x01

WIRING = "check the wiring, both 120 ohm terminators, the bit rate, and that another node is on"
BUS_OFF = f"bus-off; {WIRING}. It recovers by itself only if the interface was set up with `restart-ms 100`"
OVERRUN = "the controller lost frames before they were read; lower the bus load, or use a faster adapter"


def went_bus_off(error: can.Message) -> bool:
    return bool(error.arbitration_id & _BUS_OFF)


def restarted(error: can.Message) -> bool:
    return bool(error.arbitration_id & _RESTARTED)


def overran(error: can.Message) -> bool:
    return bool(error.arbitration_id & _CONTROLLER and len(error.data) > 1 and error.data[1] & _RECEIVE_OVERFLOW)
