import math
import os
from types import SimpleNamespace

import can
import numpy as np
import pytest
from running import VIRTUAL_PACK, bms
from wires import FakeClock, ScriptedClock, Wire, wait_for

from bms.commissioning import access
from bms.commissioning.diagnosis import signal_findings
from bms.commissioning.listening import Traffic, listen
from bms.pack.file import VirtualSource, load_pack
from bms.runtime.devices import open_devices
from hal.boards import line_protocol
from hal.interface import Quantity, Sample, Status

HEAD = 'version = 1\ncell = "lg-m50"\nseries = 4\n[[source]]\n'
CAN_SOURCE = """type = "can"\nbus = "{}"\ndbc = "bench.dbc"
current = {{ signal = "sensed_current_a", positive = "discharge" }}
pack_voltage = {{ signal = "sensed_pack_v" }}
"""


def board(time_s, count=16, amps=1.0, cell_scale=1.0, pack_scale=1.0, late_s=0.0, celsius=20.0, dead=None):
    """A 5 Ah pack whose load is switched on 2 s in."""
    cells_v = np.full(count, 3.7 - 0.06 * (time_s >= 2 + late_s))
    pack_v = cells_v.sum()
    if dead is not None:
        cells_v[dead] = 0
    return {
        Quantity.CURRENT_A: [amps * (0.5 + 2 * (time_s >= 2))],
        Quantity.PACK_V: [pack_scale * pack_v],
        Quantity.CELLS_V: cell_scale * cells_v,
        Quantity.TEMPERATURES_C: [celsius],
    }


def findings(readings, use=None, expected=None, duration_s=math.inf, level="problem"):
    """`readings` gives what a device sends twice a second."""
    pack, clock = load_pack("virtual-16s"), FakeClock(0.0)
    pack.parallel, pack.sources = 1, [VirtualSource(use=use)]

    def read(now_s):
        sent = readings(now_s).items() if round(10 * now_s) % 5 == 0 else ()
        return [Sample(now_s, quantity, values) for quantity, values in sent if quantity in pack.quantities]

    heard = listen(pack, [SimpleNamespace(read=read, status=Status("board"))], clock, duration_s)
    return [finding.text for finding in signal_findings(pack, heard, expected) if finding.level == level]


@pytest.mark.parametrize("late_s", [0, 1])
@pytest.mark.parametrize("use", [None, ["current", "pack_voltage"]])
def test_a_step_of_load_tells_a_reversed_current_from_a_right_one(use, late_s):
    assert findings(lambda t: board(t, late_s=late_s), use) == []
    assert findings(lambda t: board(t, late_s=late_s), use, level="ok") == ["the current's sign is right"]
    [problem] = findings(lambda t: board(t, amps=-1, late_s=late_s), use)
    assert "reversed" in problem and "`positive`" in problem


def test_a_steady_current_has_no_sign_until_the_user_says_what_it_is():
    assert "not confirmed" in findings(lambda t: board(0), level="note")[0]
    assert findings(lambda t: board(0), expected="discharge") == []
    assert "reversed" in findings(lambda t: board(0), expected="charge")[0]
    assert "reads only" in findings(lambda t: board(0, amps=0.001), expected="discharge")[0]


def test_the_taper_of_a_charge_is_not_taken_for_a_reversed_current():
    def taper(time_s):
        return {Quantity.CURRENT_A: [-2.5 + 0.02 * time_s], Quantity.CELLS_V: np.full(16, 4.1 + 0.0005 * time_s)}

    assert findings(taper, duration_s=60) == []


@pytest.mark.parametrize(
    ("wrong", "use", "mend"),
    [
        ({"count": 15}, None, "set series = 15"),
        ({"count": 17}, None, "set series = 17"),
        ({"count": 8}, ["current", "pack_voltage"], "suits 7 to 11 cells"),
        ({"cell_scale": 1000}, None, "multiply its `scale` by 0.001"),
        ({"cell_scale": 1.3}, None, "chemistry"),
        ({"pack_scale": 0.1}, None, "multiply its `scale` by 10."),
        ({"pack_scale": 10}, ["current", "pack_voltage"], "multiply its `scale` by 0.1"),
        ({"pack_scale": 18 / 16}, None, "set series = 18"),
        ({"pack_scale": 1.03}, None, "factor of 0.9709"),
        ({"pack_scale": 0}, None, "contactor"),
        ({"amps": 1000}, None, "clamp meter"),
        ({"celsius": 100}, None, "sensor 1 reads 100 C"),
        ({"dead": 4}, None, "cell 5 reads 0.000 V"),
    ],
)
def test_one_mistake_gives_one_problem_with_its_mend(wrong, use, mend):
    [problem] = findings(lambda t: board(t, **wrong), use)
    assert mend in f"{problem}."


def test_it_waits_for_cells_that_take_turns():
    def turns(time_s):
        readings = board(time_s)
        readings[Quantity.CELLS_V][np.arange(16) != int(time_s) % 16] = math.nan
        return readings

    assert findings(turns) == []
    assert "gives 6 cells" in findings(turns, duration_s=5)[0]


def test_a_signal_that_never_comes_stops_or_is_too_slow():
    def current_only_when(condition):
        return lambda t: {
            key: value for key, value in board(0).items() if key is not Quantity.CURRENT_A or condition(t)
        }

    assert "`current` never came" in findings(current_only_when(lambda t: False))[0]
    assert "`current` stopped" in findings(current_only_when(lambda t: t < 2), duration_s=10)[0]
    assert "raise `current_timeout_s`" in findings(current_only_when(lambda t: round(2 * t) % 16 == 0), duration_s=9)[0]


def check(tmp_path, capsys, text, *flags, meanwhile=lambda time_s: None):
    (pack := tmp_path / "pack.toml").write_text(text)
    status = bms("check", pack, *flags, clock=ScriptedClock(meanwhile))
    return status, "".join(capsys.readouterr())


def test_a_good_pack_shows_each_signal_and_nothing_is_published(tmp_path, capsys):
    text = VIRTUAL_PACK + '[output]\ncan = "virtual:check"\ninverter = "victron"\n'
    with can.Bus("check", "virtual", ignore_config=True) as bus:
        status, out = check(tmp_path, capsys, text)
        assert (status, bus.recv(0)) == (0, None)
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines() if line}
    assert rows["cells"][:3] == ["4", "10", "Hz"] and rows["temperatures"][:3] == ["1", "1", "Hz"]
    assert float(rows["cells"][3]) <= 0.1 and rows["No"][0] == "problems"


def test_a_silent_bus_is_told_from_one_with_other_frames(tmp_path, capsys, monkeypatch):
    text = HEAD + CAN_SOURCE.format("virtual:quiet")
    status, out = check(tmp_path, capsys, text, "--duration", 0.1)
    assert status == 1 and "virtual:quiet is silent" in out and "120 ohm" in out
    traffic = Traffic()
    monkeypatch.setattr("bms.commands.check.Traffic", lambda: traffic)

    def send(_):
        bus.send(can.Message(arbitration_id=0x123, is_extended_id=False))
        wait_for(lambda: traffic.can_ids)

    with can.Bus("quiet", "virtual", ignore_config=True) as bus:
        status, out = check(tmp_path, capsys, text, "--duration", 0.3, meanwhile=send)
    assert status == 1 and "carries 0x123" in out


def test_too_many_cells_on_a_real_port(tmp_path, capsys, monkeypatch):
    [line] = line_protocol.encode([Sample(0, quantity, values) for quantity, values in board(0, count=5).items()])
    opened = []
    monkeypatch.setattr(
        "bms.commands.check.open_devices", lambda *args: opened.append(open_devices(*args)) or opened[0]
    )

    def send(_):
        [port] = opened[0].statuses
        before = port.received
        cable.inject(0, line)
        wait_for(lambda: port.received > before)

    with Wire(tmp_path) as cable:
        text = f'{HEAD}type = "serial"\nport = "{cable.ports[0]}"'
        status, out = check(tmp_path, capsys, text, "--duration", 0.3, meanwhile=send)
    assert status == 1 and "set series = 5" in out


def test_a_missing_port_and_a_missing_permission(tmp_path, capsys, monkeypatch):
    text = f'{HEAD}type = "serial"\nport = "{tmp_path}/tty"'
    monkeypatch.setattr(access, "STABLE_PORTS", tmp_path / "by-id")
    (tmp_path / "by-id" / "usb-board").mkdir(parents=True)
    status, out = check(tmp_path, capsys, text)
    assert status == 2 and "by-id/usb-board" in out
    (tmp_path / "tty").touch(0)
    if os.geteuid() == 0:  # Root may open anything.
        os.chown(tmp_path / "tty", -1, 20)
        monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(os, "getgroups", list)
    status, out = check(tmp_path, capsys, text)
    assert status == 2 and "no permission" in out and "sudo usermod -aG" in out


def test_an_interface_that_is_absent_or_down(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(access, "NETWORK_INTERFACES", tmp_path)
    text = HEAD + CAN_SOURCE.format("socketcan:can7") + "bitrate = 250000"
    assert "can7: no such interface" in check(tmp_path, capsys, text)[1]
    (tmp_path / "can7").mkdir()
    (tmp_path / "can7" / "flags").write_text("0x40080\n")
    status, out = check(tmp_path, capsys, text)
    assert status == 2 and "ip link set can7 up type can bitrate 250000" in out
