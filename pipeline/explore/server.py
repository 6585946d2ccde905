"""Serving the page, to this machine's own browser unless it is told otherwise."""

import asyncio
import ipaddress
import logging
import os
import re
import socket
import sys
import webbrowser
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, httputil, ioloop, netutil, routing, web

from pipeline.config.tools import Explore
from pipeline.explore.folder import open_view
from pipeline.explore.page import Page
from pipeline.runtime.errors import RunError
from pipeline.runtime.signals import stop_signals
from pipeline.store.folder import OutputFolder

_PATHS = re.compile(r"/|/ws|/static/js/bokeh[\w-]*\.min\.js")
_USUAL_PORT = 5006
_HEADERS = {
    # Bokeh's page has its scripts and styles in line, and makes functions of its callbacks.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Headers(web.OutputTransform):
    def transform_first_chunk(
        self, status_code: int, headers: httputil.HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, httputil.HTTPHeaders, bytes]:
        headers.update(_HEADERS)
        return status_code, headers, chunk


class _Bokeh(BokehTornado):
    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Serve only the scripts that the page uses, from this server; that leaves out TeX's.

        Their addresses are relative, so that they hold behind a proxy's prefix.
        """
        return Resources(
            "server", root_url="./", minified=True, components=["bokeh", "bokeh-widgets"]
        )


class _Guard(routing.Router):
    """Lets through only requests for the page's own parts, from the page itself."""

    def __init__(self, application: web.Application, settings: Explore, is_private: bool) -> None:
        self._application = application
        self._is_private = is_private
        self._proxy = urlsplit(settings.proxy or "")
        self._names = {"localhost", settings.host.lower(), self._proxy.hostname}
        if not is_private:
            self._names.add(socket.gethostname().lower())

    def find_handler(self, request: httputil.HTTPServerRequest, **_: Any) -> Any:
        prefix = self._proxy.path.rstrip("/")  # which some proxies pass on, and others take off
        if prefix and request.path.startswith(f"{prefix}/"):
            request.path = request.path.removeprefix(prefix)
        if not self._is_own(request):
            return self._application.get_handler_delegate(request, _Refusal)
        if not _PATHS.fullmatch(request.path):
            status = 404
        elif request.method != "GET":
            status = 405
        else:
            return self._application.find_handler(request)
        return self._application.get_handler_delegate(
            request, web.ErrorHandler, {"status_code": status}
        )

    def _is_own(self, request: httputil.HTTPServerRequest) -> bool:
        """Any port will do, for a tunnel's sake. Another site can point a name of its own at this
        machine, but not an address.
        """
        name, origin = request.host_name.strip("[]"), request.headers.get("Origin")
        try:
            is_known = ipaddress.ip_address(name).is_loopback or not self._is_private
        except ValueError:
            is_known = False
        sites = {request.host.lower(), self._proxy.netloc.lower()} - {""}
        return (
            (is_known or name in self._names)
            and (origin is None or urlsplit(origin).netloc.lower() in sites)
            and request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        )


class _Refusal(web.RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("403: Forbidden. Behind a proxy, start the explorer with proxy=<this address>.")


def explore(path: Path, settings: Explore) -> int:
    """Serve until a signal comes."""
    folder = OutputFolder(path)
    open_view(folder)  # so that a wrong folder is an error here, and not on the page
    for name in ("bokeh", "tornado"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    Page(folder, Document())  # whatever that loads is then ready for the first visitor
    sockets = _listen(settings)
    with stop_signals() as stop:
        asyncio.run(_serve(folder, settings, sockets, stop))
    return 0


def _listen(settings: Explore) -> list[socket.socket]:
    for port in (_USUAL_PORT, 0) if settings.port is None else (settings.port,):
        try:
            return netutil.bind_sockets(port, settings.host)
        except OSError as error:
            cause = f"cannot listen on {settings.host}, port {port}: {error.strerror}"
    raise RunError(cause)


async def _serve(
    folder: OutputFolder, settings: Explore, sockets: list[socket.socket], stop: list[int]
) -> None:
    address, port = sockets[0].getsockname()[:2]
    is_private = ipaddress.ip_address(address).is_loopback
    pages = {"/": Application(FunctionHandler(partial(_make_page, folder)))}
    application = _Bokeh(pages, extra_websocket_origins=["*"], use_index=False)  # see _Guard
    application.add_transform(_Headers)
    http = httpserver.HTTPServer(_Guard(application, settings, is_private), max_body_size=1024)
    http.add_sockets(sockets)
    server = BaseServer(ioloop.IOLoop.current(), application, http)
    server.start()

    host = socket.gethostname() if ipaddress.ip_address(address).is_unspecified else settings.host
    url = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
    if settings.proxy:
        url = f"{settings.proxy.rstrip('/')}/"
    print(f"Browse {folder.path} at {url} and press Ctrl-C to stop.", flush=True)
    if not is_private:
        print("Anyone who can reach that port can see these results.", flush=True)
    has_screen = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if settings.browser and has_screen and sys.stdout.isatty():
        ioloop.IOLoop.current().run_in_executor(None, webbrowser.open, url)
    while not stop:
        await asyncio.sleep(0.1)
    http.stop()


def _make_page(folder: OutputFolder, document: Document) -> None:
    Page(folder, document)
