import contextlib
import json
import random
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from live import ODD_NAME, fetch, served, strict_json, ticked
from patience import PATIENCE_S
from running import VIRTUAL_PACK, bms, bms_process
from wires import wait_for

from bms.cell.load import load_cell
from bms.outputs.network import server


@pytest.fixture
def url():
    with served(*ticked(), host_names=("pi.example",)) as web:
        yield web.url


def connect(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=PATIENCE_S)


def answer(url, request):
    with connect(url) as client, client.makefile("rb") as reply:
        client.sendall(request)
        return reply.read()


def test_it_is_read_only_and_serves_only_its_own_files(url):
    page = fetch(url, "/?from=bookmark")
    assert page.status == 200
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert "unsafe" not in page.headers["Content-Security-Policy"]
    assert answer(url, b"HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n").endswith(b"%d\r\n\r\n" % len(page.body))
    assert {fetch(url, "/status.json", method).status for method in ("POST", "PUT", "DELETE")} == {405}
    assert {fetch(url, path).status for path in ("/../web.py", "/static/page.js", "/history/1.json")} == {404}
    assert strict_json(fetch(url, "/history/600.json").body)["time_s"] == [0, 2, 4]


def test_foreign_host_names_are_refused(url):
    assert {fetch(url, "/", Host=host).status for host in ("localhost:1", "[::1]:80", "PI.example")} == {200}
    assert {fetch(url, "/", Host=host).status for host in ("other.example", "127.0.0.1.example", "")} == {403}
    with served(*ticked()) as web:
        assert web.url.startswith("http://127.0.0.1:")
        assert fetch(web.url, "/", Host="pi.example").status == 403


def test_bad_requests_are_refused_and_the_page_lives_on(url, caplog):
    assert answer(url, b"GET / HTTP/1.1\r\nX: " + b"x" * 30_000).startswith(b"HTTP/1.1 431")
    assert answer(url, b"GET / HTTP/1.1\r\n\r\n").startswith(b"HTTP/1.1 403")
    chance = random.Random(1)
    for _ in range(30):
        request = bytearray(b"GET /metrics HTTP/1.1\r\nHost: localhost:80")
        request[chance.randrange(len(request))] = chance.randrange(256)
        assert answer(url, request + b"\r\n\r\n").startswith(b"HTTP/1.1 ")
    assert not caplog.records


def test_stuck_clients_lock_nobody_out_and_are_dropped(url, monkeypatch):
    with contextlib.ExitStack() as stack:
        stuck = [stack.enter_context(connect(url)) for _ in range(server.MAX_CONNECTIONS + 5)]
        assert fetch(url, "/status.json").status == 200
        assert stuck[0].recv(1) == b""
        monkeypatch.setattr(server, "CONNECTION_S", 0.05)
        assert answer(url, b"") == b""


def test_a_result_is_rendered_once_and_never_served_stale(monkeypatch):
    board, results = ticked()
    described, describe = [], board.describe
    monkeypatch.setattr(board, "describe", lambda result: described.append(result) or describe(result))
    with served(board) as web:
        for result in results[:2]:
            board.consume(result)
            assert {strict_json(fetch(web.url, "/status.json").body)["time_s"] for _ in range(3)} == {result[0].time_s}
        assert len(described) == 2
        board._heard_s -= 2 * PATIENCE_S
        assert [fetch(web.url, path).status for path in ("/status.json", "/metrics", "/")] == [503, 503, 200]


def test_the_flag_does_not_swallow_the_pack(tmp_path):
    (pack := tmp_path / "pack.toml").write_text(f"name = {json.dumps(ODD_NAME)}\n{VIRTUAL_PACK}[web]\nlisten = 0\n")
    with bms_process("run", "--quiet", "--web", pack) as process:
        url = process.stderr.readline().split()[-1]
        wait_for(lambda: fetch(url, "/status.json").status == 200)
        assert strict_json(fetch(url, "/status.json").body)["name"] == ODD_NAME
        process.terminate()
        assert process.wait(PATIENCE_S) == 0


def test_a_busy_port_and_a_wrong_address_are_explained(url, capsys):
    for address, words in ((urlsplit(url).port, "already in use"), (70000, "[HOST:]PORT"), ("localhost", "PORT")):
        assert bms("run", "--duration", 0, "--web", address) == 2
        assert words in capsys.readouterr().err


def test_a_run_without_them_loads_none_of_it():
    run = "import sys, bms.cli; bms.cli.main(['run', '--duration', '0', '--quiet']); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", run], capture_output=True, text=True, check=True).stdout.split()
    assert "bms.loop.cycle" in modules
    assert not {"bms.outputs.network", "paho"} & set(modules)


def test_no_name_reaches_a_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cell = load_cell("lg-m50").to_toml()
    (tmp_path / "=cell.toml").write_text(cell.replace('name = "', 'name = "=1+1 <b>', 1))
    (tmp_path / "=pack.toml").write_text(
        f"name = {json.dumps(ODD_NAME)}\n" + VIRTUAL_PACK.replace("lg-m50", "=cell.toml")
    )
    (tmp_path / "=log.csv").write_text("time_s,current_a,voltage_v,=note\n0,0,3.8,=1+1\n1,0,3.8,=1+1\n2,0,3.8,=1+1\n")
    for command in (
        ("run", "=pack.toml", "--duration", 0, "--quiet"),
        ("plant", "=pack.toml", "--duration", 0, "--can", "virtual:names"),
        ("replay", "=log.csv", "--cell", "=cell.toml"),
        ("simulate", "=log.csv", "--cell", "=cell.toml"),
        ("convert", "=log.csv"),
    ):
        assert bms(*command, "--out", out := tmp_path / f"{command[0]}.csv") == 0
        assert out.read_text().startswith("time_s,")
        assert not set("=<\"'") & set(out.read_text())
