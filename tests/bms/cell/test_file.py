import re

import numpy as np
import pytest
from msgspec.structs import replace
from reference import builtin, rich_cell

from bms.cell.builtin import builtin_names
from bms.cell.file import Cell, Condition
from bms.cell.load import load_cell
from hal.errors import InputError


@pytest.mark.parametrize("name", builtin_names())
def test_a_built_in_cell_survives_a_file(tmp_path, name):
    (tmp_path / "cell.toml").write_text(builtin(name).to_toml(), "utf-8")
    again = load_cell(tmp_path / "cell.toml")
    assert again == builtin(name)
    assert again.model.array.tobytes() == builtin(name).model.array.tobytes()


def test_every_optional_key_and_any_name_survive_a_file():
    own = (Condition(name="dry", rate_n=0.1),)
    cell = replace(rich_cell(), name='a "b" \\ é 🔋\n\x7f', v_full=4.15, condition=own)
    assert Cell.from_toml(cell.to_toml(), "cell.toml") == cell


@pytest.mark.parametrize("name", builtin_names())
def test_a_built_in_curve_rises_between_its_limits(name):
    cell = builtin(name)
    ocv_v = cell.ocv_v(np.linspace(0, 1, 51))
    assert ocv_v[[0, -1]] == pytest.approx([cell.v_min, cell.v_full or cell.v_max], abs=0.002)
    assert np.all(np.diff(ocv_v) > 0)
    assert cell.capacity_ah == pytest.approx(cell.rated_ah, rel=0.06)


def test_resizing_keeps_the_curve():
    small, large, soc = load_cell("generic-lfp", 2.0), load_cell("generic-lfp", 280.0), np.linspace(0, 1, 11)
    assert large.capacity_ah == pytest.approx(140 * small.capacity_ah)
    assert large.ocv_v(soc) == pytest.approx(small.ocv_v(soc))


def test_rounding_keeps_the_capacity():
    cell = rich_cell().scaled(1 / 3)
    assert cell.rounded().rated_ah == 1.66667
    assert cell.rounded().capacity_ah == pytest.approx(cell.capacity_ah, rel=1e-4)


def test_own_conditions_replace_or_follow_the_standard_ones():
    own = (Condition(name="dry", rate_n=0.1), Condition(name="aged", rate_n=0.5))
    conditions = replace(builtin(), condition=own).conditions
    assert [c.name for c in conditions] == ["healthy", "aged", "over_discharged", "over_charged", "dry"]
    assert conditions[1].rate_n == 0.5


@pytest.mark.parametrize(
    ("key", "line", "named"),
    [
        ("v_min", "v_min = 4.3", "v_min"),
        ("v_min", "v_min = nan", "v_min"),
        ("v_min", "v_min = 2.5\nv_full = 4.3", "v_full"),
        ("v_min", "v_min = 2.5\ncolour = 1", "colour"),
        ("v_min", "", "v_min"),
        ("version", "version = 2", "version"),
        ("rated_ah", "rated_ah = 5000.0", "rated_ah"),
        ("lithium_ah", "lithium_ah = 20.0", "lithium_ah"),
        ("soc", "soc = [0.0, 0.4, 0.15, 1.0]", "soc"),
        ("resistance_ohm", "resistance_ohm = [0.01, 0.02]", "ohmic.resistance_ohm"),
        ("resistance_ohm", "resistance_ohm = [-0.01]", "resistance_ohm"),
        ("exchange_a", "exchange_a = 0.0", "exchange_a"),
    ],
)
def test_a_wrong_file_is_named_with_its_key(key, line, named):
    text = re.sub(rf"^{key} = .*$", line, rich_cell().to_toml(), count=1, flags=re.MULTILINE)
    with pytest.raises(InputError, match=rf"^mine\.toml: .*{named}"):
        Cell.from_toml(text, "mine.toml")


@pytest.mark.parametrize("capacity_ah", [0.0, -1.0, np.nan, np.inf])
def test_an_impossible_size_is_refused(capacity_ah):
    with pytest.raises(InputError, match="capacity"):
        load_cell("generic-nmc", capacity_ah)
