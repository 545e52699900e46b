"""The figures of the report and of the commands. They are built without pyplot, so they need no screen."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from twistjax import plot
from twistjax._bifurcations.results import Diagram
from twistjax._core.parameters import unit_of, value_of
from twistjax._design.units import searched_form
from twistjax._files.makers import MARK
from twistjax._models.vehicle import state_scale
from twistjax._orbits.path import Path as Route
from twistjax._study.findings import Findings
from twistjax._study.gait import GaitFindings
from twistjax._study.map_labels import name_regions
from twistjax._study.regions import is_wide
from twistjax.plot._style import BLUE, COLOURS, GREEN, ORANGE, PURPLE, RED, label, legend_once

_MARKS = {
    "vehicle": ("this vehicle", "o", RED),
    "optimal": ("fastest position", "^", BLUE),
    "best_stable": ("best stable position", "s", PURPLE),
    "recommended": ("recommended position", "D", GREEN),
}
_HATCH = "////"
_WIDE_SPEEDS = 1e5  # the most that a logarithmic scale of speeds spans


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    figure = Figure(
        figsize=(7.5 if columns == 1 else 10, 5 if rows * columns == 1 else 1.5 + 2.2 * rows), layout="constrained"
    )
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def write(figure: Figure, path: Path, command: str) -> None:
    """Save as PNG, with the command's mark."""
    figure.savefig(path, dpi=110, metadata={"Software": None, MARK: command})


def _si_axes(ax: Axes, findings: Findings, name: str, unit: float) -> None:
    """Scales in SI units opposite the dimensionless ones: the rotor's position on top, and `name` on the right."""
    scaled: Callable[[Any], Any] = lambda size: (lambda x: x * size, lambda x: x / size)
    ax.secondary_xaxis("top", scaled(float(findings.vehicle.body_length))).set_xlabel(
        label("Vehicle", "rotor_position")
    )
    right = ax.secondary_yaxis("right", scaled(unit))
    right.set_ylabel(label("Vehicle", name))
    right.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    if ax.get_yscale() == "log":
        _plain_ticks(right.yaxis)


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
    """Mean speed over (δ, ω), with the boundaries, the regions' names and the vehicle."""
    figure, (ax,) = panels()
    figure.set_figheight(5.6)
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
    _si_axes(ax, findings, "angular_frequency", rate)
    _show_regions(figure, ax, findings, [(delta, float(findings.car.omega)) for delta in places.values()])
    return figure


def _show_regions(figure: Figure, ax: Axes, findings: Findings, markers: list[tuple[float, float]]) -> None:
    """Hatch the bistable cells, which may be too few to hold a name. The legend goes below, where it hides none."""
    cells, bistable = findings.map, findings.bistable
    entries = {text: handle for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    if bistable.any():
        hatched = ax.contourf(cells.delta, cells.omega, bistable.T, [0.5, 1.5], colors="none", hatches=[_HATCH])
        hatched.set(edgecolor=ORANGE, linewidth=0)
        entries["bistable"] = Patch(facecolor="none", edgecolor=ORANGE, hatch=_HATCH)
    if (inside := ax.get_legend()) is not None:
        inside.remove()
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, fontsize="small", facecolor="0.6")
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
    legend_once(ax)
    ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))  # a common factor would stand on the top axis
    _si_axes(ax, findings, "mean_v", speed)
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


def diagram(result: Diagram) -> Figure:
    """A state's mean and the mean speed along the branches, with the system's own value marked."""
    figure, axes = panels(columns=2)
    for ax, name in zip(axes, (_beside_the_speed(result.system, "power"), "v"), strict=True):
        ax.axvline(float(value_of(result.system, result.parameter)), color=RED, linestyle=":", label="this vehicle")
        plot.diagram(result, name, ax=ax)
        if is_wide(*result.bounds):
            ax.set_xscale("log")
            _plain_ticks(ax.xaxis)
    if is_wide(*result.bounds) and all((branch.mean["v"] > 0).all() for branch in result.branches):
        axes[1].set_yscale("log")
    return figure


def motion(route: Route) -> Figure:
    """The path, and along it the steering angle or another state, the speed, torques, power and lateral forces."""
    scheduled = list(route.schedule or ())
    figure, (track, first, speed, torques, power, forces, *more) = panels(rows=3 + (len(scheduled) + 1) // 2, columns=2)
    for ax, name in zip(more, scheduled, strict=False):
        plot.trajectory(route, name, ax=ax)
    for ax in more[len(scheduled) :]:
        ax.set_visible(False)
    plot.path(route, ax=track)
    for ax, name in ((first, _beside_the_speed(route.system, "theta")), (speed, "v"), (power, "power")):
        plot.trajectory(route, name, ax=ax)
    for ax, word in ((torques, "torque"), (forces, "lateral_force")):
        together(ax, route, word)
    return figure


def together(ax: Axes, route: Route, word: str, **style: Any) -> None:
    """All the outputs with this word in their names. With none, the axes are left out."""
    names = sorted((name for name in route.outputs if word in name), reverse=True)
    for number, name in enumerate(names):
        own = {"color": COLOURS[number % len(COLOURS)], "label": name.replace(word, "").strip("_") or None}
        plot.trajectory(route, name, ax=ax, **(own | style))
        unit = unit_of(route.system, name)
        ax.set_ylabel(word.replace("_", " ") + (f" [{unit}]" if unit else ""))
    legend_once(ax, loc="upper right")
    ax.set_visible(bool(names))


def sensitivities(findings: Findings | GaitFindings) -> Figure:
    """The table of sensitivities as bars."""
    figure, (ax,) = panels()
    plot.sensitivities(findings.sensitivities, ax=ax)
    return figure


Drawing = tuple[Callable[[Any], Figure], str]  # the function that draws a figure, and its caption

_OF_A_CAR: dict[str, Drawing] = {
    "speed_map": (
        speed_map,
        "The mean speed of straight running, and where that is the only stable motion, one of several, or unstable.",
    ),
    "speed_vs_delta": (speed_against_delta, "The mean speed against the rotor's position, at this frequency."),
    "diagram": (
        lambda findings: diagram(findings.diagram),
        "Straight running (blue) and circling (orange) against the frequency.",
    ),
    "time_histories": (time_histories, "The start from rest: the vehicle and its rotor stood still until t = 0."),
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
        found["diagram"] = _OF_A_CAR["diagram"][0], "The gait, and any that branch off it, against the frequency."
    if findings.vehicle.state_names:
        found["time_histories"] = time_histories, "The start from rest: all stood still until t = 0."
    return found | {"sensitivities": (sensitivities, "How the speed and the power respond to each parameter.")}
