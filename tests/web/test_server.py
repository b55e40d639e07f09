"""What the page's server refuses, and what it can be made to spend."""

import asyncio
import contextlib
import http.client
import os
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path
from urllib.parse import quote, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cu_receiver.cli import web as web_command
from cu_receiver.cli.main import main
from cu_receiver.errors import InputError
from cu_receiver.outputs.viewer import Viewer
from cu_receiver.web import folder, guards, hub, routes
from cu_receiver.web.feed import TOPICS
from cu_receiver.web.server import WebServer
from tests.daemon.rig import until

NAME = "ü & 50% #1 {a}.html"
SCRIPT = b"<script>alert(1)</script>"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    files = tmp_path_factory.mktemp("web") / "files"
    (files / "inner").mkdir(parents=True)
    (files / NAME).write_bytes(SCRIPT)
    for secret in ("../secret", ".state", "inner/secret", "line\nbreak"):
        (files / secret).write_text("secret")
    (files / "link").symlink_to("../secret")
    os.mkfifo(files / "fifo")
    with (files / "large").open("wb") as large:
        large.truncate(200_000_000)
    return files


@pytest.fixture(scope="module")
def port(files):
    server = WebServer(("127.0.0.1", 0), files, ["Station.example"])
    with Viewer("ipc://@cu-receiver-nobody", TOPICS) as viewer:
        (thread := threading.Thread(target=server.run, args=[viewer])).start()
        yield urlsplit(server.url).port
        server.stop()
        thread.join()


@contextlib.contextmanager
def request(port, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as client:
        client.request(method, path, headers=headers)
        yield client.getresponse()


def status_of(*arguments, **headers):
    with request(*arguments, **headers) as reply:
        return reply.status


def test_a_download_can_only_be_saved(port):
    with request(port, f"/files/{quote(NAME)}") as reply:
        assert reply.read() == SCRIPT
        assert reply.headers["Content-Type"] == "application/octet-stream"
        assert reply.headers["Content-Disposition"] == f"attachment; filename*=UTF-8''{quote(NAME)}"
        assert reply.headers["X-Content-Type-Options"] == "nosniff"
        assert "sandbox" in reply.headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    "path",
    [
        *("../secret", "..%2Fsecret", "%2e%2e/secret", "..%252Fsecret", "inner%2Fsecret", "inner"),
        *("link", "fifo", ".state", "line%0Abreak", "%00", "%ff", "", ".", "a" * 300),
    ],
)
@pytest.mark.parametrize("place", ["/files/", "/"])
def test_nothing_but_the_folder_s_own_plain_files_can_be_read(port, place, path):
    assert status_of(port, place + path) == (200 if place + path == "/" else 404)


def test_the_listing_names_just_what_can_be_downloaded(files):
    assert {file["name"] for file in folder.listing(files)["files"]} == {NAME, "large"}
    assert "No such file" in folder.listing(files / "missing")["error"]


@pytest.mark.parametrize("path", ["/", "/live", "/files/large"])
def test_it_is_read_only_and_answers_only_to_its_own_names(port, path):
    for host in ("localhost:1234", "127.0.0.1", "[::1]:80", "station.EXAMPLE."):
        assert status_of(port, path, Host=host) == 200
    for host in ("other.example", "localhost.other.example", "192.0.2.1", "a@localhost", ""):
        assert status_of(port, path, Host=host) in (400, 403)
    for method in ("POST", "PUT", "DELETE"):
        assert status_of(port, path, method) == 405


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text() | st.text("localhst127.:[]@/ \n"))
def test_no_host_header_but_our_own_is_allowed(host):
    if guards.Hosts([], is_local=True).allow(host, "192.0.2.1"):
        assert host.lower().startswith(("localhost", "127.", "[", "192.0.2.1"))
    assert guards.Hosts([], is_local=False).allow("192.0.2.1:8555", "::ffff:192.0.2.1")


@pytest.mark.parametrize(
    ("path", "most"), [("/live", routes.MAX_VIEWERS), ("/files/large", routes.MAX_DOWNLOADS)]
)
def test_viewers_and_downloads_are_limited_and_their_places_come_free(port, path, most):
    def take_a_place():
        return stack.enter_context(request(port, path)).status == 200

    with contextlib.ExitStack() as stack:
        for _ in range(most):
            until(take_a_place)
        assert (status_of(port, path), status_of(port, "/")) == (503, 200)
    until(lambda: status_of(port, path) == 200)


def test_idle_connections_make_way_and_are_closed_in_time(port, monkeypatch):
    with contextlib.ExitStack() as stack:
        idle = [
            stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=10))
            for _ in range(guards.MAX_CONNECTIONS + 10)
        ]
        assert status_of(port, "/") == 200
        assert idle[0].recv(1) == b""
        monkeypatch.setattr(guards, "IDLE_S", 0.1)
        assert idle[-1].recv(1) == b""


def test_a_browser_that_falls_behind_is_sent_away_and_an_hour_is_kept():
    async def fall_behind():
        shared = hub.Hub()
        with shared.join() as updates:
            for second in range(5000):
                shared.record([second])
            assert updates.qsize() < 100
            assert [updates.get_nowait() for _ in range(updates.qsize())][-1] == b""
        with shared.join() as updates:
            return updates.get_nowait()

    with contextlib.closing(asyncio.new_event_loop()) as loop:
        assert b"data: [[1400],[1401]," in loop.run_until_complete(fall_behind())


def test_a_taken_port_is_refused(port):
    with pytest.raises(InputError, match="already in use"):
        WebServer(("127.0.0.1", port), None)


@pytest.mark.parametrize("arguments", [["web", "1"], ["demo", "--web"]])
def test_without_the_server_library_it_says_what_to_install(arguments, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    monkeypatch.setattr(sys, "argv", ["cu-receiver", *arguments])
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "cu-receiver[web]" in capsys.readouterr().err


def test_it_listens_on_loopback_and_its_unit_s_exposure_is_1_5_or_less(require):
    assert web_command.DEFAULT_LISTEN.startswith("127.0.0.1:")
    require(shutil.which("systemd-analyze"), "run `sudo apt install systemd`")
    unit = Path(__file__).parents[2] / "systemd/cu-receiver-web.service"
    command = ["systemd-analyze", "security", "--offline=true", "--threshold=15", unit]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
