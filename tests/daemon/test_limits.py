"""What other programs on the machine can do to the daemon's sockets."""

import contextlib
import json
import socket
import threading
import urllib.request
from urllib.parse import urlsplit

import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from cu_receiver.daemon import gate
from cu_receiver.errors import InputError
from cu_receiver.outputs import metrics
from tests.daemon.rig import ANY_PORT, Scripted, ask, daemon_for, running, until

STATUS = b'{"command": "status"}'


def idle_daemon(**options):
    return daemon_for(Scripted([], live=True), **options)


def connect(url):
    return socket.create_connection((urlsplit(url).hostname, urlsplit(url).port), timeout=20)


def is_cut_off(connection):
    with contextlib.suppress(ConnectionResetError):
        while connection.recv(4096):
            pass
    return True


def scrape(daemon):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(daemon.endpoints["metrics"], timeout=20) as reply:
        return reply.read()


@pytest.mark.parametrize("first", ["publish", "control"])
@pytest.mark.parametrize("second", ["publish", "publish_bytes", "control"])
def test_a_live_ipc_endpoint_is_refused_and_stays_with_its_owner(
    first, second, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with running(idle_daemon(**{first: "ipc://socket"})):
        inode = (tmp_path / "socket").stat().st_ino
        with pytest.raises(InputError, match="already in use"):
            idle_daemon(**{second: "ipc://socket"})
        assert (tmp_path / "socket").stat().st_ino == inode


@pytest.mark.parametrize("endpoint", ["ipc://socket", "ipc://@cu-receiver-test", "tcp://lo:0"])
def test_control_listens_where_zeromq_would_even_over_a_dead_socket(
    endpoint, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cu_receiver.config.schema.is_local", lambda _: True)
    socket.create_server("socket", family=socket.AF_UNIX).close()
    daemon = idle_daemon(control=endpoint.replace("test", tmp_path.parent.name))
    with running(daemon):
        assert ask(daemon.endpoints["control"], STATUS)["ok"]


@pytest.mark.parametrize(("frames", "size"), [(30, 1_000_000), (300, 4000), (100_000, 1)])
def test_a_huge_request_is_cut_off_however_it_is_framed(frames, size):
    daemon = idle_daemon(control=ANY_PORT)
    with running(daemon), zmq.Context() as context, context.socket(zmq.REQ) as client:
        with client.get_monitor_socket(zmq.EVENT_DISCONNECTED) as news:
            client.linger, news.rcvtimeo = 0, 20_000
            client.connect(daemon.endpoints["control"])
            client.send_multipart([bytes(size)] * frames)
            assert recv_monitor_message(news)["event"] == zmq.EVENT_DISCONNECTED
            client.disable_monitor()
        assert ask(daemon.endpoints["control"], STATUS)["ok"]


def test_one_client_may_ask_for_ever():
    daemon, padded = idle_daemon(control=ANY_PORT), STATUS.ljust(4000)
    with running(daemon), zmq.Context() as context, context.socket(zmq.REQ) as client:
        client.linger, client.rcvtimeo = 0, 20_000
        client.connect(daemon.endpoints["control"])
        for _ in range(3 * gate.MAX_UNANSWERED_BYTES // len(padded)):
            client.send(padded)
            assert json.loads(client.recv())["ok"]


@pytest.mark.parametrize(
    ("name", "thread", "most"),
    [("metrics", "metrics", metrics.MAX_CONNECTIONS), ("control", "gate", gate.MAX_CLIENTS)],
)
def test_idle_connections_hold_few_threads_and_lock_nobody_out(name, thread, most, monkeypatch):
    monkeypatch.setattr(metrics, "REQUEST_TIMEOUT_S", 60)
    daemon = idle_daemon(metrics=("127.0.0.1", 0), control=ANY_PORT)
    with running(daemon), contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connect(daemon.endpoints[name])) for _ in range(100)]
        assert b"cu_receiver_source_up 0" in scrape(daemon)
        assert ask(daemon.endpoints["control"], STATUS)["ok"]
        assert all(map(is_cut_off, idle[:-most]))
        until(lambda: sum(each.name == thread for each in threading.enumerate()) <= most + 1)


@pytest.mark.parametrize("sent", [b"", b"GET /metrics HTTP/1.1\r\n", b"GET /" + b"a" * 9000])
def test_a_scrape_that_never_ends_is_closed(sent, monkeypatch):
    monkeypatch.setattr(metrics, "REQUEST_TIMEOUT_S", 0.1 if len(sent) < 100 else 60)
    daemon = idle_daemon(metrics=("127.0.0.1", 0))
    with running(daemon), connect(daemon.endpoints["metrics"]) as connection:
        connection.sendall(sent)
        assert is_cut_off(connection)
