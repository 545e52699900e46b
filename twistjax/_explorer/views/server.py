"""Serve the page on loopback, to browsers that ask for it by that name and from no other page."""

import asyncio
import contextlib
import errno
import functools
import socket
import threading
import webbrowser
from collections.abc import Callable
from typing import Any

import panel as pn
from bokeh.application.handlers import FunctionHandler
from bokeh.models import CustomJS
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from panel.io.application import Application
from panel.io.state import set_curdoc
from tornado import httpserver, httputil, ioloop, iostream, web, websocket

from twistjax._core.system import ForcedSystem
from twistjax._explorer.views.parts import asset
from twistjax._explorer.views.workbench import Workbench

_ADDRESS = "127.0.0.1"
_HOSTS = [_ADDRESS, "localhost"]  # with any port, so that a forwarded one works
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' blob: data:; frame-ancestors 'none'"
_HEAD = """{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
{% endblock %}"""


def serve(system: ForcedSystem, file: str, port: int, open_browser: bool, opened: list[Workbench]) -> None:
    """On this port, or with 0 on a free one. It returns only if an event loop is already running, which it joins.

    Each tab's page is added to `opened`.
    """
    fill = functools.partial(_fill, system, file, opened)

    async def forever() -> None:
        asyncio.get_running_loop().set_exception_handler(_unless_a_tab_closed)
        try:
            _start(fill, port, open_browser)
            await asyncio.Event().wait()
        finally:
            for page in opened:
                page.close()

    if running_loop() is None:
        asyncio.run(forever())
    else:
        _start(fill, port, open_browser)


def _unless_a_tab_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    if not isinstance(context.get("exception"), websocket.WebSocketClosedError | iostream.StreamClosedError):
        loop.default_exception_handler(context)


def running_loop() -> asyncio.AbstractEventLoop | None:
    """This thread's, as a notebook has."""
    with contextlib.suppress(RuntimeError):
        return asyncio.get_running_loop()
    return None


def page_in(document: Any, system: ForcedSystem, file: str = "", keeps_address: bool = False) -> Workbench:
    """A page for one tab, which works from when that has loaded until it is closed."""

    def post(update: Callable[[], None]) -> None:
        def run() -> None:
            with set_curdoc(document), pn.io.hold(document):
                update()

        document.add_next_tick_callback(run)

    page = Workbench(system, post, file, keeps_address)
    pn.state.onload(page.refresh)
    document.on_session_destroyed(lambda _: page.close())
    return page


def _fill(system: ForcedSystem, file: str, opened: list[Workbench], document: Any) -> None:
    with set_curdoc(document):
        page = page_in(document, system, file, keeps_address=True)
        page.view.server_doc(document, title=page.page.title, location=False)
    opened.append(page)
    document.template, document.config.reconnect_session = _HEAD, False
    document.js_on_event("connection_lost", CustomJS(code=asset("lost.js")))


def _start(fill: Callable, port: int, open_browser: bool) -> None:
    try:
        listening = socket.create_server((_ADDRESS, port))
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        raise OSError(f"Port {port} is in use. Choose another, or leave it out for a free one.") from None
    pages = Application(FunctionHandler(fill))
    application = _Guarded({"/": pages}, extra_websocket_origins=_HOSTS)
    application.add_transform(_WithPolicy)
    listener = httpserver.HTTPServer(application)
    listening.setblocking(False)
    listener.add_socket(listening)
    BaseServer(ioloop.IOLoop.current(), application, listener).start()
    address = f"http://{_ADDRESS}:{listening.getsockname()[1]}/"
    print(f"The explorer is at {address}", flush=True)
    if open_browser:  # a browser in the terminal would not return
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


class _Guarded(BokehTornado):
    """It has the page, its socket and the libraries' scripts, and none of their other routes."""

    def find_handler(self, request: httputil.HTTPServerRequest, **options: Any) -> Any:
        # A foreign name that resolves to loopback shows in the host, and a foreign page in the origin.
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host_name not in _HOSTS or origin != f"http://{request.host}":
            return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})
        if request.uri not in ("/", "/ws") and not request.path.startswith("/static/"):
            return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 404})
        return super().find_handler(request, **options)


class _WithPolicy(web.OutputTransform):
    """Have the browser load nothing from elsewhere, and show the page in no other."""

    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, finishing: bool) -> Any:
        headers["Content-Security-Policy"] = _POLICY
        return status_code, headers, chunk
