"""How strings in parallel share a current: so that all have the same voltage at the busbar."""

from collections.abc import Callable, Sequence

_MOST_ROUNDS, _MOST_HALVINGS = 60, 30
_LEAST_CHANGE_A = 1e-9  # Less says nothing of a slope.

Voltage = Callable[[float], float]  # at the busbar, for a string's current. It falls as the current rises.


def share(
    voltages: Sequence[Voltage], total_a: float, guesses_a: Sequence[float], slopes_ohm: list[float], within_v: float
) -> tuple[list[float], float]:
    """The currents, whose sum is `total_a`, and the busbar's voltage. It improves `slopes_ohm` for the next call.

    This is the secant method, with a step that overshoots halved, since a knee's slope changes a hundredfold.
    """
    missing_v = (total_a - sum(guesses_a)) / sum(1 / ohm for ohm in slopes_ohm)
    currents_a = [guess_a + missing_v / ohm for guess_a, ohm in zip(guesses_a, slopes_ohm, strict=True)]
    found_v = [voltage(current_a) for voltage, current_a in zip(voltages, currents_a, strict=True)]
    for _ in range(_MOST_ROUNDS):
        bus_v = sum(v / ohm for v, ohm in zip(found_v, slopes_ohm, strict=True)) / sum(1 / ohm for ohm in slopes_ohm)
        if max(found_v) - min(found_v) <= within_v:
            break
        changes_a = [(v - bus_v) / ohm for v, ohm in zip(found_v, slopes_ohm, strict=True)]
        for _ in range(_MOST_HALVINGS):
            tried_a = [now_a + change_a for now_a, change_a in zip(currents_a, changes_a, strict=True)]
            tried_v = [voltage(current_a) for voltage, current_a in zip(voltages, tried_a, strict=True)]
            if _pull_w(changes_a, tried_v, bus_v) >= -0.5 * _pull_w(changes_a, found_v, bus_v):
                break
            changes_a = [change_a / 2 for change_a in changes_a]
        for index, change_a in enumerate(changes_a):
            if abs(change_a) > _LEAST_CHANGE_A and (ohm := (found_v[index] - tried_v[index]) / change_a) > 0:
                slopes_ohm[index] = ohm
        currents_a, found_v = tried_a, tried_v
    return currents_a, bus_v


def _pull_w(changes_a: Sequence[float], voltages_v: Sequence[float], bus_v: float) -> float:
    """Positive while the currents should move further along `changes_a`."""
    return sum(change_a * (v - bus_v) for change_a, v in zip(changes_a, voltages_v, strict=True))
