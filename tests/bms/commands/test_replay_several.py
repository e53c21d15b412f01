import json

import pytest

from bms.cli import main


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    for name, voltage_v in ("a.csv", 3.6), ("b.csv", 4.0):
        rows = "".join(f"{time_s},0,{voltage_v}\n" for time_s in range(20))
        (tmp_path / name).write_text(f"time_s,current_a,voltage_v\n{rows}")
    return ["a.csv", "b.csv"]


def replay(*arguments):
    return main(["replay", *arguments, "--cell", "lg-m50", "--positive", "discharge", "--json"])


def test_each_log_gives_what_it_does_alone_and_a_bad_one_spoils_no_other(logs, tmp_path, capsys):
    (tmp_path / "bad.csv").write_text("nothing\n")
    assert replay("bad.csv", *logs, "--out", "out", "--jobs", "2") == 2
    printed = capsys.readouterr()
    together = json.loads(printed.out)
    assert list(together) == logs and "bad.csv" in printed.err
    for log in logs:
        assert replay(log, "--out", "alone.csv") == 0
        assert json.loads(capsys.readouterr().out) == together[log]
        assert (tmp_path / "alone.csv").read_bytes() == (tmp_path / "out" / log).read_bytes()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--out", "."], "also uses that file"),
        (["--out", "one.csv"], "a folder"),
        (["a.csv", "--events", "out"], "would both write"),
        (["--state", "out"], "one at a time"),
    ],
)
def test_outputs_that_would_collide_are_refused(logs, capsys, more, message):
    assert replay(*logs, *more) == 2
    assert message in capsys.readouterr().err
