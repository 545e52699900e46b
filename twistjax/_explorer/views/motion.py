"""The chosen motion: the vehicle from above, and its signals over a period."""

import itertools
from typing import Any

import numpy as np
import panel as pn
import param
from bokeh.models import ColumnDataSource, CustomJSHover, HoverTool

from twistjax._core.system import ForcedSystem
from twistjax._explorer.jobs import Post
from twistjax._explorer.names import titled, tooltip
from twistjax._explorer.scene import LONG_RUN, START_UP, Scene, scene
from twistjax._explorer.signals import is_vehicle, signal_groups
from twistjax._explorer.verdict import Gait
from twistjax._explorer.views.parts import Card, asset, box, choice, figure_pane, legend, new_figure, on_change
from twistjax.plot._style import COLOURS, RED, plain_name

_SECTION_POINTS = 4000
_PACES = {"1": "1 period a second", "5": "5 periods a second", "real": "real time", "0": "paused"}


class Film(pn.custom.JSComponent):
    """The browser plays `film` at the `pace`, with no help from Python."""

    film = param.String()
    pace = param.String("1")

    _esm = asset("film.js")


class MotionCard(Card):
    """It keeps to the gait that the user has chosen, wherever that exists."""

    def __init__(self, system: ForcedSystem, post: Post) -> None:
        self._system = system
        self._gaits: dict[str, Gait] = {}
        self._wanted = self._offered = ""  # the names that the user and the card last put in the menu
        self._menu = choice("motion", "Which of the motions that were found is shown.", {})
        on_change(self._menu, post, self._chosen)
        self._film = Film(height=330, sizing_mode="stretch_width", margin=0)
        pace = choice("pace", "How fast the film plays.", _PACES)
        pace.jslink(self._film, value="pace")
        groups = signal_groups(system)
        self._sources = {name: ColumnDataSource({"t": [0], "y": [0]}) for group in groups.values() for name in group}
        self._points = ColumnDataSource({"x": [], "y": []})
        self._section = self._section_plot()
        plots = box("signals", *(self._plot(title, names) for title, names in groups.items()), self._section)
        if is_vehicle(system):
            super().__init__("The motion", post, [self._menu, pace], box("halves", self._film, plots))
        else:
            super().__init__("The motion", post, [self._menu], plots)
        self.view.css_classes = ["card", "wide"]

    def offer(self, system: ForcedSystem, gaits: list[Gait], are_all: bool) -> None:
        """Show one of these. If they are not all, only one that would be shown among all."""
        self._system, self._gaits = system, {gait.name: gait for gait in gaits}
        if self._wanted in self._gaits:
            name = self._wanted
        elif are_all or gaits and not self._wanted:
            name = gaits[0].name
        else:
            return
        titles = {gait.name + (gait.remark and f" ({gait.remark})"): gait.name for gait in gaits}
        if are_all or name != self._menu.value:  # else the menu stays as it is, and the page need not be laid out again
            self._offered = name
            self._menu.param.update(options=titles, value=name)
        self._play(self._gaits[name])

    def wait_for_gaits(self) -> None:
        """Those on offer are of an earlier system."""
        self._gaits = {}
        self.wait_for("the orbit")

    def _chosen(self) -> None:
        if (name := self._menu.value) and name != self._offered:  # so the user has chosen it
            self._wanted = self._offered = name
            if name in self._gaits:
                self._play(self._gaits[name])

    def _play(self, gait: Gait) -> None:
        system, notes = self._system, []
        if gait.ending is not None:
            skip = f"After {START_UP} periods the film skips ahead to how it ends: {gait.ending.name}."
            notes.append(f"{skip} The plots show that ending.")
        elif not gait.periods:
            notes.append(f"The run lasts {LONG_RUN} periods, and the plots show the last.")
        key = gait.name, tuple(np.asarray(gait.start).round(6))
        self.compute(key, "the orbit", lambda: [scene(system, gait)], lambda shown: self._show(shown, gait, notes))

    def _show(self, shown: Scene, gait: Gait, notes: list[str]) -> None:
        found = (gait.ending or gait).attractor
        self._section.visible = found is not None
        if found is not None:
            points = found.section[-_SECTION_POINTS - 1 :]
            self._points.data = {"x": points[:-1, 0], "y": points[:-1, 1] if points.shape[1] > 1 else points[1:, 0]}
        self._film.film = shown.film
        for name, source in self._sources.items():
            source.data = {"t": np.asarray(shown.signals["t"]), "y": np.asarray(shown.signals[name])}
        self.up_to_date(notes=notes)

    def _section_plot(self) -> Any:
        """Of the first two states; or of the only one against its next value. It is hidden while the motion repeats."""
        titles = [titled(self._system, name) for name in self._system.state_names[:2]] or [""]
        up = titles[1] if len(titles) > 1 else f"{titles[0]}, a period later"
        plot = new_figure(260, title="Poincaré section", x_axis_label=titles[0], y_axis_label=up)
        plot.scatter("x", "y", source=self._points, size=1.5, color=RED, line_color=None)
        view = box("signal", figure_pane(plot))
        view.visible = False
        return view

    def _plot(self, title: str, names: list[str]) -> Any:
        """With a legend in words below it, which wraps where one inside would be cut off."""
        plot, entries = new_figure(160, title=title, x_axis_label=titled(self._system, "t")), []
        plot.x_range.range_padding, plot.yaxis.ticker.desired_num_ticks = 0, 4
        for name, colour in zip(names, itertools.cycle(COLOURS)):
            line = plot.line("t", "y", source=self._sources[name], color=colour, line_width=2)
            words = CustomJSHover(args={"words": tooltip(self._system, name)}, code="return words")
            plot.add_tools(HoverTool(renderers=[line], tooltips="@y: @t{words}", formatters={"@t": words}))
            entries.append((colour, plain_name(self._system, name).removesuffix(" lateral force")))
        return box("signal", figure_pane(plot), *[legend(entries)] * (len(names) > 1))
