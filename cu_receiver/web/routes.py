"""What the server answers: the page, its stream of updates, and downloads. Nothing else."""

import asyncio
import contextlib
import os
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from cu_receiver.web.folder import open_file
from cu_receiver.web.guards import Hosts
from cu_receiver.web.hub import Hub

MAX_VIEWERS = 16
MAX_DOWNLOADS = 8

_CHUNK_BYTES = 1 << 16
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Routes:
    """`served` is told of each connection that makes progress."""

    def __init__(
        self,
        hub: Hub,
        files_dir: Path | None,
        hosts: Hosts,
        served: Callable[[asyncio.Transport | None], None],
    ) -> None:
        self._hub = hub
        self._files_dir = files_dir
        self._hosts = hosts
        self._served = served
        self._downloads = asyncio.Semaphore(MAX_DOWNLOADS)
        page = resources.files("cu_receiver.web").joinpath("page").iterdir()
        self._page = {it.name: it.read_bytes() for it in page if Path(it.name).suffix in _TYPES}

    def application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            self._check_host(request)
            self._served(request.transport)
            return await handler(request)

        application = web.Application(middlewares=[guard])
        application.on_response_prepare.append(_add_headers)
        application.router.add_get("/live", self._live, allow_head=False)
        application.router.add_get("/files/{name:[^/]+}", self._download)
        application.router.add_get("/{name:[^/]*}", self._part_of_page)
        return application

    def _check_host(self, request: web.Request) -> None:
        own_address, *_ = request.get_extra_info("sockname", [""])
        if not self._hosts.allow(request.headers.get(hdrs.HOST, ""), own_address):
            raise web.HTTPForbidden(
                text="The page is not served under that name. Use its address, or start"
                " `cu-receiver web` with --allow-host.\n"
            )

    async def _part_of_page(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name not in self._page:
            raise web.HTTPNotFound
        kind = _TYPES[Path(name).suffix]
        return web.Response(body=self._page[name], content_type=kind, charset="utf-8")

    async def _live(self, request: web.Request) -> web.StreamResponse:
        if self._hub.viewers >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_VIEWERS} viewers are watching already.\n")
        # The second header stops nginx from holding updates back.
        headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
        with self._hub.join() as updates, contextlib.suppress(ConnectionError):
            await response.prepare(request)
            while update := await updates.get():
                await response.write(update)
                self._served(request.transport)
        return response

    async def _download(self, request: web.Request) -> web.StreamResponse:
        if self._files_dir is None:
            raise web.HTTPNotFound
        if self._downloads.locked():
            raise web.HTTPServiceUnavailable(text=f"{MAX_DOWNLOADS} downloads are under way.\n")
        name = request.match_info["name"]
        async with self._downloads:
            try:
                file = await asyncio.to_thread(open_file, self._files_dir, name)
            except OSError:
                raise web.HTTPNotFound from None
            with file:
                return await self._send_file(request, name, file)

    async def _send_file(
        self, request: web.Request, name: str, file: BinaryIO
    ) -> web.StreamResponse:
        # Whoever is on the air chose its name and its content, so a browser may only save it.
        response = web.StreamResponse(
            headers={
                "Content-Type": "application/octet-stream",
                "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
                "Content-Security-Policy": "sandbox; default-src 'none'",
            }
        )
        response.content_length = os.fstat(file.fileno()).st_size
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            while request.method != hdrs.METH_HEAD and (
                chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES)
            ):
                await response.write(chunk)
                self._served(request.transport)
        return response


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
