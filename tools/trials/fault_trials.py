"""How soon faults are found, and whether sound packs raise any: python -m tools.trials.fault_trials"""

import numpy as np

from bms import Estimator
from bms.cell.load import load_cell
from bms.cell.model import CellString
from tools.trials.trial_pack import DEEP, SHALLOW, Sensors, TrialPack, unlike

SEQUENCE = ("healthy", "aged", "over_discharged", "over_charged", "healthy")
SHORTED_CELL = 7


def switching_delays_s(hold_s=1800, seed=0):
    """Rahman's sequence under a random load: for each switch, when the new condition passes 0.9 for good."""
    cell, random = load_cell("lg-m50"), np.random.default_rng(seed)
    string, estimator, delays_s = CellString(cell, 0.7), Estimator(cell), []
    for name in SEQUENCE:
        string.set_fault(0, condition=next(condition for condition in cell.conditions if condition.name == name))
        levels_a, probabilities = random.uniform(-5, 5, hold_s // 10), []
        for current_a in np.repeat(levels_a - levels_a.mean(), 10):
            string.step(1.0, current_a)
            voltages_v = string.voltages_v + random.normal(0, 0.001)
            probabilities.append(
                getattr(estimator.step(1.0, current_a, voltages_v, string.temperatures_c), f"p_{name}")
            )
        doubtful = np.flatnonzero(np.array(probabilities) < 0.9)
        delays_s.append(int(doubtful[-1]) + 1 if len(doubtful) else 0)
    return delays_s[1:]


def short_events(name, use, seed, sound_days=1.0, shorted_days=1.0):
    """The faults raised once a short drains C/100 from one cell, each with its delay in hours, and the short's ohms."""
    cell, random = load_cell(name, 50), np.random.default_rng(seed)
    pack, estimator, sensors = (
        TrialPack(unlike(cell, random, 0.004, 0.2), 16, random),
        Estimator(cell, 16),
        Sensors(0.002),
    )
    for _ in pack.feed(estimator, use, sensors, sound_days):
        pass
    shorted_at_s, short_ohm = pack.time_s, float(cell.ocv_v(0.5)) / (cell.rated_ah / 100)
    pack.set_short(SHORTED_CELL - 1, short_ohm)
    for _ in pack.feed(estimator, use, sensors, shorted_at_s / 86400 + shorted_days):
        pass
    raised = [event for event in estimator.faults.take_events() if event.raised]
    return [(event, (event.time_s - shorted_at_s) / 3600) for event in raised], short_ohm


def false_alarms(name, use, seed, hours):
    cell, random = load_cell(name, 50), np.random.default_rng(seed)
    pack, estimator = TrialPack(unlike(cell, random, 0.004, 0.2), 16, random), Estimator(cell, 16)
    for _ in pack.feed(estimator, use, Sensors(random.normal(0, 0.003)), hours / 24):
        pass
    return [event for event in estimator.faults.take_events() if event.raised]


def main():
    for name, delay_s in zip(SEQUENCE[1:], switching_delays_s(), strict=True):
        print(f"switch to {name}: {delay_s} s")
    cases = [
        (name, use, label)
        for name in ("lg-m50", "generic-lfp")
        for use, label in ((DEEP, "deep"), (SHALLOW, "shallow"))
    ]
    for seed, (name, use, label) in enumerate(cases):
        events, short_ohm = short_events(name, use, seed)
        found = [f"{e.fault.name} in cell {e.cell} after {hours:.1f} h ({e.evidence:.3g})" for e, hours in events[:4]]
        print(f"{name}, {label}, {short_ohm:.1f} ohm short in cell {SHORTED_CELL}: {'; '.join(found) or 'nothing'}")
    for seed, (name, use, label) in enumerate(cases):
        alarms = false_alarms(name, use, 10 + seed, 250)
        print(f"{name}, {label}, 250 sound hours: {len(alarms)} alarms", *sorted({e.fault.name for e in alarms}))


if __name__ == "__main__":
    main()
