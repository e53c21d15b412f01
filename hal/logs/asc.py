"""Reads Vector's ASC logs. python-can parses the frames, but takes neither relative nor negative times."""

import itertools
import logging
import re
from collections.abc import Iterator
from typing import Any

import can

from hal.logs.lines import LineFile
from hal.logs.steps import SAMPLE_LINES, runs_on

_BASE = re.compile(r"\s*base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.IGNORECASE)
_EVENT = re.compile(r"\s*([-+]?\d+[.,]\d+)\s+(.*)")
_RISES_OF_A_CLOCK = 20

log = logging.getLogger(__name__)


def asc_messages(lines: Iterator[str], name: str) -> Iterator[can.Message]:
    start: list[str] = []
    base, relative, time_s = "hex", False, 0.0
    for line in lines:
        if header := _BASE.match(line):
            base, relative = header[1].lower(), (header[2] or "").lower() == "relative"
        elif _EVENT.match(line):
            start = [line, *itertools.islice(lines, SAMPLE_LINES if relative else 0)]
            break
    if relative and runs_on([stamp_s for stamp_s, _ in _events(iter(start))], _RISES_OF_A_CLOCK):
        log.warning("%s: says `timestamps relative`, but its times only rise, so they are taken as absolute", name)
        relative = False

    def untimed() -> Iterator[str]:
        nonlocal time_s
        yield "internal events logged\n"  # The reader drops the line that ends the header.
        for stamp_s, event in _events(itertools.chain(start, lines)):
            time_s = time_s + stamp_s if relative else stamp_s  # A step is from the last event of any kind.
            yield f"0.0 {event}\n"

    file: Any = LineFile(untimed())
    for message in can.ASCReader(file, base):
        message.timestamp = round(time_s, 9)
        yield message


def _events(lines: Iterator[str]) -> Iterator[tuple[float, str]]:
    return ((float(event[1].replace(",", ".")), event[2]) for event in map(_EVENT.match, lines) if event)
