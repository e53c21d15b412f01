import binascii
import random
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hal.boards.line_protocol import MAX_BODY_BYTES, Parser, encode
from hal.interface import Quantity, Sample, Status

PAGE = Path(__file__).parents[3] / "docs" / "reference" / "serial-protocol.md"


def line(body):
    return b"$%s*%04x\n" % (body, binascii.crc_hqx(body, 0xFFFF))


def test_the_documented_firmware_prints_the_documented_line(tmp_path):
    page = PAGE.read_text()
    (tmp_path / "firmware.c").write_text(re.search(r"```c\n(.*?)```", page, re.DOTALL)[1])
    subprocess.run(["cc", "firmware.c", "-o", "firmware"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(tmp_path / "firmware")
    assert printed.decode().strip() in page
    current, cells, temperatures = Parser(Status("")).feed(printed, 1.0)
    assert (current.values, temperatures.values) == ([-12.5], [24.5])
    np.testing.assert_equal(cells.values, [3.301, 3.302, np.nan, 3.299])


def test_numbers_unknown_keys_and_failed_sensors():
    [sample] = Parser(Status("")).feed(line(b"FW=1.2b;V5= 3.3,nan,+.5e1;"), 0.0)
    assert sample.first == 4
    np.testing.assert_equal(sample.values, [3.3, np.nan, 5.0])


@pytest.mark.parametrize("body", [b"I=1,2", b"I=1_0", b"V0=3", b"V512=3,3", b"I=1;x", b"I=\xff", b"I=" + b"9" * 400])
def test_a_malformed_line_is_rejected_whole(body):
    status = Status("")
    assert Parser(status).feed(line(body), 0.0) == []
    assert (status.received, status.rejected) == (0, 1)


def test_an_endless_line_is_given_up():
    status = Status("")
    Parser(status).feed(b"$" + b"1" * 2 * MAX_BODY_BYTES, 0.0)
    assert status.rejected == 1


@pytest.mark.parametrize("seed", range(5))
def test_garbage_and_damage_cost_only_the_lines_that_they_hit(seed):
    generator = random.Random(seed)
    stream, intact = b"", []
    for number in range(200):
        [text] = encode([Sample(0, Quantity.CELLS_V, [number, 3.5])])
        if generator.random() < 0.3:
            place = generator.randrange(len(text) - 6)
            text = text[:place] + generator.choice([b"", bytes([text[place] ^ 1]) + text[place + 1 :]])
        else:
            intact.append([number, 3.5])
        stream += bytes(generator.choices(b"$*=;,0V\r\n\x00\xff", k=generator.randrange(9))) + text
    parser, samples = Parser(Status("")), []
    while stream:
        size = generator.randrange(1, 60)
        samples += parser.feed(stream[:size], 0.0)
        stream = stream[size:]
    assert [sample.values for sample in samples] == intact
