"""Requests for the tests of `bms charge`."""

from bms.cell.load import load_cell
from bms.charge.request import Request


def charge_request(cell=None, **changes):
    cell = cell or load_cell("lg-m50")
    values = {
        "from_soc": 0.1,
        "to_soc": 0.8,
        "max_current_a": 10.0,
        "max_voltage_v": cell.v_max,
        "max_core_c": 55.0,
        "plating_margin_v": cell.stress.plating_margin_v,
        "ambient_c": 25.0,
        "isothermal": False,
        "max_time_s": 36000.0,
    }
    return Request(cell=cell, **values | changes)
