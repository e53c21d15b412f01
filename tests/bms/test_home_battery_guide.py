"""The guide's commands, and then the service's, against `bms plant` on a pseudo-terminal."""

import re
import shlex
import struct

import can
import pytest
from manual import ROOT, blocks
from running import bms, bms_process
from wires import ScriptedClock, Wire, wait_for

from hal.boards.serial_link import SerialLink

GUIDE = "".join(blocks(ROOT / "docs" / "guides" / "home-battery.md", "")).replace("\\\n", "")
SERVICE = re.search(r"ExecStart=\S*/(bms .*) \$BMS_FLAGS", (ROOT / "deploy" / "bms.service").read_text())[1]


@pytest.fixture
def board_clock(monkeypatch):
    """Makes clocks that wait for the board's answers, so that a busy machine changes nothing."""
    links = []
    monkeypatch.setattr("bms.runtime.devices.SerialLink", lambda *args: links.append(SerialLink(*args)) or links[-1])

    def make(then=lambda time_s: None):
        def script(time_s):
            wait_for(lambda: links[-1].status.received > time_s // 1.5)
            then(time_s)

        return ScriptedClock(script)

    return make


@pytest.mark.parametrize(("brand", "alarms_id"), [("deye", 0x359), ("victron", 0x35A)])
def test_the_guide_leads_to_a_running_service(tmp_path, monkeypatch, board_clock, brand, alarms_id):
    monkeypatch.chdir(tmp_path)
    assert "deploy/install pack.toml\n" in GUIDE
    heard = []

    def told(can_id):
        heard.extend(iter(lambda: bus.recv(0), None))
        return [bytes(message.data) for message in heard if message.arbitration_id == can_id]

    with Wire(tmp_path, whole_lines=False) as wire, can.Bus(tmp_path.name, "virtual", ignore_config=True) as bus:
        text = f"{GUIDE}{SERVICE}\n"
        stand_ins = {"/dev/ttyUSB0": wire.ports[0], "socketcan:can0": f"virtual:{tmp_path.name}", "deye": brand}
        for real, stand_in in (stand_ins | {"/etc/bms/": "", "/var/lib/bms": "state"}).items():
            text = text.replace(real, stand_in)
        init, check, *runs = map(shlex.split, re.findall(r"^bms (.*)", text, re.MULTILINE))
        assert (init[0], check[0], [run[0] for run in runs]) == ("init", "check", ["run", "run"])
        assert bms(*init) == 0
        with bms_process("plant", "pack.toml", "--serial", wire.ports[1]) as plant:
            assert "true SOC" in plant.stdout.readline()
            assert bms(*check, "--duration", 5, clock=board_clock()) == 0
            for run in runs:
                heard.clear()
                clock = board_clock(lambda time_s: time_s < 2 or wait_for(lambda: told(0x355)))
                assert bms(*run, "--duration", 3, clock=clock) == 0
                assert {struct.unpack_from("<h", data, 4)[0] for data in told(0x351)} == {1500}
                assert 0 < told(0x355)[0][0] <= 100 and told(alarms_id)
