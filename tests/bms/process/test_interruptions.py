import shlex
import signal
from pathlib import Path

import pytest
from running import bms

from bms.loop.cycle import StopSignals
from hal.logs.table import TableWriter


@pytest.mark.parametrize(("before", "stops"), [(signal.default_int_handler, True), (signal.SIG_IGN, False)])
def test_a_hangup_stops_a_run_unless_it_is_under_nohup(monkeypatch, before, stops):
    stopped, original = [], signal.signal(signal.SIGHUP, before)
    monkeypatch.setattr(StopSignals, "stop", lambda *_: stopped.append(True))
    try:
        with StopSignals():
            signal.raise_signal(signal.SIGHUP)
        assert (bool(stopped), signal.getsignal(signal.SIGHUP)) == (stops, before)
    finally:
        signal.signal(signal.SIGHUP, original)


def test_a_leftover_output_is_reported_with_a_way_to_recover_it(tmp_path, caplog):
    log, out = tmp_path / "log.csv", tmp_path / "out [1].csv"
    log.write_text("time_s,current_a,voltage_v\n0,1,3.7\n1,1,3.7\n")
    with TableWriter(out, ["time_s"]):
        (partial,) = tmp_path.glob(".*.part")
    partial.write_text("time_s\n1\n")
    assert bms("convert", log, "--out", out) == 0
    advice = next(message for message in caplog.messages if "unfinished" in message)
    command, source, target = shlex.split(advice.partition("with: ")[2])
    assert (command, Path(source).read_text(), Path(target).suffix) == ("mv", "time_s\n1\n", ".csv")
