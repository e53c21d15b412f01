"""Builds `bms._kernels` and `hal._native`. Python's declarations are read from the headers, so are written once."""

import re
from pathlib import Path

from cffi import FFI

FOLDER = Path("kernels")
HAL_FOLDER = FOLDER / "hal"
# In order of dependence.
HEADERS = [
    "model/model.h",
    "model/sensitivity.h",
    "tick.h",
    "estimation/soc/spkf.h",
    "estimation/plateau/plateau.h",
    "estimation/health/awtls.h",
    "estimation/health/lithium.h",
    "estimation/health/resistance.h",
    "estimation/health/event_fit.h",
    "estimation/health/window_fit.h",
    "estimation/condition_bank.h",
    "estimation/soc/interval.h",
    "estimation/degradation/side_reaction.h",
    "safety/faults.h",
    "safety/diagnosis/baselines.h",
    "safety/detectors.h",
    "safety/governor.h",
    "pack.h",
    "learnt.h",
    "plant/dfn.h",
]
COMMON_FLAGS = ["-std=c11", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-fvisibility=hidden"]
FLAGS = [*COMMON_FLAGS, "-ffp-contract=fast"]
HAL_FLAGS = [*COMMON_FLAGS, "-ffp-contract=off"]  # A frame decodes to the same bits on every processor.


def files(folder: Path, pattern: str) -> list[Path]:
    """Those in `folder` and below. HAL_FOLDER is a module of its own, so it is no part of FOLDER's."""
    return sorted(path for path in folder.rglob(pattern) if folder == HAL_FOLDER or HAL_FOLDER not in path.parents)


def module(name: str, folder: Path, headers: list[str], flags: list[str]) -> FFI:
    built = FFI()
    built.cdef("\n".join(re.sub(r"^#.*$", "", (folder / one).read_text(), flags=re.MULTILINE) for one in headers))
    built.set_source(
        name,
        "\n".join(f'#include "{header}"' for header in headers),
        sources=list(map(str, files(folder, "*.c"))),
        depends=list(map(str, files(folder, "*.h"))),
        include_dirs=[str(folder)],
        extra_compile_args=flags,
        libraries=["m"],
    )
    return built


SOURCES = files(FOLDER, "*.c")
ffi = module("bms._kernels", FOLDER, HEADERS, FLAGS)
hal_ffi = module("hal._native", HAL_FOLDER, ["samples.h", "codec.h", "latest.h"], HAL_FLAGS)
