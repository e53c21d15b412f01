"""What a learnt cell must be like, however well it fits."""

import numpy as np

from bms.cell.file import Cell
from bms.cell.model import Simulation
from bms.estimation.plateau import has_plateau
from bms.estimation.tuning import pulse_resistance_ohm

CAPACITY_SHARES = 0.6, 1.3  # of the rating
RESISTANCE_RATIOS = 0.1, 10.0  # to the pack file's cell
MOST_SHIFT_V, MOST_FLAT_SHIFT_V = 0.15, 0.06  # of the curve, from 20 to 90 %
MOST_HYSTERESIS_V = 0.08
ANODE_SLACK_V = 0.003
_MIDDLE = np.linspace(0.2, 0.9, 15)


def objection(cell: Cell, base: Cell, *, limits_trust_model: bool) -> str:
    """In words, or empty if there is none. `base` is the pack file's cell."""
    if not CAPACITY_SHARES[0] <= cell.capacity_ah / cell.rated_ah <= CAPACITY_SHARES[1]:
        return "its capacity was too far from the rating"
    if not RESISTANCE_RATIOS[0] <= pulse_resistance_ohm(cell) / pulse_resistance_ohm(base) <= RESISTANCE_RATIOS[1]:
        return "its resistance was not plausible"
    shift_v = np.abs(cell.ocv_v(_MIDDLE) - base.ocv_v(_MIDDLE)).max()
    if has_plateau(cell) != has_plateau(base) or shift_v > (MOST_FLAT_SHIFT_V if has_plateau(base) else MOST_SHIFT_V):
        return "its voltage curve was not that of this chemistry"
    if cell.over_soc(cell.hysteresis.voltage_v, _MIDDLE).max() > MOST_HYSTERESIS_V:
        return "its hysteresis was not plausible"
    if limits_trust_model and any(
        (_anode_v(cell, each_c) > _anode_v(base, each_c) + ANODE_SLACK_V).any() for each_c in (0.0, 25.0)
    ):
        return "it would have loosened the limit against plating"
    return ""


def _anode_v(cell: Cell, surface_c: float) -> np.ndarray:
    """Over a charge at 0.5C, from 20 to 90 %."""
    anode_v = np.empty(84)
    steps_s = np.full(len(anode_v), 60.0 * cell.capacity_ah / cell.rated_ah)
    Simulation(cell, 0.2).run(steps_s, np.array(-0.5 * cell.rated_ah), np.array(surface_c), anode_v)
    return anode_v
