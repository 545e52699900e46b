"""The figures of the report and of the commands. They are built without pyplot, so they need no screen."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from twistjax import plot
from twistjax._attractors.record import Attractor
from twistjax._bifurcations.results import Diagram
from twistjax._core.parameters import frequency_name, unit_of, value_of
from twistjax._orbits.path import Path as Route
from twistjax._orbits.round_off import is_zero, sizes_by_unit
from twistjax._orbits.speed import SPEED, can_slip
from twistjax._orbits.units import searched_form
from twistjax._study.findings import Findings, is_wide
from twistjax.plot._style import BLUE, COLOURS, RED, label, legend_once, plain_name

WIDTH = 4.6  # inches, at which text of 10 points is still legible on a phone


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    height = 3.8 if rows * columns == 1 else 0.4 + 1.9 * rows
    figure = Figure(figsize=(WIDTH * columns, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def write(figure: Figure, path: Path) -> None:
    """Save as PNG."""
    figure.savefig(path, dpi=170, metadata={"Software": None})


def in_si_axis(ax: Axes, side: Any, findings: Findings, name: str) -> None:
    """Replace the dimensionless scale on the "bottom" or the "left" with that of this quantity."""
    unit = float(findings.vehicle._scale(name.removeprefix("mean_")))
    conversions: Any = (lambda value: value * unit, lambda value: value / unit)
    hidden = ax.xaxis if side == "bottom" else ax.yaxis
    hidden.set_visible(False)
    secondary = (ax.secondary_xaxis if side == "bottom" else ax.secondary_yaxis)(side, conversions)
    shown = secondary.xaxis if side == "bottom" else secondary.yaxis
    shown.set_label_text(label(findings.vehicle, name))
    if hidden.get_scale() == "log":
        plain_ticks(shown)


def legend_below(figure: Figure, ax: Axes, more: dict[str, Artist] | None = None, **style: Any) -> None:
    """One legend, where it hides nothing, for what can be seen in these axes."""
    left, right = sorted(ax.get_xlim())
    low, high = sorted(ax.get_ylim())
    entries: dict[str, Artist] = {}
    for line, text in zip(*ax.get_legend_handles_labels(), strict=True):
        x, y = line.get_xydata().T  # type: ignore[attr-defined]
        is_inside = (left <= x) & (x <= right) & (low <= y) & (y <= high)
        if is_inside.any() or not len(x) or line.get_transform() != ax.transData:
            entries[text] = line
    for each in figure.axes:
        if (inside := each.get_legend()) is not None:
            inside.remove()
    entries |= more or {}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=2, **style)


def plain_ticks(axis: Axis) -> None:
    """1, 2, 5, 10 and so on, along a logarithmic axis."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def time_histories(findings: Findings) -> Figure:
    """The states after a start from rest, in SI units."""
    vehicle = findings.vehicle
    run = findings.behaviour.start_up
    figure, axes = panels(rows=len(vehicle.state_names))
    t = run.t * vehicle.period / run.system.period
    states = run.states * searched_form(vehicle)[1]
    for ax, name, values in zip(axes, vehicle.state_names, states.T, strict=True):
        ax.plot(t, values, color=BLUE, linewidth=0.8)
        ax.set(xlabel=label(vehicle, "t"), ylabel=label(vehicle, name))
    return figure


def _beside_the_speed(system: Any, otherwise: str) -> str:
    return next(
        (name for name in ("phi", "sigma", *system.state_names) if name in set(system.state_names) - {"v"}), otherwise
    )


def diagram(result: Diagram, peaks: dict[str, Any] | None = None) -> Figure:
    """A state's mean and the mean speed along the branches, with the system's own value marked.

    A mean is drawn as zero if it is only the round-off of its signal's `peaks`, which by default are the states'.
    """
    figure, axes = panels(rows=2)
    figure.set_figheight(5.8)
    names = _beside_the_speed(result.system, "power"), SPEED if can_slip(result.system) else "v"
    if peaks is None:
        states = np.vstack([branch.states for branch in result.branches])
        peaks = dict(zip(result.system.state_names, abs(states).max(axis=0), strict=True))
    sizes = sizes_by_unit(result.system, peaks)
    for ax, name in zip(axes, names, strict=True):
        ax.axvline(float(value_of(result.system, result.parameter)), color=RED, linestyle=":", label="this vehicle")
        plot.diagram(result, name, ax=ax)
        _flatten_round_off(ax, sizes.get("v" if name == SPEED else name, 0.0), result.tolerance)
        if is_wide(*result.bounds):
            ax.set_xscale("log")
            plain_ticks(ax.xaxis)
    axes[1].set_title("")  # the first names any gaps
    if is_wide(*result.bounds) and axes[1].dataLim.y0 > 0:
        axes[1].set_yscale("log")
    legend_below(figure, axes[0])
    return figure


def _diagram_in_si(result: Diagram, findings: Findings) -> Figure:
    if unit_of(result.system, "t") != "1":
        return diagram(result, findings.path.peak)
    figure = diagram(result)
    for ax in figure.axes:
        in_si_axis(ax, "bottom", findings, str(frequency_name(findings.vehicle)))
    in_si_axis(figure.axes[1], "left", findings, "mean_v")
    return figure


def _flatten_round_off(ax: Axes, size: float, tolerance: float) -> None:
    """If all that is drawn is within the error of a signal of this size, draw it as zero on that signal's scale."""
    lines = [line for line in ax.lines if line.get_transform() == ax.transData]
    if size and lines and all(is_zero(line.get_ydata(), size, tolerance) for line in lines):
        for line in lines:
            line.set_ydata(0 * np.asarray(line.get_ydata()))
        ax.relim()
        ax.set_ylim(-size, size)


def motion(route: Route) -> Figure:
    """The path, and along it the steering angle or another state, the speed, torques, power and lateral forces."""
    scheduled = list(route.schedule or ())
    words = [word for word in ("torque", "lateral_force") if any(word in name for name in route.outputs)]
    figure, (track, first, speed, power, *more) = panels(rows=4 + len(words) + len(scheduled))
    loads = more[: len(words)]
    sizes = sizes_by_unit(route.system, route.peak)
    for ax, name in zip(more[len(words) :], scheduled, strict=True):
        plot.trajectory(route, name, ax=ax)
    plot.path(route, ax=track)
    for ax, name in ((first, _beside_the_speed(route.system, "theta")), (speed, "v"), (power, "power")):
        plot.trajectory(route, name, ax=ax)
        _flatten_round_off(ax, sizes.get(name, 0.0), float(route.tolerance))
    for ax, word in zip(loads, words, strict=True):
        together(ax, route, word)
    return figure


def together(ax: Axes, route: Route, word: str, **style: Any) -> None:
    """All the outputs with this word in their names. With none, the axes are left out."""
    names = sorted((name for name in route.outputs if word in name), reverse=True)
    for number, name in enumerate(names):
        own = {"color": COLOURS[number % len(COLOURS)], "label": None}
        if len(names) > 1:
            own["label"] = plain_name(route.system, name).removesuffix(" lateral force")
        plot.trajectory(route, name, ax=ax, **(own | style))
        unit = unit_of(route.system, name)
        ax.set_ylabel(word.replace("_", " ") + (f" [{unit}]" if unit else ""))
    legend_once(ax, loc="upper right")
    ax.set_visible(bool(names))


def section(found: Attractor) -> Figure:
    """In the plane of the first two states."""
    figure, (ax,) = panels()
    plot.attractor(found, ax=ax)
    return figure


def sensitivities(findings: Findings) -> Figure:
    """The table of sensitivities as bars."""
    figure, (ax,) = panels()
    plot.sensitivities(findings.sensitivities, ax=ax)
    figure.set_figheight(max(3.8, 1.2 + 0.35 * len(ax.get_yticks())))
    return figure


Drawing = tuple[Callable[[Findings], Figure], str]  # the function that draws a figure, and its caption


def of_a_study(findings: Findings) -> dict[str, Drawing]:
    """By the name of each one's file."""
    found = findings.section.figures() if findings.section else {}
    if findings.diagram is not None:
        caption = "The gait, and any that branch off it, against the frequency. The verdict may list other motions too."
        found["diagram"] = (functools.partial(_diagram_in_si, findings.diagram), caption)
    if findings.vehicle.state_names:
        caption = "The first periods from rest. Settling can take far longer: the verdict says how it ends."
        found["time_histories"] = (time_histories, caption)
    if aperiodic := [
        each.attractor for each in (findings.behaviour.from_rest, *findings.behaviour.others) if each.attractor
    ]:
        caption = "The Poincaré section of the motion that never repeats: its state at the start of each period."
        found["section"] = (lambda _: section(aperiodic[0]), caption)
    found["orbit"] = (lambda findings: motion(findings.path), "One period of the gait: path, torque, power and forces.")
    found["sensitivities"] = (sensitivities, "How each result responds to each parameter.")
    return found
