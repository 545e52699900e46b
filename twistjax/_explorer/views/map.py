"""The map over two parameters."""

from collections.abc import Sequence
from typing import Any

import contourpy
import numpy as np
from bokeh import events, models, palettes
from bokeh.models.annotations.legends import ColorBar

from twistjax._bifurcations.results import Curve
from twistjax._core.status import Status
from twistjax._explorer.atlas import Atlas, atlases
from twistjax._explorer.lane import Post
from twistjax._explorer.signals import RADIUS, measure, measures
from twistjax._explorer.views.controls import Controls
from twistjax._explorer.views.parts import HEAD_START, Card, choice, figure_pane, new_figure, on_change, text
from twistjax.plot._style import ORANGE, PURPLE

# What a cell is, by its number, and the veil over it.
_REGIMES = {"stable": "#00000000", "unstable": "#ffffffb0", "bistable": ORANGE + "b0", "failed": "#777777"}
_FOLD = "#e0001b"
_COLUMNS = ("value", "radius", "regime", "along_x", "along_y", "x", "y", "dw", "dh")
_KEY = (
    "Click to move there. Pale: the own orbit is unstable. Black: the edge of that. Red: a fold. "
    "Purple: another bifurcation."
)


class MapCard(Card):
    """It is computed again only if a parameter has moved that is not on its axes."""

    def __init__(self, controls: Controls, post: Post) -> None:
        self._controls = controls
        self._atlas: Atlas | None = None
        titles, self._measures = {name: name for name in controls.knobs}, measures(controls.system)
        self._x, self._y = choice("across", titles), choice("up", titles, list(titles)[1])
        self._colour = choice("colour", self._measures)
        for menu in (self._x, self._y):
            on_change(menu, post, self.refresh)
        on_change(self._colour, post, lambda: self._paint(self._atlas) if self._atlas else None)
        self._cells = models.ColumnDataSource({column: [] for column in _COLUMNS})
        self._lines = models.ColumnDataSource({"xs": [], "ys": [], "colour": []})
        self._marker = models.ColumnDataSource({"x": [], "y": []})
        self._plot = self._figure()
        self._plot.on_event(events.Tap, lambda event: post(lambda: self._clicked(event)))
        super().__init__("The map", post, [self._x, self._y, self._colour], figure_pane(self._plot), text(key=_KEY))

    def refresh(self) -> None:
        """Follow the sliders."""
        system, (x, y) = self._controls.system, (self._controls.knobs[menu.value] for menu in (self._x, self._y))
        key = self._controls.apart_from(x.name, y.name)
        self.compute(key, "the map", lambda: atlases(system, x, y), self._show, HEAD_START)
        self._mark()

    def _figure(self) -> Any:
        plot = new_figure(380, name="map", x_range=(0, 1), y_range=(0, 1))
        plot.grid.visible = False
        self._shades = models.LinearColorMapper(palette=palettes.Viridis256, low=0, high=1, nan_color="#00000000")
        veils = models.LinearColorMapper(palette=list(_REGIMES.values()), low=-0.5, high=len(_REGIMES) - 0.5)
        place = {"x": "x", "y": "y", "dw": "dw", "dh": "dh", "source": self._cells}
        image = plot.image("value", **place, color_mapper=self._shades)
        plot.image("regime", **place, color_mapper=veils)
        plot.multi_line("xs", "ys", source=self._lines, line_color="colour", line_width=2)
        ring: dict[str, Any] = {"size": 13, "fill_color": "white", "line_color": "black", "line_width": 2}
        plot.scatter("x", "y", source=self._marker, level="overlay", **ring)  # which is repainted by itself
        self._bar = ColorBar(color_mapper=self._shades, height=10, padding=2)
        plot.add_layout(self._bar, "below")
        number = models.CustomJSHover(code="return String(Number(value.toPrecision(4)))")
        regime = models.CustomJSHover(args={"names": list(_REGIMES)}, code="return names[value]")
        formatters: Any = dict.fromkeys(("@value", "@radius", "@along_x", "@along_y"), number) | {"@regime": regime}
        self._hover = models.HoverTool(renderers=[image], tooltips=[], formatters=formatters)
        plot.add_tools(self._hover)
        return plot

    def _axes(self) -> list[str]:
        """Those of the map that is drawn, which may be older than the menus."""
        return [] if self._atlas is None else [str(name) for name in reversed(self._atlas.cells.stable.dims)]

    def _clicked(self, event: Any) -> None:
        knobs = self._controls.knobs
        across, up = self._plot.x_range, self._plot.y_range
        if self._axes() and across.start <= event.x <= across.end and up.start <= event.y <= up.end:
            self._controls.set(
                {name: knobs[name].rounded(at) for name, at in zip(self._axes(), (event.x, event.y), strict=True)}
            )

    def _mark(self) -> None:
        if self._axes():
            self._marker.data = {
                side: [self._controls.knobs[name].value] for side, name in zip("xy", self._axes(), strict=True)
            }

    def _show(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self._paint(atlas)
        self._mark()
        notes = [*_failures(atlas), *atlas.notes]
        if atlas.bistable is not None and atlas.bistable.any():
            notes.append("In the orange zone it is bistable: a push can lead to another motion.")
        self.up_to_date(atlas.next, notes)

    def _paint(self, atlas: Atlas) -> None:
        cells, system, title = atlas.cells, self._controls.system, self._measures[self._colour.value]
        x, y = (cells[name].values for name in self._axes())
        means = {str(name).removeprefix("mean_"): array.values for name, array in cells.items()}
        value = measure(system, self._colour.value, cells.state.values, means, cells[RADIUS].values)
        if self._colour.value.partition("_")[2] in system.angles:
            value = (value + np.pi) % (2 * np.pi) - np.pi
        bistable = np.zeros(value.shape, bool) if atlas.bistable is None else atlas.bistable
        regime = np.select([~cells.ok.values, bistable, ~cells.stable.values], [3, 2, 1])
        images = [image.astype(np.float32) for image in (value, cells[RADIUS].values, regime, *np.meshgrid(x, y))]
        dx, dy = x[1] - x[0], y[1] - y[0]
        entries = *images, x[0] - dx / 2, y[0] - dy / 2, dx * len(x), dy * len(y)
        self._cells.data = {column: [entry] for column, entry in zip(_COLUMNS, entries, strict=True)}
        self._lines.data = _lines(x, y, cells[RADIUS].values, atlas.curves, self._axes())

        known = value[np.isfinite(value)] if cells.ok.any() else np.zeros(1)
        self._shades.update(low=known.min(), high=known.max() if np.ptp(known) else known.min() + 1)
        across, up = (self._controls.knobs[name].title for name in self._axes())
        self._plot.x_range.update(start=x[0], end=x[-1])
        self._plot.y_range.update(start=y[0], end=y[-1])
        self._plot.xaxis.axis_label, self._plot.yaxis.axis_label, self._bar.title = across, up, title
        rows = {across: "along_x", up: "along_y", title: "value", self._measures[RADIUS]: "radius", "orbit": "regime"}
        self._hover.tooltips = [(label, f"@{column}{{custom}}") for label, column in rows.items()]


def _lines(x: np.ndarray, y: np.ndarray, radius: np.ndarray, curves: Sequence[Curve], names: list[str]) -> dict:
    """The bifurcation curves, and over them the edge of stability."""
    lines = [(*(curve.values[name] for name in names), _FOLD if curve.kind == "fold" else PURPLE) for curve in curves]
    edges: Any = contourpy.contour_generator(x, y, np.ma.masked_invalid(radius), line_type="Separate").lines(1.0)
    lines += [(*edge.T, "black") for edge in edges]
    return {column: [line[number] for line in lines] for number, column in enumerate(("xs", "ys", "colour"))}


def _failures(atlas: Atlas) -> list[str]:
    failed = atlas.cells.status.values[~atlas.cells.ok.values]
    if not len(failed):
        return []
    return [f"{len(failed):,} cells failed and are grey. {Status(int(np.bincount(failed).argmax())).message}"]
