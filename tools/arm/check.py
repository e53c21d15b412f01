"""Compares the kernels on emulated ARM with this machine's, and measures them. Run it with `make test-arm`."""

import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from bms.native import dtype_of, ffi
from bms.safety.faults import FAULTS
from tools.arm.counts import count
from tools.arm.drives import Drive
from tools.arm.targets import AARCH64, ARMHF, CORTEX_M4F, NATIVE, ROOT
from tools.arm.write_setup import header

TOLERANCE = 1e-9  # of a value, or absolute where that is below 1
LINUX = [AARCH64, ARMHF]
DRIVES = [
    Drive("lg-m50", 16, faulty=True),
    Drive("generic-lfp", 19, faulty=True),  # a block that is partly empty
    Drive("a123-26650", 1, "interval"),
    Drive("generic-nca", 2, "interconnected-spkf"),
    Drive("generic-nmc", 2, "lithium-ekf"),
    Drive("generic-lco", 2, "event-fit"),
]
SETTLING_STEPS, COUNTED_STEPS = 120, 60  # the filters reach their slowest pace, then one round of every periodic job
VECTOR_KERNELS = [
    "bms_spkf_step",
    "bms_condition_bank_step",
    "bms_lithium_step",
    "bms_resistance_step",
    "bms_block_step",
]


def difference(found, expected):
    """The largest, in the tolerance's terms. NaN and infinity must match."""
    if found.shape != expected.shape or not expected.size:
        return np.inf
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    with np.errstate(invalid="ignore"):
        apart = np.abs(found - expected) / np.maximum(np.abs(expected), 1.0)
    return float(np.where(same, 0.0, np.where(np.isnan(apart), np.inf, apart)).max())


def compare(name, found, expected, tolerance=TOLERANCE):
    largest = difference(found, expected)
    print(f"  {name}: {largest:.2g}{'' if largest <= tolerance else ' FAILED'}")
    return largest <= tolerance


def prepare(scratch, drive):
    folder = Path(tempfile.mkdtemp(dir=scratch))
    (folder / "pack_setup.h").write_text(header(drive.make_estimator()))
    return folder


def check_layouts(scratch):
    """Compiles only if each struct that NumPy maps has this machine's offsets and field sizes."""
    lines = ['#include "plant/dfn.h"', '#include "learnt.h"', "#include <stddef.h>"]
    for name in ffi.list_types()[0]:
        ctype = ffi.typeof(name)
        if ctype.kind != "struct" or any(field.type.kind == "pointer" for _, field in ctype.fields):
            continue
        layout = dtype_of(name)
        claims = [f"sizeof({name}) == {layout.itemsize}", f"_Alignof({name}) <= 8"]  # all that malloc gives on armhf
        for field, (kind, offset) in layout.fields.items():
            claims += [f"offsetof({name}, {field}) == {offset}", f"sizeof((({name} *)0)->{field}) == {kind.itemsize}"]
        lines += [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    (scratch / "layouts.c").write_text("\n".join(lines) + "\n")
    for target in LINUX:
        target.compile("-fsyntax-only", scratch / "layouts.c")
    print("Struct layouts match on aarch64 and armhf.")


def check_drive(scratch, pool, drive):
    folder, table = prepare(scratch, drive), drive.readings()
    targets = [NATIVE, *LINUX, CORTEX_M4F]
    expected, *found = pool.map(lambda target: target.run(target.link(scratch, folder), table.tobytes()), targets)
    estimates, _, events = drive.split(expected)
    # The numbers after the faults' are corrections of the SOC.
    raised = sorted({FAULTS[int(fault)].name for fault in events[:, 1] if fault < len(FAULTS)})
    print(f"{drive}: {expected.size} values; raised {', '.join(raised) or 'no fault'}")
    passed = [bool(raised) == drive.faulty, compare("Python", estimates, drive.in_python(table), 0.0)]
    passed += [compare(target.name, values, expected) for target, values in zip(targets[1:], found, strict=True)]
    print(f"  {CORTEX_M4F.name} stack: {np.fromfile(folder / CORTEX_M4F.name / 'stack.bin', '<u4')[0]} bytes")
    return all(passed)


def check_offline(scratch, pool):
    folder, source = prepare(scratch, Drive("lg-m50", 3)), ROOT / "tools/arm/offline.c"
    expected, *found = pool.map(lambda target: target.run(target.link(scratch, folder, source)), [NATIVE, *LINUX])
    print(f"Simulator, replay and window: {expected.size} values")
    passed = [compare(target.name, values, expected) for target, values in zip(LINUX, found, strict=True)]
    return all(passed)


def check_memory(scratch):
    heap, linked = [], True
    for series in (1, 16, 32):
        try:
            program = CORTEX_M4F.link(scratch, prepare(scratch, Drive("lg-m50", series)))
        except subprocess.CalledProcessError:  # The linker has said why, such as too little memory.
            print(f"Cortex-M4F, {series} cells: does not link FAILED")
            linked = False
            continue
        sections = re.findall(r"^\.(\S+) +(\d+)", CORTEX_M4F.tool("size", "-A", program), re.MULTILINE)
        size = {name: int(size_bytes) for name, size_bytes in sections}
        flash_bytes, ram_bytes = size["text"] + size.get("ARM.exidx", 0) + size["data"], size["data"] + size["bss"]
        print(f"Cortex-M4F, {series} cells: flash {flash_bytes} bytes, RAM {ram_bytes} bytes without the stack")
        heap += re.findall(r"\w*(?:malloc|sbrk)\w*", CORTEX_M4F.tool("nm", program))
    print(f"  heap: {', '.join(heap) or 'none'}")
    return linked and not heap


def check_instructions(scratch):
    drive = Drive("lg-m50", 96, rows=SETTLING_STEPS + COUNTED_STEPS, dt_s=1.0)
    folder, readings = prepare(scratch, drive), drive.readings().tobytes()
    counts = {target: count(target, target.link(scratch, folder), readings, SETTLING_STEPS) for target in LINUX}
    cell_steps = drive.series * COUNTED_STEPS
    for target, (every, _, _) in counts.items():
        print(f"{target.name}, {drive} at 1 Hz: {every.total() / cell_steps:.0f} instructions per cell and step")
    every, vector, scalar = counts[AARCH64]
    share = {name: 2 * vector[name] / max(2 * vector[name] + scalar[name], 1) for name in every}
    print(f"aarch64: NEON does {2 * vector.total() / (2 * vector.total() + scalar.total()):.0%} of the arithmetic")
    for name, instructions in every.most_common():
        if name in VECTOR_KERNELS or instructions > 0.02 * every.total():
            print(f"  {name}: {instructions / cell_steps:.0f} instructions, {share[name]:.0%} NEON")
    unvectorised = [name for name in VECTOR_KERNELS if share.get(name, 0.0) < 0.5]
    if unvectorised:
        print(f"  mostly scalar: {', '.join(unvectorised)} FAILED")
    return not unvectorised


def main():
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        scratch = Path(folder)
        list(pool.map(lambda target: target.build_kernels(scratch), [NATIVE, *LINUX, CORTEX_M4F]))
        check_layouts(scratch)
        print(f"Largest differences from the native C example, which may be {TOLERANCE:g}; Python's must be 0.")
        passed = [check_drive(scratch, pool, drive) for drive in DRIVES]
        passed += [check_offline(scratch, pool), check_memory(scratch), check_instructions(scratch)]
    print("Passed." if all(passed) else "FAILED.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
