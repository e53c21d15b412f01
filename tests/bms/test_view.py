from types import SimpleNamespace

from looping import Rig

from bms import COLUMNS
from bms.results import for_display
from bms.view import View, describe


def test_the_screen_of_16_cells_is_whole_on_80_by_24(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")
    rig, screens = Rig(16), []
    printer = SimpleNamespace(show=lambda text: None, close=lambda text: screens.append(text()))
    rig.run(3, View("pack", [rig.source.status] * 2, printer, screen=True))
    assert screens[0].count("\n") < 24
    assert all(line in screens[0] for line in describe(for_display(rig.estimator.estimate)))
    assert screens[0].count(" V ") == 1 + 16


def test_the_summary_of_a_large_pack_fits_80_columns():
    large = {"energy_wh": 2e6, "resistance_ohm": 2.0, "time_to_empty_s": 359_000, "time_to_full_s": 360_000}
    large |= dict.fromkeys(("capacity_ah", "usable_capacity_ah", "imbalance_ah", "cycles", "life_cycles"), 5000)
    large |= {"weakest_cell": 512, "limiting_cell": 511, "life_cycles_lo": 3000, "life_cycles_hi": 20_000}
    lines = describe(for_display(dict.fromkeys(COLUMNS, 1.0) | large))
    assert max(map(len, lines)) < 80
    for words in ("empty in 99.7 h", "A full charge", "weakest cell 512", "5000 left (3000 or more)"):
        assert words in "\n".join(lines)
    assert "full in" not in lines[0]
