"""Publishes the status document on MQTT, from a thread. Nothing is queued: only the newest status is ever sent."""

import logging
import math
import threading
import time
from typing import TYPE_CHECKING

import msgspec

from bms.loop.cycle import Result
from bms.outputs.network.broker import Broker, hang_up
from bms.outputs.network.home_assistant import discovery, topics_of
from bms.outputs.network.status import Board
from bms.pack.network_settings import MqttSettings
from hal.interface import Status

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

FIRST_RETRY_S, LAST_RETRY_S = 1.0, 30.0
_POLL_S = 0.05
_NEWS_S = 1.0  # the least time between messages that are sent ahead of the period
_REMINDER_S = 600.0
_CLOSE_S = 1.0

log = logging.getLogger(__name__)


class Mqtt:
    def __init__(self, settings: MqttSettings, board: Board) -> None:
        self._settings, self._board, self._broker = settings, board, Broker(settings)
        self._topics = topics_of(settings, board.name)
        self.status = Status(self._broker.name, problem="connecting")
        self._logged_s: dict[str, float] = {}
        self._must_announce = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_connected, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_S)

    def _keep_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._closing.is_set():
            began_s = time.monotonic()
            try:
                self._session(self._broker.connect(f"bms-{self._topics.pack_id}", self._topics.availability))
            except Exception as error:  # The library raises its own for a packet that it cannot read.
                self.status.problem = str(error) or type(error).__name__
                self._log(f"{self.status.problem} (trying until it works)")
            if time.monotonic() - began_s > LAST_RETRY_S:
                retry_s = FIRST_RETRY_S
            self._closing.wait(retry_s)
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    def _log(self, news: str) -> None:
        if time.monotonic() - self._logged_s.get(news, -math.inf) >= _REMINDER_S:
            self._logged_s[news] = time.monotonic()
            log.warning("%s: %s", self.status.name, news)

    def _session(self, client: "Client") -> None:
        try:
            self.status.problem = ""
            if self._logged_s:
                self._log("connected")
            self._must_announce = self._settings.discovery
            if self._settings.discovery:
                client.on_message = self._on_birth
                client.subscribe(f"{self._settings.discovery_prefix}/status")
            self._publish_until_closed(client)
            self._send(client, self._topics.availability, b"offline", retain=True)
            if not client.want_write():  # Otherwise the last will says it.
                client.disconnect()
        finally:
            hang_up(client)

    def _on_birth(self, _client: "Client", _data: object, message: "MQTTMessage") -> None:
        if message.payload == b"online" and not message.retain:
            self._must_announce = True

    def _publish_until_closed(self, client: "Client") -> None:
        sent_s, sent_news, available = -math.inf, None, None
        while not self._closing.wait(_POLL_S):
            self._board.give_way()
            if client.loop(0):
                raise ConnectionError("the connection was lost; if that goes on, see that no other pack has this `id`")
            if client.want_write():
                continue  # The broker is behind. If it stays so, the keep-alive ends the session.
            if result := self._board.current():
                strings = [(string.standing, string.estimate.fault_bits) for string in result.strings]
                news = result.state, result.estimate.fault_bits, strings, bool(strings) and len(result.active_faults)
                urgent = self._must_announce or news != sent_news
                if time.monotonic() - sent_s >= min(self._settings.period_s, _NEWS_S if urgent else math.inf):
                    announced = self._publish(client, result)
                    # Home Assistant subscribes only after an announcement, so the status soon comes again.
                    sent_s, sent_news = time.monotonic(), None if announced else news
            if available != bool(result):
                available = bool(result)
                self._send(client, self._topics.availability, b"online" if available else b"offline", retain=True)

    def _publish(self, client: "Client", result: Result) -> bool:
        """Tells whether the entities were announced too."""
        status = self._board.describe(result)
        announcing, self._must_announce = self._must_announce, False
        for topic, payload in discovery(self._settings, self._topics, status) if announcing else ():
            self._send(client, topic, msgspec.json.encode(payload), retain=True)
        self._send(client, self._topics.status, msgspec.json.encode(status), retain=False)
        return announcing

    def _send(self, client: "Client", topic: str, payload: bytes, *, retain: bool) -> None:
        self._board.give_way()
        self.status.sent += not client.publish(topic, payload, retain=retain).rc
