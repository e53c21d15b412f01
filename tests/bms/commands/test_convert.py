import argparse
import sys

import pytest

from bms.commands import convert
from hal.errors import InputError

EXPORT = "Time (min);I (mA);U (mV);Temp;Cell 1;Cell 2\n0;0;7400;21,5;3700;3700\n1;-1100;7300;;3651;3649\n"
CLEAN = "time_s,current_a,voltage_v,temperature_c,v1,v2\n0.0,0.0,7.4,21.5,3.7,3.7\n60.0,1.1,7.3,,3.651,3.649\n"


def run(*arguments):
    parser = argparse.ArgumentParser()
    convert.add_arguments(parser)
    return convert.run(parser.parse_args(list(map(str, arguments))))


@pytest.fixture
def export(tmp_path):
    (tmp_path / "export.txt").write_text(EXPORT)
    return tmp_path / "export.txt"


def test_an_export_becomes_a_clean_log_that_converts_to_itself(export, tmp_path, capsys):
    assert run(export, "--out", tmp_path / "clean.csv") == 0
    notes = capsys.readouterr().err
    assert "export.txt: positive current in the file is charge" in notes
    assert "\r" not in notes
    run(tmp_path / "clean.csv", "--out", "-")
    assert capsys.readouterr() == (CLEAN, "")
    assert (tmp_path / "clean.csv").read_text() == CLEAN


def test_flags_override_inference(export, capsys):
    run(export, "--out", "-", "--positive", "discharge", "--temperature-column", "none", "--cell-columns", "none")
    assert capsys.readouterr().out == "time_s,current_a,voltage_v\n0.0,0.0,7.4\n60.0,-1.1,7.3\n"


def test_a_terminal_gets_a_progress_bar(export, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(export, "--out", tmp_path / "clean.csv")
    assert "100%" in capsys.readouterr().err


def test_the_input_is_never_overwritten(export, tmp_path):
    (tmp_path / "link.csv").symlink_to(export)
    with pytest.raises(InputError, match="--out"):
        run(export, "--out", tmp_path / "link.csv")
    assert export.read_text() == EXPORT
