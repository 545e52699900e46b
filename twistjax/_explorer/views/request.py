"""A card that computes only when it is asked to."""

from collections.abc import Callable, Iterable
from typing import Any

from twistjax._explorer.jobs import Post
from twistjax._explorer.views.parts import Card, on_change


class RequestCard(Card):
    """A form, with its answer below. The answer goes as soon as a slider moves or the form changes."""

    def __init__(self, title: str, post: Post, menus: Iterable[Any], *form: Any) -> None:
        super().__init__(title, post, menus)
        self._is_searching = False
        self.view.remove(self._body)
        self.view[2:2] = list(form)
        self.view.css_classes = ["card", "wide"]

    def depends_on(self, post: Post, *widgets: Any) -> None:
        """These belong to the form."""
        for widget in widgets:
            on_change(widget, post, lambda: self._drop("the form changed"))

    def request(self, what: str, job: Callable[[], Any], show: Callable[[Any], None]) -> None:
        """Show the job's result."""

        def answered(result: Any) -> None:
            self._is_searching = False
            show(result)

        self.wait_for(what)
        self._is_searching = True
        self.runner.start(lambda: [job()], answered, self.fail)

    def refresh(self) -> None:
        """The sliders have moved."""
        self._drop("a slider moved")

    def _drop(self, reason: str) -> None:
        self.runner.cancel()
        self.up_to_date(notes=[f"The search was dropped, since {reason}."] if self._is_searching else [])
        self._is_searching = False

    def fail(self, message: str) -> None:
        self.runner.cancel()
        self._is_searching = False
        super().fail(message)
