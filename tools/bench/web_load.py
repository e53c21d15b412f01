"""Tick lateness and memory while the live page has rude clients: python -m tools.bench.web_load [SECONDS [CELLS]]"""

import contextlib
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from bms.pack.file import DEFAULT_PACK, load_pack
from tools.bench.process import measure

Address = tuple[str, int]


def ask(address: Address, path: str) -> bool:
    with socket.create_connection(address, 2) as client, client.makefile("rb") as reply:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        return reply.read().startswith(b"HTTP/1.1 200")


def viewer(address: Address) -> bool:
    time.sleep(1)
    return ask(address, "/status.json")


def flooder(address: Address) -> None:
    for path in ("/metrics", "/status.json", "/history/600.json", "/page.js"):
        ask(address, path)


def stuck(address: Address) -> None:
    with contextlib.ExitStack() as stack:
        for request in (b"GET / HT", b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n") * 50:
            stack.enter_context(socket.create_connection(address, 2)).sendall(request)
        time.sleep(1)


def oversized(address: Address) -> None:
    with socket.create_connection(address, 2) as client:
        client.sendall(b"GET /" + bytes(10_000_000))


def trial(pack: Path, seconds: float, clients: list[Callable[[Address], bool | None]]) -> str:
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        address = placeholder.getsockname()
    done, views = threading.Event(), []

    def repeat(client: Callable[[Address], bool | None]) -> None:
        while not done.is_set():
            try:
                if client(address):
                    views.append(True)
            except ConnectionRefusedError:
                time.sleep(0.1)  # The run has not started yet.
            except OSError:
                pass

    threads = [threading.Thread(target=repeat, args=(client,), daemon=True) for client in clients]
    for thread in threads:
        thread.start()
    command = "run", pack, "--duration", seconds, "--quiet"
    with ThreadPoolExecutor() as pool:  # A twin without the page shows what the busy host alone does.
        run, twin = pool.map(lambda flags: measure(*command, *flags), [("--web", address[1]), ()])
    done.set()
    for thread in threads:
        thread.join()
    return f"{figures(run, seconds)}{len(views):8}\n{'  twin':16}{figures(twin, seconds)}"


def figures(run: dict, seconds: float) -> str:
    late_ms = "".join(f"{1e3 * late_s:8.2f}" for late_s in np.percentile(run["late_s"], [50, 99, 100]))
    missed = round(seconds / 0.1) + 1 - len(run["late_s"])
    return f"{late_ms}{missed:8}{run['processor_s']:8.2f}{run['peak_mib']:8.1f}"


def main(seconds: float = 20, cells: float = 96) -> None:
    cases = {
        "a viewer": [viewer],
        "and 8 flooding": [viewer, *[flooder] * 8],
        "and 100 stuck": [viewer, stuck],
        "and 4 oversized": [viewer, *[oversized] * 4],
    }
    print(f"{'late, ms:':>16}", *(f"{h:>7}" for h in ("median", "99 %", "most", "missed", "CPU s", "MiB", "views")))
    with tempfile.TemporaryDirectory() as folder:
        text = load_pack(DEFAULT_PACK).path.read_text()
        (pack := Path(folder) / "pack.toml").write_text(text.replace("series = 16", f"series = {cells:.0f}"))
        for name, clients in cases.items():
            print(f"{name:16}{trial(pack, seconds, clients)}", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
