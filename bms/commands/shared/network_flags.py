"""`--web` and `--mqtt`, which turn on or redirect the pack file's `[web]` and `[mqtt]`."""

import argparse
import re
from typing import TypeVar

import msgspec

from bms.pack.file import DEFAULT_PACK, Pack, load_pack
from bms.pack.network_settings import MqttSettings, WebSettings
from hal.errors import InputError

Settings = TypeVar("Settings", WebSettings, MqttSettings)

_MEANT_AS_ADDRESS = re.compile(r"[\d.]*|[^/]*:\d*|localhost")


def add_network_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("on the network").add_argument
    add("--web", metavar="[HOST:]PORT", nargs="?", const="", help="serve a live page and metrics (127.0.0.1:8080)")
    add("--mqtt", metavar="URL", help="publish to this broker, as mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")
    parser.set_defaults(pack=None)  # to tell whether one was named


def load_networked_pack(args: argparse.Namespace) -> Pack:
    name, listen = args.pack, args.web
    if name is None and listen and not _MEANT_AS_ADDRESS.fullmatch(listen):
        name, listen = listen, ""  # as in `bms run --web pack.toml`
    pack = load_pack(DEFAULT_PACK if name is None else name, args.dbc)
    if listen is not None:
        pack.web = _changed("--web", WebSettings, pack.web, {"listen": listen} if listen else {})
    if args.mqtt is not None:
        pack.mqtt = _changed("--mqtt", MqttSettings, pack.mqtt, {"url": args.mqtt})
    return pack


def _changed(flag: str, kind: type[Settings], settings: Settings | None, changes: dict[str, str]) -> Settings:
    try:
        return msgspec.convert((msgspec.structs.asdict(settings) if settings else {}) | changes, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{flag}: {error}") from None
