import pytest
from numpy.testing import assert_array_equal

from hal.errors import InputError
from hal.logs.table import text


def log_of(times, name="Time"):
    return f"{name};current_a;voltage_v\n" + "".join(f"{time};1;3.7\n" for time in times)


@pytest.mark.parametrize(
    ("times", "expected_s"),
    [
        (["1.02:00:00", "1d 02:00:01.5", "1 day, 2:00:02", "26:00:03:250"], [93600, 93601.5, 93602, 93603.25]),
        (["11:59:59 PM", "12:00:01 AM"], [86399, 86401]),
        (["59:59.5", "60:00.0"], [3599.5, 3600]),
        (["2024-10-27T02:59:00+02:00", "2024-10-27T02:00:00.1+01:00"], [0, 60.1]),
        (["01/02/2024 23:59", "01/03/2024 00:01"], [0, 120]),
        (["01/02/2024 23:59", "02/02/2024 00:01"], [0, 120]),
        (["01/02/2024 10:00", "13/02/2024 10:00"], [0, 12 * 86400]),
        (["Mon, 4 Mar 2024 10:00:00 GMT", "Tue, 5 Mar 2024 10:00:00 GMT"], [0, 86400]),
        (["March 4, 2024 1:00 PM", "March 4, 2024 1:01 PM"], [0, 60]),
        ([1700000000000, 1700000000500], [1700000000, 1700000000.5]),
        ([0, 10, 20, 0, 10, 5], [0, 10, 20, 20, 30, 35]),
        ([100, 101, 100.5, 102], [100, 101, 101, 102]),
        (["", 5, "", 7], [5, 5, 5, 7]),
        ([70, 60, 50, 40, 30], [30, 40, 50, 60, 70]),
    ],
)
@pytest.mark.parametrize("block_rows", [3, 100])
def test_times_become_rising_seconds(read, monkeypatch, block_rows, times, expected_s):
    monkeypatch.setattr(text, "CHUNK_ROWS", block_rows)
    assert_array_equal(read(log_of(times)).time_s, expected_s)


@pytest.mark.parametrize(
    ("times", "message", "options", "expected_s"),
    [
        (["01/02/2024 10:00", "01/05/2024 10:00"], "--date-order", {"date_order": "mdy"}, [0, 3 * 86400]),
        ([45000, 45000.03125], "spreadsheet's date", {"time_unit": "s"}, [45000, 45000.03125]),
        (["10:00", "10:01"], "row 2.*--time-unit", {"time_unit": "h"}, [36000, 36060]),
        ([5000, 5010, 1410, 1420], "row 4.*back by 3600 s", {"time_restarts": "join"}, [5000, 5010, 5010, 5020]),
        (
            [500, 510, 5, 520],
            "row 4.*back by 505 s for this row alone",
            {"time_restarts": "join"},
            [500, 510, 515, 1030],
        ),
    ],
)
def test_doubtful_times_need_a_flag(read, times, message, options, expected_s):
    with pytest.raises(InputError, match=message):
        read(log_of(times))
    assert_array_equal(read(log_of(times), **options).time_s, expected_s)


def test_spreadsheet_dates_count_from_the_first(read):
    assert_array_equal(read(log_of([45355.9930555556, 45355.9934837963], "Timestamp")).time_s, [0, 37])


def test_step_times_add_up(read):
    assert_array_equal(read(log_of([300, 600, 300, 600], "Step Time (s)")).time_s, [300, 600, 900, 1200])
    assert "restarts at row 4" in read.notes
