"""Runs the feed, the web server and its housekeeping until it is told to stop."""

import asyncio
import ipaddress
import logging
import signal
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from cu_receiver.errors import InputError
from cu_receiver.outputs.listener import listen_on, url_of
from cu_receiver.outputs.viewer import Viewer
from cu_receiver.web import guards
from cu_receiver.web.feed import Feed
from cu_receiver.web.folder import listing
from cu_receiver.web.hub import Hub
from cu_receiver.web.routes import Routes

_HOUSEKEEPING_S = 1.0
_SHUTDOWN_S = 0.2


class WebServer:
    """Binds its socket when it is made. `run` it once."""

    def __init__(
        self, address: tuple[str, int], files_dir: Path | None, host_names: Sequence[str] = ()
    ) -> None:
        host, port = address
        try:
            self._listening = listen_on(host, port)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot serve the page on {host}:{port}: {cause}") from None
        bound = ipaddress.ip_address(self._listening.getsockname()[0])
        self.url = url_of("localhost" if bound.is_unspecified else host, self._listening)
        self.is_local = bound.is_loopback
        self._hosts = guards.Hosts([host, *host_names], is_local=self.is_local)
        self._files_dir = files_dir
        self._hub = Hub()
        self._stop = threading.Event()

    def stop(self) -> None:
        """Safe on any thread."""
        self._stop.set()

    def run(self, viewer: Viewer, when_ready: Callable[[], object] = lambda: None) -> None:
        """Serve until `stop` is called or, on the main thread, until SIGTERM or Ctrl-C."""
        asyncio.run(self._serve(viewer, when_ready))

    async def _serve(self, viewer: Viewer, when_ready: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.add_signal_handler(number, self.stop)
        connections = guards.Connections(lambda: protocols())
        routes = Routes(self._hub, self._files_dir, self._hosts, connections.served)
        runner = web.AppRunner(
            routes.application(),
            access_log=None,
            logger=_log(),
            handler_cancellation=True,
            shutdown_timeout=_SHUTDOWN_S,
        )
        await runner.setup()
        assert runner.server is not None
        protocols = runner.server
        server = await loop.create_server(connections, sock=self._listening)
        chores = [self._close_idle(connections), self._list_files()]
        tasks = [asyncio.create_task(chore) for chore in chores]
        try:
            when_ready()
            feed = Feed(viewer, self._hub, loop.call_soon_threadsafe)
            await asyncio.to_thread(feed.run, self._stop)
        finally:
            self.stop()
            for task in tasks:
                task.cancel()
            server.close()
            connections.close_idle(0)
            await runner.cleanup()

    async def _close_idle(self, connections: guards.Connections) -> None:
        while True:
            await asyncio.sleep(_HOUSEKEEPING_S)
            connections.close_idle(guards.IDLE_S)

    async def _list_files(self) -> None:
        if self._files_dir is None:
            self._hub.keep("folder", None)
            return
        while True:
            self._hub.keep("folder", await asyncio.to_thread(listing, self._files_dir))
            await asyncio.sleep(_HOUSEKEEPING_S)
            while not self._hub.viewers:
                await asyncio.sleep(_HOUSEKEEPING_S)


def _log() -> logging.Logger:
    """aiohttp would print a traceback for each malformed request, and no fault of ours is that."""

    def is_ours(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))

    log = logging.getLogger(__name__)
    log.filters = [is_ours]
    return log
