"""Debounce, latching and reaction, and the faults on a vehicle's own telemetry."""

import numpy as np
import pytest
from reference import builtin

from bms import Estimator
from bms.native import lib
from bms.safety.faults import FAULTS
from bms.safety.limits import Limits
from bms.safety.protection import Protection
from hal.logs.table import read_table
from tools.trials import fault_trials
from tools.trials.trial_pack import DEEP


def hold(estimator, seconds, voltage_v=3.7, current_a=0.0, temperature_c=25.0):
    return [estimator.step(1.0, current_a, [voltage_v], temperature_c) for _ in range(seconds)][-1]


def test_the_table_has_every_fault_of_the_kernels():
    assert len({fault.name for fault in FAULTS}) == lib.BMS_FAULTS
    assert all(fault.cause.format(1.0) != fault.cause for fault in FAULTS)


def test_one_spike_raises_nothing_even_from_a_slow_sensor():
    estimator = Estimator(builtin())
    hold(estimator, 30)
    hold(estimator, 1, 4.4)
    assert hold(estimator, 30, np.nan).faults == hold(estimator, 5).faults == ()


def test_over_voltage_stops_only_charging_and_clears_by_itself():
    estimator = Estimator(builtin())
    tripped = hold(estimator, 60, 4.3)
    assert tripped.faults == ("over_voltage_warning", "over_voltage")
    assert tripped.charge_limit_a == 0 < tripped.discharge_limit_a
    assert hold(estimator, 20, 4.15).faults == ("over_voltage",)
    assert hold(estimator, 20, 4.15).faults == ()
    events = [
        (event.time_s, event.cell, event.raised)
        for event in estimator.faults.take_events()
        if event.fault.severity == "trip"
    ]
    assert events == [(2.0, 1, True), (91.0, 1, False)]


def test_a_latched_fault_stays_until_cleared_and_comes_back_while_its_cause_does():
    estimator = Estimator(builtin(), limits=Limits(discharge_a=2.0))
    assert "discharge_over_current" in hold(estimator, 5, current_a=4.0).faults
    estimator.faults.clear_latched()
    assert estimator.estimate.faults == ()
    assert "discharge_over_current" in hold(estimator, 5, current_a=4.0).faults
    assert hold(estimator, 600, 3.8).discharge_limit_a == 0
    estimator.faults.clear_latched()
    assert hold(estimator, 60, 3.8).discharge_limit_a > 1.9


def test_levels_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match="trips before it warns"):
        Protection(under_voltage_v=(2.5, 2.8))


def test_rahmans_sequence_is_followed():
    assert max(fault_trials.switching_delays_s(hold_s=900)) < 600


def test_a_short_of_c_over_100_is_found_in_its_cell():
    (event, hours), *_ = fault_trials.short_events("lg-m50", DEEP, 0, 0.3, 0.4)[0]
    assert (event.fault.name, event.cell) == ("internal_short", fault_trials.SHORTED_CELL)
    assert 0 < hours < 12


def raised_in(data, car, capacity_ah, rows):
    log = read_table(data / f"ev_field_packs/{car}.csv.gz")
    time_s, voltages_v = log.time_s[rows], log.cell_voltages_v[rows]
    estimator = Estimator("generic-nmc", voltages_v.shape[1], capacity_ah=capacity_ah, estimator="lithium-ekf")
    estimator.run(
        np.diff(time_s, prepend=0.0), log.current_a[rows], voltages_v, log.temperature_c[rows],
        pack_voltage_v=log.voltage_v[rows],
    )  # fmt: skip
    return [event for event in estimator.faults.take_events() if event.raised]


def test_a_sound_cars_dirty_readings_are_sensor_faults(data):
    assert {event.fault.name for event in raised_in(data, "car1", 115, slice(20_000))} == {"voltage_implausible"}


def test_a_cars_thermal_event_is_raised_at_once_on_its_cells(data):
    cell_events = [event for event in raised_in(data, "car4", 135, slice(-3000, None)) if event.fault.kind == "cell"]
    found = [(event.time_s, event.fault.name, event.cell) for event in cell_events[:2]]
    assert found == [(7307269.0, "thermal_runaway", 31), (7307269.0, "thermal_runaway", 32)]
