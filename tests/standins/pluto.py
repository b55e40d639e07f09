"""A Pluto on loopback: a server that speaks iiod's text protocol to the real libiio 0.x."""

import errno
import socket
import threading
import time
from contextlib import suppress

import numpy as np

from tests.standins import pluto_model
from tests.standins.journal import Entry, Journalled

FULL_SCALE = 2048
_BYTES_PER_PART = 2
_QUEUED_BUFFERS = 4
_DAC_SPARE_BITS = 4  # The DAC takes the top 12 bits of 16, and the ADC gives the bottom 12.


class PlutoStandIn(Journalled):
    """Plays `samples` in a loop or, when looped back, what it is given to send.

    It never overflows by itself, so that a busy machine cannot fail a test. With two columns of
    samples it has two receivers, as in the mode 2r2t.
    """

    def __init__(self, samples, *, cabled=False):
        pairs = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        pairs = pairs.reshape(len(samples), -1)
        self._receivers = pairs.shape[1] // 2
        self.antenna = np.round(pairs * FULL_SCALE).clip(-FULL_SCALE, FULL_SCALE - 1).astype("<i2")
        self.cabled = cabled
        self.sending = None
        self.model = pluto_model.PlutoModel(self._receivers)
        self.journal = []
        self.faults = []
        self.connections = set()
        self.frozen = False
        self.speed = 1.0
        """A factor on the delivered rate that no attribute shows."""
        self._port = 0
        self._listener = None
        self.plug()
        self.uri = f"ip:127.0.0.1:{self._port}"
        self.address = f"pluto:{self.uri}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()
        self._reservation.close()

    def inject(self, fault, samples=0):
        """overflow, which loses `samples`; short; stall; exception."""
        self.faults.append((fault, samples))

    def freeze(self):
        """Accept connections but answer nothing, until `plug`."""
        self.frozen = True

    def plug(self):
        self.frozen = False
        if self._listener is None:
            if not self._port:
                self._reservation = self._bind()  # Keeps the port ours while we are unplugged.
            self._listener = self._bind()
            self._listener.listen()
            threading.Thread(target=self._accept, args=[self._listener], daemon=True).start()

    def unplug(self):
        """Drop every connection, refuse new ones, and forget the settings."""
        listener, self._listener = self._listener, None
        for each in filter(None, [listener, *self.connections]):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self.model = pluto_model.PlutoModel(self._receivers)

    def note(self, name, value=0):
        self.journal.append(Entry(time.monotonic(), name, value))

    def heard(self):
        looped = self.cabled or self.model.read(pluto_model.LOOPBACK) == "1"
        return self.sending if looped and self.sending is not None else self.antenna

    def _bind(self):
        bound = socket.socket()
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bound.bind(("127.0.0.1", self._port))
        self._port = bound.getsockname()[1]
        return bound

    def _accept(self, listener):
        with listener, suppress(OSError):
            while True:
                connection, _ = listener.accept()
                self.connections.add(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection):
        with connection, suppress(OSError), connection.makefile("rb") as requests:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            conversation = _Conversation(self, requests)
            while (line := requests.readline()) and line.strip() != b"EXIT":
                if self.frozen:
                    self.note("attempt")
                elif line.strip():
                    conversation.answer(connection, *line.decode().split())
        self.connections.discard(connection)


class _Conversation:
    """One connection. libiio makes one for the attributes and one more for each buffer."""

    def __init__(self, pluto, requests):
        self._pluto = pluto
        self._requests = requests
        self._short = self._stalled = False

    def answer(self, connection, command, *words):
        if command == "WRITEBUF":
            connection.sendall(_reply(0))  # The samples follow only once they are invited.
        handler = getattr(self, f"_on_{command.lower()}", lambda *_: _reply(-errno.EINVAL))
        connection.sendall(handler(*words))

    def _on_version(self):
        return b"0.24.standin\n"

    def _on_print(self):
        self._pluto.note("attempt")
        return _text(pluto_model.describe(self._pluto.model.attributes))

    def _on_timeout(self, *_):
        return _reply(0)

    _on_set = _on_timeout

    def _on_read(self, *key):
        return _text(self._pluto.model.read(" ".join(key)).encode() + b"\0")

    def _on_write(self, *words):
        *key, size = words
        text = self._requests.read(int(size)).rstrip(b"\0").decode()
        return _reply(self._pluto.model.write(" ".join(key), text) or int(size))

    def _on_open(self, device, samples, mask, *_cyclic):
        self._buffer_samples, self._loss_at, self._loss = int(samples), 0, 0
        self._mask, self._position, self._due = mask.encode(), 0, time.monotonic()
        self._parts = [part for part in range(4) if int(mask, 16) >> part & 1]
        if device == pluto_model.ADC:
            self._pluto.model.latch_overflow()  # Until now the core had nowhere to put samples.
            self._pluto.note("start")
        return _reply(0)

    def _on_close(self, device):
        if device == pluto_model.DAC:
            self._pluto.sending = None
        return _reply(0)

    def _on_writebuf(self, _device, size):
        pluto = self._pluto
        pluto.note("send_gain_db", float(pluto.model.read(pluto_model.TX_GAIN).split()[0]))
        counts = np.frombuffer(self._requests.read(int(size)), "<i2")
        pluto.sending = counts.reshape(-1, 2) >> _DAC_SPARE_BITS
        return _reply(int(size))

    def _on_readbuf(self, _device, size):
        fault = self._take_fault()
        if self._stalled:
            return b""
        if fault == "exception":
            return _reply(-errno.EIO)
        wanted = count = int(size) // (_BYTES_PER_PART * len(self._parts))
        if self._short:
            count = int(self._random.integers(wanted)) if self._random.integers(8) else 0
        if not count:
            return _reply(0)
        start = self._position
        if self._position >= self._loss_at:
            self._position, self._loss = self._position + self._loss, 0
        end = self._position + count
        self._due += (end - start) / (self._pluto.model.delivered_hz * self._pluto.speed)
        time.sleep(max(0.0, self._due - time.monotonic()))
        heard = self._pluto.heard()
        rows = heard.take(np.arange(self._position, end) % len(heard), axis=0)
        data = rows.take(self._parts, axis=1).tobytes()
        self._position = end
        return (
            _reply(len(data)) + self._mask + b"\n" + data + (_reply(0) if count < wanted else b"")
        )

    def _take_fault(self):
        if not self._pluto.faults:
            return None
        fault, samples = self._pluto.faults.pop(0)
        self._pluto.note(fault, samples)
        self._stalled |= fault == "stall"
        if fault == "short":
            self._short, self._random = True, np.random.default_rng(0)
        if fault == "overflow":
            self._pluto.model.latch_overflow()
            # The buffers already queued are whole, so the flag shows well before the loss.
            self._loss_at = self._position + _QUEUED_BUFFERS * self._buffer_samples
            self._loss = samples
        return fault


def _reply(number):
    return b"%d\n" % number


def _text(body):
    return _reply(len(body)) + body + b"\n"
