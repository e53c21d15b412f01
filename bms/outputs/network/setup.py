"""Starts what a pack's `[web]` and `[mqtt]` ask for."""

import contextlib
import logging
from collections.abc import Sequence

from bms.loop.cycle import Consumer
from bms.outputs.network.mqtt import Mqtt
from bms.outputs.network.status import Board
from bms.outputs.network.web import Web
from bms.pack.file import Pack
from hal.interface import Status

log = logging.getLogger(__name__)


def start_network(pack: Pack, links: Sequence[Status], speed: float, stack: contextlib.ExitStack) -> list[Consumer]:
    """`stack` closes them."""
    board = Board(pack, links, speed)
    consumers: list[Consumer] = [board]
    if pack.web:
        consumers.append(web := stack.enter_context(contextlib.closing(Web(pack.web, board, pack.period_s))))
        log.warning("the live page is at %s", web.url)
    if pack.mqtt:
        board.links.append(stack.enter_context(contextlib.closing(Mqtt(pack.mqtt, board))).status)
    return consumers
