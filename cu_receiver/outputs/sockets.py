"""ZeroMQ sockets that are bound, and secured with CURVE, in one way."""

import contextlib
import errno
import ipaddress
import os
import re
import socket as plain
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from cu_receiver.errors import InputError
from cu_receiver.outputs.endpoints import IPC, parse_address
from cu_receiver.outputs.listener import listen_on
from cu_receiver.support.text import read_text

Socket = zmq.Socket[bytes]

# Enough for a handshake or a subscription. A peer that sends a longer frame is cut off.
_MAX_FRAME_BYTES = 4096
_QUEUED_MESSAGES = 1000  # ZeroMQ's default.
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

    def bind(
        self,
        kind: int,
        endpoint: str,
        *,
        secure: bool = True,
        max_frame_bytes: int = _MAX_FRAME_BYTES,
        queued_messages: int = _QUEUED_MESSAGES,
    ) -> Socket:
        _vacate(endpoint)
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.maxmsgsize = max_frame_bytes
        socket.hwm = queued_messages
        socket.ipv6 = "[" in endpoint
        if secure and self._keys is not None:
            socket.curve_secretkey = self._keys.secret
            socket.curve_server = True
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            socket.close()
            raise _refusal(endpoint, error.errno) from None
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


def listen_as_zeromq(endpoint: str) -> tuple[plain.socket, str]:
    """A plain socket that listens where ZeroMQ would, and its endpoint with the port it took."""
    _vacate(endpoint)
    try:
        if endpoint.startswith(IPC):
            return plain.create_server(_unix_address(endpoint), family=plain.AF_UNIX), endpoint
        host, port = parse_address(endpoint.removeprefix("tcp://"))
        listening = listen_on(_address_of(host), port)
    except (OSError, zmq.ZMQError) as error:
        raise _refusal(endpoint, error.errno) from None
    host, port = listening.getsockname()[:2]
    return listening, f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def _address_of(host: str) -> str:
    """ZeroMQ takes an interface's name for its address, and never looks up a host's name."""
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(host))
    probe: Socket = zmq.Context.instance().socket(zmq.PAIR)
    with probe:
        probe.bind(f"tcp://{host}:0")
        return parse_address(bound_endpoint(probe).removeprefix("tcp://"))[0]


def _unix_address(endpoint: str) -> str:
    return re.sub("^@", "\0", endpoint.removeprefix(IPC))  # @ marks an abstract name.


def _vacate(endpoint: str) -> None:
    """Remove the socket that a dead process left. ZeroMQ would remove anything at all."""
    path = Path(endpoint.removeprefix(IPC))
    if not (endpoint.startswith(IPC) and path.exists()):
        return
    if not path.is_socket():
        raise InputError(f"cannot listen on {endpoint}: it would replace that file")
    with plain.socket(plain.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            path.unlink(missing_ok=True)
            return
        except BlockingIOError:
            pass  # Its owner is alive, and busy.
        except OSError as error:
            raise _refusal(endpoint, error.errno) from None
    raise _refusal(endpoint, errno.EADDRINUSE)


def _refusal(endpoint: str, number: int | None) -> InputError:
    if number in (errno.ENODEV, errno.EADDRNOTAVAIL):
        return InputError(f"cannot listen on {endpoint}: not an address of this machine")
    # Python gives no number for a socket's path that is too long.
    return InputError(f"cannot listen on {endpoint}: {os.strerror(number or errno.ENAMETOOLONG)}")
