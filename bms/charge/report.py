"""A profile as a table, and beside CC-CV as text."""

from collections.abc import Callable
from pathlib import Path

from bms.charge.playback import Profile
from bms.charge.request import CONSTRAINTS
from hal.logs.table import TableWriter

AGEING_NOTE = "Life used follows the ageing law of the A123 26650 (LFP). For any other cell it is only an illustration."
_ROWS: dict[str, Callable[[Profile], str]] = {
    "time, min": lambda profile: f"{profile.duration_s / 60:.2f}",
    "highest current, A": lambda profile: f"{profile.charge_a.max():.2f}",
    "highest voltage, V": lambda profile: f"{profile.inside.voltage_v.max():.3f}",
    "lowest anode, mV": lambda profile: f"{1e3 * profile.inside.anode_v.min():.1f}",
    "hottest core, °C": lambda profile: f"{profile.inside.core_c.max():.1f}",
    "life used, %": lambda profile: f"{100 * profile.life_used:.5f}",
}


def write_profile(path: Path, profile: Profile) -> None:
    columns = {
        "time_s": profile.time_s,
        "current_a": -profile.charge_a,
        "soc": profile.inside.soc,
        "voltage_v": profile.inside.voltage_v,
        "anode_v": profile.inside.anode_v,
        "core_temperature_c": profile.inside.core_c,
    }
    with TableWriter(path, list(columns)) as out:
        out.write(columns)


def summary(profile: Profile, cc_cv: Profile | None, front: dict[float, Profile]) -> str:
    request = profile.request
    lines = [
        f"{request.cell.name} from SOC {request.from_soc:g} to {request.to_soc:g} at {request.ambient_c:g} °C"
        + (", isothermal" if request.isothermal else ""),
        f"{'':20}{'optimal':>10}{'CC-CV':>10}",
        *(f"{name:20}{text(profile):>10}{text(cc_cv) if cc_cv else '-':>10}" for name, text in _ROWS.items()),
    ]
    if limits := [f"{CONSTRAINTS[index].name} {share:.0%}" for index, share in profile.limited_by.items()]:
        lines.append(f"Time at each limit: {', '.join(limits)}.")
    if cc_cv is None:
        lines.append("No CC-CV charge keeps the same limits.")
    if front:
        names = "time, min", "life used, %", "hottest core, °C"
        lines += ["", "ageing weight" + "".join(f"{name:>18}" for name in names)]
        lines += [f"{weight:13g}" + "".join(f"{_ROWS[name](front[weight]):>18}" for name in names) for weight in front]
    return "\n".join([*lines, AGEING_NOTE])
