"""Builds `bms._kernels` and `hal._native`. Python's declarations are read from the headers, so are written once."""

import re
from pathlib import Path

from cffi import FFI

FOLDER = Path("kernels")
# In order of dependence.
HEADERS = [
    "model.h",
    "tick.h",
    "spkf.h",
    "plateau.h",
    "awtls.h",
    "lithium.h",
    "resistance.h",
    "event.h",
    "window.h",
    "bank.h",
    "interval.h",
    "side.h",
    "faults.h",
    "watch.h",
    "governor.h",
    "pack.h",
    "learnt.h",
    "dfn.h",
]
COMMON_FLAGS = ["-std=c11", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-fvisibility=hidden"]
FLAGS = [*COMMON_FLAGS, "-ffp-contract=fast"]
HAL_FLAGS = [*COMMON_FLAGS, "-ffp-contract=off"]  # A frame decodes to the same bits on every processor.


def module(name: str, folder: Path, headers: list[str], flags: list[str]) -> FFI:
    built = FFI()
    built.cdef("\n".join(re.sub(r"^#.*$", "", (folder / one).read_text(), flags=re.MULTILINE) for one in headers))
    built.set_source(
        name,
        "\n".join(f'#include "{header}"' for header in headers),
        sources=sorted(map(str, folder.glob("*.c"))),
        depends=sorted(map(str, folder.glob("*.h"))),
        include_dirs=[str(folder)],
        extra_compile_args=flags,
        libraries=["m"],
    )
    return built


ffi = module("bms._kernels", FOLDER, HEADERS, FLAGS)
hal_ffi = module("hal._native", FOLDER / "hal", ["samples.h", "codec.h", "latest.h"], HAL_FLAGS)
