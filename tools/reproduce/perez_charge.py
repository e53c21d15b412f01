"""Perez's chapters 4 and 5: the fastest charges of the A123 26650, and time against ageing."""

from dataclasses import replace

import msgspec
import numpy as np
from matplotlib.axes import Axes

from bms.cell.file import Cell, Lag
from bms.cell.load import load_cell
from bms.charge.planner import Planner
from bms.charge.playback import Profile, steady
from bms.charge.request import CONSTRAINTS, MOST_DEPLETION, Request
from tools.reproduce.findings import Finding

CELL = load_cell("a123-26650")
# Equations 5.25 to 5.31. Neither chapter limits the anode's potential.
REQUEST = Request(
    cell=CELL, from_soc=0.25, to_soc=0.75, max_current_a=46.0, max_voltage_v=3.6, max_core_c=45.0,
    plating_margin_v=-1.0, ambient_c=25.0, isothermal=False, max_time_s=36000.0,
)  # fmt: skip
NO_VOLTAGE_LIMIT_V = 5.0
BALANCED_MIN = 5.42
PRINTED_FASTEST, PRINTED_LEAST = (5.20, 0.0180), 0.0027  # minutes and per cent of life
LAG_S = 30.0


def minutes(*profiles: Profile) -> str:
    return ", ".join(f"{profile.duration_s / 60:.2f}" for profile in profiles) + " min"


def life(profile: Profile) -> str:
    return f"{100 * profile.life_used:.4f} %"


def peak_c(profile: Profile) -> float:
    return profile.charge_a.max() / CELL.rated_ah


def fastest(c_rate: float, cell: Cell = CELL) -> Profile:
    """Chapter 4's, which limits the concentrations and not the voltage."""
    request = replace(REQUEST, cell=cell, max_current_a=c_rate * cell.rated_ah, max_voltage_v=NO_VOLTAGE_LIMIT_V)
    return Planner(request).fastest


def cc_cv(c_rate: float) -> Profile:
    return steady(REQUEST, c_rate * CELL.rated_ah, voltage_only=True)


def minimum_time(axes: Axes) -> tuple[list[Finding], list[str]]:
    profiles, plain = {c_rate: fastest(c_rate) for c_rate in (8.5, 7.25, 6.0)}, cc_cv(6.0)
    labelled = {f"fastest up to {c_rate:g}C": profile for c_rate, profile in profiles.items()} | {"CC-CV at 6C": plain}
    for label, profile in labelled.items():
        axes.plot(profile.time_s / 60, profile.charge_a / CELL.rated_ah, label=label)
    axes.set(title="Minimum time (figures 4.3, 4.4)", xlabel="time, min", ylabel="charging current, C", ylim=(0, 9))
    axes.legend()

    quickest, slowest = profiles[8.5], profiles[6.0]
    depletion_c = CELL.stress.depletion_c * slowest.inside.depletion.max() / MOST_DEPLETION
    short_of_salt = msgspec.structs.replace(CELL, stress=msgspec.structs.replace(CELL.stress, depletion_c=depletion_c))
    salt_limited = [fastest(c_rate, short_of_salt) for c_rate in (8.5, 7.25)]
    findings = [
        Finding(
            "Fastest charge from 25 to 75 %, up to 8.5C, 7.25C and 6C (4.4)",
            "4.48, 4.62, 5.20 min",
            minutes(*profiles.values()),
        ),
        Finding(
            "The limits that set the current at 8.5C, with our share of the time (4.4)",
            "current, electrolyte, anode surface",
            ", ".join(f"{CONSTRAINTS[index].name} {100 * share:.0f} %" for index, share in quickest.limited_by.items()),
        ),
        Finding(
            "CC-CV at 6C, against the fastest (4.4)",
            "5.27 min, 1.37 % longer; the fastest passes 3.6 V",
            f"{minutes(plain)}, {100 * (plain.duration_s / slowest.duration_s - 1):.1f} % longer; "
            f"the fastest reaches {slowest.inside.voltage_v.max():.2f} V",
        ),
    ]
    difference = (
        "Our fastest charges are shorter, and have no phase at the electrolyte's limit. At 8.5C the model depletes "
        f"{100 * quickest.inside.depletion.max():.0f} % of the salt, where our limit is 90 %. His limit binds at 7.25C "
        f"and not at 6C. Set to what our 6C charge depletes, it gives {minutes(*salt_limited)} at 8.5C and 7.25C. "
        f"With no limit on the anode, the model's falls to {1e3 * quickest.inside.anode_v.min():.0f} mV; "
        "`bms charge` forbids that by default."
    )
    return findings, [difference]


def with_lagging_resistance(time_s: float) -> Request:
    """The cell with four fifths of its ohmic resistance behind a capacitor, as in Perez's circuit of two RC pairs."""
    ohm = CELL.ohmic.resistance_ohm[0]
    ohmic = msgspec.structs.replace(CELL.ohmic, resistance_ohm=(0.2 * ohm,))
    lag = Lag(resistance_ohm=(0.8 * ohm,), time_s=time_s, activation_j_per_mol=ohmic.activation_j_per_mol)
    return replace(REQUEST, cell=msgspec.structs.replace(CELL, ohmic=ohmic, lag=(*CELL.lag, lag)))


def pareto(axes: Axes, gentle_axes: Axes) -> tuple[list[Finding], list[str]]:
    planner = Planner(REQUEST)
    front, quickest = planner.front(), planner.fastest
    # Only local optima: the last weight of the front starts from its neighbour, and this one from the fastest charge.
    direct, slow = Planner(REQUEST).weighted(1.0), cc_cv(0.1)
    gentlest = min(front[1.0], direct, key=lambda profile: profile.life_used)
    bursts = 1 + np.count_nonzero(np.diff((gentlest.charge_a > CELL.rated_ah).astype(int)) > 0)
    balanced = Planner(replace(REQUEST, max_time_s=60 * BALANCED_MIN)).weighted(1.0)
    lower = [Planner(replace(REQUEST, max_voltage_v=limit_v)).fastest for limit_v in (3.575, 3.55)]
    peaked = steady(with_lagging_resistance(LAG_S), REQUEST.max_current_a)

    points = np.array([(profile.duration_s / 60, 100 * profile.life_used) for profile in front.values()])
    axes.plot(*points.T, "o-", label="ours")
    axes.plot(peaked.duration_s / 60, 100 * peaked.life_used, "s", label="our fastest, with lagging resistance")
    axes.plot(*PRINTED_FASTEST, "k*", markersize=10, label="Perez's fastest")
    axes.axhline(PRINTED_LEAST, color="k", linestyle=":", label="Perez's least ageing")
    axes.set(title="Pareto front (figure 5.10)", xlabel="time, min", ylabel="life used, %", ylim=(0, 0.02))
    axes.legend()
    gentle_axes.plot(gentlest.time_s / 60, gentlest.charge_a / CELL.rated_ah)
    gentle_axes.set(title="Least ageing (figure 5.8)", xlabel="time, min", ylabel="charging current, C")

    findings = [
        Finding(
            "Fastest charge under 3.6 V, and the life that it uses (5.4)",
            "constant voltage; 5.20 min; 0.0180 %",
            f"{CONSTRAINTS[next(iter(quickest.limited_by))].name} limit for "
            f"{100 * max(quickest.limited_by.values()):.0f} % of it; {minutes(quickest)} (fitted); {life(quickest)}",
        ),
        Finding("The same under 3.575 and 3.55 V (5.4)", "5.86, 6.69 min", minutes(*lower)),
        Finding(
            f"Balanced charge, the least ageing in {BALANCED_MIN} min, and slower ones (5.4)",
            "much less ageing than the fastest",
            "; ".join(
                f"{100 * (1 - profile.life_used / quickest.life_used):.0f} % less in {minutes(profile)}"
                for profile in (balanced, front[0.7], front[0.95])
            ),
        ),
        Finding(
            "Least ageing (5.4)",
            "0.0027 %, by pulses; C/10 uses more",
            f"{life(gentlest)}, by {bursts} pulses in {minutes(gentlest)}; C/10 uses {life(slow)}",
        ),
    ]
    differences = [
        "Our fastest charge under 3.6 V ages the cell less, so the front is flatter. It peaks at "
        f"{peak_c(quickest):.1f}C and his above 10C, where the ageing law is steep. With four fifths of the ohmic "
        f"resistance behind a lag of {LAG_S:g} s, ours peaks at {peak_c(peaked):.0f}C and uses {life(peaked)} in "
        f"{minutes(peaked)}. So the peak explains part of the gap; the rest cannot be traced without his circuit.",
        f"The least ageing is a local optimum. From the fastest charge the optimiser reaches {life(direct)} in "
        f"{minutes(direct)}, and along the front {life(front[1.0])} in {minutes(front[1.0])}.",
    ]
    return findings, differences
