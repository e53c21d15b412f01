"""The live page, its JSON and its metrics."""

from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.resources import files

import msgspec

from bms.loop.cycle import Result
from bms.outputs.network import metrics
from bms.outputs.network.history import SPANS_S, History
from bms.outputs.network.server import Reply, Server, refusal
from bms.outputs.network.status import Board, Document
from bms.pack.network_settings import WebSettings

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
}


class Web:
    def __init__(self, settings: WebSettings, board: Board, period_s: float) -> None:
        self._board, self._history = board, History(period_s)
        static = files("bms.outputs.network") / "static"
        self._files = {
            path: Reply((static / name).read_bytes(), f"{kind}; charset=utf-8") for path, (name, kind) in _FILES.items()
        }
        self._renderers: dict[str, Callable[[Result], Reply]] = {
            "/status.json": lambda result: _json(board.describe(result)),
            "/metrics": lambda result: Reply(metrics.exposition(board.describe(result)), metrics.CONTENT_TYPE),
            **{f"/history/{span_s}.json": partial(self._render_history, span_s) for span_s in SPANS_S},
        }
        self._rendered: dict[str, tuple[Result, Reply]] = {}
        self._server = Server(settings.address(), settings.host_names, self._answer, self._tend)
        self.url = f"http://{self._server.address}/"

    def consume(self, result: Result) -> None:
        self._history.consume(result)

    def close(self) -> None:
        self._server.close()

    def _tend(self) -> None:
        self._board.give_way()
        self._history.catch_up()

    def _answer(self, path: str) -> Reply:
        if path not in self._renderers:
            return self._files.get(path) or refusal(HTTPStatus.NOT_FOUND, "There are /, /status.json and /metrics.")
        if not (result := self._board.current()):
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE, "The loop is not ticking.")
        if path not in self._rendered or self._rendered[path][0] is not result:
            self._rendered[path] = result, self._renderers[path](result)
        return self._rendered[path][1]

    def _render_history(self, span_s: int, _: Result) -> Reply:
        self._history.catch_up()
        return _json(self._history.describe(span_s))


def _json(document: Document) -> Reply:
    return Reply(msgspec.json.encode(document), "application/json")
