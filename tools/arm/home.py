"""The 16-cell LFP home battery that the runtime is tried with: its pack file, and logs of its use."""

import sys
from pathlib import Path

import numpy as np

from bms.learning.memory import DAY_S
from bms.pack.file import load_pack
from bms.plant.build import make_virtual_pack, virtual_step_s
from hal.interface import Quantity
from hal.logs.table import TableWriter
from tools.arm.debian import run

SERIES = 16
_ANSWERS = (
    f"--device jbd --cell lfp --capacity 280 --series {SERIES} --inverter deye --charge-a 140 --discharge-a 150"
).split()
_COLUMNS = ["time_s", "current_a", "voltage_v", "temperature_c", *(f"v{n + 1}" for n in range(SERIES))]


def write_pack(path: Path, board_port: Path, adapter_port: Path) -> Path:
    run(sys.executable, "-m", "bms", "init", path, *_ANSWERS, "--port", board_port, "--can", f"slcan:{adapter_port}")
    return path


def write_logs(ends_days: dict[Path, float]) -> None:
    """One after another, from the example `virtual-home`."""
    pack = load_pack("virtual-home")
    virtual, step_s = make_virtual_pack(pack)[0], virtual_step_s(pack)
    latest, start_s = {quantity: [np.nan] * SERIES for quantity in Quantity}, 0.0
    for path, end_days in ends_days.items():
        rows = []
        for time_s in np.arange(start_s, end_days * DAY_S, step_s).tolist():
            latest |= {sample.quantity: sample.values for sample in virtual.step(time_s)}
            single = Quantity.CURRENT_A, Quantity.PACK_V, Quantity.TEMPERATURES_C
            rows.append([time_s, *(latest[quantity][0] for quantity in single), *latest[Quantity.CELLS_V]])
        with TableWriter(path, _COLUMNS) as writer:
            writer.write(dict(zip(_COLUMNS, np.array(rows).T, strict=True)))
        start_s = end_days * DAY_S
