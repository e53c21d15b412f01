"""Compiles the mapping of one CAN ID into straight-line Python, since walking it for each frame is far slower.

Only numbers reach the source text: no name or other text of a DBC or a pack file does.
"""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from hal.can_layout import Channel, Run
from hal.dbc import Field
from hal.interface import Sample, Status

# Takes data of the declared length, its time, how long the device has been awake, and where to count rejections.
Reader = Callable[[bytes, float, float, Status], list[Sample]]


def compile_reader(runs: Sequence[Run]) -> Reader:
    return _Compiler().reader(runs)


class _Compiler:
    def __init__(self) -> None:
        self._names: dict[str, Any] = {"nan": math.nan, "isnan": math.isnan, "new": tuple.__new__, "Sample": Sample}
        self._orders: set[str] = set()

    def reader(self, runs: Sequence[Run]) -> Reader:
        body = [line for run in runs for line in self._run(run)]
        words = [f"{order} = int.from_bytes(data, '{order}')" for order in sorted(self._orders)]
        lines = ["def read(data, time_s, awake_s, status):", *words, "samples = []", *body, "return samples"]
        exec(compile("\n    ".join(lines), "<CAN mapping>", "exec"), self._names)
        return self._names["read"]

    def _run(self, run: Run) -> list[str]:
        present = [f"{self._raw(selector)} in {self._constant(values)}" for selector, values in run.lead.selectors]
        first = f"round({self._scaled(self._raw(run.index), run.index)}) - {run.first_index:d}" if run.index else ""
        settling = [f"        if awake_s < {self._constant(run.settle_s)}: values = [nan] * len(values)"]
        return [
            f"if {' and '.join(present) or True}:",
            f"    first = {first or int(run.first)}",
            f"    if 0 <= first < {run.limit:d}:",
            f"        values = [{', '.join(map(self._reading, run.channels))}]",
            f"        if first > {run.limit - len(run.channels):d}: del values[{run.limit:d} - first :]",
            *(settling if run.settle_s else ()),
            "        if isnan(sum(values)): status.rejected += sum(map(isnan, values))",
            f"        samples.append(new(Sample, (time_s, {self._constant(run.quantity)}, values, first)))",
            "    else: status.rejected += 1",
        ]

    def _reading(self, channel: Channel) -> str:
        # Finite bounds also turn away an infinity or a NaN.
        lowest, highest = max(channel.lowest, -sys.float_info.max), min(channel.highest, sys.float_info.max)
        good = [
            *(f"{self._raw(flag)} == {value:d}" for flag, value in channel.flags),
            f"(raw := {self._raw(channel.field)}) not in {self._constant(channel.not_available)}",
            f"{self._constant(lowest)} <= (value := {self._scaled('raw', channel.field)}) <= {self._constant(highest)}",
        ]
        reading = f"value * {self._constant(channel.gain)} + {self._constant(channel.offset)}"
        return f"{reading} if {' and '.join(good)} else nan"

    def _scaled(self, raw: str, field: Field) -> str:
        return f"{raw} * {self._constant(field.scale)} + {self._constant(field.offset)}"

    def _raw(self, field: Field) -> str:
        if field.floating:
            return f"{self._constant(field.raw)}(data)"
        self._orders.add(order := "big" if field.big_endian else "little")
        bits, sign = f"({order} >> {field.shift:d} & {(1 << field.bits) - 1})", 1 << field.bits - 1
        return f"(({bits} ^ {sign}) - {sign})" if field.signed else bits

    def _constant(self, value: object) -> str:
        name = f"constant_{len(self._names)}"
        self._names[name] = value
        return name
