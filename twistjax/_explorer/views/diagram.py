"""The bifurcation diagram in one parameter."""

from typing import Any

import numpy as np
from bokeh import models
from bokeh.models.annotations.geometry import Span

from twistjax._bifurcations.results import gaps
from twistjax._core.system import ForcedSystem
from twistjax._explorer.branches import Branches, Lasting, branches, is_drawn, stable_orbits
from twistjax._explorer.jobs import JobRunner, Post
from twistjax._explorer.signals import is_vehicle, measure, measures, signal_of
from twistjax._explorer.verdict import Gait
from twistjax._explorer.views.controls import Controls
from twistjax._explorer.views.parts import HEAD_START, Card, choice, figure_pane, new_figure, on_change, text
from twistjax._orbits.round_off import is_zero
from twistjax._study.wording import NEAR
from twistjax.plot._style import BLUE, GREEN, ORANGE, stability_runs

_KEY = (
    "Blue is the main branch and orange a side branch: solid where stable, dashed where not. Rings are bifurcations. "
    "The grey line is the slider, and the diamonds on it are the verdict's stable motions."
)


class DiagramCard(Card):
    """It is computed again only if another parameter has moved than its own."""

    def __init__(self, controls: Controls, post: Post) -> None:
        self._controls, self._measures = controls, measures(controls.system)
        self._found: Branches | None = None  # while it is up to date
        self._orbits: dict[str, Lasting | None] = {}
        self._orbits_runner = JobRunner(post)
        steers = is_vehicle(controls.system) and "mean_phi" in self._measures
        self._parameter = choice("across", "The parameter that is varied, over its slider's range.", controls.titles())
        self._measure = choice("up", "What is drawn of each motion.", self._measures, "mean_phi" if steers else None)
        on_change(self._parameter, post, self._follow)
        on_change(self._measure, post, self._draw)
        self._lines = {stable: models.ColumnDataSource({"xs": [], "ys": [], "colour": []}) for stable in (False, True)}
        self._points, self._gaits = (models.ColumnDataSource({"x": [], "y": [], "text": []}) for _ in range(2))
        self._marker = Span(dimension="height", line_color="grey", line_width=2, level="underlay")
        self._plot = self._figure()
        menus = [self._parameter, self._measure]
        super().__init__("The bifurcation diagram", post, menus, figure_pane(self._plot), text(key=_KEY))

    def refresh(self) -> None:
        """Follow the sliders."""
        self._orbits_runner.cancel()
        self._orbits = {}
        self._follow()

    def mark(self, system: ForcedSystem, gaits: list[Gait]) -> None:
        """Show where the verdict's motions are."""

        def show(orbits: dict[str, Lasting | None]) -> None:
            self._orbits = orbits
            self._draw()

        self._orbits_runner.start(lambda: [stable_orbits(system, gaits)], show, self.fail)

    def wait_for(self, what: str) -> None:
        self._found = None
        super().wait_for(what)

    def _figure(self) -> Any:
        plot = new_figure(380, x_range=(0, 1))
        for stable, source in self._lines.items():
            dash = "solid" if stable else "dashed"
            lines = plot.multi_line("xs", "ys", source=source, line_color="colour", line_width=2, line_dash=dash)
            plot.add_tools(models.HoverTool(renderers=[lines], tooltips="stable" if stable else "unstable"))
        rings = plot.scatter("x", "y", source=self._points, size=9, fill_color="white", line_color="black")
        diamonds = plot.scatter("x", "y", source=self._gaits, marker="diamond", size=13, color=GREEN)
        plot.add_tools(models.HoverTool(renderers=[rings, diamonds], tooltips="@text"))
        plot.add_layout(self._marker)
        return plot

    def _follow(self) -> None:
        system, knob = self._controls.system, self._controls.knobs[self._parameter.value]
        key = self._controls.apart_from(knob.name)
        self.compute(key, "the diagram", lambda: [branches(system, knob)], self._show, 3 * HEAD_START)
        self._marker.location = knob.value
        self._draw()

    def _show(self, found: Branches) -> None:
        self._found = found
        self._draw()

    def _draw(self) -> None:
        if self._found is None:
            self._gaits.data = {"x": [], "y": [], "text": []}
            return
        (result, sizes), key = self._found, self._measure.value
        system, value = result.system, self._controls.knobs[result.parameter].value
        height = lambda orbit: float(measure(system, key, orbit.state, orbit.mean, orbit.spectral_radius))
        curves = [measure(system, key, each.states, each.mean, each.spectral_radius) for each in result.branches]
        orbits = {name: motion.orbit for name, motion in self._orbits.items() if motion is not None}
        heights = np.hstack([*curves, [height(orbit) for orbit in orbits.values()]])
        factor = 0.0 if is_zero(heights, sizes.get(signal_of(key), 0.0), result.tolerance) else 1.0

        lines: dict[bool, dict[str, list]] = {stable: {"xs": [], "ys": [], "colour": []} for stable in self._lines}
        for branch, curve in zip(result.branches, curves, strict=True):
            for x, y, stable in stability_runs(branch.values, factor * curve, branch.spectral_radius):
                for column, entry in zip(lines[stable].values(), (x, y, ORANGE if branch.depth else BLUE), strict=True):
                    column.append(entry)
        for stable, source in self._lines.items():
            source.data = lines[stable]
        self._points.data = {
            "x": [float(point.value) for point in result.bifurcations],
            "y": [factor * height(point.orbit) for point in result.bifurcations],
            "text": [f"{point.kind.replace('_', ' ')} at {point.value:.6g}" for point in result.bifurcations],
        }
        marks = [factor * height(orbit) for orbit in orbits.values()]
        self._gaits.data = {"x": [value] * len(orbits), "y": marks, "text": list(orbits)}
        self._plot.x_range.update(start=result.bounds[0], end=result.bounds[1])
        self._plot.xaxis.axis_label = self._controls.knobs[result.parameter].title
        self._plot.yaxis.axis_label = self._measures[key]
        self.up_to_date(notes=[*self._notes(self._found, value), *gaps(result)])

    def _notes(self, found: Branches, value: float) -> list[str]:
        notes = []
        missing = [name for name, each in self._orbits.items() if each is None or not is_drawn(found, value, each)]
        if missing:
            notes.append(
                f"No curve is drawn for {' or '.join(missing)}: only what branches off the main branch has one."
            )
        nearest = min(found.diagram.bifurcations, key=lambda point: abs(point.value - value), default=None)
        if nearest is not None and abs(nearest.value - value) < NEAR * abs(nearest.value):
            share = abs(value / float(nearest.value) - 1)
            notes.append(f"The slider is only {share:.1%} from a {nearest.kind.replace('_', ' ')}.")
        return notes
