import pytest

from hal.can.dbc import Dbc
from hal.errors import InputError

SIGNAL = 'BO_ 1 M: 8 X\n SG_ v : 0|16@1+ (0.01,0) [0|0] "V" X\n'


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('CM_ "' + "word\n" * 30_000 + '";', "100,000 characters"),
        (" \n" * 10_001, "10,000 blank lines"),
        ("x\n" * 1_000_001, "1,000,000 lines"),
        ("x" * 1_000_001, "1,000,000 characters"),
        (f"BO_ 2 {'M' * 900_000}: 8 X\n" * 4, "3,000,000 characters"),
    ],
    ids=range(5),
)
def test_a_dbc_past_a_limit_names_it(tmp_path, more, words):
    (tmp_path / "a.dbc").write_text(SIGNAL + more)
    with pytest.raises(InputError, match=f"limit of {words}"):
        Dbc(tmp_path / "a.dbc")


def test_many_comments_are_within_the_limits(tmp_path):
    (tmp_path / "a.dbc").write_text(SIGNAL + 'CM_ "a\nBO_ 2 broken";\n' * 10_001)
    assert Dbc(tmp_path / "a.dbc").fields("v")[0].bits == 16
