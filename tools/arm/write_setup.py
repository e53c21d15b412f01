"""Writes a pack's `bms_setup` as a C header: python -m tools.arm.write_setup lg-m50 --series 16 > pack_setup.h"""

import argparse
import math
import textwrap

import numpy as np

from bms.estimation.estimator import ESTIMATORS, Estimator
from hal.errors import InputError


def initialiser(value):
    """By field name, so that it holds however the target lays the struct out."""
    if isinstance(value, np.ndarray):
        # C fills in zeros at the end, and a small build's array may be shorter.
        used = max((index for index, item in enumerate(value) if any(item.tobytes())), default=0) + 1
        return "{" + ", ".join(map(initialiser, value[:used])) + "}"
    if value.dtype.names:
        return "{\n" + "".join(f".{name} = {initialiser(value[name])},\n" for name in value.dtype.names) + "}"
    if math.isfinite(value):
        return repr(value.item())  # reads back to the same bits
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def header(estimator):
    setup = estimator._setup.array[0]
    body = "\n".join(textwrap.fill(line, 120, break_on_hyphens=False) for line in initialiser(setup).splitlines())
    return (
        "/* Written by tools/arm/write_setup.py. */\n"
        '#include "pack.h"\n\n#include <math.h>\n\n'
        f"#define PACK_CELLS {setup['cells']}\n"
        '_Static_assert(PACK_CELLS <= BMS_MAX_CELLS, "build with a larger BMS_MAX_CELLS");\n'
        f"#define PACK_CONDITIONS {setup['conditions']['count']}\n"
        '_Static_assert(PACK_CONDITIONS <= BMS_MAX_CONDITIONS, "build with a larger BMS_MAX_CONDITIONS");\n\n'
        f"static const bms_setup pack_setup = {body};\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cell", help="a built-in name or a cell file")
    parser.add_argument("--series", type=int, default=1)
    parser.add_argument("--parallel", type=int, default=1)
    parser.add_argument("--capacity-ah", type=float)
    parser.add_argument("--estimator", choices=ESTIMATORS, default="default")
    try:
        print(header(Estimator(**vars(parser.parse_args()))), end="")
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
