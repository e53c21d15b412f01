"""`bms run` and `bms plant` as processes."""

import os
import select
import signal

import can
import cantools
import pytest
from patience import PATIENCE_S
from running import VIRTUAL_PACK, bms, bms_process, read_csv
from wires import SLCAN_OPTIONS, FakeClock, Wire, wait_for

from bms.storage.recording import Recording

HEAD = """
version = 1
cell = "lg-m50"
series = 8
output = { options = { sleep_after_open = 0 } }
[virtual]
soc = 0.6
load = { profile = "steps", steps = [{ duration_s = 0.8, current_a = 0 }, { duration_s = 60, current_a = 5 }] }
"""
CAN_CURRENT = """
[[source]]
type = "can"
bus = "slcan:{can}"
options = {{ sleep_after_open = 0 }}
dbc = "bench.dbc"
current = {{ signal = "sensed_current_a", positive = "discharge" }}
"""
CAN_CELLS = 'cells = {{ signal = "sensed_cell_#", index = "first_cell" }}\n'
SERIAL = '[[source]]\ntype = "serial"\nport = "{serial}"\n'
SOURCES = {"slcan": CAN_CURRENT + CAN_CELLS, "serial": SERIAL, "both": CAN_CURRENT + SERIAL}


@pytest.mark.parametrize("wiring", SOURCES)
def test_hardware_in_the_loop_and_its_recording(tmp_path, capsys, wiring):
    assert bms("dbc") == 0
    database = cantools.database.load_string(capsys.readouterr().out)
    pack, heard = tmp_path / "pack.toml", {}

    def hear(client):
        message = client.recv(0.1)
        while message:
            if message.arbitration_id in {known.frame_id for known in database.messages}:
                signals = database.decode_message(message.arbitration_id, message.data)
                heard.update(signals)
                heard.setdefault("cells", set()).add(signals.get("cell_number", 1))
            message = client.recv(0)
        return heard

    with Wire(tmp_path, 3, "can") as bus, Wire(tmp_path, 2, "serial") as cable:
        pack.write_text(HEAD + SOURCES[wiring].format(can=bus.ports[0], serial=cable.ports[0]))
        outputs = ["--can", f"slcan:{bus.ports[0]}", "--out", tmp_path / "live.csv", "--record", tmp_path / "run.rec"]
        links = ["--can", f"slcan:{bus.ports[1]}"] * (wiring != "serial")
        links += ["--serial", cable.ports[1]] * (wiring != "slcan")
        with (
            can.Bus(bus.ports[2], "slcan", ignore_config=True, **SLCAN_OPTIONS) as client,
            bms_process("run", pack, *outputs) as runtime,
        ):
            wait_for(lambda: "cell_p_unknown" in hear(client))
            assert (heard["state"], heard["soc_pct"], heard["current_a"]) == ("starting", *["not_available"] * 2)
            with bms_process("plant", pack, *links, "--out", tmp_path / "truth.csv") as plant:
                wait_for(lambda: hear(client)["state"] == "running")
                first = heard["counter"]
                wait_for(lambda: (hear(client)["counter"] - first) % 256 >= 15 and len(heard["cells"]) >= 8)
                runtime.send_signal(signal.SIGTERM)
                plant.send_signal(signal.SIGINT)
                wait_for(lambda: hear(client)["state"] == "stopped")
                assert (runtime.wait(), plant.wait()) == (0, 0)
                assert (runtime.stderr.read(), plant.stderr.read()) == ("", "")

    truth = read_csv(tmp_path / "truth.csv")[-1]
    assert heard["soc_pct"] == pytest.approx(100 * truth["true_soc"], abs=3)
    assert heard["soc_lo_pct"] <= 100 * truth["true_soc"] <= heard["soc_hi_pct"]
    assert heard["cells"] == set(range(1, 9))
    pack.unlink()
    assert Recording(tmp_path / "run.rec").estimator().health.deferred
    assert bms("replay", tmp_path / "run.rec", "--out", tmp_path / "again.csv") == 0
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "live.csv").read_text()


def test_a_bus_that_is_only_read_is_never_written(tmp_path):
    (tmp_path / "pack.toml").write_text(HEAD + SOURCES["slcan"].format(can="").replace("slcan:", "virtual:quiet"))
    with can.Bus("quiet", "virtual") as listener:
        assert bms("run", tmp_path / "pack.toml", "--duration", 0.2, "--quiet") == 0
        assert bms("plant", tmp_path / "pack.toml", "--duration", 0.2) == 2
        assert listener.recv(0) is None


def test_piped_it_prints_plain_lines_and_saves_on_sigterm(tmp_path):
    with bms_process("run", "--state", tmp_path) as runtime:
        line = runtime.stdout.readline()
        runtime.terminate()
        assert runtime.wait() == 0
    assert all(word in line for word in ("SOC", "SOH", "healthy", "frames sent"))
    assert "\x1b" not in line
    assert (tmp_path / "state").read_bytes().startswith(b"bms-state 2 ")


@pytest.mark.parametrize(("flags", "status"), [([], 0), (["--out", "-"], 141)])
def test_a_run_that_only_prints_ends_with_its_reader(flags, status):
    with bms_process("run", *flags) as runtime:
        runtime.stdout.close()
        assert (runtime.wait(PATIENCE_S), runtime.stderr.read()) == (status, "")


def test_on_a_terminal_it_redraws_a_screen(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    master, slave = os.openpty()
    shown = b""
    with bms_process("run", "--duration", 0.3, stdout=slave) as runtime:
        while runtime.poll() is None or select.select([master], [], [], 0)[0]:
            shown += os.read(master, 4096) if select.select([master], [], [], 0.05)[0] else b""
    os.close(master)
    os.close(slave)
    assert all(word in shown for word in (b"SOC", b"over-charged", b"frames sent", b" 16 ", b"stopped", b"\x1b[J"))


def test_a_log_plays_live_until_it_ends(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n5,1,15.2\n5.2,2,15.1\n")
    table = 'type = "table"\nlog = "log.csv"\nuse = ["current", "pack_voltage"]'
    (tmp_path / "pack.toml").write_text(VIRTUAL_PACK.replace('type = "virtual"', table))
    assert bms("run", tmp_path / "pack.toml", "--quiet", "--out", tmp_path / "out.csv", clock=FakeClock()) == 0
    last = read_csv(tmp_path / "out.csv")[-1]
    assert (last["voltage_v"], last["ready"]) == (15.1, 1)


def test_a_run_that_cannot_start_leaves_earlier_files(tmp_path):
    for name in ("out.csv", "run.rec"):
        (tmp_path / name).write_text("earlier")
    assert bms("run", "--duration", 0, "--out", tmp_path / "out.csv", "--record", tmp_path / "run.rec") == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2
