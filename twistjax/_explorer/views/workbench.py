"""What keeps the user's work: the address, undo, reset, and opening another vehicle."""

import base64
from collections.abc import Callable
from typing import NamedTuple

import panel as pn
import param

from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._explorer.address import address_of, differences, system_at, system_in_file
from twistjax._explorer.jobs import Post
from twistjax._explorer.knobs import knobs_of
from twistjax._explorer.signals import is_built
from twistjax._explorer.views.page import Page
from twistjax._explorer.views.parts import STYLE, asset, box, button, choice, on_change
from twistjax._models.catalogue import MODELS, name_of_model
from twistjax._models.vehicle_file import MAX_FILE_BYTES


class Address(pn.custom.JSComponent):
    """`value` is a time and the address that the user has opened. `shown` is written into the address bar."""

    value = param.List()
    shown = param.String()

    _esm = asset("address.js")


class OpenFile(pn.custom.JSComponent):
    """`value` is a time, a file's name, and its bytes in base 64."""

    value = param.List()
    limit = param.Integer(MAX_FILE_BYTES + 1)

    _esm = asset("open.js")


class _Step(NamedTuple):
    """A system as it was opened, the name of its file if it has one, and the sliders that have been moved since."""

    opened: ForcedSystem
    file: str
    changes: dict[str, float]


class Workbench:
    """It shows one `page` at a time. Only a page that has a browser's tab to itself `keeps_address`."""

    def __init__(self, system: ForcedSystem, post: Post, file: str = "", keeps_address: bool = False) -> None:
        self._post, self._history = post, [_Step(system, file, {})]
        self._served = self._shown = self._history[0]
        self._address, opener = Address(height=0, margin=0), OpenFile(stylesheets=STYLE, margin=0)
        on_change(self._address, post, lambda: self._try("This address", self._open_address))
        on_change(opener, post, lambda: self._try("The file", lambda: self._open_file(*opener.value[1:])))
        names = dict.fromkeys([name_of_model(type(system)), *MODELS])
        words = "Start afresh with a vehicle from the library."
        self._menu = choice("vehicle", words, {name: name.replace("-", " ") for name in names})
        self._menu.param.update(sizing_mode=None, width=170)
        on_change(self._menu, post, self._open_model)
        self._undo = button("Undo", "Take the last change back.", post, self.undo)
        reset = button("Reset", "Return to the values as they were opened.", post, self.reset)
        self._toolbar = box("toolbar", *([self._menu, opener] if is_built(system) else []), self._undo, reset)
        self._undo.disabled = True
        self.page = self._new_page(self._served)
        self.view = box("workbench", self.page.view, *[self._address] * keeps_address)

    def refresh(self) -> None:
        """Start computing."""
        self.page.refresh()

    def close(self) -> None:
        """Stop all work."""
        self.page.close()

    def undo(self) -> None:
        """Return to the step before."""
        if len(self._history) > 1:
            self._history.pop()
        self._show(self._history[-1])

    def reset(self) -> None:
        """Return to the values that were opened. That can be undone too."""
        self._go(self._shown._replace(changes={}))

    def _new_page(self, step: _Step) -> Page:
        page = Page(step.opened, self._post, step.file, self._toolbar)
        page.controls.finished = lambda: self._record(self._shown._replace(changes=page.controls.changes()))
        return page

    def _go(self, step: _Step) -> None:
        self._show(step)
        self._record(step)

    def _show(self, step: _Step) -> None:
        if step.opened is not self._shown.opened:
            page = self._new_page(step)
            self.page.close()
            self.page = page
            self.view[0] = page.view
            page.refresh()
        self._shown = step
        self.page.controls.restore(step.changes)
        self._menu.value = name_of_model(type(step.opened))
        self._tell_browser()

    def _record(self, step: _Step) -> None:
        last, self._shown = self._history[-1], step
        if step.opened is not last.opened or step.changes != last.changes:
            self._history.append(step)
        self._tell_browser()

    def _tell_browser(self) -> None:
        self._undo.disabled = len(self._history) == 1
        self._address.shown = address_of(self.page.controls.system)

    def _try(self, what: str, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:  # a user's own check may raise anything
            self.page.refuse(f"{what} was not opened, and nothing has changed: {error}")

    def _open(self, system: ForcedSystem, file: str) -> None:
        knobs_of(system)  # which refuses values that no slider can show
        self._go(_Step(system, file, {}))

    def _open_address(self) -> None:
        served = self._served
        if not (address := self._address.value[1]):
            self._tell_browser()
            return
        system = system_at(address, served.opened)
        changes = differences(system, served.opened)
        if changes is None:
            self._open(system, "")
        else:
            self._go(served._replace(changes=changes))

    def _open_file(self, name: str, data: str) -> None:
        self._open(system_in_file(name, base64.b64decode(data), self._served.opened), name)

    def _open_model(self) -> None:
        if (name := self._menu.value) != name_of_model(type(self._shown.opened)):
            self._go(_Step(with_arrays(MODELS[name]()), "", {}) if name in MODELS else self._served)
