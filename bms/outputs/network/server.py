"""A read-only HTTP server on one thread, which bounds what its clients can cost the loop.

`http.server` bounds neither its threads nor a request's time, and loads OpenSSL.
"""

import contextlib
import dataclasses
import errno
import ipaddress
import logging
import re
import selectors
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from http import HTTPStatus
from typing import NamedTuple

from bms.pack.network_settings import Address
from hal.errors import InputError

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 16_384
CONNECTION_S = 10.0
_ACCEPTS_AT_ONCE = 4
_REST_S, _REST_FOR_WORK = 0.002, 9  # The thread holds Python's lock for at most a tenth of the time.
_POLL_S = 0.1
_REQUEST = re.compile(r"([A-Z]+) (/[^ ?]*)(?:\?\S*)? HTTP/1\.[01]")
_HOST = re.compile(r"\r\nhost:([^\r]*)", re.IGNORECASE)
_HEADERS = (
    "Connection: close\r\nAllow: GET, HEAD\r\nCache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n"
    "Referrer-Policy: no-referrer\r\nCross-Origin-Resource-Policy: same-origin\r\n"
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'\r\n"
)

log = logging.getLogger(__name__)


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK

    def encode(self, *, with_body: bool = True) -> memoryview:
        head = (
            f"HTTP/1.1 {self.status.value} {self.status.phrase}\r\n{_HEADERS}"
            f"Content-Type: {self.content_type}\r\nContent-Length: {len(self.body)}\r\n\r\n"
        )
        return memoryview(head.encode() + (self.body if with_body else b""))


def refusal(status: HTTPStatus, why: str) -> Reply:
    return Reply(f"{why}\n".encode(), status=status)


@dataclasses.dataclass
class _Exchange:
    ends_s: float
    request: bytes = b""
    unsent: memoryview | None = None


class Server:
    """`answer` takes a path. It and `tend`, which precedes each piece of work, run on the server's thread."""

    def __init__(
        self, address: Address, host_names: Sequence[str], answer: Callable[[str], Reply], tend: Callable[[], None]
    ) -> None:
        self._answer, self._tend = answer, tend
        self._listener = _listen(address)
        self.address = Address(*self._listener.getsockname()[:2])
        self._host_names = {name.lower() for name in ("localhost", address.host, *host_names)}
        self._checks_host = _is_loopback(self.address.host) or bool(host_names)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._clients: dict[socket.socket, _Exchange] = {}  # oldest first
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(1.0)

    def _serve(self) -> None:
        with self._listener, self._selector:
            while not self._closing.is_set():
                for key, _ in self._selector.select(_POLL_S):
                    with self._paced():
                        if key.fileobj is self._listener:
                            self._accept()
                        elif key.data in self._clients:
                            self._advance(key.data)
                with self._paced():
                    for client in [each for each, state in self._clients.items() if state.ends_s < time.monotonic()]:
                        self._drop(client)
                self._closing.wait(_REST_S)
            for client in list(self._clients):
                self._drop(client)

    @contextlib.contextmanager
    def _paced(self) -> Iterator[None]:
        began_s = time.thread_time()
        self._tend()
        yield
        self._closing.wait(_REST_FOR_WORK * (time.thread_time() - began_s))

    def _accept(self) -> None:
        with contextlib.suppress(OSError):  # Nobody else waits, or the one who did has gone.
            for _ in range(_ACCEPTS_AT_ONCE):
                client, _ = self._listener.accept()
                if len(self._clients) >= MAX_CONNECTIONS:  # The oldest goes, so that stuck clients lock nobody out.
                    self._drop(next(iter(self._clients)))
                client.setblocking(False)
                self._selector.register(client, selectors.EVENT_READ, client)
                self._clients[client] = _Exchange(time.monotonic() + CONNECTION_S)

    def _advance(self, client: socket.socket) -> None:
        exchange = self._clients[client]
        try:
            if not exchange.unsent:
                # This also reads on after the reply: to close on unread bytes would reset the reply away.
                if not (data := client.recv(MAX_REQUEST_BYTES)) or len(exchange.request) > 4 * MAX_REQUEST_BYTES:
                    return self._drop(client)
                exchange.request += data
                if exchange.unsent is None:
                    exchange.unsent = self._respond(exchange.request)
            if exchange.unsent:
                self._send(client, exchange, exchange.unsent)
        except BlockingIOError:
            pass
        except OSError:
            self._drop(client)
        except Exception:  # One bad reply must not end the page.
            log.exception("the web page failed to answer (the run goes on)")
            self._drop(client)

    def _send(self, client: socket.socket, exchange: _Exchange, data: memoryview) -> None:
        exchange.unsent = data[client.send(data) :]
        self._selector.modify(client, selectors.EVENT_WRITE if exchange.unsent else selectors.EVENT_READ, client)
        if not exchange.unsent:
            client.shutdown(socket.SHUT_WR)

    def _drop(self, client: socket.socket) -> None:
        del self._clients[client]
        self._selector.unregister(client)
        client.close()

    def _respond(self, request: bytes) -> memoryview | None:
        """None until the request's head is whole."""
        head, whole, _ = request[:MAX_REQUEST_BYTES].partition(b"\r\n\r\n")
        if whole:
            return self._reply(head.decode("latin-1")).encode(with_body=not head.startswith(b"HEAD "))
        if len(request) >= MAX_REQUEST_BYTES:
            return refusal(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, "The request is too large.").encode()
        return None

    def _reply(self, head: str) -> Reply:
        if not (request := _REQUEST.fullmatch(head.partition("\r\n")[0])):
            return refusal(HTTPStatus.BAD_REQUEST, "This is not an HTTP/1 request.")
        if self._checks_host and not self._is_ours(_HOST.findall(head)):
            return refusal(HTTPStatus.FORBIDDEN, "Unknown host name; use localhost, or add it to web.host_names.")
        if request[1] not in ("GET", "HEAD"):
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED, "This page is read-only.")
        return self._answer(request[2])

    def _is_ours(self, hosts: list[str]) -> bool:
        """Another site could point its own name at this address, and then read the page from a visitor's browser."""
        if len(hosts) != 1:
            return False
        name = re.sub(r":\d{1,5}$", "", hosts[0].strip().lower()).strip("[]")
        return name in self._host_names or _is_loopback(name)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _listen(address: Address) -> socket.socket:
    try:
        listener = socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    except OSError as error:
        mends: dict[int | None, str] = {
            errno.EADDRINUSE: "stop what uses that port, or give --web another",
            errno.EACCES: "give a port above 1023",
            errno.EAFNOSUPPORT: "under systemd, run `sudo deploy/install` again, which allows the network",
        }
        cause = str(error.strerror).partition(" (while")[0]
        mend = mends.get(error.errno, "give an address of this machine")
        raise InputError(f"{address}: the web page cannot be served there ({cause}); {mend}") from None
    listener.setblocking(False)
    return listener
