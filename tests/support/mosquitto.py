"""A real Mosquitto on loopback, and a subscriber to all its topics."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess

import paho.mqtt.client as paho
import pytest
from wires import wait_for


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        return placeholder.getsockname()[1]


class Mosquitto:
    """`port` is the product's, with the given settings. The subscriber has an open one of its own."""

    def __init__(self, folder, *settings):
        search = f"{os.environ['PATH']}:/usr/sbin"
        self._program = shutil.which("mosquitto", path=search) or pytest.skip("Mosquitto is not installed")
        self.port, self._open_port, self._file = free_port(), free_port(), folder / "mosquitto.conf"
        lines = ["per_listener_settings true", f"user {getpass.getuser()}", f"listener {self.port} 127.0.0.1"]
        lines += [*(settings or ["allow_anonymous true"]), f"listener {self._open_port} 127.0.0.1"]
        self._file.write_text("\n".join([*lines, "allow_anonymous true\n"]))

    @contextlib.contextmanager
    def running(self):
        """Each start is afresh, with no retained message."""
        self.messages, subscribed = [], []
        with subprocess.Popen([self._program, "-c", self._file], stderr=subprocess.DEVNULL) as self.process:
            self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
            self.client.on_message = lambda _client, _data, message: self.messages.append(message)
            self.client.on_subscribe = lambda *_: subscribed.append(True)
            try:
                wait_for(self._connects)
                self.client.subscribe("#")
                self.client.loop_start()
                wait_for(lambda: subscribed)
                yield self
            finally:
                self.client.disconnect()
                self.process.kill()
                self.client.loop_stop()

    def heard(self, topic_end):
        return [message.payload for message in list(self.messages) if message.topic.endswith(topic_end)]

    def _connects(self):
        with contextlib.suppress(ConnectionRefusedError):
            return self.client.connect("127.0.0.1", self._open_port) == 0
