"""Reaches an MQTT broker: credentials, TLS, and what to mend when that fails."""

import contextlib
import os
import ssl
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bms.pack.network_settings import MqttSettings
from bms.toml_file import read_text
from hal.errors import InputError

if TYPE_CHECKING:
    from paho.mqtt.client import Client

_KEEPALIVE_S = 15  # The broker sends the last will after one and a half of these.
_ANSWER_S = 5.0
_LONGEST_CREDENTIAL_BYTES = 0xFFFF


class Broker:
    """Making one checks the settings and reads their files, but opens no connection."""

    def __init__(self, settings: MqttSettings) -> None:
        try:
            import paho.mqtt.client as paho
        except ImportError:
            raise InputError("MQTT needs paho-mqtt; install it with: pip install 'bms-runtime[mqtt]'") from None
        self._paho, self._address = paho, settings.address()
        self.name = f"{'mqtts' if settings.tls else 'mqtt'}://{self._address}"
        self._username, self._password = _credentials(settings)
        self._tls = _tls_context(settings) if settings.tls else None

    def connect(self, client_id: str, offline_topic: str | None = None) -> "Client":
        """A new client, so nothing is left queued from the last. Raises ConnectionError with the cause and the mend."""
        client = self._paho.Client(self._paho.CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        answers: list[Any] = []
        client.on_connect = lambda _client, _data, _flags, reason, _properties: answers.append(reason)
        client.connect_timeout = _ANSWER_S
        if self._username:
            client.username_pw_set(self._username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if offline_topic:
            client.will_set(offline_topic, "offline", qos=1, retain=True)
        try:
            client.connect(*self._address, keepalive=_KEEPALIVE_S)
            ends_s = time.monotonic() + _ANSWER_S
            while not answers and time.monotonic() < ends_s and not client.loop(0.1):
                pass
        except ssl.SSLCertVerificationError as error:
            problem = f"its certificate is not trusted ({error.verify_message}); check `ca_file`, the name and the date"
        except (OSError, ValueError) as error:
            problem = f"cannot be reached ({error}); check the URL and that the broker runs"
        else:
            if answers and not answers[0].is_failure:
                return client
            problem = (
                f"refuses the connection ({answers[0]}); check the user name and the password"
                if answers
                else "does not answer in MQTT; check the port, and whether it wants mqtts:// or a client certificate"
            )
        hang_up(client)
        raise ConnectionError(problem)

    def problem(self) -> str | None:
        """Logs in and out again under a name of its own, which leaves a run's connection alone."""
        try:
            client = self.connect(f"bms-check-{os.urandom(4).hex()}")
        except ConnectionError as error:
            return f"{self.name}: {error}"
        client.disconnect()
        hang_up(client)
        return None


def hang_up(client: "Client") -> None:
    if connection := client.socket():
        with contextlib.suppress(OSError):
            connection.close()


def _credentials(settings: MqttSettings) -> tuple[str | None, str | None]:
    username, password = settings.username or os.getenv("BMS_MQTT_USERNAME"), os.getenv("BMS_MQTT_PASSWORD")
    if settings.password_file:
        lines = [line for line in read_text(Path(settings.password_file)).split("\n") if line.strip()]
        if len(lines) != 1:
            raise InputError(f"{settings.password_file}: put the MQTT password there, on one line")
        password = lines[0]
    if password and not username:
        raise InputError("mqtt: there is a password but no user name; give `username` or BMS_MQTT_USERNAME")
    for text in filter(None, (username, password)):
        if len(raw := text.encode(errors="replace")) > _LONGEST_CREDENTIAL_BYTES or raw.decode() != text:
            raise InputError("mqtt: the user name or the password is not UTF-8 text under 64 KiB; correct it")
    return username, password or None


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    reading = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            reading = " or ".join(filter(None, (settings.cert_file, settings.key_file)))
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")  # never a prompt
    except OSError as error:
        raise InputError(f"{reading}: cannot be used ({error.strerror}); give a PEM file with no passphrase") from None
    return context
