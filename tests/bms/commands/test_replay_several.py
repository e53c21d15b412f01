import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest
from patience import PATIENCE_S
from wires import wait_for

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


@contextlib.contextmanager
def two_at_work(folder):
    """Three long logs and two jobs, in a process group of their own, once both jobs are writing."""
    (folder / "0.csv").write_text("time_s,current_a,voltage_v\n" + "".join(f"{n},0,3.7\n" for n in range(300_000)))
    for name in "12":
        os.link(folder / "0.csv", folder / f"{name}.csv")
    command = [sys.executable, "-m", "bms", "replay", *(folder / f"{name}.csv" for name in "012"), "--cell", "lg-m50"]
    (out := folder / "out").mkdir()
    command += ["--jobs", "2", "--out", out]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True) as process:
        try:
            wait_for(lambda: sum(part.stat().st_size > 10_000 for part in out.glob(".*.part")) == 2)
            yield process, out
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_ctrl_c_ends_jobs_that_run_at_once_and_leaves_no_file(tmp_path):
    with two_at_work(tmp_path) as (process, out):
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=PATIENCE_S)[0] == b""  # The pipe ends only when every worker has.
        assert process.returncode == 130
        assert not list(out.iterdir())


def test_workers_do_not_outlive_a_killed_parent(tmp_path):
    with two_at_work(tmp_path) as (process, out):
        process.kill()
        process.communicate(timeout=PATIENCE_S)
        assert not list(out.glob("*.csv"))
