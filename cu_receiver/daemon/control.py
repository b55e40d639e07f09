"""The control endpoint: one JSON request, one JSON reply."""

import contextlib
import json
from collections.abc import Callable, Mapping
from typing import NamedTuple

import zmq

from cu_receiver.daemon.gate import MAX_UNANSWERED_BYTES, Gate
from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import VERSION, Header, to_json
from cu_receiver.outputs.sockets import Server, ServerKeys
from cu_receiver.support.text import quoted

MAX_REQUEST_BYTES = 4096

_QUEUED_MESSAGES = 64  # For each client, each way. A REQ socket never has more than one.


class Setter(NamedTuple):
    """A command that takes one number. `apply` may refuse it with InputError."""

    key: str
    low: float
    high: float
    apply: Callable[[float], None]


def parse_request(
    frames: list[bytes], setters: Mapping[str, Setter]
) -> tuple[Setter, float] | None:
    """What a request sets, or None for a status query. Raises InputError."""
    if len(frames) != 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        raise InputError(f"a request is one frame of at most {MAX_REQUEST_BYTES} bytes")
    try:
        request = json.loads(frames[0])
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise InputError('a request is a JSON object, such as {"command": "status"}')
    if request.pop("version", VERSION) != VERSION:
        raise InputError(f"this daemon speaks version {VERSION}")
    command = str(request.pop("command", ""))
    if command == "status":
        if request:
            raise InputError("status takes no other key")
        return None
    if (setter := setters.get(command)) is None:
        raise InputError(f"unknown command {quoted(command)}: use {', '.join(setters)} or status")
    if set(request) != {setter.key}:
        raise InputError(f"{command} takes {setter.key}")
    value = request[setter.key]
    if type(value) not in (int, float) or not setter.low <= value <= setter.high:
        raise InputError(f"{setter.key} must be a number from {setter.low:g} to {setter.high:g}")
    return setter, float(value)


class Control:
    def __init__(
        self,
        endpoint: str,
        keys: ServerKeys | None,
        status: Callable[[], Header],
        setters: Mapping[str, Setter],
    ) -> None:
        self._status = status
        self._setters = setters
        with contextlib.ExitStack() as opened:
            server = opened.enter_context(contextlib.closing(Server(keys)))
            gate = opened.enter_context(contextlib.closing(Gate(endpoint)))
            self._socket = server.bind(
                zmq.REP,
                gate.inner_endpoint,
                max_frame_bytes=MAX_UNANSWERED_BYTES,
                queued_messages=_QUEUED_MESSAGES,
            )
            self._opened = opened.pop_all()
        self.endpoint = gate.endpoint

    def serve(self) -> None:
        """Answer requests until `close`, which waits for this to return."""
        try:
            while True:
                reply = self._answer(self._socket.recv_multipart())
                self._socket.send(to_json({"version": VERSION} | reply))
        except zmq.ContextTerminated:
            pass
        finally:
            self._socket.close()

    def _answer(self, frames: list[bytes]) -> Header:
        try:
            if (request := parse_request(frames, self._setters)) is None:
                return {"ok": True, "status": self._status()}
            setter, value = request
            setter.apply(value)
        except InputError as error:
            return {"ok": False, "error": str(error)}
        return {"ok": True}

    def close(self) -> None:
        self._opened.close()
