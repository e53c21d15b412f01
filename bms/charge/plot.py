"""Draws a profile beside CC-CV, and the Pareto front."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from bms.charge.playback import Profile
from hal.errors import InputError


def check_plot_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"--plot: {path} has no known picture format; end the name in .png, .svg or .pdf")


def plot(path: Path, profile: Profile, cc_cv: Profile | None, front: dict[float, Profile]) -> None:
    request = profile.request
    figure = Figure(figsize=(12, 7), layout="constrained")
    figure.suptitle(f"{request.cell.name} at {request.ambient_c:g} °C")
    *over_time, trade = figure.subplots(2, 3).flat
    panels = {
        "charging current, A": request.max_current_a,
        "voltage, V": request.max_voltage_v,
        "anode at the separator, V": request.plating_margin_v,
        "core temperature, °C": request.max_core_c,
        "SOC": request.to_soc,
    }
    for label, shown in (("optimal", profile), ("CC-CV", cc_cv)):
        if shown:
            inside = shown.inside
            curves = shown.charge_a, inside.voltage_v, inside.anode_v, inside.core_c, inside.soc
            for axes, curve in zip(over_time, curves, strict=True):
                axes.plot(shown.time_s / 60, curve, label=label)
            trade.plot(shown.duration_s / 60, 100 * shown.life_used, "o", label=label)
    for axes, (name, limit) in zip(over_time, panels.items(), strict=True):
        axes.axhline(limit, color="grey", linestyle=":")
        axes.set(xlabel="time, min", ylabel=name)
    if front:
        points = sorted((point.duration_s / 60, 100 * point.life_used) for point in front.values())
        trade.plot(*zip(*points, strict=True), ".-", color="grey", label="Pareto front", zorder=1)
    trade.set(xlabel="charging time, min", ylabel="life used by the A123 26650's law, %")
    trade.legend()
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"--plot: {path}: {error.strerror}; give a file that can be written") from error
