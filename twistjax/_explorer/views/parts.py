"""What the cards of the page are made of. Text reaches the page through `say` and `legend`, which escape it."""

import html
from collections.abc import Callable, Hashable, Iterable
from importlib import resources
from typing import Any

import panel as pn
from bokeh.models.ui.tooltips import Tooltip
from bokeh.plotting import figure

from twistjax._explorer.jobs import JobRunner, Post


def asset(name: str) -> str:
    """The text of a file in this folder."""
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


STYLE = [asset("page.css")]
STRETCHED: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}
HEAD_START = 0.35  # seconds for which the slower cards leave the processor to the verdict and the orbit


def text(name: str = "", /, **pieces: str | list[str]) -> Any:
    """A pane that starts with these pieces. A script finds it by its `name`."""
    pane = pn.pane.HTML(tags=[name], stylesheets=STYLE, disable_math=True, sizing_mode="stretch_width", margin=0)
    say(pane, **pieces)
    return pane


def say(pane: Any, **pieces: str | list[str]) -> None:
    """Show each text, or list of them, in the style that its keyword names in page.css."""
    lists = {style: [piece] if isinstance(piece, str) else piece for style, piece in pieces.items()}
    pane.object = "".join(
        f'<div class="{style}">{html.escape(line)}</div>' for style, lines in lists.items() for line in lines if line
    )


def legend(entries: list[tuple[str, str]]) -> Any:
    """Each of these colours with its words."""
    pane = text()
    swatches = (
        f'<span class="entry"><b style="color: {colour}">━</b> {html.escape(words)}</span>' for colour, words in entries
    )
    pane.object = " ".join(swatches)
    return pane


def box(style: str, *objects: Any) -> Any:
    """A container that page.css lays out."""
    return pn.Column(*objects, css_classes=[style], stylesheets=STYLE, sizing_mode="stretch_width", margin=0)


def row(*objects: Any) -> Any:
    """Side by side."""
    return pn.Row(*objects, css_classes=["row"], stylesheets=STYLE, sizing_mode="stretch_width", margin=0)


def tip(words: str) -> Tooltip:
    """A tooltip, which shows its words as text."""
    return Tooltip(content=words, position="bottom", stylesheets=[":host { max-width: 260px; white-space: normal; }"])


def choice(label: str, words: str, titles: dict[str, str], value: str | None = None) -> Any:
    """A menu of these keys, by their titles, with a tooltip."""
    options = {title: key for key, title in titles.items()}
    if len(options) < len(titles):  # two names read the same in plain words
        options = {f"{title} ({key})": key for key, title in titles.items()}
    value = next(iter(titles), None) if value is None else value
    return pn.widgets.Select(label=label, description=words, options=options, value=value, **STRETCHED)


def entry(label: str, words: str, placeholder: str) -> Any:
    """A box for a number, with a tooltip."""
    return pn.widgets.TextInput(label=label, description=words, placeholder=placeholder, stylesheets=STYLE, **STRETCHED)


def button(label: str, words: str, post: Post, action: Callable[[], None]) -> Any:
    """With a tooltip."""
    widget = pn.widgets.Button(label=label, description=words, margin=0)
    on_change(widget, post, action)
    return widget


def on_change(widget: Any, post: Post, action: Callable[[], None], name: str = "value") -> None:
    """Panel's own callbacks do not hold the lock that a change of a figure needs, so each action is posted."""
    widget.param.watch(lambda _: post(action), name)


def new_figure(height: int, **options: Any) -> Any:
    """As wide as its card. It has no tools that would catch a page's scrolling."""
    plot: Any = figure(height=height, sizing_mode="stretch_width", tools=[], toolbar_location=None, **options)
    for axis in plot.axis:
        axis.ticker.num_minor_ticks = 0
    return plot


def figure_pane(plot: Any) -> Any:
    """The figure as a part of the page."""
    return pn.pane.Bokeh(plot, sizing_mode="stretch_width", margin=0)


class Card:
    """A title, some menus, a line on the work's state, and a `body`.

    The body is dimmed while a new one is computed, and hidden if that fails.
    """

    def __init__(self, title: str, post: Post, menus: Iterable[Any], *body: Any) -> None:
        self.runner = JobRunner(post)
        self._key: Hashable = None
        self._status, self._body = text(title), box("body", *body)
        self._status.min_height = 20
        self.view = box("card", text(title=title), box("menus", *menus), self._status, self._body)

    def compute(self, key: Hashable, what: str, job: Callable[[], Iterable], show: Callable, delay: float = 0) -> None:
        """Show the results of a job, unless the one with the same key is shown or under way."""
        if key != self._key:
            self.wait_for(what)
            self._key = key
            self.runner.start(job, show, self.fail, delay)

    def wait_for(self, what: str) -> None:
        """Drop the job, and dim what it showed."""
        self.runner.cancel()
        self._key, self._body.styles = None, {"opacity": "0.3"}  # a new class would have the whole page laid out again
        say(self._status, waiting=f"Waiting for {what}…")

    def up_to_date(self, to_come: str = "", notes: Iterable[str] = ()) -> None:
        """Say that the body is for the sliders' position."""
        self._body.param.update(styles={"opacity": "1"}, visible=True)
        say(self._status, waiting=to_come and f"Waiting for {to_come}…", note=list(notes))

    def fail(self, message: str) -> None:
        """Say why there is no result, or no more. The same job may then be tried again."""
        self._key = None
        self._body.visible = self._body.styles == {"opacity": "1"}
        say(self._status, error=message)

    def clear(self, reason: str) -> None:
        """Drop the job, and show nothing but the reason."""
        self.wait_for("")
        self._body.visible = False
        say(self._status, key=reason)
