"""Zhou 2017: the side current by RCSI and the two-step filter, the film, the error bound and the cyclable lithium."""

import numpy as np
from matplotlib.axes import Axes

from bms.cell.model import Simulation
from bms.constants import Z_95
from bms.estimation.error_bounds import cell_bounds
from bms.estimation.side_reactions import Accuracy, SideReactionPlant
from bms.native import Floats, lib
from tools.reproduce import zhou_lithium
from tools.reproduce.drives import schedule
from tools.reproduce.findings import Finding, Reproduction, figure
from tools.reproduce.zhou_side import (
    IDEAL,
    LFP,
    LMO,
    STEP_S,
    Trial,
    charge,
    cycle,
    error_of,
    settled_s,
    two_step_errors,
)

FILM_OHM = 0.15e-3 / 0.015 / (2.5 * LFP.rated_ah)  # B.3.1: 1.5 % of it moves the voltage by 0.1 to 0.2 mV
Part = tuple[list[Finding], list[str]]
INTRODUCTION = (
    "These cases test the [side-reaction estimators](side-reactions.md) and the filter for cyclable lithium, first "
    "under ideal conditions and then with noise and model errors."
)


def percent(share: float) -> str:
    return "under 0.0001 %" if share < 1e-6 else f"{float(f'{100 * share:.2g}'):g} %"


def late(error: Floats) -> str:
    """The worst of the second half."""
    return percent(error[len(error) // 2 :].max())


def draw(axes: Axes, title: str, errors: dict[str, Floats]) -> None:
    for label, error in errors.items():
        axes.semilogy(STEP_S * np.arange(len(error))[::10], 100 * np.maximum(error[::10], 1e-10), label=label)
    axes.set(title=title, xlabel="time, s", ylabel="error, %", ylim=(3e-9, 1e15), yticks=10.0 ** np.arange(-8, 9, 4))
    axes.legend(fontsize="small", loc="upper right", ncols=2)


def ideal(udds_a: Floats) -> Part:
    drive = Trial(LFP, 1.0, np.repeat(udds_a, round(1 / STEP_S)))
    results = []
    for trial in (cycle(LFP, 1), cycle(LFP, 10), drive):
        truth = trial.truth()
        error = error_of(trial.estimate("rcsi", truth["voltage_v"]), truth)
        results.append(f"{settled_s(error):.1f} s and {late(error)}")
    paper = "under 1000 s and 0.0002 %; under 100 s and 1 %; 10 s and 0.1 %"
    case = "RCSI when ideal: time to converge, and the error after it, at 1C; at 10C; on UDDS (3.3)"
    return [Finding(case, paper, "; ".join(results))], []


def disturbed(axes: Axes) -> Part:
    trial, rng = charge(LFP, 1), np.random.default_rng(0)
    truth, rows = trial.truth(), len(trial.current_a)
    true_v, signal_v = truth["voltage_v"], trial.moved_v(rate_a=0.0)
    dfn, dfn_rows = Simulation(LFP, 0.0, "dfn"), np.empty(rows, [("voltage_v", float), ("side_current_a", float)])
    for row, (dt_s, current_a) in enumerate(zip(trial.dt_s, trial.current_a, strict=True)):
        dfn_rows[row] = dfn.run(np.array([dt_s]), current_a, 25.0)[0][0], dfn.dfn.side_current_a[0]
    model_v = np.abs(dfn_rows["voltage_v"] - true_v)
    model_rms_v = float(np.sqrt(np.mean(model_v**2)))
    runs = {
        "ideal": trial.estimate("rcsi", true_v),
        "0.01 mV of noise": trial.estimate("rcsi", true_v + rng.normal(0, 1e-5, rows), noise_v=1e-5),
        "1 mA of noise": trial.estimate(
            "rcsi", true_v, current_a=trial.current_a + rng.normal(0, 1e-3, rows), noise_v=1e-5
        ),
        "1 % SOC error": trial.estimate("rcsi", true_v, wrong_by=0.01, soc_error=0.01),
        "DFN as the cell": trial.estimate("rcsi", dfn_rows["voltage_v"], model_error_v=model_rms_v),
    }
    errors = {name: error_of(run, dfn_rows if "DFN" in name else truth) for name, run in runs.items()}
    draw(axes, "RCSI of the side current, 1C charge (3.3, 3.4)", errors)

    def collapse(name: str, moved_v: Floats) -> str:
        marked = np.mean(runs[name]["side_current_mark"] == lib.BMS_NOT_OBSERVABLE)
        return (
            f"{percent(np.median(errors[name]))}, from {1000 * np.median(moved_v):.2g} mV; "
            f"marked not observable in {100 * marked:.0f} % of the rows"
        )

    soc_v = trial.moved_v(soc_shift=0.01)
    findings = [
        Finding(
            "With 0.01 mV of voltage noise; with 1 mA of current noise (3.4.2)",
            "within 18 %; within 12 %",
            f"{late(errors['0.01 mV of noise'])}; {late(errors['1 mA of noise'])}",
        ),
        Finding(
            "With 1 % SOC error (3.4.3), and the bound for one reading (3.63)",
            "both of order 1000 %, from 1 mV against the reaction's 0.1 mV",
            f"{collapse('1 % SOC error', soc_v)}. The bound is {percent(np.median(soc_v[1:] / signal_v[1:]))}, "
            f"against the reaction's {1000 * np.median(signal_v):.2g} mV",
        ),
        Finding(
            "With a DFN as the cell and a single particle as the model (3.4.4)",
            "of order 10000 %, from 10 mV",
            collapse("DFN as the cell", model_v),
        ),
    ]
    middle = trial._replace(soc0=0.2, current_a=trial.current_a[: rows // 2])
    plateau = error_of(
        middle.estimate("rcsi", middle.truth()["voltage_v"], wrong_by=0.01, soc_error=0.01), middle.truth()
    )
    differences = [
        "Our RCSI weights readings by their errors and keeps them all, where his forgets within seconds. So it "
        "converges sooner and averages noise away: with 0.01 mV, one reading alone gives "
        f"{percent(1e-5 / np.median(signal_v))}. It also keeps the error of the steep start. Charged from 20 %, "
        f"1 % SOC error leaves {percent(np.median(plateau))}.",
        "Our single particle has an electrolyte, so it misses the DFN by less than his does.",
    ]
    return findings, differences


def film(axes: Axes) -> Part:
    trial = charge(LFP, 2.5, FILM_OHM)
    truth, rng, rows = trial.truth(), np.random.default_rng(1), len(trial.current_a)
    true_v = truth["voltage_v"]
    runs = {
        "ideal": trial.estimate("rcsi-film", true_v),
        "0.2 mV of noise": trial.estimate("rcsi-film", true_v + rng.normal(0, 2e-4, rows), noise_v=2e-4),
        "5 mA of noise": trial.estimate(
            "rcsi-film", true_v, current_a=trial.current_a + rng.normal(0, 5e-3, rows), noise_v=1e-4
        ),
        "1 % SOC error": trial.estimate("rcsi-film", true_v, wrong_by=0.01, soc_error=0.01),
    }
    errors = {name: error_of(run, truth, "film_ohm") for name, run in runs.items()}
    draw(axes, "RCSI of the film, 2.5C charge (appendix B)", errors)
    one_reading = np.median(trial.moved_v(soc_shift=0.01) / trial.moved_v(film_ohm=0.0))
    finding = Finding(
        "Film resistance: ideal; with 0.2 mV; with 5 mA; with 1 % error at the start (B.2 to B.4)",
        "close; within 1.5 %; within 1.5 %; 7 %",
        "; ".join([*map(late, list(errors.values())[:3]), percent(np.median(errors["1 % SOC error"]))]),
    )
    difference = (
        "Our film is a line through the whole charge, steep ends included, and his follows the latest readings. From "
        f"one reading at a time, 1 % SOC error costs {percent(one_reading)}, in inverse proportion to the film assumed."
    )
    return [finding], [difference]


def two_step(axes: Axes) -> Part:
    trial = charge(LMO, 1)
    errors = two_step_errors(trial)
    labels = {"linear": "linear model", "tangent": "nonlinear, his slope", "product": "nonlinear, ours"}
    draw(axes, "Two-step filter, 1 % SOC error (4.3)", {label: errors[name] for name, label in labels.items()})
    signal_v = np.median(trial.moved_v(rate_a=0.0))
    faint = two_step_errors(trial._replace(ageing=1e-7 / signal_v))
    finding = Finding(
        "Two-step filter: linear model; nonlinear, with the slope at the wrong SOC; with the true secant (4.3)",
        "converges in 600 s; error of order 1000000 %; converges in 500 s",
        f"{settled_s(errors['linear']):.1f} s; {percent(np.median(errors['tangent']))}; "
        f"{settled_s(errors['secant']):.1f} s. On the nonlinear model, `--estimator two-step` converges in "
        f"{settled_s(errors['product']):.1f} s",
    )
    difference = (
        "His chapter 4 leaves out the lithium that is lost, and the reaction then moves the voltage by 0.0001 mV. Ours "
        f"moves it by {1000 * signal_v:.2g} mV. Slowed to his, the slope at the wrong SOC leaves "
        f"{percent(np.median(faint['tangent']))}. The product takes the slope at the corrected SOC, which fixes this "
        "failure, but not the one from model error."
    )
    return [finding], [difference]


def bounds() -> Part:
    trial = charge(LMO, 1)
    accuracy = Accuracy(**IDEAL | {"model_error_v": 1e-3})
    found = cell_bounds(SideReactionPlant(LMO, trial.dt_s, trial.current_a, 25.0, accuracy), 0.0)
    lithium, side = (found[name].alone.model / (Z_95 * found[name].size) for name in ("lithium", "side_current"))
    finding = Finding(
        "The bound on the cyclable lithium over that on the side current (5.34)",
        "of order 0.001",
        f"{lithium / side:.2g}: {percent(lithium)} and {percent(side)} for each mV",
    )
    return [finding], []


def reproduce() -> Reproduction:
    plot, axes = figure(2, 2)
    udds_a, udds_source = schedule("UDDS", 1370)
    parts = [ideal(udds_a), disturbed(axes[0]), film(axes[1]), two_step(axes[2]), bounds()]
    lithium_findings, lithium_substitutes, lithium_differences = zhou_lithium.reproduce_part(axes[3])
    substitutes = [
        "In chapter 3 and appendix B, both his cell and his model are a DFN. Ours are both the SPMe of `zhou-lfp` with "
        "its side reaction, at his 0.2 s. Chapter 4 and the ratio of the bounds use `zhou-lmo`.",
        "The filters take the stated errors in place of his weights, with 0.0001 mV of noise when ideal. Converged "
        "means within 1 %. An error is the worst of the run's second half or, after an SOC or model error, the median.",
        f"{udds_source}.",
        f"He prints no starting film. Ours is {1000 * FILM_OHM:.1f} mΩ, which follows from B.3.1, over one charge. His "
        "1 % error in the concentrations is taken as one point of SOC.",
    ]
    return Reproduction(
        "Zhou: side reactions and cyclable lithium",
        INTRODUCTION,
        [*(finding for findings, _ in parts for finding in findings), *lithium_findings],
        [*substitutes, *lithium_substitutes],
        [*(text for _, differences in parts for text in differences), *lithium_differences],
        plot,
    )
