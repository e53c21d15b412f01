"""Zhou's chapter 5: the cyclable lithium by `lithium-ekf`, against the DFN of his LMO cell."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from msgspec.structs import replace

from bms import Estimator
from bms.cell.file import Cell
from bms.cell.load import load_cell
from bms.cell.model import Simulation
from bms.native import Floats, lib
from tools.reproduce.drives import urban_drive
from tools.reproduce.findings import Finding

STEP_S = 0.2
ONE_C_A = 6.0  # as he counts it
FIRST_ERROR = 0.1  # of the lithium that the filter starts from
SETTLED = slice(round(60 / STEP_S), None)
THETA_PER_SOC = 0.55
NOISE_A, NOISE_V, LOST_MATERIAL = 1.0, 0.1, (0.04, 0.08)


class Trial(NamedTuple):
    drive: bool = False  # or else a charge
    soc_error: float = 0.0
    lost_material: tuple[float, float] = (0.0, 0.0)  # of the anode and the cathode
    noise_a: float = 0.0
    noise_v: float = 0.0
    curves_known: bool = False  # the filter allows for no error of the open-circuit curves


ALL = Trial(soc_error=0.01, lost_material=LOST_MATERIAL, noise_a=NOISE_A, noise_v=NOISE_V)
# The name, the section, the bounds that he prints in per cent, and the trial.
CASES = (
    ("ideal, 1C charge", "5.5", "-1 to 0.2", Trial()),
    ("ideal, UDDS", "5.5", "-1.2 to 1", Trial(drive=True)),
    ("SOC 1 % high", "5.6.1", "-1.9 to -0.5", Trial(soc_error=0.01)),
    ("SOC 1 % low", "5.6.1", "0 to 0.4", Trial(soc_error=-0.01)),
    ("4 and 8 % of material lost", "5.6.2", "2.7 to 6.2", Trial(lost_material=LOST_MATERIAL)),
    ("1 A of noise", "5.6.3", "-1 to 0.5", Trial(noise_a=NOISE_A)),
    ("0.1 V of noise", "5.6.3", "-1.6 to 2", Trial(noise_a=0.001, noise_v=NOISE_V)),
    ("all disturbances", "5.6.4", "3.8 to 9.5", ALL),
)


def with_less_material(cell: Cell, lam_n: float, lam_p: float) -> Cell:
    """The stoichiometries at empty stay, so the lost material takes its lithium along."""
    theta_n, theta_p = cell.stoichiometries(0.0)
    lost_ah = lam_n * cell.negative.capacity_ah * theta_n + lam_p * cell.positive.capacity_ah * theta_p
    return cell.worn(float(lost_ah) / cell.lithium_ah, lam_n, lam_p)


def tell_anode(estimator: Estimator, theta_n: float) -> None:
    """Zhou's filter is given the anode's stoichiometry, to a point of SOC. No pack knows it, so no option does this."""
    kernel = estimator._blocks.array["lithium"][0]
    theta, amount = lib.BMS_LITHIUM_THETA_N, lib.BMS_LITHIUM_AMOUNT
    kernel["state"][theta, 0] = theta_n
    covariance = kernel["covariance"][..., 0]
    covariance[theta, amount] = covariance[amount, theta] = 0.0
    covariance[theta, theta] = (0.01 * THETA_PER_SOC) ** 2


def errors_pct(trial: Trial, told: bool = True) -> Floats:
    """His (5.24), at each step."""
    fresh, random = load_cell("zhou-lmo"), np.random.default_rng(0)
    plant = with_less_material(fresh, *trial.lost_material)
    if trial.drive:
        drive_a = urban_drive()[0]
        soc, current_a = 0.9, np.repeat(drive_a * 3 * ONE_C_A / drive_a.max(), round(1 / STEP_S))
    else:
        soc, current_a = 0.0, np.full(int(plant.capacity_ah / ONE_C_A * 3600 / STEP_S), -ONE_C_A)
    dt_s = np.full(len(current_a), STEP_S)
    voltage_v, _ = Simulation(plant, soc, "dfn", ageing=0.0).run(dt_s, current_a, np.array(25.0))

    error = replace(fresh.error, floor_v=max(fresh.error.floor_v, trial.noise_v))
    believed = replace(
        fresh,
        # His filter starts too low. The product's starts too high, from the file of a cell that has since worn.
        lithium_ah=plant.lithium_ah * (1 - FIRST_ERROR if told else 1 + FIRST_ERROR),
        error=replace(error, ocv_v=(0.0,)) if trial.curves_known else error,
    )
    estimator = Estimator(believed, estimator="lithium-ekf")
    estimator.step(0.0, 0.0, [float(plant.ocv_v(soc))], 25.0)
    if told:
        tell_anode(estimator, float(plant.stoichiometries(soc)[0]) + trial.soc_error * THETA_PER_SOC)
    read_a, read_v = random.normal(current_a, trial.noise_a), random.normal(voltage_v, trial.noise_v)
    lli = estimator.run(dt_s, read_a, read_v, np.full(len(dt_s), 25.0))["lli_lithium_ekf"]
    return 100 * ((1 - lli) * believed.lithium_ah / plant.lithium_ah - 1)


def bounds(error_pct: Floats) -> str:
    return f"{error_pct[SETTLED].min():.1f} to {error_pct[SETTLED].max():.1f} %, ending at {error_pct[-1]:.1f} %"


def reproduce_part(axes: Axes) -> tuple[list[Finding], list[str], list[str]]:
    errors = {name: errors_pct(trial) for name, _, _, trial in CASES}
    findings = [
        Finding(f"Error of cyclable lithium: {name} (section {section})", f"{printed} %", bounds(errors[name]))
        for name, section, printed, _ in CASES
    ]
    untold_charge, untold_drive = (errors_pct(Trial(drive=drive), told=False) for drive in (False, True))
    for name, error_pct in errors.items():
        axes.plot(np.arange(len(error_pct)) * STEP_S / 60, error_pct, label=name, linewidth=1)
    axes.plot(np.arange(len(untold_charge)) * STEP_S / 60, untold_charge, "k--", label="ideal, anode not told", lw=1)
    axes.set(title="Cyclable lithium (chapter 5)", xlabel="time, min", ylabel="error, %", ylim=(-13, 11))
    axes.grid(alpha=0.3)
    axes.legend(fontsize=6.5, ncols=2, loc="lower right")

    substitutes = [
        f"Chapter 5's drive is {urban_drive()[1]}, with a peak of 18 A, from 90 % SOC.",
        "The lithium filter runs on the SPMe with the plant's own values, where he fits an SPM by genetic algorithm. "
        "It starts 10 % low, where his starts at zero, and errors count from the first minute on. Lost material takes "
        "its lithium along. With voltage noise, the cell file's `floor_v` is that noise, as he raises his covariance.",
    ]
    differences = [
        "His lithium filter is told the anode's stoichiometry, and for the table so is ours. No pack knows it. Untold "
        f"and starting 10 % high, as on a worn cell, `lithium-ekf` ends {untold_charge[-1]:.1f} % high after the ideal "
        f"charge and {untold_drive[-1]:.1f} % after the drive: where the anode's curve is flat, the voltage cannot "
        "tell lithium from SOC.",
        "Ours allows for an error of the open-circuit curves, so it keeps part of its first error. With the curves "
        f"known, as his are, the drive gives {bounds(errors_pct(Trial(drive=True, curves_known=True)))}.",
        "An error of SOC moves our estimate the other way: at one voltage, a fuller anode means more lithium.",
        "With voltage noise ours takes tens of minutes to settle. It fuses one reading in 10 s, where his fuses 50, "
        "and takes close readings to share their error. That trial has 1 mA of current noise too: an exactly constant "
        "current under so noisy a voltage raises `current_stuck`, which halts the estimate.",
    ]
    return findings, substitutes, differences
