"""The settings of the safety path, and the faults as the rest of the program sees them."""

import pytest
from small_pack import cell, settled

from bms.safety import Limits
from bms.safety.faults import FAULTS, FaultEvent, urgency, withheld_trips
from bms.safety.settings import PackLimits, PackProtection
from hal.errors import InputError

FAULT = {fault.name: fault for fault in FAULTS}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Limits(soc_min=0.6, soc_max=0.5), "swap them"),
        (lambda: Limits(profile_soc=(0.5,)), "one point for each"),
        (lambda: Limits(charge_v=3.0, discharge_v=3.1).voltages_v(cell()), "not above"),
        (lambda: Limits(charge_v=4.0).voltages_v(cell()), "outside the cell's"),
        (lambda: PackLimits(profile="a.csv", profile_soc=(0.5,), profile_a=(1,)), "remove one"),
        (lambda: PackProtection(voltage_timeout_s=5), "top of the file"),
    ],
)
def test_a_wrong_setting_is_explained(make, message):
    with pytest.raises((ValueError, InputError), match=message):
        make()


@pytest.mark.parametrize(("row", "message"), [("0.5,-2", None), ("2,-2", "line 2 needs"), ("0.5,2", "never charges")])
def test_a_profile_is_read_or_refused(tmp_path, row, message):
    (tmp_path / "profile.csv").write_text(f"soc,current_a\n{row}\n")
    limits = PackLimits(profile=str(tmp_path / "profile.csv"))
    if message:
        with pytest.raises(InputError, match=message):
            limits.resolved(3)
    else:
        assert limits.resolved(3).profile_a == (6,)


def test_a_temperature_times_out_after_its_reading_has():
    assert PackProtection().resolved(60).temperature_timeout_s == 180


def test_a_trip_in_one_cell_outranks_its_warning_in_another():
    short = FAULT["internal_short"]
    warning, trip = FaultEvent(0, short.as_warning, 1, 1.0, True), FaultEvent(0, short, 2, 1.0, True)
    assert withheld_trips([warning, trip._replace(fault=FAULT["imbalance"])]) == 1 << short.bit
    assert withheld_trips([warning, trip]) == 0
    assert min(warning, trip, key=urgency) == trip and not (trip.cleared or trip.is_note)


def test_only_a_latch_outlasts_the_cell_that_it_blames():
    pack = settled()
    pack.estimator.faults.latch(FaultEvent(0, FAULT[name], 9, 1.0, True) for name in ("over_voltage", "internal_short"))
    assert pack.active == {("internal_short", 0)}


def test_limits_without_a_profile_pass_unchanged():
    assert PackLimits(charge_a=5).resolved(3) == Limits(charge_a=5)
