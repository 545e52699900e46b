"""The map over two parameters."""

from collections.abc import Sequence
from typing import Any

import contourpy
import numpy as np
from bokeh import events, models, palettes
from bokeh.models.annotations.legends import ColorBar

from twistjax._bifurcations.results import Curve
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem
from twistjax._explorer.atlas import Atlas, atlases
from twistjax._explorer.failures import cause
from twistjax._explorer.jobs import Post
from twistjax._explorer.signals import RADIUS, measure, measures, signal_of
from twistjax._explorer.views.controls import Controls
from twistjax._explorer.views.parts import HEAD_START, Card, choice, figure_pane, new_figure, on_change, say, text
from twistjax._orbits.round_off import without_round_off
from twistjax.plot._style import ORANGE

# What a cell is, by its number, and the veil over it.
_REGIMES = {"stable": "#00000000", "unstable": "#ffffffb0", "bistable": ORANGE + "b0", "failed": "#777777"}
_FOLD = "#e0001b"
_COLUMNS = ("value", "radius", "regime", "along_x", "along_y", "x", "y", "dw", "dh")
_COUNT = "count"
_LINES = {"black": "At a black line a motion loses its stability.", _FOLD: "At a red line, a fold, two motions vanish."}
_VEILS = {
    "unstable": "In the pale zone the main motion is unstable.",
    "bistable": "In the orange zone it is bistable: a push can lead to another motion.",
}


class MapCard(Card):
    """It is computed again only if a parameter has moved that is not on its axes."""

    def __init__(self, controls: Controls, post: Post) -> None:
        self._controls = controls
        self._atlas: Atlas | None = None
        titles, self._measures = controls.titles(), measures(controls.system)
        if controls.system.state_names:
            self._measures[_COUNT] = "number of stable motions"
        self._x = choice("across", "The parameter along the bottom, over its slider's range.", titles)
        self._y = choice("up", "The parameter up the side, over its slider's range.", titles, list(titles)[1])
        words = "What the colour shows. The number of stable motions gives the regime chart."
        self._colour, self._legend = choice("colour", words, self._measures), text()
        for menu in (self._x, self._y):
            on_change(menu, post, self.refresh)
        on_change(self._colour, post, lambda: self._paint(self._atlas) if self._atlas else None)
        self._cells = models.ColumnDataSource({column: [] for column in _COLUMNS})
        self._lines = models.ColumnDataSource({"xs": [], "ys": [], "colour": []})
        self._marker = models.ColumnDataSource({"x": [], "y": []})
        self._plot = self._figure()
        self._plot.on_event(events.Tap, lambda event: post(lambda: self._clicked(event)))
        super().__init__("The map", post, [self._x, self._y, self._colour], figure_pane(self._plot), self._legend)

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
        self._veils = plot.image("regime", **place, color_mapper=veils)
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
        """Move to the values that the hover shows, which are those of the cell."""
        across, up = self._plot.x_range, self._plot.y_range
        if self._atlas is not None and across.start <= event.x <= across.end and up.start <= event.y <= up.end:
            values = {}
            for name, place in zip(self._axes(), (event.x, event.y), strict=True):
                centres = self._atlas.cells[name].values
                values[name] = float(_as_shown(centres)[abs(centres - place).argmin()])
            self._controls.set(values)

    def _mark(self) -> None:
        if self._axes():
            self._marker.data = {
                side: [self._controls.knobs[name].value] for side, name in zip("xy", self._axes(), strict=True)
            }

    def _show(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self._paint(atlas)
        self._mark()
        causes = [Status(code).message for code in np.unique(atlas.cells.status)]
        notes = [note for note in atlas.notes if not note.endswith(tuple(causes))]  # the chart fails in those cells too
        self.up_to_date(atlas.next, [*_failures(self._controls.system, atlas), *notes])

    def _paint(self, atlas: Atlas) -> None:
        cells, key = atlas.cells, self._colour.value
        title, value = self._measures[key], _values(self._controls.system, atlas, key)
        x, y = (cells[name].values for name in self._axes())
        bistable = np.zeros(value.shape, bool) if atlas.bistable is None else atlas.bistable
        regime = np.select([~cells.ok.values, bistable, ~cells.stable.values], [3, 2, 1])
        places = np.meshgrid(_as_shown(x), _as_shown(y))
        images = [image.astype(np.float32) for image in (value, cells[RADIUS].values, regime, *places)]
        dx, dy = x[1] - x[0], y[1] - y[0]
        entries = *images, x[0] - dx / 2, y[0] - dy / 2, dx * len(x), dy * len(y)
        self._cells.data = {column: [entry] for column, entry in zip(_COLUMNS, entries, strict=True)}
        self._lines.data = _lines(x, y, cells[RADIUS].values, atlas.curves, self._axes())

        self._veils.visible = key != _COUNT
        self._shade(value, key == _COUNT)
        veiled = [_VEILS.get(list(_REGIMES)[number], "") for number in np.unique(regime) if key != _COUNT]
        lines = [words for colour, words in _LINES.items() if colour in self._lines.data["colour"]]
        blank = ["Blank cells are undecided."] * bool(key == _COUNT and np.isnan(value).any())
        is_clipped = bool(((value < self._shades.low) | (value > self._shades.high)).any())
        clipped = ["Some cells are beyond the colour scale."] * is_clipped
        say(self._legend, key=" ".join(filter(None, ["Click to move there.", *veiled, *lines, *blank, *clipped])))
        across, up = (self._controls.knobs[name].title for name in self._axes())
        self._plot.x_range.update(start=x[0], end=x[-1])
        self._plot.y_range.update(start=y[0], end=y[-1])
        self._plot.xaxis.axis_label, self._plot.yaxis.axis_label, self._bar.title = across, up, title
        rows = {across: "along_x", up: "along_y", title: "value", self._measures[RADIUS]: "radius", "motion": "regime"}
        self._hover.tooltips = [(label, f"@{column}{{custom}}") for label, column in rows.items()]

    def _shade(self, value: np.ndarray, is_a_count: bool) -> None:
        known = value[np.isfinite(value)] if np.isfinite(value).any() else np.zeros(1)
        low, high = float(known.min()), float(known.max())
        first, last = np.percentile(known, [5, 95])
        if last > first and not is_a_count:  # a few cells next to a singular posture would take up the whole scale
            low, high = max(low, 2 * first - last), min(high, 2 * last - first)
        if is_a_count:
            counts = range(int(low), int(high) + 1)
            shades = palettes.interp_palette(palettes.YlGnBu[9][7:1:-1], len(counts))
            self._shades.update(palette=shades, low=low - 0.5, high=high + 0.5)
            self._bar.ticker = models.FixedTicker(ticks=list(counts))
        else:
            self._shades.update(palette=palettes.Viridis256, low=low, high=high if high > low else low + 1)
            self._bar.ticker = models.BasicTicker()


def _as_shown(centres: np.ndarray) -> np.ndarray:
    """To the hover's four digits, and within the range."""
    return np.clip([float(f"{value:.4g}") for value in centres], centres[0], centres[-1])


def _values(system: ForcedSystem, atlas: Atlas, key: str) -> np.ndarray:
    """What is coloured."""
    cells, signal = atlas.cells, signal_of(key)
    if key == _COUNT:
        return np.full(cells.ok.shape, np.nan) if atlas.counts is None else atlas.counts
    means = {str(name).removeprefix("mean_"): array.values for name, array in cells.items()}
    values = measure(system, key, cells.state.values, means, cells[RADIUS].values)
    if signal in system.angles:
        values = (values + np.pi) % (2 * np.pi) - np.pi
    return without_round_off(values, atlas.sizes.get(signal, 0.0), cells.attrs["tolerance"])


def _lines(x: np.ndarray, y: np.ndarray, radius: np.ndarray, curves: Sequence[Curve], names: list[str]) -> dict:
    """The bifurcation curves, and over them the edge of stability."""
    lines = [(*(curve.values[name] for name in names), _FOLD if curve.kind == "fold" else "black") for curve in curves]
    edges: Any = contourpy.contour_generator(x, y, np.ma.masked_invalid(radius), line_type="Separate").lines(1.0)
    lines += [(*edge.T, "black") for edge in edges]
    return {column: [line[number] for line in lines] for number, column in enumerate(("xs", "ys", "colour"))}


def _failures(system: ForcedSystem, atlas: Atlas) -> list[str]:
    failed = atlas.cells.status.values[~atlas.cells.ok.values]
    if not len(failed):
        return []
    return [f"In the {len(failed):,} grey cells: {cause(system, Status(int(np.bincount(failed).argmax())))}"]
