"""The figures of the report and of the commands. They are built without pyplot, so they need no screen."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from twistjax import plot
from twistjax._bifurcations.results import Diagram
from twistjax._models.vehicle import state_scale
from twistjax._orbits.path import Path as Route
from twistjax.plot._style import BLUE, GREEN, ORANGE, RED, label, legend_once

if TYPE_CHECKING:
    from twistjax._study.findings import Findings

_MARKS = {"this vehicle": ("o", RED), "best stable position": ("D", GREEN), "fastest position": ("^", BLUE)}


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    figure = Figure(
        figsize=(7.5 if columns == 1 else 10, 5 if rows * columns == 1 else 1.5 + 2.2 * rows), layout="constrained"
    )
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def write(figure: Figure, path: Path) -> None:
    """Save as PNG."""
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _si_axes(ax: Axes, findings: "Findings", name: str, unit: float) -> None:
    """Scales in SI units opposite the dimensionless ones: the rotor's position on top, and `name` on the right."""
    scaled: Callable[[Any], Any] = lambda size: (lambda x: x * size, lambda x: x / size)
    ax.secondary_xaxis("top", scaled(float(findings.vehicle.body_length))).set_xlabel(
        label("Vehicle", "rotor_position")
    )
    ax.secondary_yaxis("right", scaled(unit)).set_ylabel(label("Vehicle", name))


def _mark(ax: Axes, x: Any, y: Any, what: str) -> None:
    marker, colour = _MARKS[what]
    ax.plot(x, y, marker, color=colour, markeredgecolor="white", markersize=8, zorder=4, label=what)


def _name_regions(ax: Axes, findings: "Findings") -> None:
    cells = findings.map
    stable, bistable = cells.stable.values, np.zeros_like(cells.stable.values)
    if (fold := findings.curves.get("fold")) is not None:
        order = np.argsort(fold.values["delta"])
        edge = np.interp(cells.delta, fold.values["delta"][order], fold.values["omega"][order], left=0, right=0)
        bistable = stable & (cells.omega.values < edge[:, None])
    regions = {"straight": stable & ~bistable, "bistable": bistable, "circling": cells.ok.values & ~stable}
    for name, region in regions.items():
        if not region.any():
            continue
        i, j = np.nonzero(region)
        column = np.sort(i)[int(len(i) * (0.5 if name == "straight" else 0.35))]
        place = float(cells.delta[column]), float(cells.omega[int(np.median(j[i == column]))])
        narrow = name == "bistable"  # too narrow to hold its name
        ax.annotate(
            name,
            place,
            (45, 25) if narrow else (0, 0),
            textcoords="offset points",
            arrowprops={"arrowstyle": "->", "color": "white", "shrinkB": 0} if narrow else None,
            color="white",
            ha="center",
            path_effects=[withStroke(linewidth=2, foreground="0.2")],
        )


def speed_map(findings: "Findings") -> Figure:
    """Mean speed over (δ, ω), with the boundaries, the regions' names and the vehicle."""
    figure, (ax,) = panels()
    cells, (_, rate, speed) = findings.map, np.asarray(state_scale(findings.vehicle))
    plot.sweep(cells.assign(mean_v=cells.mean_v * speed), "mean_v", ax=ax)
    figure.axes[-1].set_ylabel("mean speed of straight running [m/s]")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    for line in ax.lines if "pitchfork" in findings.curves else ():
        line.set_label("pitchfork")  # which is the sweep's stability boundary
    for kind, curve in findings.curves.items():
        plot.curve(curve, ax=ax, color=ORANGE if kind == "fold" else "white", linewidth=1.5)
    _mark(ax, findings.car.delta, findings.car.omega, "this vehicle")
    if findings.best_stable is not None:
        _mark(ax, findings.best_stable.parameters["delta"], findings.car.omega, "best stable position")
    _name_regions(ax, findings)
    ax.set(**limits)
    legend_once(ax, facecolor="0.75", loc="upper right")
    _si_axes(ax, findings, "angular_frequency", rate)
    return figure


def speed_against_delta(findings: "Findings") -> Figure:
    """Mean speed against the rotor's position, at the vehicle's frequency."""
    figure, (ax,) = panels()
    speed = float(state_scale(findings.vehicle)[2])
    plot.sweep(findings.against_delta, "mean_v", ax=ax)
    _mark(ax, findings.car.delta, findings.orbit.mean["v"] / speed, "this vehicle")
    fastest = None if findings.fastest is findings.best_stable else findings.fastest
    for what, design in (("fastest position", fastest), ("best stable position", findings.best_stable)):
        if design is not None:
            _mark(ax, design.parameters["delta"], design.value, what)
    legend_once(ax)
    _si_axes(ax, findings, "mean_v", speed)
    return figure


def time_histories(findings: "Findings") -> Figure:
    """The states after a start from rest, in SI units."""
    figure, axes = panels(rows=3)
    run, unit = findings.from_rest, np.asarray(state_scale(findings.vehicle))
    for ax, name, values in zip(axes, run.system.state_names, (run.states * unit).T, strict=True):
        ax.plot(run.t / unit[1], values, color=BLUE, linewidth=0.8)
        ax.set(xlabel=label("Vehicle", "t"), ylabel=label("Vehicle", name))
    return figure


def diagram(result: Diagram) -> Figure:
    """Mean steering angle and mean speed along the branches, with the system's own value marked."""
    figure, axes = panels(columns=2)
    for ax, name in zip(axes, ("phi", "v"), strict=True):
        ax.axvline(float(getattr(result.system, result.parameter)), color=RED, linestyle=":", label="this vehicle")
        plot.diagram(result, name, ax=ax)
    return figure


def motion(route: Route) -> Figure:
    """The path, and the steering angle, speed, torque, power and lateral forces along it."""
    figure, axes = panels(rows=3, columns=2)
    plot.path(route, ax=axes[0])
    for ax, name in zip(axes[1:], ("phi", "v", "torque", "power"), strict=False):
        plot.trajectory(route, name, ax=ax)
    for axle, colour in (("rear", BLUE), ("front", ORANGE)):
        plot.trajectory(route, f"{axle}_lateral_force", ax=axes[-1], color=colour, label=axle).set_ylabel(
            "lateral force [N]"
        )
    legend_once(axes[-1], loc="upper right")
    return figure


def sensitivities(findings: "Findings") -> Figure:
    """The table of sensitivities as bars."""
    figure, (ax,) = panels()
    plot.sensitivities(findings.sensitivities, ax=ax)
    return figure


# Each file's name, the function that draws it, and its caption.
OF_A_STUDY: dict[str, tuple[Callable[["Findings"], Figure], str]] = {
    "speed_map": (
        speed_map,
        "The mean speed of straight running, and where the vehicle runs straight, is bistable or circles.",
    ),
    "speed_vs_delta": (speed_against_delta, "The mean speed against the rotor's position, at this frequency."),
    "diagram": (
        lambda findings: diagram(findings.diagram),
        "Straight running (blue) and circling (orange) against the frequency.",
    ),
    "time_histories": (time_histories, "The first 60 periods after a start from rest."),
    "orbit": (
        lambda findings: motion(findings.path),
        "One period of straight running: path, torque, power and tyre forces.",
    ),
    "sensitivities": (
        sensitivities,
        "How the speed, the power and the two boundary frequencies respond to each parameter.",
    ),
}
