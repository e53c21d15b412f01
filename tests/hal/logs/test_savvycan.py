import random

import pytest

from hal.errors import InputError
from hal.interface import Status
from hal.logs.can_log import can_log_samples
from hal.logs.log_format import is_can_log
from hal.logs.savvycan import savvycan_messages

HEADER = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"


def read(text, status=None):
    messages = savvycan_messages(text.splitlines(keepends=True), "a.csv", status or Status(""))
    return [(round(m.timestamp * 1e6), m.arbitration_id, m.is_extended_id, m.channel, bytes(m.data)) for m in messages]


def random_frame(generator):
    extended = generator.random() < 0.5
    can_id, data = generator.getrandbits(29 if extended else 11), generator.randbytes(generator.randrange(9))
    return generator.getrandbits(45), can_id, extended, generator.randrange(3), data


def row(frame):
    time_us, can_id, extended, bus, data = frame
    return f"{time_us},{can_id:08X},{str(extended).lower()},Rx,{bus},{len(data)},{data.hex(',').upper()}\n"


@pytest.mark.parametrize(
    "change",
    [
        str,
        lambda text: "Drive to work,,,\n\n" + text,
        lambda text: text.replace("Dir,", "").replace("Rx,", ""),
        lambda text: text.replace("\n", ",\r\n\r\n"),
        lambda text: text.replace(",", ";").replace("false", "FALSE").replace(";00000", ";"),
        lambda text: text.replace(",", '","').replace("\n", '"\n"')[:-1].replace("Time", '"Time'),
    ],
    ids=["plain", "title row", "no direction", "trailing commas", "spreadsheet", "quoted"],
)
def test_random_frames_read_back(tmp_path, change):
    generator = random.Random(1)
    frames = [random_frame(generator) for _ in range(200)]
    text = change(HEADER + "".join(map(row, frames)))
    assert read(text) == frames
    (tmp_path / "a.CSV").write_text(text, "utf-16")
    assert is_can_log(tmp_path / "a.CSV")


def test_a_damaged_row_is_read_or_counted_and_spares_its_neighbours():
    generator = random.Random(2)
    for _ in range(1000):
        before, damaged, after = (random_frame(generator) for _ in range(3))
        letters, status = list(row(damaged)[:-1]), Status("")
        for _ in range(generator.randrange(1, 4)):
            letters[generator.randrange(len(letters))] = generator.choice(["", ",", "-", "\0", "²", "E+", "9" * 400])
        frames = read(HEADER + row(before) + "".join(letters) + "\n" + row(after), status)
        assert (frames[0], frames[-1], len(frames) + status.rejected) == (before, after, 3)


def test_a_log_cut_anywhere_gives_no_wrong_frame():
    frame = 5, 0x1DB, False, 0, bytes.fromhex("1122a3")
    for length in range(len(row(frame)) - 1):
        assert read(HEADER + row(frame) + row(frame)[:length]) == [frame]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1.95E+09,109,false,Rx,0,1,00\n", "line 2: the time `1.95e.09`"),
        (HEADER + "1,1.00E+02,false,Rx,0,1,00\n", "line 2: `1.00e.02` is not a hexadecimal"),
        (HEADER + "1,109,false,Rx,0,1.0,00\n", "length `1.0` is not a whole number"),
        (HEADER.replace("LEN,", ""), "no column `len`"),
    ],
)
def test_a_log_with_no_frame_names_the_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        list(can_log_samples(tmp_path / "a.csv", [], Status("")))
