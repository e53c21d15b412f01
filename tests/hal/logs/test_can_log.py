import gzip

import can
import pytest
from can_packs import example_map

from hal.errors import InputError
from hal.interface import Quantity, Status
from hal.logs.can_log import can_log_samples
from hal.logs.log_format import is_can_log

DATA = "00 00 00 00 01 10 00 00"
SIGNALS = example_map("bench-can")


def asc(kind, times_s):
    return f"base hex  timestamps {kind}\n" + "".join(f" {time_s:.6f} 1  6A0  Rx  d 8 {DATA}\n" for time_s in times_s)


def screen(*stamps):
    return "".join(f" {stamp}  can0  6A0   [8]  {DATA}\n" for stamp in stamps)


def times_of(path):
    assert is_can_log(path)
    samples = can_log_samples(path, [SIGNALS], Status(""))
    return [sample.time_s for sample in samples if sample.quantity == Quantity.CURRENT_A]


@pytest.mark.parametrize(
    ("text", "times_s"),
    [
        (asc("absolute", [-2, -1, 0.5]), [-2, -1, 0.5]),
        (asc("relative", [0, 1, 1]), [0, 1, 2]),
        (asc("relative", [1]) + f" 0.5 1 Statistic: D 0\n 0.25 1 6A0 Rx d 8 {DATA}\n", [1, 1.75]),
        (asc("relative", range(30)), list(range(30))),
        ("(5.0) can0 6A0#0000000001100000\n(6.0) can0 6A0#00 0", [5]),
        (screen("(1700000000.5)", "(1700000001.5)"), [1700000000.5, 1700000001.5]),
        (screen("(000.0)", "(000.5)", "(001.0)", "(001.5)"), [0, 0.5, 1, 1.5]),
        (screen("(000.0)", "(000.5)", "(000.5)", "(000.5)"), [0, 0.5, 1, 1.5]),
        (screen("(1970-01-02 00:00:00.500000)"), [86400.5]),
    ],
    ids=range(9),
)
def test_a_log_is_known_by_its_content_and_keeps_its_times(tmp_path, text, times_s):
    (tmp_path / "a.txt").write_text(text)
    assert times_of(tmp_path / "a.txt") == times_s


@pytest.mark.parametrize("suffix", ["blf", "trc", "csv", "asc"])
def test_a_log_of_python_can_is_read_under_any_name(tmp_path, suffix):
    with can.Logger(tmp_path / f"a.{suffix}") as logger:
        for time_s in (1.7e9, 1.7e9 + 2):
            logger(can.Message(time_s, 0x6A0, False, channel=0, data=bytes.fromhex(DATA)))
    first_s, last_s = times_of((tmp_path / f"a.{suffix}").rename(tmp_path / "a.dat"))
    assert last_s - first_s == pytest.approx(2)


def test_a_screen_without_times_says_how_to_record(tmp_path):
    (tmp_path / "a.log").write_text(screen("", ""))
    with pytest.raises(InputError, match="candump -l"):
        times_of(tmp_path / "a.log")


@pytest.mark.parametrize(("name", "start"), [("a.log", "("), ("a.asc", ""), ("a.csv", "Time Stamp,ID,Extended")])
def test_a_huge_line_is_refused(tmp_path, name, start):
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(start.encode() + b"1" * 200_000))
    with pytest.raises(InputError, match="limit of 100,000 characters"):
        times_of(tmp_path / f"{name}.gz")
