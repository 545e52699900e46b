"""The page in a notebook, or within a Panel application."""

import contextlib
import sys
import threading
from collections.abc import Callable
from typing import Any

import panel as pn
import param

from twistjax._core.system import ForcedSystem
from twistjax._explorer.jobs import Post
from twistjax._explorer.views.parts import on_change
from twistjax._explorer.views.server import page_in, running_loop, serve
from twistjax._explorer.views.workbench import Workbench


class Explorer(pn.viewable.Viewer):
    """What `explore` returns."""

    def __init__(self, system: ForcedSystem) -> None:
        super().__init__()
        self._system = system
        self._page: Workbench | None = None
        self._opened: list[Workbench] = []
        if _is_in_a_notebook() and not pn.extension._loaded:
            pn.extension(inline=True)  # so that it needs no network

    @property
    def system(self) -> ForcedSystem:
        """The one that the sliders are at, in the page that was opened last."""
        return self._opened[-1].page.controls.system if self._opened else self._system

    def show(self, port: int = 0, open: bool = True) -> None:  # type: ignore[override]
        """Serve it to this machine alone, with a page of its own for each tab. Outside a notebook, until Ctrl-C."""
        with contextlib.suppress(KeyboardInterrupt):
            serve(self.system, "", port, open, self._opened)

    def __panel__(self) -> Any:
        if self._page is None:
            self._page = self._new_page()
            self._opened.append(self._page)
        return self._page.view

    def _new_page(self) -> Workbench:
        if (document := pn.state.curdoc) is not None and document.session_context is not None:
            return page_in(document, self._system)
        return _page_in_a_notebook(self._system)


class PageArrival(pn.custom.JSComponent):
    """It tells when the browser has the page. A notebook loses the changes that are sent before that."""

    value = param.Boolean()

    _esm = "export function render({ model }) { setTimeout(() => (model.value = true), 100); }"


def _page_in_a_notebook(system: ForcedSystem) -> Workbench:
    loop, lock = running_loop(), threading.RLock()

    def run(update: Callable[[], None]) -> None:
        with lock:
            update()
            pn.io.push_notebook(page.view)

    post: Post = run if loop is None else lambda update: loop.call_soon_threadsafe(run, update)
    page, arrival = Workbench(system, post), PageArrival(height=0, margin=0)
    page.view.append(arrival)
    on_change(arrival, post, page.refresh)
    return page


def _is_in_a_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")
