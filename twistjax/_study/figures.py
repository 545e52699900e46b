"""The figures of the report and of the commands. They are built without pyplot, so they need no screen."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from twistjax import plot
from twistjax._bifurcations.results import Diagram
from twistjax._core.parameters import unit_of, value_of
from twistjax._models.vehicle import Vehicle, state_scale
from twistjax._orbits.path import Path as Route
from twistjax._orbits.round_off import is_zero, sizes_by_unit
from twistjax._orbits.units import searched_form
from twistjax._study.findings import Findings
from twistjax._study.gait import GaitFindings
from twistjax._study.map_labels import name_regions
from twistjax._twistcar.speed_map import is_wide
from twistjax.plot._style import BLUE, COLOURS, GREEN, ORANGE, PURPLE, RED, label, legend_once, plain_name

_MARKS = {
    "vehicle": ("this vehicle", "o", RED),
    "optimal": ("fastest position", "^", BLUE),
    "best_stable": ("best stable position", "s", PURPLE),
    "recommended": ("recommended position", "D", GREEN),
}
WIDTH = 4.6  # inches, at which text of 10 points is still legible on a phone
_HATCH = "////"
_WIDE_SPEEDS = 1e5  # the most that a logarithmic scale of speeds spans


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    height = 3.8 if rows * columns == 1 else 0.4 + 1.9 * rows
    figure = Figure(figsize=(WIDTH * columns, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def write(figure: Figure, path: Path) -> None:
    """Save as PNG."""
    figure.savefig(path, dpi=170, metadata={"Software": None})


def _in_si_units(ax: Axes, side: str, unit: float, text: str) -> None:
    """Replace the dimensionless scale on the "bottom" or the "left" with one in SI units."""
    conversions: Any = (lambda value: value * unit, lambda value: value / unit)
    if side == "bottom":
        hidden, shown = ax.xaxis, ax.secondary_xaxis("bottom", conversions).xaxis
    else:
        hidden, shown = ax.yaxis, ax.secondary_yaxis("left", conversions).yaxis  # type: ignore[assignment]
    hidden.set_visible(False)
    shown.set_label_text(text)
    if hidden.get_scale() == "log":
        _plain_ticks(shown)


def _legend_below(figure: Figure, ax: Axes, more: dict[str, Artist] | None = None, **style: Any) -> None:
    """One legend, where it hides nothing, for what can be seen in these axes."""
    (left, right), (low, high) = sorted(ax.get_xlim()), sorted(ax.get_ylim())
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


def _plain_ticks(axis: Axis) -> None:
    """1, 2, 5, 10 and so on, along a logarithmic axis."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def _mark(ax: Axes, x: Any, y: Any, what: str) -> None:
    text, marker, colour = _MARKS[what]
    ax.plot(x, y, marker, color=colour, markeredgecolor="white", markersize=8, zorder=4, label=text, clip_on=False)


def _positions(findings: Findings) -> dict[str, Any]:
    """The advised positions, each under the last of its names."""
    named = {position.delta: (key, position) for key, position in findings.advice._asdict().items() if position}
    return dict(named.values())


def speed_map(findings: Findings) -> Figure:
    """Mean speed over the rotor's position and the frequency, with the regions and the vehicle marked."""
    figure, (ax,) = panels()
    figure.set_figheight(5.0)
    cells, (_, rate, speed) = findings.map, np.asarray(state_scale(findings.vehicle))
    plot.sweep(cells.assign(mean_v=cells.mean_v * speed), "mean_v", ax=ax)
    limits = {"xlim": cells.delta.values[[0, -1]], "ylim": cells.omega.values[[0, -1]]}
    if is_wide(*limits["ylim"]) and (fastest := float(cells.mean_v.max()) * speed) > 0:
        ax.set_yscale("log")
        _plain_ticks(ax.yaxis)
        slowest = max(float(cells.mean_v.min()) * speed, fastest / _WIDE_SPEEDS)
        ax.collections[0].set_norm(LogNorm(slowest, fastest, clip=True))
    figure.axes[-1].set_ylabel("mean speed of straight running [m/s]")
    for line in ax.lines if "pitchfork" in findings.curves else ():
        line.set_label("pitchfork")  # which is the sweep's stability boundary
    for kind, curve in findings.curves.items():
        upright = dataclasses.replace(curve, parameters=("omega", "delta"))  # it may have been followed in either
        plot.curve(upright, ax=ax, color=ORANGE if kind == "fold" else "white", linewidth=1.5)
    places = {key: position.delta for key, position in _positions(findings).items() if position.regime != "circling"}
    places["vehicle"] = float(findings.car.delta)
    for key, delta in places.items():
        _mark(ax, delta, findings.car.omega, key)
    ax.set(**limits)
    _in_si_units(ax, "bottom", float(findings.vehicle.body_length), label("Vehicle", "rotor_position"))
    _in_si_units(ax, "left", rate, label("Vehicle", "angular_frequency"))
    _show_regions(figure, ax, findings, [(delta, float(findings.car.omega)) for delta in places.values()])
    return figure


def _show_regions(figure: Figure, ax: Axes, findings: Findings, markers: list[tuple[float, float]]) -> None:
    """Hatch the bistable cells, which may be too few to hold a name."""
    cells = findings.map.sel(delta=findings.bistable.delta, omega=findings.bistable.omega)
    bistable = findings.bistable.values
    entries: dict[str, Artist] = {}
    if bistable.any():
        hatched = ax.contourf(cells.delta, cells.omega, bistable.T, [0.5, 1.5], colors="none", hatches=[_HATCH])
        hatched.set(edgecolor=ORANGE, linewidth=0)
        entries["bistable"] = Patch(facecolor="none", edgecolor=ORANGE, hatch=_HATCH)
    _legend_below(figure, ax, entries, facecolor="0.7")
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine("none")
    stable = cells.stable.values
    regions = {"straight": stable & ~bistable, "bistable": bistable, "circling\nor stalled": cells.ok.values & ~stable}
    name_regions(ax, regions, markers)


def speed_against_delta(findings: Findings) -> Figure:
    """Mean speed against the rotor's position, at the vehicle's frequency."""
    figure, (ax,) = panels()
    speed = float(state_scale(findings.vehicle)[2])
    plot.sweep(findings.against_delta, "mean_v", ax=ax)
    _mark(ax, findings.car.delta, findings.orbit.mean["v"] / speed, "vehicle")
    for key, position in _positions(findings).items():
        _mark(ax, position.delta, position.mean_speed / speed, key)
    _legend_below(figure, ax)
    _in_si_units(ax, "bottom", float(findings.vehicle.body_length), label("Vehicle", "rotor_position"))
    _in_si_units(ax, "left", speed, label("Vehicle", "mean_v"))
    return figure


def time_histories(findings: Findings | GaitFindings) -> Figure:
    """The states after a start from rest, in SI units."""
    vehicle, run = findings.vehicle, findings.behaviour.start_up
    figure, axes = panels(rows=len(vehicle.state_names))
    t, states = run.t * vehicle.period / run.system.period, run.states * searched_form(vehicle)[1]
    for ax, name, values in zip(axes, vehicle.state_names, states.T, strict=True):
        ax.plot(t, values, color=BLUE, linewidth=0.8)
        ax.set(xlabel=label(vehicle, "t"), ylabel=label(vehicle, name))
    return figure


def _beside_the_speed(system: Any, otherwise: str) -> str:
    return next(
        (name for name in ("phi", "sigma", *system.state_names) if name in set(system.state_names) - {"v"}), otherwise
    )


def diagram(result: Diagram, peaks: dict[str, Any] | None = None, in_si: Vehicle | None = None) -> Figure:
    """A state's mean and the mean speed along the branches, with the system's own value marked.

    A mean is drawn as zero if it is only the round-off of its signal's `peaks`, which by default are the states'.
    The axes of a diagram in ω can be put in the units of the vehicle `in_si`.
    """
    figure, axes = panels(rows=2)
    figure.set_figheight(5.8)
    names = _beside_the_speed(result.system, "power"), "v"
    if peaks is None:
        states = np.vstack([branch.states for branch in result.branches])
        peaks = dict(zip(result.system.state_names, abs(states).max(axis=0), strict=True))
    sizes = sizes_by_unit(result.system, peaks)
    for ax, name in zip(axes, names, strict=True):
        ax.axvline(float(value_of(result.system, result.parameter)), color=RED, linestyle=":", label="this vehicle")
        plot.diagram(result, name, ax=ax)
        _flatten_round_off(ax, sizes.get(name, 0.0), result.tolerance)
        if is_wide(*result.bounds):
            ax.set_xscale("log")
            _plain_ticks(ax.xaxis)
    axes[1].set_title("")  # the first names any gaps
    if is_wide(*result.bounds) and axes[1].dataLim.y0 > 0:
        axes[1].set_yscale("log")
    _legend_below(figure, axes[0])
    if in_si is not None:
        _, rate, speed = map(float, state_scale(in_si))
        for ax in axes:
            _in_si_units(ax, "bottom", rate, label(in_si, "angular_frequency"))
        _in_si_units(axes[1], "left", speed, label(in_si, "mean_v"))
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
    loads, sizes = more[: len(words)], sizes_by_unit(route.system, route.peak)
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


def sensitivities(findings: Findings | GaitFindings) -> Figure:
    """The table of sensitivities as bars."""
    figure, (ax,) = panels()
    plot.sensitivities(findings.sensitivities, ax=ax)
    figure.set_figheight(max(3.8, 1.2 + 0.35 * len(ax.get_yticks())))
    return figure


Drawing = tuple[Callable[[Any], Figure], str]  # the function that draws a figure, and its caption

_NOT_DRAWN = "A motion that does not branch off these is not drawn, even if the verdict lists it."
_FROM_REST = "The first periods after a start from rest. Settling can take far longer: the verdict says how it ends."
_OF_A_CAR: dict[str, Drawing] = {
    "speed_map": (
        speed_map,
        "The mean speed of straight running, and where that is the only stable motion, one of several, or unstable.",
    ),
    "speed_vs_delta": (speed_against_delta, "The mean speed against the rotor's position, at this frequency."),
    "diagram": (
        lambda findings: diagram(findings.diagram, in_si=findings.vehicle),
        f"Straight running (the main branch) and circling (the side branches) against the frequency. {_NOT_DRAWN}",
    ),
    "time_histories": (time_histories, _FROM_REST),
    "orbit": (
        lambda findings: motion(findings.path),
        "One period of straight running: path, torque, power and tyre forces.",
    ),
    "sensitivities": (
        sensitivities,
        "How the speed, the power and the two boundary frequencies respond to each parameter.",
    ),
}


def of_a_study(findings: Findings | GaitFindings) -> dict[str, Drawing]:
    """By the name of each one's file."""
    if isinstance(findings, Findings):
        return _OF_A_CAR
    found = {"orbit": (_OF_A_CAR["orbit"][0], "One period of the gait: path, torque, power and tyre forces.")}
    if findings.diagram is not None:
        caption = f"The gait, and any that branch off it, against the frequency. {_NOT_DRAWN}"
        found["diagram"] = lambda findings: diagram(findings.diagram, findings.path.peak), caption
    if findings.vehicle.state_names:
        found["time_histories"] = time_histories, _FROM_REST
    return found | {"sensitivities": (sensitivities, "How the speed and the power respond to each parameter.")}
