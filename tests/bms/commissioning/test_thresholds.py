"""The pack file's limits against a board's own thresholds."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from bms.commissioning.thresholds import ThresholdWatch, threshold_findings
from bms.pack.file import load_pack
from hal.interface import Status, Thresholds

USUAL = Thresholds(3.55, 2.6, 100, 300, 3.42)


@pytest.mark.parametrize(
    ("changes", "level", "words"),
    [
        ({}, "ok", "inside"),
        ({"over_v": 3.5}, "problem", "`limits.charge_v` is 3.52 V; set it to 3.48 or less"),
        ({"under_v": 2.9}, "problem", "`limits.discharge_v` is 2.9 V; set it to 2.95 or more"),
        ({"charge_a": 60}, "problem", "`limits.charge_a` is 100 A; set it to 60 or less"),
        ({"discharge_a": 200}, "problem", "`limits.discharge_a` is 300 A"),
        ({"balance_from_v": 3.5}, "note", "balances only from 3.5 V"),
    ],
)
def test_each_threshold_is_compared(changes, level, words):
    statuses = [Status("shunt"), Status("board", thresholds=replace(USUAL, **changes))]
    [finding] = threshold_findings(load_pack("jk"), statuses)
    assert finding.level == level and words in finding.text


def test_a_run_warns_once_for_each_setting(caplog):
    status = Status("board")
    watch = ThresholdWatch(load_pack("jk"), [status])
    for minute, over_v in enumerate([3.6, 3.5, 3.5, 3.45]):
        status.thresholds = replace(USUAL, over_v=over_v)
        watch.consume(SimpleNamespace(tick=SimpleNamespace(time_s=60.0 * minute)))
    assert caplog.text.count("cuts off") == 2
