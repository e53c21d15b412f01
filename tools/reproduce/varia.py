"""Varia, chapter 4: how the capacity of one discharge event follows errors in what the method is given."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from msgspec.structs import replace

from bms.cell.file import Cell, Hysteresis
from bms.cell.load import load_cell
from bms.native import Floats
from tools.reproduce.drives import urban_drive
from tools.reproduce.findings import Finding, Reproduction, figure
from tools.reproduce.varia_event import REST_S, Event, by_kernel, by_product, discharge

PEAK_A, DFN_PEAK_A = 160.0, 8.1
LOSS = 0.11  # 14.17 to 12.58 Ah, section 5.1
MODEL_ERROR_V = 0.0086  # section 2.2.2.1
DRAWS = 20  # of each noise
INTRODUCTION = (
    "These cases test how errors affect the capacity that is found from one discharge. The first figures in each row "
    "are from the bare algorithm, and those in brackets from `--estimator event-fit`."
)


def thesis_cell() -> Cell:
    return replace(load_cell("generic-lmo", 15), hysteresis=Hysteresis())


def half_resistance(cell: Cell) -> Cell:
    """Every overpotential is halved, and the open-circuit curve stays."""
    doubled = cell.scaled(2).worn(0.5, 0.5, 0.5)
    negative, positive = (
        replace(one, diffusion_time_s=one.diffusion_time_s / 2) for one in (doubled.negative, doubled.positive)
    )
    return replace(doubled, rated_ah=cell.rated_ah, negative=negative, positive=positive)


def wrong_start(event: Event, points: float) -> list[Event]:
    return [event._replace(start_soc=event.start_soc + points / 100)]


def wrong_resistance(event: Event, percent: float) -> list[Event]:
    ohmic = event.cell.ohmic
    ohmic = replace(ohmic, resistance_ohm=tuple(ohm * (1 + percent / 100) for ohm in ohmic.resistance_ohm))
    return [event._replace(cell=replace(event.cell, ohmic=ohmic))]


def bias(column: str, event: Event, size: float | Floats) -> list[Event]:
    return [event._replace(**{column: getattr(event, column) + size})]


def noise(column: str, event: Event, size: float | Floats) -> list[Event]:
    draws = np.random.default_rng(0).normal(size=(DRAWS, len(event.current_a)))
    return [event._replace(**{column: getattr(event, column) + size * draw}) for draw in draws]


class Upset(NamedTuple):
    name: str
    section: str
    apply: Callable[[Event, float], list[Event]]
    size: float
    unit: str
    paper_percent: float  # NaN where the text gives none


UPSETS = (
    START := Upset("Starting SOC", "4.1.1", wrong_start, 2, "points", -5),
    RESISTANCE := Upset("Model's resistance", "4.1.4", wrong_resistance, 10, "%", 1.5),
    VOLTAGE_NOISE := Upset("Voltage noise", "4.2.1.1", functools.partial(noise, "voltage_v"), 0.0415, "V", 2),
    VOLTAGE_BIAS := Upset("Voltage bias", "4.2.1.2", functools.partial(bias, "voltage_v"), 0.0125, "V", math.nan),
    CURRENT_NOISE := Upset("Current noise", "4.2.2.1", functools.partial(noise, "current_a"), 4.82, "A", 0.5),
    CURRENT_BIAS := Upset("Current bias", "4.2.2.2", functools.partial(bias, "current_a"), 0.48, "A", 4.5),
    Upset("Temperature noise", "4.2.3.1", functools.partial(noise, "temperature_c"), 3, "K", 1.5),
    TEMPERATURE_BIAS := Upset("Temperature bias", "4.2.3.2", functools.partial(bias, "temperature_c"), 3, "K", 1),
)


def change_percent(fit: Callable[[Event], float], event: Event, upset: Upset, share: float | Floats = 1.0) -> float:
    """Of the capacity, at `share` of the upset's size. For a noise, the RMS over the draws that are not refused."""
    changes = 100 * (np.array([fit(one) for one in upset.apply(event, share * upset.size)]) / fit(event) - 1)
    return changes[0] if len(changes) == 1 else math.sqrt(np.nanmean(changes**2))


def listed(values: Iterable[float], form: str) -> str:
    return ", ".join("refused" if math.isnan(value) else format(value, form) for value in values)


def both(figures: Callable[[Callable[[Event], float]], Iterable[float]], form: str = "+z.1f") -> str:
    return f"{listed(figures(by_kernel), form)} (`event-fit`: {listed(figures(by_product), form)})"


def upset_finding(event: Event, upset: Upset) -> Finding:
    noisy = "noise" in upset.name
    paper = "about -5" if upset is START else f"{upset.paper_percent:g}"
    return Finding(
        f"{upset.name}, {upset.size:{'' if noisy else '+'}g} {upset.unit}: change of capacity, % ({upset.section})",
        'only plotted; "fairly insensitive"' if upset is VOLTAGE_BIAS else paper,
        both(lambda fit: [change_percent(fit, event, upset)], ".1f" if noisy else "+z.1f"),
    )


def scope_findings(cell: Cell, aged: Cell) -> list[Finding]:
    def capacities(events: list[Event]) -> str:
        return both(lambda fit: map(fit, events), ".2f")

    slow, *faster = (discharge(cell, aged, PEAK_A, rate_hz=rate_hz) for rate_hz in (1, 2, 5, 10))
    return [
        Finding(
            "New cell, from 95 % to 50, 60, 70 and 80 % SOC, Ah (4.1.2.1)",
            "falls from about 14 to 12.25",
            capacities([discharge(cell, cell, PEAK_A, bottom=soc) for soc in (0.5, 0.6, 0.7, 0.8)]),
        ),
        Finding(
            "New cell, from 95, 80, 70 and 60 % to 50 % SOC, Ah (4.1.2.2)",
            "falls from about 14 to 11.5",
            capacities([discharge(cell, cell, PEAK_A, top=soc, bottom=0.5) for soc in (0.95, 0.8, 0.7, 0.6)]),
        ),
        Finding(
            "2, 5 and 10 Hz against 1 Hz: change of capacity, % (4.1.3)",
            "at most 1",
            both(lambda fit: (100 * (fit(event) / fit(slow) - 1) for event in faster)),
        ),
    ]


def dfn_finding(case: str, paper: str, *wears: tuple[float, float, float]) -> Finding:
    cell = load_cell("lg-m50")
    plants = [cell.worn(*wear) for wear in wears]
    pairs = [(discharge(cell, plant, DFN_PEAK_A, setting="dfn"), plant.capacity_ah) for plant in plants]
    return Finding(case, paper, both(lambda fit: (100 * (fit(event) / true_ah - 1) for event, true_ah in pairs)))


def explanations(cell: Cell, aged: Cell, event: Event) -> list[str]:
    """Each cause, with the experiment that shows it."""
    stiff = half_resistance(cell)
    stiff_event = discharge(stiff, stiff.worn(LOSS, LOSS, LOSS), PEAK_A)
    through_drop = RESISTANCE, CURRENT_NOISE, CURRENT_BIAS, TEMPERATURE_BIAS
    halved = (abs(change_percent(by_kernel, stiff_event, upset)) for upset in through_drop)
    driving = np.arange(len(event.current_a)) >= REST_S
    deep_and_shallow = (discharge(cell, cell, PEAK_A, bottom=soc) for soc in (0.5, 0.8))
    offset_ah = (by_kernel(*bias("voltage_v", one, -MODEL_ERROR_V)) for one in deep_and_shallow)
    slope_v = np.diff(cell.ocv_v([0.45, 0.95]))[0] / 50
    gentle_ah = (by_product(discharge(cell, aged, PEAK_A / 4, rate_hz=rate_hz)) for rate_hz in (1, 10))
    refused = sum(math.isnan(by_product(one)) for one in VOLTAGE_NOISE.apply(event, VOLTAGE_NOISE.size))
    return [
        "The bare algorithm is the C kernel, fed as in chapter 3: every sample, a given SOC, a fixed "
        "resistance and any depth. `event-fit` is the whole product. It takes the SOC from its filter, keeps a row for "
        "each 0.6 % of throughput, fits the resistance too, and refuses an event of less than 30 % of the capacity.",
        f"Depth matters little here because the model is the plant. With readings {1000 * MODEL_ERROR_V:g} mV low (the "
        "size of the thesis's model error, with the sign of its results), the kernel finds {:.2f} Ah down to 50 % and "
        "{:.2f} Ah down to 80 %.".format(*offset_ah),
        "Errors of resistance, current and temperature act through the model's voltage drop, so they depend on the "
        "substitute cell. With half its resistance, the kernel's changes for resistance, current noise, current bias "
        f"and temperature bias are {listed(halved, '.1f')} %. The rest of the gap is not traced.",
        f"Voltage bias matters here. The curve falls {1000 * slope_v:.1f} mV for each point of SOC, so that bias is "
        f"like a start {VOLTAGE_BIAS.size / slope_v:.1f} points wrong, to which the thesis's fit is sensitive too.",
        "`event-fit` also sees the rest before the drive. With the error kept out of the rest, voltage noise gives "
        f"{change_percent(by_product, event, VOLTAGE_NOISE, driving):.1f} % and current bias "
        f"{change_percent(by_product, event, CURRENT_BIAS, driving):+.1f} %. The voltage noise's row leaves out "
        f"{refused} of {DRAWS} draws, which it refused.",
        "`event-fit` reads low, and follows the sample rate, under this heavy load. At a quarter of the current it "
        "finds {:.2f} Ah at 1 Hz and {:.2f} Ah at 10 Hz.".format(*gentle_ah),
        "The method assumes that wear leaves the curve over SOC as it was. The DFN rows show that it suits a richer "
        "plant, but not a shift between the electrodes. The product's default fits that shift.",
    ]


def draw(event: Event) -> Figure:
    plot, axes = figure(3, 3)
    axes[0].plot(np.arange(len(event.voltage_v)) / 60, event.voltage_v, linewidth=0.6, color="grey")
    axes[0].set(xlabel="time, min", ylabel="the event's voltage, V")
    for axis, upset in zip(axes[1:], UPSETS, strict=True):
        noisy = "noise" in upset.name
        shares = np.linspace(0, 1, 5) if noisy else np.linspace(-1, 1, 9)
        for fit, label in ((by_kernel, "kernel, fed as in the thesis"), (by_product, "event-fit")):
            changes = [change_percent(fit, event, upset, share) for share in shares]
            axis.plot(shares * upset.size, changes, ".-", label=label)
        # The text gives only the starting SOC's sign.
        stated = [upset.paper_percent] if noisy or upset is START else [upset.paper_percent, -upset.paper_percent]
        axis.plot([upset.size] * len(stated), stated, "k*", label="thesis (± where it gives no sign)")
        axis.set(xlabel=f"{upset.name}: error, {upset.unit}", ylabel=f"change of capacity, %{' RMS' if noisy else ''}")
        axis.grid(alpha=0.3)
    axes[1].legend()
    return plot


def reproduce() -> Reproduction:
    cell = thesis_cell()
    aged = cell.worn(LOSS, LOSS, LOSS)
    event = discharge(cell, aged, PEAK_A)
    findings = [
        Finding(
            f"Capacity with no errors, Ah; truly {aged.capacity_ah:.2f} (5.1)",
            "always below the measured one",
            both(lambda fit: [fit(event)], ".2f"),
        ),
        *scope_findings(cell, aged),
        *(upset_finding(event, upset) for upset in UPSETS),
        dfn_finding(
            f"LG M50 DFN, new and with {100 * LOSS:g} % of everything lost: error of capacity, %",
            "not tried",
            (0, 0, 0),
            (LOSS, LOSS, LOSS),
        ),
        dfn_finding(
            f"Likewise with {100 * LOSS:g} % LLI alone, and with Lopetegi's wear",
            "assumes an unchanged curve (3.2.3)",
            (LOSS, 0, 0),
            (0.16, 0.10, 0.20),
        ),
    ]
    substitutes = [
        "The thesis measured 15 Ah LG Chem cells, of spinel and layered oxide, and prints neither data nor model. Ours "
        f"is the SPMe of `generic-lmo` at 15 Ah and 30 °C, without hysteresis. Unless it is called new, it has lost "
        f"{100 * LOSS:g} % of its lithium and of both electrodes. The model is the new cell's SPMe, not one RC pair.",
        f"The drive is {urban_drive()[1]}, scaled to the thesis's peak of {PEAK_A:g} A, from 95 to 45 % SOC after half "
        f"an hour's rest. Nothing limits the voltage, which reaches {event.voltage_v.max():.2f} V in braking. The "
        f"DFN's peak is {DFN_PEAK_A:g} A.",
        f"A noise's figure is the RMS of {DRAWS} draws. Only the ohmic resistance is perturbed. The thesis's "
        "text gives a sign only for the starting SOC.",
    ]
    title = "Varia: capacity from each discharge"
    return Reproduction(title, INTRODUCTION, findings, substitutes, explanations(cell, aged, event), draw(event))
