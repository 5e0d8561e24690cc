"""The web server, in a thread of its own. It answers GET alone, and changes nothing."""

import asyncio
import contextlib
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tornado import httpserver, iostream, netutil, web

from launcher.outputs.displays.dashboard.model import PageModel
from launcher.outputs.displays.listening import host_and_port, listening
from launcher.outputs.report.page import plotly_js

MAX_CONNECTIONS = 64
MAX_HEADER_BYTES = 2**15
PIECE_BYTES = 2**16
# For a browser that neither asks nor reads.
TIMEOUT_S = 10.0
# However many browsers ask, working out their answers takes at most this share of a processor.
MAX_BUSY_SHARE = 0.05
JSON = "application/json"
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
HEADERS = {
    # plotly.js styles its figures inline.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self';"
    " style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none';"
    " frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Server": "rbj",
}


@contextlib.contextmanager
def serve_dashboard(where: str, model: PageModel) -> Iterator[str]:
    """Gives the page's address."""
    host, port = host_and_port("--dashboard", where)
    site = _Site(model, host)
    with listening("--dashboard", where):
        sockets = netutil.bind_sockets(port, host)
    # What a stranger sends is no news for the run's terminal.
    logging.getLogger("tornado.general").setLevel(logging.ERROR)
    stop: Future[None] = Future()
    thread = threading.Thread(
        target=lambda: asyncio.run(_serve(site, sockets, stop)), name="dashboard", daemon=True
    )
    thread.start()
    try:
        shown = "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        yield f"http://{shown}:{port}/"
    finally:
        stop.set_result(None)
        thread.join()


async def _serve(site: "_Site", sockets: list[socket.socket], stop: Future[None]) -> None:
    server = _Server(
        web.Application([("/(.*)", _Handler, {"site": site})], log_function=lambda _: None),
        max_header_size=MAX_HEADER_BYTES,
        max_body_size=MAX_HEADER_BYTES,
        max_buffer_size=4 * MAX_HEADER_BYTES,
        idle_connection_timeout=TIMEOUT_S,
        body_timeout=TIMEOUT_S,
    )
    server.add_sockets(sockets)
    await asyncio.wrap_future(stop)
    server.stop()
    await server.close_all_connections()
    # Answers that were under way end as they find their connections closed.
    site.closed.set()
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)


class _Server(httpserver.HTTPServer):
    """Browsers must not use up the descriptors that the monitor needs for its agents."""

    open_count = 0

    def handle_stream(self, stream: iostream.IOStream, address: Any) -> None:
        if self.open_count >= MAX_CONNECTIONS:
            stream.close()
        else:
            self.open_count += 1
            super().handle_stream(stream, address)

    def on_close(self, server_conn: object) -> None:
        self.open_count -= 1
        super().on_close(server_conn)


class _Site:
    def __init__(self, model: PageModel, host: str) -> None:
        self.model = model
        self.files = {"grid.json": (JSON, model.grid), "plotly.js": (TYPES[".js"], plotly_js())}
        for path in Path(__file__).with_name("static").iterdir():
            if path.suffix in TYPES:
                self.files[path.name] = f"{TYPES[path.suffix]}; charset=utf-8", path.read_bytes()
        self.files[""] = self.files["index.html"]
        self._names = {"localhost", host.lower(), socket.gethostname().lower()}
        self._turn, self.closed = asyncio.Lock(), asyncio.Event()
        self._rested_s = 0.0

    def is_called(self, header: str) -> bool:
        """Another name may be that of a foreign page, which its DNS has pointed at this host."""
        try:
            name = urlsplit(f"//{header}").hostname or ""
            return name in self._names or ipaddress.ip_address(name) is not None
        except ValueError:
            return False

    async def state(self, bus: int, as_angle: bool) -> bytes:
        async with self._turn:
            if (rest_s := self._rested_s - time.monotonic()) > 0:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.closed.wait(), rest_s)
            began_s = time.thread_time()
            state = self.model.state(bus, as_angle)
            self._rested_s = time.monotonic() + (time.thread_time() - began_s) / MAX_BUSY_SHARE
            return state


class _Handler(web.RequestHandler):
    def initialize(self, site: _Site) -> None:
        self._site = site

    def set_default_headers(self) -> None:
        for name, value in HEADERS.items():
            self.set_header(name, value)

    async def get(self, name: str) -> None:
        site = self._site
        if not site.is_called(self.request.headers.get("Host", "")):
            self.set_status(403)
            advice = b"Use this machine's address, or give its name in --dashboard HOST:PORT.\n"
            await self._answer("text/plain", advice)
        elif name == "state.json":
            bus = self.get_query_argument("bus", "0")
            if not (bus.isdecimal() and len(bus) < 10 and int(bus) < site.model.bus_count):
                raise web.HTTPError(400)
            as_angle = self.get_query_argument("show", "vm") == "va"
            await self._answer(JSON, await site.state(int(bus), as_angle))
        elif name in site.files:
            await self._answer(*site.files[name])
        else:
            raise web.HTTPError(404)

    async def _answer(self, kind: str, body: bytes) -> None:
        """In pieces, so that a browser that stops reading ties up only one."""
        self.set_header("Content-Type", kind)
        self.set_header("Content-Length", len(body))
        try:
            for start in range(0, len(body), PIECE_BYTES):
                self.write(body[start : start + PIECE_BYTES])
                await asyncio.wait_for(self.flush(), TIMEOUT_S)
        except (TimeoutError, iostream.StreamClosedError):
            self.detach().close()
