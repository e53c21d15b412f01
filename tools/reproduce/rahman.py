"""Rahman 2015: the condition bank on his two sequences, and the particle swarm, against the DFN of his LCO cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from msgspec.structs import replace
from numpy.typing import NDArray

from bms import Estimator
from bms.cell.file import STANDARD_CONDITIONS, Cell, Condition
from bms.cell.load import load_cell
from bms.native import Floats
from tools.reproduce.drives import urban_drive
from tools.reproduce.findings import Finding, Reproduction, figure
from tools.reproduce.rahman_swarm import identification, voltage_v

# Tables 6.3, 6.4, 6.6 and 6.9, in the order of `Condition.ratios`. Each takes the place of a standard condition.
IDENTIFIED = np.array([
    [4.6174e-15, 1.7507e-15, 1.0532e-14, 7.7358e-14],
    [3.35e-15, 6.5481e-16, 1.1129e-15, 7.3194e-13],
    [3.6899e-15, 4.0995e-16, 1.0775e-15, 2.1611e-13],
    [1.9827e-14, 2.0986e-15, 2.4734e-15, 3.3064e-14],
])  # fmt: skip
INTRODUCTION = (
    "A simulated cell passes through several [conditions](estimation.md#cell-condition). A phase is right if the "
    "true condition is the likeliest at its end. R is the voltage's variance in his filters, and fitness is the "
    "integrated squared error of a particle-swarm fit."
)


class Course(NamedTuple):
    """A load, and which of the cell's conditions holds in each second of it."""

    cell: Cell
    soc: float
    current_a: Floats
    truth: NDArray[np.intp]
    labels: Sequence[str]


def urban_course(seconds: int) -> Course:
    """Section 5.4. A hybrid's current has no mean."""
    cell, drive_a = load_cell("rahman-lco"), urban_drive()[0]
    drive_a = np.resize((drive_a - drive_a.mean()) * 3 * cell.rated_ah / drive_a.max(), seconds)
    truth = np.repeat([0, 1, 2, 3, 0], np.array([2, 3, 2, 2, 1]) * seconds // 10)
    return Course(cell, 0.6, drive_a, truth, ("healthy", "aged", "over-discharged", "over-charged"))


def pulse_course() -> Course:
    """Section 8.4."""
    conditions = tuple(
        Condition(name=standard.name, diffusivity_n=dn, diffusivity_p=dp, rate_n=kn, rate_p=kp)
        for standard, (dn, dp, kn, kp) in zip(STANDARD_CONDITIONS, (IDENTIFIED / IDENTIFIED[0]).tolist(), strict=True)
    )
    cell = replace(load_cell("rahman-lco"), condition=conditions)
    block_c = np.repeat([0, 3, 0, -2.25, 0, 1, 0], [60, 10, 40, 10, 40, 220, 934])
    truth = np.repeat([0, 1, 2, 0, 3, 0], [2628, 1314, 2628, 1314, 2628, 2628])
    return Course(
        cell, 0.9, np.tile(block_c * cell.rated_ah, 10), truth, ("healthy", "Navy", "24-hour", "over-charged")
    )


def voltages_v(course: Course, setting: str) -> Floats:
    """A row for each condition, held all the way."""
    cell = course.cell
    return np.array([voltage_v(cell, course.soc, course.current_a, each.ratios, setting) for each in cell.conditions])


def probabilities(course: Course, plant: str = "dfn") -> Floats:
    """A row for each condition, and one for none of them. The voltage is spliced from four cells, as his is."""
    ones, plant_v = np.ones(len(course.truth)), np.choose(course.truth, voltages_v(course, plant))
    result = Estimator(course.cell, soc0=course.soc).run(ones, course.current_a, plant_v, 25 * ones)
    return np.array([result[f"p_{name}"] for name in (*(each.name for each in STANDARD_CONDITIONS), "unknown")])


def trusting(course: Course) -> Course:
    """The product's counterpart of lowering R: a cell file that claims to be nearly exact."""
    error = replace(course.cell.error, floor_v=1e-7**0.5, fast=0.01, polarisation=0.02, resistance=0.05)
    return course._replace(cell=replace(course.cell, error=error))


def verdict(course: Course, probability: Floats) -> str:
    leader, ends = probability.argmax(axis=0), np.flatnonzero(np.diff(course.truth, append=-1))
    labels = (*course.labels, "unknown")
    misses = [
        f"{labels[course.truth[end]]} as {labels[leader[end]]}" for end in ends if leader[end] != course.truth[end]
    ]
    return (
        f"{len(ends) - len(misses)} of {len(ends)} phases right, and "
        f"{100 * np.mean(leader == course.truth):.0f} % of the time{'; takes ' if misses else ''}{', '.join(misses)}"
    )


def gaps_mv(course: Course) -> str:
    """Between the three faults."""
    faults_v = voltages_v(course, "dfn")[1:]
    gaps_v = np.sqrt(np.mean((faults_v - np.roll(faults_v, 1, axis=0)) ** 2, axis=1))
    return f"{1e3 * gaps_v.min():.1f} to {1e3 * gaps_v.max():.1f} mV RMS"


def draw(axes: Axes, title: str, course: Course, probability: Floats) -> None:
    minutes = np.arange(len(course.truth)) / 60
    for index, label in enumerate(course.labels):
        axes.plot(minutes, probability[index], f"C{index}", label=label, linewidth=1)
        axes.fill_between(minutes, 1.04, 1.1, where=course.truth == index, color=f"C{index}", linewidth=0)
    axes.plot(minutes, probability[-1], "k:", label="unknown", linewidth=1)
    axes.set(title=title, xlabel="time, min (the bar is the truth)", ylabel="probability", ylim=(-0.03, 1.26))
    axes.set_yticks([0, 0.5, 1])
    axes.legend(fontsize=7, ncols=5, loc="upper center", columnspacing=0.8, handlelength=1.2, frameon=False)


def reproduce() -> Reproduction:
    brief, urban, pulses = urban_course(50), urban_course(5000), pulse_course()
    cases = (
        ("UDDS, 5000 s", "5.5", "too poor at R = 1e-5 V²", urban),
        ("UDDS, 5000 s, trusting the model", "5.5", "all 5 phases at R = 1e-7 V²", trusting(urban)),
        ("HPPC", "8.5", "not exact at R = 1e-5 to 1e-7 V²", pulses),
        ("HPPC, trusting the model", "8.5", "all 6 phases at R = 1e-8 V²", trusting(pulses)),
    )
    brief_verdict = verdict(brief, probabilities(trusting(brief)))
    findings = [Finding("UDDS in his 50 s, trusting the model (section 5.5)", cases[1][2], brief_verdict)]
    plot, all_axes = figure(2, 2)
    for axes, (name, section, printed, course) in zip(all_axes, cases, strict=True):
        probability = probabilities(course)
        draw(axes, name, course, probability)
        findings.append(Finding(f"{name} (section {section})", printed, verdict(course, probability)))
    substitutes = [
        "The plant is the DFN of `rahman-lco`, without noise. His is the observers' own model.",
        f"The drive is {urban_drive()[1]}, less its mean, with a peak of 3C, from 60 % SOC. His 50,000 samples are "
        "taken as 1 ms each (section 5.5), and then as 0.1 s.",
        "The HPPC is ten blocks of 1314 s from 90 % SOC: 10 s at 3C, 10 s of charge at 2.25C, 220 s at 1C, and rests. "
        "Its conditions are tables 6.4, 6.6 and 6.9 as ratios over table 6.3.",
        "The bank has no R. To trust the model, the cell file's `[error]` has `floor_v` 0.32 mV, `fast` 0.01, "
        "`polarisation` 0.02 and `resistance` 0.05. The bank still assumes 1.5 mV of sensor noise.",
    ]
    differences = [
        "The bank is built for real sensors and cells: it votes once in 4 s and only while the current changes, "
        "favours healthy, and lets each observer learn a resistance. So it needs minutes, and 50 s is too short. "
        "On the HPPC's few pulses, the errors that the cell file allows for can hide a fault altogether.",
        f"The three faults lie only {gaps_mv(urban)} apart on the UDDS, and {gaps_mv(pulses)} on the HPPC. That is "
        "near the noise that the bank assumes, so it may confuse them.",
        "The richer plant is not the cause. With the bank's own model as the plant, the 5000 s of UDDS give "
        f"{verdict(urban, probabilities(urban, 'spme'))}.",
    ]
    more_findings, more_substitutes, more_differences = identification()
    return Reproduction(
        "Rahman 2015: conditions and their identification",
        INTRODUCTION,
        findings + more_findings,
        substitutes + more_substitutes,
        differences + more_differences,
        plot,
    )
