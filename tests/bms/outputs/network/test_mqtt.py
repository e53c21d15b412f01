import contextlib
import json
import signal
import subprocess
import sys

import pytest
from live import ODD_NAME, fetch, strict_json, ticked
from mosquitto import Mosquitto
from patience import PATIENCE_S
from running import VIRTUAL_PACK, bms, bms_process
from wires import FakeClock, wait_for

from bms.outputs.network import broker as broker_module
from bms.outputs.network.mqtt import Mqtt
from bms.pack.network_settings import MqttSettings

PASSWORD = "correct horse é"
LOCAL = 'url = "mqtt://127.0.0.1:1"\n'


@pytest.fixture(autouse=True)
def no_credentials(monkeypatch):
    for name in ("BMS_MQTT_USERNAME", "BMS_MQTT_PASSWORD"):
        monkeypatch.delenv(name, raising=False)


def write_pack(folder, settings):
    (pack := folder / "pack.toml").write_text(f"name = {json.dumps(ODD_NAME)}\n{VIRTUAL_PACK}[mqtt]\n{settings}")
    return pack


def check(folder, settings, capsys):
    code = bms("check", write_pack(folder, settings), clock=FakeClock())
    return code, "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('url = "mqtt://me:hunter2@127.0.0.1"', "no credentials"),
        ('url = "http://127.0.0.1"', "mqtt://HOST"),
        ('url = "mqtt://127.0.0.1:99999"', "mqtt://HOST"),
        (LOCAL + 'password = "hunter2"', "password_file"),
        (LOCAL + 'prefix = "a/#"', "`prefix`"),
        (LOCAL + 'id = "a/b"', "`id`"),
        (LOCAL + 'ca_file = "ca.pem"', "mqtts://"),
        (LOCAL + 'password_file = "absent"', "absent: cannot be read"),
        (LOCAL + 'password_file = "secret"', "no user name"),
        (LOCAL.replace("mqtt", "mqtts") + 'ca_file = "secret"', "PEM"),
    ],
)
def test_wrong_settings_are_refused_without_the_password(tmp_path, capsys, settings, words):
    (tmp_path / "secret").write_text("hunter2\n")
    code, said = check(tmp_path, settings, capsys)
    assert (code, words in said, "hunter2" in said) == (2, True, False)


@pytest.mark.parametrize("text", ["a b ", "a b \r\n", "\na b \n  \n"])
def test_blank_lines_around_a_password_are_left_out_and_its_spaces_kept(tmp_path, text):
    (tmp_path / "secret").write_text(text)
    settings = MqttSettings(url="mqtt://127.0.0.1:1", username="pack", password_file=str(tmp_path / "secret"))
    assert broker_module._credentials(settings) == ("pack", "a b ")


def test_the_flag_is_checked_and_the_extra_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    for url, words in (("mqtt://me:hunter2@127.0.0.1", "no credentials"), ("mqtt://127.0.0.1:1", "[mqtt]")):
        assert bms("run", "--duration", 0, "--mqtt", url) == 2
        said = capsys.readouterr().err
        assert words in said and "hunter2" not in said


@pytest.mark.programs
def test_a_run_outlives_its_broker_and_announces_itself_again(tmp_path):
    broker = Mosquitto(tmp_path)
    pack = write_pack(tmp_path, LOCAL + "period_s = 0.2")
    with bms_process("run", pack, "--quiet", "--mqtt", f"mqtt://127.0.0.1:{broker.port}") as process:
        assert "cannot be reached" in process.stderr.readline()
        with broker.running():
            assert wait_for(lambda: broker.heard("/availability")) == [b"online"]
            config = strict_json(broker.heard("/soc/config")[0])
            assert config["device"]["name"] == strict_json(broker.heard(config["state_topic"])[0])["name"] == ODD_NAME
            broker.client.publish("homeassistant/status", "online")
            wait_for(lambda: len(broker.heard("/soc/config")) == 2)
            last_s = strict_json(broker.heard(config["state_topic"])[-1])["time_s"]
        with broker.running():
            assert wait_for(lambda: broker.heard(config["availability_topic"])) == [b"online"]
            assert strict_json(broker.heard("/soc/config")[0]) == config
            assert strict_json(broker.heard(config["state_topic"])[0])["time_s"] > last_s + 1  # no backlog
            process.kill()
            wait_for(lambda: broker.heard("/availability") == [b"online", b"offline"])
            broker.client.subscribe("#")
            retained = lambda: {each.topic: each.payload for each in list(broker.messages) if each.retain}  # noqa: E731
            wait_for(lambda: retained().get(config["availability_topic"]) == b"offline")
            assert config["state_topic"] not in retained()


@pytest.mark.programs
def test_news_is_sent_early_and_a_stalled_loop_is_offline(tmp_path):
    board, results = ticked()
    with Mosquitto(tmp_path).running() as broker:
        settings = MqttSettings(url=f"mqtt://127.0.0.1:{broker.port}", period_s=3600, discovery=False)
        with contextlib.closing(Mqtt(settings, board)):
            wait_for(lambda: broker.heard("bms/shed/status"))
            board.consume(results[-1]._replace(tick=results[-1].tick._replace(current_a=float("nan"))))
            wait_for(lambda: strict_json(broker.heard("/status")[-1])["state"] == "degraded")
            board._heard_s -= 2 * PATIENCE_S
            wait_for(lambda: broker.heard("/availability") == [b"online", b"offline"])
            board.consume(results[-1])
            wait_for(lambda: len(broker.heard("/availability")) == 3)
        wait_for(lambda: broker.heard("/availability") == [b"online", b"offline"] * 2)
        assert not broker.heard("/config")


@pytest.mark.programs
def test_a_frozen_broker_is_given_up_and_found_again(tmp_path, monkeypatch):
    monkeypatch.setattr(broker_module, "_KEEPALIVE_S", 1)
    board, _ = ticked()
    board._stale_s = 1e9
    with Mosquitto(tmp_path).running() as broker:
        settings = MqttSettings(url=f"mqtt://127.0.0.1:{broker.port}")
        with contextlib.closing(Mqtt(settings, board)) as mqtt:
            wait_for(lambda: broker.heard("/availability"))
            broker.process.send_signal(signal.SIGSTOP)
            wait_for(lambda: "lost" in mqtt.status.problem)
            broker.process.send_signal(signal.SIGCONT)
            wait_for(lambda: broker.heard("/availability").count(b"online") == 2)
            assert not mqtt.status.problem


@pytest.mark.programs
def test_a_password_is_used_and_never_shown(tmp_path, capsys, monkeypatch):
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "users", "pack", PASSWORD], check=True)
    (tmp_path / "secret").write_text(f"{PASSWORD}\n")
    with Mosquitto(tmp_path, f"password_file {tmp_path / 'users'}").running() as broker:
        url = f'url = "mqtt://127.0.0.1:{broker.port}"\n'
        monkeypatch.setenv("BMS_MQTT_USERNAME", "pack")
        monkeypatch.setenv("BMS_MQTT_PASSWORD", "wrong horse")
        code, said = check(tmp_path, url, capsys)
        assert (code, "check the user name and the password" in said, "horse" in said) == (1, True, False)
        monkeypatch.setenv("BMS_MQTT_PASSWORD", PASSWORD)
        assert check(tmp_path, url, capsys)[0] == 0
        assert not broker.messages
        monkeypatch.setenv("BMS_MQTT_PASSWORD", "wrong horse")
        pack = write_pack(tmp_path, url + 'username = "pack"\npassword_file = "secret"')
        assert bms("run", pack, "--out", tmp_path / "secret") == 2
        with bms_process("run", pack, "--web", 0) as process:
            page = process.stderr.readline().split()[-1]
            wait_for(lambda: broker.heard("/availability"))
            served = fetch(page, "/status.json").body + fetch(page, "/metrics").body
            process.terminate()
            said = "".join(process.communicate(timeout=PATIENCE_S)).encode()
        assert b"mqtt://127.0.0.1" in served
        assert b"horse" not in served + said + b"".join(broker.heard(""))
        assert process.returncode == 0


@pytest.mark.programs
def test_tls_checks_both_ends(tmp_path, capsys):
    for name in ("broker", "pack"):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        names = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
        subprocess.run(f"{command} {names}".split(), cwd=tmp_path, check=True, capture_output=True)
    files = f"certfile {tmp_path}/broker.pem", f"keyfile {tmp_path}/broker.key", f"cafile {tmp_path}/pack.pem"
    with Mosquitto(tmp_path, *files, "require_certificate true", "allow_anonymous true").running() as broker:
        url, trust = f'url = "mqtts://127.0.0.1:{broker.port}"\n', 'ca_file = "broker.pem"\n'
        identity = 'cert_file = "pack.pem"\nkey_file = "pack.key"\n'
        for settings, words in (
            (url + identity, "not trusted"),
            (url.replace("127.0.0.1", "localhost") + trust + identity, "not trusted"),
            (url + trust, "problem: mqtts://"),
            (url.replace("mqtts", "mqtt"), "wants mqtts://"),
        ):
            code, said = check(tmp_path, settings, capsys)
            assert code == 1 and words in said, said
        with bms_process("run", write_pack(tmp_path, url + trust + identity), "--quiet"):
            assert strict_json(wait_for(lambda: broker.heard("/status"))[0])["series"] == 4
