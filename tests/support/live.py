"""Runs with a live page, and a client for them."""

import contextlib
import http.client
import json
from types import SimpleNamespace
from urllib.parse import urlsplit

from looping import Rig
from patience import PATIENCE_S

from bms.outputs.network.status import Board
from bms.outputs.network.web import Web
from bms.pack.network_settings import WebSettings

ODD_NAME = """=1+1 <img src=x onerror="document.title='x'"> {{ 7 }} a/b #+ \\ 'é'"""


def results_of(rig, duration_s):
    results = []
    rig.run(duration_s, SimpleNamespace(consume=results.append, close=lambda: None))
    return results


def ticked(series=4, duration_s=5, name="shed", **virtual):
    """A board that holds the last result of a short run, and all its results."""
    rig = Rig(series, **virtual)
    rig.pack.name = name
    board, results = Board(rig.pack, [rig.source.status]), results_of(rig, duration_s)
    board.consume(results[-1])
    return board, results


@contextlib.contextmanager
def served(board, results=(), **settings):
    with contextlib.closing(Web(WebSettings(listen=0, **settings), board, 1.0)) as web:
        for result in results:
            web.consume(result)
        yield web


def fetch(url, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)) as connection:
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        reply.body = reply.read()
        return reply


def strict_json(text):
    def refuse(constant):
        raise ValueError(constant)

    return json.loads(text, parse_constant=refuse)
