"""The computer around the daemon: a log, a disk and other programs that misbehave."""

import contextlib
import os
import signal
import socket
import subprocess
import threading
import urllib.request
from collections import Counter
from urllib.parse import urlsplit

import zmq

from tests.standins.daemon import COMMAND

FAULTS = ("blocked_log", "stuck_disk", "sighup", "huge_request", "idle_scrapers", "second_daemon")

_IDLE_SCRAPERS = 200
_TIMEOUT_S = 30


class Tap:
    """A FIFO whose reader copies it to a file, and can be made to stop reading."""

    def __init__(self, path, copy):
        self.path = path
        os.mkfifo(path)
        self._fifo = os.open(path, os.O_RDWR)
        self._copy = os.open(copy, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        self._reading = threading.Event()
        self._reading.set()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        while self._reading.wait():
            os.write(self._copy, os.read(self._fifo, 1 << 16))

    @contextlib.contextmanager
    def blocked(self):
        """It is filled with empty lines, so that the next write is the one that cannot go on."""
        self._reading.clear()
        filler = os.open(self.path, os.O_WRONLY | os.O_NONBLOCK)
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(filler, b"\n" * 4096)
        os.close(filler)
        try:
            yield
        finally:
            self._reading.set()


class Host:
    """Each of `FAULTS` is a context manager here. `mishaps` lists what they brought about."""

    def __init__(self, folder):
        self.mishaps = []
        self.page_updates = Counter()
        self.log = Tap(folder / "log.fifo", folder / "daemon.log")
        self.disk = Tap(folder / "bits.fifo", folder / "bits")
        self._control = f"ipc://{folder}/control"
        self.options = [f"--bits={self.disk.path}", f"--control={self._control}"]
        self.daemon = None

    def blocked_log(self):
        return self.log.blocked()

    def stuck_disk(self):
        return self.disk.blocked()

    @contextlib.contextmanager
    def sighup(self):
        self.daemon.process.send_signal(signal.SIGHUP)
        yield

    @contextlib.contextmanager
    def huge_request(self):
        with self._client() as large, self._client() as many:
            large.send_multipart([bytes(1_000_000)] * 300, copy=False)
            many.send_multipart([bytes(4000)] * 2000)
            yield
        self._ask({"command": "set_gain", "gain_db": 30})

    @contextlib.contextmanager
    def idle_scrapers(self):
        url = urlsplit(self.daemon.logged("ready")[0]["metrics"])
        with contextlib.ExitStack() as connections:
            for _ in range(_IDLE_SCRAPERS):
                connections.enter_context(socket.create_connection((url.hostname, url.port)))
            self.daemon.metrics()
            yield

    @contextlib.contextmanager
    def second_daemon(self):
        command = ["nice", COMMAND, "run", "-", "--format=cf32_le", f"--publish={self._control}"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE) as second:
            yield
            said = second.stderr.read()
        if second.returncode != 2 or b"already in use" not in said:
            self.mishaps.append(f"a second daemon gave exit {second.returncode}: {said}")
        self._ask({"command": "status"})

    @contextlib.contextmanager
    def watching(self):
        """`web` with one viewer, so that the daemon computes every topic."""
        command = [COMMAND, "web", self.daemon.logged("ready")[0]["publish"], "--listen=0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as web:
            try:
                url = web.stdout.readline().split()[-1]
                threading.Thread(target=self._view, args=[url], daemon=True).start()
                yield
            finally:
                web.terminate()

    def _view(self, url):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{url}live") as updates:
            for line in updates:
                if line.startswith(b"event: "):
                    self.page_updates[line.split()[1].decode()] += 1

    def _client(self):
        client = zmq.Context.instance().socket(zmq.REQ)
        client.linger = 0
        client.connect(self._control)
        return client

    def _ask(self, request):
        with self._client() as client:
            client.send_json(request)
            reply = client.recv_json() if client.poll(1000 * _TIMEOUT_S) else {}
        if not reply.get("ok"):
            self.mishaps.append(f"{request} was answered with {reply}")
