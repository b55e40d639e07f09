"""The control endpoint: one JSON request, one JSON reply."""

import json
from collections.abc import Callable

import zmq

from cu_receiver.errors import InputError
from cu_receiver.outputs.messages import VERSION, Header, to_json
from cu_receiver.outputs.sockets import Server, ServerKeys, bound_endpoint
from cu_receiver.text import quoted

MAX_REQUEST_BYTES = 4096

_ARGUMENTS = {"status": set(), "set_los_doppler": {"los_doppler_hz"}}


def parse_request(frames: list[bytes], max_doppler_hz: float) -> float | None:
    """The Doppler that a request sets, or None for a status query. Raises InputError."""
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
    if command not in _ARGUMENTS:
        raise InputError(f"unknown command {quoted(command)}: use {' or '.join(_ARGUMENTS)}")
    if set(request) != _ARGUMENTS[command]:
        raise InputError(f"{command} takes {' and '.join(_ARGUMENTS[command]) or 'no other key'}")
    if command == "status":
        return None
    doppler_hz = request["los_doppler_hz"]
    if type(doppler_hz) not in (int, float) or not abs(doppler_hz) <= max_doppler_hz:
        raise InputError(f"los_doppler_hz must be a number within {max_doppler_hz:g} of 0")
    return float(doppler_hz)


class Control:
    def __init__(
        self,
        endpoint: str,
        keys: ServerKeys | None,
        status: Callable[[], Header],
        set_los_doppler: Callable[[float], None],
        max_doppler_hz: float,
    ) -> None:
        self._status = status
        self._set_los_doppler = set_los_doppler
        self._max_doppler_hz = max_doppler_hz
        self._server = Server(keys)
        try:
            self._socket = self._server.bind(zmq.REP, endpoint)
        except InputError:
            self._server.close()
            raise
        self.endpoint = bound_endpoint(self._socket)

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
            doppler_hz = parse_request(frames, self._max_doppler_hz)
        except InputError as error:
            return {"ok": False, "error": str(error)}
        if doppler_hz is None:
            return {"ok": True, "status": self._status()}
        self._set_los_doppler(doppler_hz)
        return {"ok": True}

    def close(self) -> None:
        self._server.close()
