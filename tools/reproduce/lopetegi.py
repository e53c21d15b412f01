"""Lopetegi and others, section 4.1: estimators that believe in a new cell, on a worn DFN, from a wrong start."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from msgspec.structs import replace

from bms import Estimator
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.cell.model import CellString, Simulation
from bms.native import Floats
from tools.reproduce.drives import urban_drive
from tools.reproduce.findings import Finding, Reproduction, figure

WEAR = {"lli": 0.16, "lam_n": 0.10, "lam_p": 0.20}
LABELS = {"lli": "LLI", "lam_n": "LAMn", "lam_p": "LAMp"}
METHODS = ("interconnected-spkf", "default")
TOLD_SOC = 0.9  # of a full cell
CHARGE_C = 0.5
CYCLES = 30
SHOWN_CYCLES = (1, 10, CYCLES)
HARD_DRIVE_A = np.repeat([6.0, 0.0, 4.0, -2.0], 20)

Columns = dict[str, Floats]
INTRODUCTION = (
    "The estimator starts from a new cell's file and has to find a simulated cell's ageing. The first figures in "
    "each row are from `--estimator interconnected-spkf`, and those in brackets from the default, which is not in "
    "the paper."
)


class Log(NamedTuple):
    """A row for each second."""

    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    cycle: Floats  # from 1


def papers_cell() -> Cell:
    """The LG M50 with the radii and diffusivities of table 2."""
    cell = load_cell("lg-m50")
    return replace(
        cell,
        negative=replace(cell.negative, diffusion_time_s=5.86e-6**2 / 6.069e-13),
        positive=replace(cell.positive, diffusion_time_s=5.22e-6**2 / 1.225e-14),
    )


def cycled(cell: Cell, drive_a: Floats, cycles: int, setting: str = "dfn") -> Log:
    """From full: the drive down to the lower limit, then a constant current up to the upper one."""
    plant, rows = CellString(cell, 1.0, setting=setting, ageing=0), []
    driving_a, charging_a = itertools.cycle(drive_a), itertools.repeat(-CHARGE_C * cell.rated_ah)

    def run(currents_a: Iterable[float], until: Callable[[float], bool], cycle: int) -> None:
        for current_a in currents_a:
            plant.step(1.0, current_a)
            voltage_v = plant.voltages_v[0]
            rows.append((current_a, voltage_v, plant.temperatures_c[0], plant.soc[0], cycle))
            if until(voltage_v):
                return

    for cycle in range(1, cycles + 1):
        run(driving_a, lambda voltage_v: voltage_v <= cell.v_min, cycle)
        run(charging_a, lambda voltage_v: voltage_v >= cell.v_max, cycle)
    return Log(*np.array(rows).T)


def estimated(cell: Cell, log: Log, method: str) -> Columns:
    """A cycle at a time, since all the columns of a whole log would take a gigabyte."""
    estimator, parts = Estimator(cell, soc0=TOLD_SOC, estimator=method), []
    names = (*WEAR, "lam_n_lo", "lam_n_hi", "soh", "soc", "theta_n", "theta_p")
    for cycle in np.unique(log.cycle):
        rows = log.cycle == cycle
        columns = estimator.run(np.ones(rows.sum()), *(column[rows] for column in log[:3]))
        parts.append([columns[name].copy() for name in names])
    return dict(zip(names, np.hstack(parts), strict=True))


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def model_error_mv(cell: Cell, current_a: Floats, setting: str, plant: str) -> float:
    model_v, plant_v = (
        Simulation(cell, 1.0, one, ageing=0).run(np.array(1.0), current_a, np.array(25.0))[0]
        for one in (setting, plant)
    )
    return 1000 * rms(model_v - plant_v)


def model_findings(cell: Cell) -> list[Finding]:
    """Sections 2.2 and 2.3, on the new cell."""
    step_c = np.repeat([1.0, 0.0, -1.0, 0.0, 1.0, 0.0], [10, 40, 10, 40, 360, 1800])
    log = cycled(cell, urban_drive()[0], 1)
    drive_a = log.current_a[: log.soc.argmin()]
    return [
        Finding(
            "Electrode-level ECM against the SPMe on HPPC, RMS (2.2)",
            "1.30 mV on the cathode, 5.10 mV on the anode",
            f"{model_error_mv(cell, np.tile(step_c, 9) * cell.rated_ah, 'eecm', 'spme'):.1f} mV on the whole cell",
        ),
        Finding(
            "Electrode-level ECM on UDDS, RMS (2.3)",
            "14 mV, against a measured cell",
            f"{model_error_mv(cell, drive_a, 'eecm', 'dfn'):.1f} mV against the DFN; "
            f"the SPMe has {model_error_mv(cell, drive_a, 'spme', 'dfn'):.1f} mV",
        ),
    ]


def draw(log: Log, truth: Columns, results: dict[str, Columns]) -> Figure:
    plot, axes = figure(2, 3)
    hours = np.arange(len(log.soc)) / 3600
    panels = {name: f"{label}, %" for name, label in LABELS.items()}
    panels |= {"soc": "SOC", "theta_n": "anode's lithiation", "theta_p": "cathode's lithiation"}
    for axis, (name, label) in zip(axes, panels.items(), strict=True):
        rows = np.flatnonzero(log.cycle <= (CYCLES if name in WEAR else 5))[::60]
        for method, columns in results.items():
            shown = columns[name] if name in WEAR else columns[name] - truth[name]
            axis.plot(hours[rows], 100 * shown[rows], label=method, linewidth=1)
        axis.axhline(100 * WEAR.get(name, 0), color="black", linestyle="--", linewidth=1, label="truth")
        axis.set(xlabel="time, h", ylabel=label if name in WEAR else f"error of the {label}, points")
    axes[0].legend()
    plot.suptitle(f"Wear over {CYCLES} cycles of the DFN, and the states over the first 5")
    return plot


def reproduce() -> Reproduction:
    cell = papers_cell()
    plant = cell.worn(**WEAR)
    drive_a, drive_name = urban_drive()
    log = cycled(plant, drive_a, CYCLES)
    truth = dict(zip(("soc", "theta_n", "theta_p"), (log.soc, *plant.stoichiometries(log.soc)), strict=True))
    results = {method: estimated(cell, log, method) for method in METHODS}
    ends = np.searchsorted(log.cycle, SHOWN_CYCLES, side="right") - 1

    def both(figures: Callable[[Columns], Iterable[float]]) -> str:
        texts = (", ".join(f"{100 * value:z.1f}" for value in figures(results[method])) for method in METHODS)
        return "{} (default: {})".format(*texts)

    def wear(name: str) -> str:
        return both(lambda columns: columns[name][ends])

    def error(name: str) -> str:
        return both(lambda columns: (rms((columns[name] - truth[name])[log.cycle == cycle]) for cycle in SHOWN_CYCLES))

    def window_errors(columns: Columns) -> Iterable[float]:
        believed = (cell.worn(**{name: columns[name][end] for name in WEAR}) for end in ends)
        return (
            np.abs(np.subtract(one.stoichiometries([0, 1]), plant.stoichiometries([0, 1]))).max() for one in believed
        )

    cycles = "{}, {} and {}".format(*SHOWN_CYCLES)
    converges = "wrong in the first cycles, then accurate"
    findings = [
        *(
            Finding(
                f"{LABELS[name]} after {cycles} cycles, % (4.1, figure 7)", f"converges to {100 * lost:g}", wear(name)
            )
            for name, lost in WEAR.items()
        ),
        Finding(
            f"SOH then, %; truly {100 * plant.capacity_ah / cell.capacity_ah:.1f} (3.4)", "not stated", wear("soh")
        ),
        Finding("Anode's lithiation in those cycles, RMS error in points (figure 6a)", converges, error("theta_n")),
        Finding("Cathode's lithiation, likewise (figure 6b)", converges, error("theta_p")),
        Finding("SOC, likewise (figure 6e)", converges, error("soc")),
        Finding("Stoichiometric windows, worst end's error in points (figure 6f)", converges, both(window_errors)),
        *model_findings(cell),
    ]

    start_n, start_p = (100 * (results[METHODS[0]][name][0] - truth[name][0]) for name in ("theta_n", "theta_p"))
    own_plant = estimated(cell, cycled(plant, drive_a, SHOWN_CYCLES[1], "spme"), METHODS[0])
    hard_log = cycled(plant, HARD_DRIVE_A, SHOWN_CYCLES[1])
    hard = [100 * estimated(cell, hard_log, method)["lam_p"][-1] for method in METHODS]
    substitutes = [
        f"The paper only plots its drive. Ours is {drive_name}, with a peak of 8.1 A. It states no number of "
        "cycles, temperature or sensor noise; we take 25 °C and no noise.",
        "The cell is `lg-m50` with the diffusivities of table 2. That table's windows contradict each other, so ours "
        "follow from the lithium and the voltage limits. Its film resistance is left out.",
        "The paper starts both lithiations 10 % wrong. The product takes a starting SOC, so a full cell is said to be "
        f"at {100 * TOLD_SOC:g} %. That puts the anode {start_n:+.1f} and the cathode {start_p:+.1f} points off.",
        "HPPC is nine steps of 10 %, with 1C pulses of 10 s. The DFN stands in for the measured cell of section 2.3, "
        "which is the easier test: that row does not show a better model.",
    ]
    differences = [
        "Our `interconnected-spkf` runs on the SPMe, its electrodes share one covariance, and its regression is "
        "not fed back ([method](estimation.md)).",
        "`interconnected-spkf` is slow on the cathode, and the DFN is not the cause: with its own model as the plant, "
        f"LAMp after {SHOWN_CYCLES[1]} cycles is {100 * own_plant['lam_p'][-1]:.1f} %.",
        "A harder drive makes each swing shallower. With steps of up to 6 A, LAMp after "
        f"{SHOWN_CYCLES[1]} cycles is {hard[0]:.1f} % (default: {hard[1]:.1f} %).",
        "The default finds most of the wear in one cycle, but its LAMn then drifts down. Its last 95 % bounds are "
        f"{100 * results['default']['lam_n_lo'][-1]:.1f} to {100 * results['default']['lam_n_hi'][-1]:.1f} %.",
        "Our electrode-level ECM is the SPMe with linear kinetics, not a fit to the pulses.",
    ]
    title = "Lopetegi and others: electrode SOC and SOH"
    return Reproduction(title, INTRODUCTION, findings, substitutes, differences, draw(log, truth, results))
