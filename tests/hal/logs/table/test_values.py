import math

import numpy as np
import pytest

from hal.errors import InputError
from hal.logs.table import TableOptions, read_table


def voltages_v(tmp_path, texts, separator):
    rows = [("time_s", "current_a", "voltage_v"), *((str(row), "1", text) for row, text in enumerate(texts))]
    (log := tmp_path / "log.csv").write_text("".join(separator.join(row) + "\n" for row in rows))
    return read_table(log, TableOptions(positive="discharge", voltage_unit="V", decimal=".")).voltage_v.tolist()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("odd", ["3", "+3.5", ".5", "5.", "007", " 4 ", "1E2", "9" * 30, "1e-999", "1e999", "null", ""])
def test_numbers_are_read_to_the_last_bit_whichever_parser_takes_them(tmp_path, separator, odd):
    rng = np.random.default_rng(0)
    texts = [f"{rng.normal() * 10.0 ** rng.integers(-9, 9):.{rng.integers(1, 22)}g}" for _ in range(300)]
    expected = [*map(float, texts), math.nan if odd in ("1e999", "null", "") else float(odd)]
    np.testing.assert_array_equal(voltages_v(tmp_path, [*texts, odd], separator), expected)


@pytest.mark.parametrize("odd", ["3,5", "true", "[3]", "3]"])
def test_what_only_json_would_take_is_refused(tmp_path, odd):
    with pytest.raises(InputError, match="row 32"):
        voltages_v(tmp_path, ["3.5"] * 30 + [odd, "3.5"], ";")
