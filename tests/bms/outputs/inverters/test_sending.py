"""What an inverter is told as a pack runs, fails and stops."""

import collections
import struct
from types import SimpleNamespace

import can
import numpy as np
import pytest
from looping import Rig
from running import VIRTUAL_PACK, bms
from wires import FakeClock, ScriptedClock, wait_for

from bms.outputs.inverters.alarms import Alarm
from bms.outputs.inverters.pylontech import Pylontech
from bms.outputs.inverters.sender import Sender
from bms.outputs.inverters.setup import make_reporter
from bms.pack.inverter_settings import InverterSettings
from bms.runtime.core import Runtime
from bms.safety.settings import PackLimits
from bms.virtual.injection import Injection
from hal.virtual.load import LoadSpec
from hal.virtual.pack import SensorSpec


def results_of(rig, duration_s):
    results = []
    rig.run(duration_s, SimpleNamespace(consume=results.append, close=lambda: None))
    return results


def reports_of(rig, duration_s):
    return list(map(make_reporter(rig.pack).report, results_of(rig, duration_s)))


def limits_in(frames):
    return [struct.unpack("<HhhH", frame.data) for frame in list(frames) if frame.can_id == 0x351]


def test_before_the_estimate_is_ready_nothing_is_allowed_and_no_soc_is_made_up():
    report = reports_of(Rig(cells=SensorSpec(dropout=1.0)), 3)[-1]
    frames = Pylontech(InverterSettings()).frames(report)
    assert limits_in(frames) == [(167, 0, 0, 101)]
    assert [frame.can_id for frame in frames] == [0x351, 0x359, 0x35C, 0x35E]


def test_the_inverter_gets_the_soc_that_does_not_jump():
    rig = Rig(soc=0.3, load=LoadSpec("rest"))
    rig.estimator.restore(Rig(soc=0.8).run(10).estimator.snapshot())
    assert reports_of(rig, 5)[-1].soc > 0.7 > 0.4 > rig.estimator.estimate.soc


@pytest.mark.parametrize("kind", ["current_stale", "voltage_stale", "voltage_implausible"])
def test_a_failed_sensor_stops_the_charge_at_the_voltage_that_the_pack_has(kind):
    fault = Injection(kind=kind, at_s=30, until_s=120, **({"cell": 2} if "voltage" in kind else {}))
    rig = Rig(soc=0.5, load=LoadSpec("rest"), fault=[fault])
    reports, true_v = reports_of(rig, 200), rig.plant.voltages_v.sum()
    before, during, after = reports[25], reports[115], reports[-1]
    assert before.may_charge and after.may_charge and before.charge_v == after.charge_v == pytest.approx(16.7)
    assert during.charge_a == 0 and Alarm.INTERNAL in during.trips | during.warnings
    assert during.discharge_a == 0 or kind == "voltage_implausible"
    assert during.charge_v < true_v + 0.15
    assert min(report.charge_v for report in reports) > true_v - 0.02


def test_a_low_cell_stops_the_discharge_and_leaves_the_charge():
    rig = Rig(soc=0.02, load=LoadSpec("rest"), fault=[Injection(kind="rogue_current", at_s=1, size=10)])
    low = [report for report in reports_of(rig, 400) if Alarm.LOW_VOLTAGE in report.trips]
    assert low[0].may_charge and not low[0].may_discharge
    assert low[0].charge_v > low[0].pack_v


@pytest.mark.parametrize(("current_a", "ignored"), [(-4.5, False), (-9, True)])
def test_an_inverter_that_ignores_the_limit_is_warned(current_a, ignored):
    rig = Rig(soc=0.4, load=LoadSpec("rest"), fault=[Injection(kind="rogue_current", at_s=60, size=current_a)])
    rig.pack.limits = PackLimits(charge_a=5, expect_obeyed=True)
    rig.runtime = Runtime(rig.pack)
    assert (Alarm.GENERAL in reports_of(rig, 100)[-1].warnings) == ignored
    assert ("limit_ignored" in rig.runtime.estimator.estimate.faults) == ignored


@pytest.mark.parametrize("heeds_current", [True, False])
def test_a_slow_charger_fills_an_imbalanced_pack_without_a_trip_or_an_export(heeds_current):
    """It regulates to the charge voltage either way, so it discharges a pack that is above it."""
    rig, told, rows = Rig(16, period_s=4.0, soc=0.85, soc_spread=0.02), collections.deque(maxlen=2), []
    reporter, encoder = make_reporter(rig.pack), Pylontech(InverterSettings())
    charger = SimpleNamespace(current_a=lambda *_: 0.0)
    rig.source.follower = charger

    def regulate(result):
        told.extend(limits_in(encoder.frames(reporter.report(result))))
        volts, amps = told[0][0] / 10, told[0][1] / 10 if heeds_current else 10
        charge_a = min(amps, -rig.source.current_a + 2 * (volts - rig.plant.voltages_v.sum()))
        charger.current_a = lambda *_: -charge_a
        rows.append((charge_a, rig.plant.voltages_v.max(), "over_voltage" in result.estimate.faults))

    rig.run(2000, SimpleNamespace(consume=regulate, close=lambda: None))
    charge_a, highest_v, tripped = np.array(rows).T
    assert rig.plant.soc.max() > 0.97
    assert highest_v.max() < 4.225 and not tripped.any()
    assert charge_a.min() > -0.1


def test_the_limits_flow_at_zero_while_the_loop_stalls_and_come_back_with_it():
    rig, sent, encoder = Rig(load=LoadSpec("rest")), [], Pylontech(InverterSettings())
    result, encoder.period_s = results_of(rig, 20)[-1], 0.01
    sender = Sender(SimpleNamespace(send=sent.extend), encoder, make_reporter(rig.pack), stall_s=0.1)
    for _ in range(2):
        wait_for(lambda: sender.consume(result) or (sent and limits_in(sent)[-1][1] > 0))
        wait_for(lambda: [limits[1:3] for limits in limits_in(sent)[-3:]] == [(0, 0)] * 3)
        assert 0 <= limits_in(sent)[-1][0] / 10 - result.tick.pack_voltage_v <= 0.1
        assert [frame.data[1] for frame in list(sent) if frame.can_id == 0x359][-1] == 0x08
    sender.close()


def test_a_trip_does_not_wait_for_the_period():
    rig = Rig(load=LoadSpec("rest"), fault=[Injection(kind="current_stale", at_s=20)])
    results, sent, encoder = results_of(rig, 40), [], Pylontech(InverterSettings())
    encoder.period_s = 3600
    sender = Sender(SimpleNamespace(send=sent.extend), encoder, make_reporter(rig.pack), stall_s=3600)
    sender.consume(results[15])
    wait_for(lambda: sent and limits_in(sent)[-1][1] > 0)
    sender.consume(results[-1])
    assert wait_for(lambda: limits_in(sent)[-1][1:3] == (0, 0))
    sender.close()


@pytest.mark.parametrize(("dialect", "own_frames"), [("pylontech", True), ("sma", False)])
def test_run_sends_limits_and_withdraws_them_at_the_end(tmp_path, dialect, own_frames):
    (pack := tmp_path / "pack.toml").write_text(VIRTUAL_PACK.replace("= 4", "= 14"))
    frames = []

    def heard():
        frames.extend(SimpleNamespace(can_id=m.arbitration_id, data=m.data) for m in iter(lambda: bus.recv(0), None))
        return limits_in(frames)

    def await_the_sender(time_s):
        if time_s > 4:
            wait_for(lambda: heard() and min(heard()[-1][1:3]) > 0 and heard()[-1][0] == 587)

    with can.Bus(tmp_path.name, "virtual", ignore_config=True) as bus:
        flags = ["--can", f"virtual:{tmp_path.name}", "--inverter", dialect, "--duration", 5]
        assert bms("run", pack, "--quiet", *flags, clock=ScriptedClock(await_the_sender)) == 0
        heard()
    *running, last = limits_in(frames)
    assert all(limits[2] > 0 for limits in running) and last[1:3] == (0, 0)
    assert running[-1][0] == 587 and min(running[-1][1:3]) > 0
    assert any(frame.can_id == 0x680 for frame in frames) == own_frames


def test_the_inverter_can_have_a_bus_of_its_own(tmp_path):
    output = '[output]\ncan = "virtual:own"\ninverter = "victron"\ninverter_settings = { can = "virtual:gx" }\n'
    (pack := tmp_path / "pack.toml").write_text(VIRTUAL_PACK + output)
    with can.Bus("own", "virtual", ignore_config=True) as own, can.Bus("gx", "virtual", ignore_config=True) as gx:
        assert bms("run", pack, "--quiet", "--duration", 1, clock=FakeClock()) == 0
        assert min(message.arbitration_id for message in iter(lambda: own.recv(0), None)) == 0x680
        assert max(message.arbitration_id for message in iter(lambda: gx.recv(0), None)) == 0x373


@pytest.mark.parametrize(
    ("output", "complaint"),
    [
        ('inverter = "victron"', "give --can"),
        ('inverter = "deye"', "use one of: dronecan, luxpower, pylontech"),
        ('inverter = "pylontech-rs485"', "give --inverter-port"),
        ('inverter = "pylontech-rs485"\ninverter_settings = { port = "x", can = "virtual:x" }', "uses no bus"),
        ('inverter = "victron"\ninverter_settings = { port = "x" }', "remove the port"),
        ('inverter = "sma"\ncan = "virtual:x"', "charges to 16.7 V"),
        ('inverter = "victron"\ncan = "virtual:x"\nbase_id = 0x340', "choose another base"),
        ('inverter_settings = { name = "Süd" }', "ASCII"),
        ("inverter_settings = { voltage_step_v = 1 }", "neither 0.01 nor 0.1"),
    ],
)
def test_an_output_that_cannot_work_is_refused(tmp_path, capsys, output, complaint):
    (pack := tmp_path / "pack.toml").write_text(f"{VIRTUAL_PACK}[output]\n{output}\n")
    assert bms("run", pack, "--duration", 0) == 2
    assert complaint in capsys.readouterr().err


def test_a_board_that_sends_the_inverters_ids_cannot_share_its_bus(capsys):
    assert bms("run", "orion-bms2", "--can", "socketcan:can0", "--inverter", "victron") == 2
    assert "sends 0x355" in capsys.readouterr().err
