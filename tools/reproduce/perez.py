"""Perez 2016: reference governors, the interval observer's sensitivities, minimum-time charges and the Pareto front."""

import numpy as np
from matplotlib.axes import Axes

from bms.native import Floats
from tools.reproduce import perez_charge, perez_governor
from tools.reproduce.drives import schedule
from tools.reproduce.findings import Finding, Reproduction, figure
from tools.trials.interval_sweep import PULSES_C, SWEEP, Cycle, cycle, observe, shares_used

FACTORS, PRINTED_ORDER = "εqγδ", "γqεδ"  # the first as in `SWEEP`  # noqa: RUF001
LFP = perez_charge.CELL
LONG_RUN_PAIRS = 8
INTRODUCTION = (
    "These cases test the [governors and optimal charging](limits-and-charging.md), and the [interval "
    "observer](interval-observer.md)."
)


def ranking(load: Cycle) -> dict[str, float]:
    """Equation 3.72, the largest first."""
    return dict(sorted(zip(FACTORS, observe(load)["rank"][-1], strict=True), key=lambda pair: -pair[1]))


def long_pulses() -> Cycle:
    """Every other run is reversed, so that the anode does not empty."""
    return cycle(np.tile(np.concatenate([PULSES_C, -PULSES_C]), LONG_RUN_PAIRS), cell_name=LFP.name)


def sensitivities(udds_a: Floats, axes: Axes) -> tuple[list[Finding], list[str]]:
    loads = {
        "pulses": cycle(PULSES_C, cell_name=LFP.name),
        "UDDS twice": cycle(np.tile(udds_a / LFP.rated_ah, 2), 1.0, LFP.name),
    }
    long_load = long_pulses()
    long_h = len(long_load.moved) * long_load.elapsed * LFP.negative.diffusion_time_s / 3600
    ranks = {name: ranking(load) for name, load in loads.items()}
    long_rank = ranking(long_load)
    for index, (name, rank) in enumerate((ranks | {f"pulses for {long_h:.1f} h": long_rank}).items()):
        axes.bar(np.arange(4) + 0.27 * (index - 1), [rank[factor] for factor in PRINTED_ORDER], 0.27, label=name)
    axes.set(title="Sensitivities (figure 3.5)", xlabel="factor, in Perez's order", ylabel="mean size, stoichiometry")
    axes.set(yscale="log", xticks=range(4), xticklabels=list(PRINTED_ORDER))
    axes.legend()

    shares = [shares_used(load, parameter) for load in loads.values() for parameter in SWEEP]
    heuristic, analytical = (
        max(share[place, bound] for share in shares for place in ("bulk", "surface"))
        for bound in ("heuristic", "analytical")
    )
    findings = [
        Finding(
            "Ranking of the sensitivities, on pulses and on UDDS twice (3.6)",
            f"{', '.join(PRINTED_ORDER)} on both",
            "; ".join(", ".join(f"{factor} {size:.3f}" for factor, size in rank.items()) for rank in ranks.values()),
        ),
        Finding(
            "Sweep of each factor against the two bounds (3.6)",
            "both contain every trajectory; the analytical is wider",
            f"at most {100 * heuristic:.1f} % of the heuristic bound is used, and {100 * analytical:.0f} % of the "
            "analytical",
        ),
    ]
    difference = (
        "δ is the starting state, which fades with the anode's diffusion, so its rank depends on the length of the "
        f"run. Over {long_h:.1f} h of pulses the order is {', '.join(long_rank)}."
    )
    return findings, [difference]


def reproduce() -> Reproduction:
    plot, axes = figure(2, 3)
    (us06_a, us06_source), (udds_a, udds_source) = schedule("US06", 600), schedule("UDDS", 1370)
    parts = [
        perez_governor.charge(axes[0], axes[1]),
        perez_governor.pulsed(),
        perez_governor.driven(us06_a),
        sensitivities(udds_a, axes[2]),
        perez_charge.minimum_time(axes[3]),
        perez_charge.pareto(axes[4], axes[5]),
    ]
    substitutes = [
        "Chapter 2 uses DUALFOIL's LCO cell and prints no parameters. Ours is `rahman-lco` as a DFN, at his 1C of "
        f"67 A/m², which is {perez_governor.ONE_C_A / perez_governor.CELL.rated_ah:.1f} times that cell's own. His "
        "CC-CV settles at 96 %, so his 95 % is taken as 95/96 of where ours settles. Pulses last 10 s, with 10 s "
        "between them, for two minutes.",
        f"Our governors have a plating margin of 0 and may go to {perez_governor.RAISED_V} V, since the DFN ends at "
        "4.4 V. They see only current, voltage and temperature; his see the cell's inside.",
        f"{us06_source}. It starts at 60 %, and is scaled so that braking peaks at 2C and driving is cut at 3C. "
        f"{udds_source}.",
        "Chapters 3 to 5 use [`a123-26650`](cell-models.md#the-a123-26650-cell). "
        "Its contact resistance is fitted to his "
        "CC-CV times under 3.6 V, so the row marked *fitted* is no test of the time, and the others depend on it.",
        "Chapter 3's pulses are a minute each of 2C, rest, -1C and rest, for 32 minutes. The noise is 0.002 on the "
        "anode's surface stoichiometry, in place of 2 mV on the voltage.",
        "Chapter 4 prints no limits. Ours are those of `bms charge` on the concentrations, and chapter 5's 45 °C.",
    ]
    return Reproduction(
        "Perez 2016: governors, interval observers and optimal charging",
        INTRODUCTION,
        [finding for findings, _ in parts for finding in findings],
        substitutes,
        [difference for _, differences in parts for difference in differences],
        plot,
    )
