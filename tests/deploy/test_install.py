"""deploy/install under a temporary root. systemd, pip and `ip` are stand-ins; `make test-service` has the real ones."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from manual import ROOT
from running import VIRTUAL_PACK

from bms.pack.file import load_pack
from bms.service_needs import needs_of
from hal.errors import InputError
from installer import command, program
from installer.host import Host, InstallError

DROP_IN = "bms.service.d/10-pack.conf"
ON_CAN = VIRTUAL_PACK + '[output]\ncan = "socketcan:can0"\n'
MQTT = '[mqtt]\nurl = "mqtt://127.0.0.1"\nusername = "shed"\npassword_file = "{}"\n'


def on_port(port):
    return VIRTUAL_PACK.replace('"virtual"', f'"serial"\nport = "{port}"')


def can_link(bitrate, kind="can"):
    return {"flags": ["UP"], "linkinfo": {"info_kind": kind, "info_data": {"bittiming": {"bitrate": bitrate}}}}


class Machine(Host):
    def __init__(self, root):
        super().__init__(root)
        self.home, self.checkout = root / "home/owner", root / "home/owner/checkout"
        shutil.copytree(ROOT / "deploy", self.checkout / "deploy", ignore=shutil.ignore_patterns("install*"))
        shutil.copy(ROOT / "pyproject.toml", self.checkout)
        self.calls, self.links, self.names, self.active, self.enabled = [], {}, set(), set(), set()
        self.fails = lambda call: False

    def install(self, text=None, wheels=None):
        if text:
            (self.home / "my pack.toml").write_text(text)
        self.calls.clear()
        return "\n".join(command.install(self, self.home / "my pack.toml" if text else None, wheels))

    def pull(self):
        (self.checkout / "setup.py").write_text("# a new release")

    def files(self):
        found = (path for top in ("etc", "opt", "usr") for path in (self.root / top).rglob("*"))
        return {path: path.is_file() and path.read_bytes() for path in found}

    def attempt(self, *words, **variables):
        words = list(map(str, words))
        self.calls.append(call := " ".join(words))
        try:
            answer = False if self.fails(call) else self._answer(words)
        except InputError as error:
            return subprocess.CompletedProcess(words, 1, "", str(error))
        return subprocess.CompletedProcess(words, int(answer is False), answer if isinstance(answer, str) else "", "")

    def _answer(self, words):
        match words:
            case ["systemctl", *arguments]:
                return self._systemctl(arguments[0], arguments[-1], arguments)
            case ["ip", *_, name]:
                return name in self.links and json.dumps([self.links[name]])
            case ["getent", _, name]:
                return name in self.names
            case ["useradd" | "userdel", *_, name]:
                self.names ^= {name}
            case ["journalctl", *_]:
                return "the journal's words"
            case [_, "-m", "venv", *_, folder]:
                Path(folder, "bin").mkdir(parents=True)
                Path(folder, "pyvenv.cfg").write_text(" ".join(words))
            case [python, "-I", "-m", "pip", *_, requirement]:
                self._pip(Path(python).parents[1], requirement)
            case [_, "-I", "-m", "bms.service_needs", *arguments]:
                return json.dumps(needs_of(arguments))

    def _pip(self, folder, requirement):
        (folder / "bin/bms").write_text(f"#!{folder}/bin/python\n")
        shutil.copytree(self.checkout / "deploy", folder / "share/bms", dirs_exist_ok=True)
        name = {"bms-runtime[mqtt]": "paho_mqtt", "gs-usb": "gs_usb"}.get(requirement, "bms_runtime")
        (folder / f"lib/python3/site-packages/{name}-1.dist-info").mkdir(parents=True, exist_ok=True)

    def _systemctl(self, verb, unit, arguments):
        states = self.enabled if verb in ("enable", "disable", "is-enabled") else self.active
        if verb in ("enable", "start", "restart"):
            states.add(unit)
        elif verb in ("disable", "stop"):
            states.discard(unit)
        elif verb.startswith("is-"):
            return unit in states
        elif "--property=ActiveState" in arguments:
            return "active" if unit in states else "inactive"
        elif "--property=Environment" in arguments:
            text = "".join(path.read_text() for path in sorted(self.units.glob(f"{unit}.d/*.conf")))
            return " ".join(re.findall("^Environment=(.*)", text, re.MULTILINE))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path)
    monkeypatch.setattr(command, "CHECKOUT", machine.checkout)
    monkeypatch.setattr(sys, "base_prefix", "/usr")
    monkeypatch.setattr("os.sync", lambda: None)
    monkeypatch.setattr("shutil.chown", lambda path, group: None)
    monkeypatch.setenv("HOME", str(machine.home))
    monkeypatch.delenv("SUDO_USER", raising=False)
    return machine


def test_a_first_install_and_a_second_that_does_nothing(machine):
    said = machine.install(VIRTUAL_PACK)
    assert all(words in said for words in ("Made the user bms", f"Wrote {machine.pack}", "Started the service"))
    assert machine.command.read_text() == f"#!{machine.program}/bin/python\n"
    assert (machine.pack.read_text(), machine.active, machine.enabled) == (VIRTUAL_PACK, *[{"bms.service"}] * 2)
    assert "[Service]" not in (machine.units / DROP_IN).read_text()
    before = machine.files()
    assert "not restarted" in machine.install(VIRTUAL_PACK)
    assert machine.files() == before
    assert not [call for call in machine.calls if re.search("-m pip|systemctl (stop|start)", call)]


def test_without_any_pack_file_only_the_command_is_installed(machine):
    assert "bms init" in machine.install()
    assert machine.command.exists() and not machine.units.exists() and not machine.active


def test_an_upgrade_stops_the_service_only_for_the_swap_and_keeps_what_is_the_owners(machine):
    machine.install(VIRTUAL_PACK + MQTT.partition("username")[0])
    (override := machine.units / "bms.service.d/override.conf").write_text("[Service]\n")
    (added := machine.program / "lib/python3/site-packages/gs_usb-1.dist-info").mkdir()
    (added / "REQUESTED").touch()
    (machine.units / "bms.service").write_text("edited by hand")
    old_pack = machine.pack.read_text()
    machine.pull()
    said = machine.install(VIRTUAL_PACK)
    assert all(words in said for words in ("Upgraded", "Kept bms-runtime[mqtt]", "Kept gs-usb", "Restarted"))
    down = machine.calls[machine.calls.index("systemctl stop bms.service") :]
    assert [call.split()[0] for call in down[1 : down.index("systemctl start bms.service")]] in ([], ["journalctl"])
    assert override.exists() and added.exists() and "AF_INET" not in (machine.units / DROP_IN).read_text()
    assert (machine.settings / "pack.toml.replaced-1").read_text() == old_pack
    assert (machine.units / "bms.service.replaced-1").read_text() == "edited by hand"
    assert list(machine.program.parent.iterdir()) == [machine.program]


def test_a_pack_file_edited_in_place_restarts_the_service_with_no_build(machine):
    machine.install(VIRTUAL_PACK)
    machine.pack.write_text(VIRTUAL_PACK.replace("4", "5"))
    said = machine.install()
    assert "Restarted" in said and "Upgraded" not in said and "replaced" not in said


REFUSALS = [  # the pack file, the call that fails, and what is said
    (VIRTUAL_PACK.replace("series", "seris"), "^$", "seris"),
    (VIRTUAL_PACK.partition("[[")[0], "^$", "source: missing"),
    (ON_CAN.replace("socketcan", "sockcan"), "^$", "not a CAN bus"),
    (ON_CAN.replace("can0", "can0%h"), "^$", "no name of an interface"),
    (VIRTUAL_PACK + '[output]\ninverter = "victron"', "^$", "has no bus"),
    (VIRTUAL_PACK + MQTT.format("absent"), "^$", "absent: cannot be read"),
    (on_port("/home/owner/port"), "^$", "cannot reach this port"),
    (on_port(r"/dev/x\nExecStart=/bin/false"), "^$", "cannot name this port"),
    (VIRTUAL_PACK.replace('"virtual"', '"bluetooth"\naddress = "A4:C1:38:12:34:56"'), "^$", "3.12|bluez"),
    (VIRTUAL_PACK, "-m venv", "apt install python3-venv"),
    (VIRTUAL_PACK, "-m pip", "apt install python3-dev"),
]


def test_a_bad_pack_file_or_a_failed_build_changes_nothing(machine):
    machine.install(VIRTUAL_PACK)
    before = machine.files()
    machine.pull()
    for text, failing, cause in REFUSALS:
        machine.fails = re.compile(failing).search
        with pytest.raises(InstallError, match=f"(?s)({cause}).*Nothing was changed"):
            machine.install(text)
        assert machine.files() == before and "systemctl stop bms.service" not in machine.calls


def test_a_service_that_does_not_become_ready_gives_way_to_the_old_one(machine):
    machine.install(ON_CAN)
    before = machine.files(), set(machine.enabled)
    machine.pull()
    machine.fails = lambda call: call == "systemctl start bms.service" and "[web]" in machine.pack.read_text()
    with pytest.raises(InstallError, match=r"(?s)the journal's words.*put back"):
        machine.install(ON_CAN.replace("can0", "can1") + "[web]\n")
    assert (machine.files(), machine.enabled) == before and "bms.service" in machine.active


def test_an_install_that_lost_its_power_between_the_renames_is_mended(machine):
    machine.install(VIRTUAL_PACK)
    before = machine.files()
    shutil.copytree(machine.program.rename(machine.old_program), machine.new_program)
    machine.install()
    assert machine.files() == before


def test_the_files_that_the_pack_names_come_along(machine):
    cell = (ROOT / "config/cells/lg-m50.toml").read_text()
    contents = {"home/owner/cells/a.toml": cell, "home/pack.toml": cell, "home/owner/pass word": "secret\n"}
    for name, content in (contents | {"etc/own/profile.csv": "soc,current_a\n0,-1\n1,-1\n"}).items():
        (machine.root / name).parent.mkdir(parents=True, exist_ok=True)
        (machine.root / name).write_text(content)
    text = VIRTUAL_PACK.replace("lg-m50", "cells/a.toml") + "[virtual]\ncell = '../pack.toml' # cell = '../pack.toml'\n"
    machine.install(f'{text}[limits]\nprofile = "{machine.root}/etc/own/profile.csv"\n' + MQTT.format("~/pass word"))
    shutil.rmtree(machine.root / "home")
    modes = {name: Path(name).stat().st_mode & 0o777 for name in load_pack(machine.pack).files()}
    expected = dict.fromkeys(["bms/pack.toml", "bms/cells/a.toml", "bms/other-pack.toml", "own/profile.csv"], 0o644)
    assert modes == {f"{machine.root}/etc/{name}": mode for name, mode in (expected | {"bms/pass word": 0o640}).items()}
    assert "# cell = '../pack.toml'" in machine.pack.read_text()


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (VIRTUAL_PACK + "[web]\n", "RestrictAddressFamilies=AF_INET AF_INET6"),
        (ON_CAN.replace("socketcan:can0", "slcan:socket://127.0.0.1:1"), "IPAddressDeny="),
        (ON_CAN.replace("socketcan:can0", "slcan:/dev/ttymxc7@115200"), "DeviceAllow=/dev/ttymxc7 rw"),
        (on_port("/dev/rfcomm7"), "DeviceAllow=/dev/rfcomm7 rw"),
    ],
)
def test_the_drop_in_has_what_the_pack_needs(machine, text, line):
    machine.install(text)
    assert line in (machine.units / DROP_IN).read_text().splitlines()


def test_a_board_on_bluetooth_gets_its_extra_and_bluez(machine, monkeypatch):
    monkeypatch.setattr(program, "sys", type("Newer", (), vars(sys) | {"version_info": (3, 13)}))
    machine.names.add("bluetooth")
    assert "extra `bluetooth`" in machine.install((ROOT / "config/packs/bluetooth.toml").read_text())
    assert "SupplementaryGroups=bluetooth" in (machine.units / DROP_IN).read_text()


def test_the_owners_flags_count_as_needs(machine):
    machine.install(VIRTUAL_PACK)
    (machine.units / "bms.service.d/override.conf").write_text('Environment="BMS_FLAGS=--mqtt mqtt://127.0.0.1"\n')
    assert "extra `mqtt`" in machine.install()
    assert "AF_INET" in (machine.units / DROP_IN).read_text()


def test_each_can_controller_gets_its_rate(machine):
    machine.links = {"can0": can_link(500_000), "can9": can_link(0, "vcan")}
    own_bus = 'inverter = "victron"\ninverter_settings = { can = "socketcan:can-inv" }\n'
    said = machine.install(ON_CAN + "bitrate = 250000\n" + own_bus)
    assert "Brought can0 up at 250000" in said and "can-inv is absent. It is set to 500000" in said
    assert machine.enabled == {"bms.service", "bms-can@can0.service", r"bms-can@can\x2dinv.service"}
    assert machine.active == {"bms.service", "bms-can@can0.service"}
    assert "Left can9" in machine.install(ON_CAN.replace("can0", "can9"))
    assert machine.enabled == {"bms.service"}


def test_a_bus_that_works_at_another_rate_is_not_reset_to_the_default(machine):
    machine.links = {"can0": can_link(250_000)}
    with pytest.raises(InstallError, match="State its `bitrate`"):
        machine.install(ON_CAN)


def test_wheels_on_32_bit_arm_need_no_compiler_and_take_numpy_from_the_system(machine, monkeypatch):
    monkeypatch.setattr(program.sysconfig, "get_config_var", lambda name: "arm-linux-gnueabihf")
    with pytest.raises(InstallError, match="make wheels"):
        machine.install(wheels=machine.home)
    (machine.home / "bms_runtime-0.1.0-cp311-abi3-manylinux_2_17_armv7l.whl").touch()
    machine.fails = lambda call: "import cffi, numpy" in call
    with pytest.raises(InstallError, match="apt install python3-numpy python3-cffi"):
        machine.install(wheels=machine.home)
    machine.fails = lambda call: False
    machine.install(wheels=machine.home)
    assert "--system-site-packages" in (machine.program / "pyvenv.cfg").read_text()
    assert {"--no-index" in call for call in machine.calls if "-m pip" in call} == {True}


@pytest.mark.parametrize("name", ["bench-can", "virtual-parallel"])
def test_the_shipped_examples_need_no_file_but_their_own(machine, name):
    machine.install((ROOT / f"config/packs/{name}.toml").read_text())
    assert list(machine.settings.iterdir()) == [machine.pack]


def test_the_script_needs_only_the_standard_library():
    assert "--wheels" in subprocess.check_output([sys.executable, "-S", ROOT / "deploy/install", "--help"], text=True)
