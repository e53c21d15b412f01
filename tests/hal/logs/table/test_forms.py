"""One log in the forms that editors, spreadsheets and loggers give it."""

import csv
import gzip
import io
import random
import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hal.errors import InputError
from hal.logs.table import open_table, reader, text, values

HEADER = "time_s,current_a,voltage_v\n"
CLEAN = HEADER + "0,0,3.7\n1.5,2,3.65\n1.5,,3.64\n1200,-1,3.75\n"

FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Prüfung bei 25 °C\n" + CLEAN).encode("cp1252"),
    "gzip under any name": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "digit groups": CLEAN.replace("1200", '"1,200.0"'),
    "aligned with spaces": CLEAN.replace(",,", ",nan,").replace(",", "   "),
    "titles": 'sep=,\n"Test 7\nCurrent,3 A\nDate,2024-01-01\n\n' + CLEAN,
    "comment header": "# " + CLEAN,
    "name over two lines": CLEAN.replace("voltage_v", '"Voltage\n(V)"'),
    "units row": CLEAN.replace(HEADER, "Time,current_a,Voltage\ns,A,V\n"),
    "empty rows and a footer": CLEAN.replace("3.65\n", "3.65\n\n,,\n  \n") + "End of test\n",
    "two files joined": CLEAN.replace("3.65\n", "3.65\n\ufeff" + HEADER),
    "zeros after a power cut": CLEAN + "\0" * 500,
    "words for missing": CLEAN.replace(",,", ",#N/A,"),
    "colour codes": CLEAN.replace("3.65", "\x1b[1;31m3.65\x1b[0m"),
    "infinity": CLEAN.replace(",,", ",inf,"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(read, form):
    log = read(FORMS[form])
    assert_array_equal(log.time_s, [0, 1.5, 1.5, 1200])
    assert_array_equal(log.current_a, [0, 2, np.nan, -1])
    assert_array_equal(log.voltage_v, [3.7, 3.65, 3.64, 3.75])
    assert np.isnan(log.temperature_c).all()
    assert log.cell_voltages_v.shape == (4, 0)


REFUSALS = {
    "empty": ("", "empty"),
    "no rows": (HEADER, "no data rows"),
    "no header": ("0,1,3.7\n1,1,3.6\n", "row 1: no header.*--time-column"),
    "no voltage": ("time_s,current_a,ref_voltage\n0,1,3.7\n", "no voltage column.*--voltage-column"),
    "two currents": ("time,current,current,voltage\n0,1,2,3\n", r"number 2.*number 3.*--current-column"),
    "word in a number": (CLEAN.replace("3.64", "about 3.64"), "row 4, 'voltage_v': 'about 3.64' is not a number"),
    "mixed decimal marks": (CLEAN.replace("3.64", '"3,64"'), "row 4.*--decimal"),
    "comma of either kind": ("time_s;current_a;voltage_v\n0;1;3,650\n", "'3,650'.*--decimal"),
    "comma as both marks": (CLEAN.replace("3.64", "3,64"), "row 4: 4 fields"),
    "open quote": (CLEAN.replace("3.64", '"3.64'), "row 4: a quotation mark"),
    "unknown unit": (CLEAN.replace("current_a", "Current (kA)"), "--current-unit"),
    "amps or milliamps": ("time,current,voltage\n0,2500,3.7\n", "--current-unit"),
    "missing cell": ("time_s,current_a,v1,v3\n0,1,3.1,3.2\n", "cell 2.*--cell-columns"),
    "binary": (bytes(range(256)) * 4, "binary"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "cut short"),
    "long line": (HEADER + "1" * 200_000, "row 2.*limit of 100,000"),
    "many columns": ("a," * 3000 + "\n", "limit of 2,000 columns"),
    "deep header": ("title\n" * 1000 + CLEAN, "first 1000 rows"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(read, case):
    content, message = REFUSALS[case]
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        read(content)


def test_flags_settle_what_is_ambiguous(read):
    columns = {"time_column": "2", "current_column": "3", "voltage_column": "1"}
    units = {"time_unit": "min", "current_unit": "mA", "voltage_unit": "mV"}
    log = read("3,650!1!500\n3,640!2!500\n", **columns, **units, separator="!", decimal=".", positive="charge")
    assert_array_equal([log.time_s, log.current_a, log.voltage_v], [[60, 120], [-0.5, -0.5], [3.65, 3.64]])
    assert read("时间,电流(A),电压(V)\n0,0,3.7\n".encode("gbk"), encoding="gbk").voltage_v == [3.7]


def test_answers_cannot_be_read_even_by_flag(read):
    with pytest.raises(InputError, match="never read"):
        read("time_s,current_a,ref_v\n0,1,3\n", voltage_column="ref_v")


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match=path.name):
            open_table(path)


def test_a_number_cut_by_a_power_loss_is_blank(read):
    assert_array_equal(read(HEADER + "0,125,3.7\n1,12").current_a, [125, np.nan])


def test_whole_logs_have_a_limit(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_ROWS_IN_MEMORY", 3)
    with pytest.raises(InputError, match="more than the 3 rows"):
        read(CLEAN)


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_ROWS", 200)
    peaks = []
    for rows in (2000, 20_000):
        path = tmp_path / f"{rows}.csv"
        path.write_text(HEADER + "".join(f"{n},1,3.7\n" for n in range(rows)))
        table = open_table(path)
        tracemalloc.start()
        progress = [table.progress for _ in table.blocks()]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert progress == sorted(progress) and progress[0] < progress[-1] == 1
    assert peaks[1] < 1.5 * peaks[0]


def random_log(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(30, 6)) * 10.0 ** rng.integers(-6, 3, size=(30, 6))
    matrix[rng.random(matrix.shape) < 0.15] = np.nan
    matrix[:, 0] = np.cumsum(rng.choice([0, 0.1, 7], 30))
    rows = [[repr(value).replace("nan", "") for value in row] for row in matrix.tolist()]
    return matrix, [["time_s", "current_a", "voltage_v", "temperature_c", "v1", "v2"], *rows]


@pytest.mark.parametrize("seed", range(30))
def test_any_dialect_and_block_size_returns_the_exact_numbers(read, monkeypatch, seed):
    choose = random.Random(seed).choice
    monkeypatch.setattr(text, "CHUNK_ROWS", choose([3, 7, 100]))
    matrix, rows = random_log(seed)
    mark = choose(".,")
    out = io.StringIO()
    writer = csv.writer(out, delimiter=choose(",;\t|"), quoting=choose([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer.writerow([*rows[0], "remark"])
    writer.writerows([*(field.replace(".", mark) for field in row), choose(["", "é", 'a\n"b"'])] for row in rows[1:])
    log = read(out.getvalue().encode(choose(["utf-8", "utf-16", "cp1252"])), positive="discharge")
    assert_array_equal(np.column_stack(astuple(log)), matrix)
    assert all(array.flags.c_contiguous for array in vars(log).values())


@pytest.mark.parametrize(("other_path", "stand_in"), [("_parse_plain", lambda *_: None), ("_parse_rows", None)])
def test_each_path_alone_reads_a_plain_log_with_blanks(read, monkeypatch, other_path, stand_in):
    monkeypatch.setattr(values, other_path, stand_in)
    matrix, rows = random_log(0)
    assert_array_equal(np.column_stack(astuple(read("\n".join(map(",".join, rows))))), matrix)


def test_damage_gives_rows_or_a_message(read):
    rng = random.Random(1)
    dated = "Date,Time,Mode,I/mA,U/V\n" + "".join(f"1.2.24,0:00:0{n},D,5,3.{9 - n}\n" for n in range(5))
    for _ in range(400):
        data = bytearray(rng.choice([CLEAN, dated]).encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = rng.choices(b'\n\r\0\xff",;.:-e9 #', k=rng.randint(0, 2))
        try:
            time_s = read(bytes(data)).time_s
        except InputError as error:
            assert "log.csv" in str(error)
        else:
            assert np.isfinite(time_s).all() and (np.diff(time_s) >= 0).all()
