import sys

import pytest

from bms.pack.file import load_pack
from hal.bluetooth import radio
from hal.bluetooth.readings import Translator
from hal.errors import InputError
from hal.interface import BoardState, Status


@pytest.mark.parametrize(("version", "mend"), [((3, 11), "needs Python 3.12"), ((3, 12), r"bms-runtime\[bluetooth\]")])
def test_what_is_missing_is_named(version, mend, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=mend):
        patch.setattr(sys, "version_info", version)
        patch.setitem(sys.modules, "aiobmsble.utils", None)
        radio.scan()


def test_a_wrong_address_is_refused(tmp_path):
    path = tmp_path / "pack.toml"
    path.write_text('version = 1\ncell = "lg-m50"\nseries = 4\n[[source]]\ntype = "bluetooth"\naddress = "JK-BMS"')
    with pytest.raises(InputError, match="`address` is 'JK-BMS'"):
        load_pack(path)


def test_a_balancers_mode_names_no_cell():
    status = Status("")
    assert Translator(status).samples({"balancer": 1}, "daly", 0.0) == []
    assert status.board() == BoardState()


def test_several_packs_do_not_pass_for_one():
    with pytest.raises(ValueError, match="2 packs"):
        Translator(Status("")).samples({"pack_count": 2, "current": 5.0}, "seplos", 0.0)
