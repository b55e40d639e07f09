"""ZeroMQ sockets that are bound, and secured with CURVE, in one way."""

import errno
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from cu_receiver.errors import InputError
from cu_receiver.outputs.endpoints import IPC
from cu_receiver.text import read_text

Socket = zmq.Socket[bytes]

# Peers send only subscriptions and short requests. One that sends more is cut off.
_MAX_INCOMING_BYTES = 1 << 20
_MAX_KEY_FILE_BYTES = 1 << 14
_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def read_curve_key(path: Path, kind: str) -> bytes:
    """The "public" or "secret" key in a ZeroMQ certificate, however an editor has saved it."""
    text = read_text(path, _MAX_KEY_FILE_BYTES)
    if match := re.search(rf"^\s*{kind}-key\s*=\s*[\"']({_Z85_KEY})[\"']", text, re.MULTILINE):
        return match[1].encode()
    suffix = ".key_secret" if kind == "secret" else ".key"
    raise InputError(f"{path} holds no {kind} key: use a {suffix} file from `cu-receiver keygen`")


@dataclass(frozen=True)
class ServerKeys:
    secret: bytes = field(repr=False)
    clients: frozenset[bytes]

    @classmethod
    def read(cls, key_file: Path, clients_dir: Path) -> "ServerKeys":
        clients = frozenset(read_curve_key(path, "public") for path in clients_dir.glob("*.key"))
        if not clients:
            raise InputError(f"{clients_dir} holds no .key file, so no client could connect")
        return cls(read_curve_key(key_file, "secret"), clients)

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether a client is allowed. pyzmq's authenticator calls it by this name."""
        return key in self.clients


class Server:
    """A context and its sockets. With `keys`, only the allowed clients reach a secure socket."""

    def __init__(self, keys: ServerKeys | None) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._keys = keys
        self._authenticator = None
        if keys is not None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback("*", keys)
            self._authenticator.start()

    def bind(self, kind: int, endpoint: str, *, secure: bool = True) -> Socket:
        path = Path(endpoint.removeprefix(IPC))
        if endpoint.startswith(IPC) and path.exists() and not path.is_socket():
            raise InputError(f"cannot listen on {endpoint}: it would replace that file")
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.maxmsgsize = _MAX_INCOMING_BYTES
        socket.ipv6 = "[" in endpoint
        if secure and self._keys is not None:
            socket.curve_secretkey = self._keys.secret
            socket.curve_server = True
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            socket.close()
            unknown = error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL)
            cause = "not an address of this machine" if unknown else os.strerror(error.errno or 0)
            raise InputError(f"cannot listen on {endpoint}: {cause}") from None
        return socket

    def close(self) -> None:
        """Wakes any thread that waits on a socket, and returns once all are closed."""
        if self._authenticator is not None:
            self._authenticator.stop()
            self._authenticator = None
        self._context.term()


def bound_endpoint(socket: Socket) -> str:
    """Where `socket` listens, with the port that it was given."""
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)
