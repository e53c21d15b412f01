"""The pack file's `[web]` and `[mqtt]`."""

import re
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

_HOST = r"(?P<host>\[[0-9A-Fa-f:.]+\]|(?:[\w-]{1,63}\.)*[\w-]{1,63})"
_TOPIC = r"[^/+#$\s][^+#\s]{0,199}(?<!/)"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class WebSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    listen: str | int = 8080
    host_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.address()

    def address(self) -> Address:
        found = re.fullmatch(rf"(?:{_HOST}:)?(?P<port>\d{{1,5}})", str(self.listen), re.ASCII)
        if not found or int(found["port"]) > 0xFFFF:
            raise ValueError(f"{self.listen!r} is not [HOST:]PORT; give 8080, or 0.0.0.0:8080 for the whole network")
        return Address((found["host"] or "127.0.0.1").strip("[]"), int(found["port"]))


class MqttSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    url: str
    id: str | None = None
    prefix: str = "bms"
    period_s: Annotated[float, Meta(ge=0.1, le=3600)] = 5.0
    username: Annotated[str, Meta(max_length=1000)] | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    discovery: bool = True
    discovery_prefix: str = "homeassistant"
    discover_cells: bool = False

    def __post_init__(self) -> None:
        self.address()
        if self.id is not None and not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", self.id):
            raise ValueError("`id` must be 1 to 64 letters, digits, `_` or `-`; correct it")
        for key in ("prefix", "discovery_prefix"):
            if not (re.fullmatch(_TOPIC, topic := getattr(self, key)) and topic.isprintable()):
                raise ValueError(f"`{key}` is not a topic such as home/battery; leave out spaces, `+`, `#` and `$`")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("a certificate is given, but the URL asks for no TLS; begin it with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` has no `cert_file`; add that")

    @property
    def tls(self) -> bool:
        return self.url.startswith("mqtts:")

    @property
    def files(self) -> dict[str, str]:
        keys = "password_file", "ca_file", "cert_file", "key_file"
        return {key: name for key in keys if (name := getattr(self, key))}

    def address(self) -> Address:
        """Its errors do not repeat the URL, which may hold a password."""
        if "@" in self.url:
            raise ValueError(
                "the URL may hold no credentials; give `username` and `password_file`, "
                "or BMS_MQTT_USERNAME and BMS_MQTT_PASSWORD"
            )
        found = re.fullmatch(rf"mqtts?://{_HOST}(?::(?P<port>[1-9]\d{{0,4}}))?/?", self.url, re.ASCII)
        if not found or int(found["port"] or 0) > 0xFFFF:
            raise ValueError("the URL is not understood; give mqtt://HOST[:PORT], or mqtts://HOST[:PORT] for TLS")
        return Address(found["host"].strip("[]"), int(found["port"] or (8883 if self.tls else 1883)))
