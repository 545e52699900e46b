"""A moving picture of a vehicle along its path."""

import os
import pathlib

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

from twistjax._core.arrays import on_host
from twistjax._core.moving import with_values
from twistjax._core.parameters import unit_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.shapes import shapes_along
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path, path
from twistjax._orbits.trajectory import Trajectory
from twistjax.plot._style import BLUE, GREEN, ORANGE, PURPLE, SKY

_FRAMES_PER_PERIOD = 12
_FEWEST_FRAMES = 36
_MOST_FRAMES = 240
_FRAMES_PER_SECOND = 15
_STYLES = {"trail": (SKY, 1), "body": (BLUE, 3), "link": (ORANGE, 3), "wheels": ("black", 5), "rotor": (GREEN, 2)}
_ANY_OTHER = PURPLE, 2


class Film(FuncAnimation):
    """Matplotlib's animation, which plays in a notebook with no setting."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animation(motion: Orbit | Trajectory | Path, file: str | os.PathLike | None = None) -> Film:
    """The vehicle from above. The result plays in a notebook, and `file` names a GIF to write.

    Of a long run it shows the last 20 periods, with the whole trail. For other formats, use the result's `save`.
    """
    if file is not None and pathlib.Path(file).suffix.lower() != ".gif":
        raise ValueError(f"{file} must end in .gif. For another format, call `save` on the animation.")
    route = on_host(motion if isinstance(motion, Path) else path(motion))
    if not route.ok:
        raise ValueError("This motion has failed, so there is nothing to show. Print it for the cause.")
    drawn_as = route.system._hints().drawn_as
    vehicle = drawn_as() if drawn_as else route.system
    if not isinstance(vehicle, NonholonomicVehicle):
        raise TypeError(f"{type(vehicle).__name__} has no `outline` to draw. See plot.path.")
    film = _film(route, vehicle)
    if file is not None:
        film.save(os.fspath(file), PillowWriter(fps=_FRAMES_PER_SECOND))
    return film


def _frames(route: Path) -> np.ndarray:
    """The samples to show, which are evenly spaced in time as far as they allow."""
    t = np.asarray(route.t)
    span = t[-1] - t[0]
    wanted = _FRAMES_PER_PERIOD * span / float(route.system.period) if route.system._has_clock() else _MOST_FRAMES
    times = np.linspace(t[0], t[-1], max(round(wanted), _FEWEST_FRAMES) + 1)[-_MOST_FRAMES:]
    return np.unique(np.interp(times, t, np.arange(len(t))).round().astype(int))


def _film(route: Path, vehicle: NonholonomicVehicle) -> Film:
    places = np.asarray(route.x) + 1j * np.asarray(route.y)
    headings = np.exp(1j * np.asarray(route.theta))
    frames = _frames(route)
    outlines = outlines_at(vehicle, route, frames)
    reach = np.nanmax(abs(np.concatenate([line for outline in outlines for line in outline.values()])))
    corners = np.concatenate([places - 1.2 * reach * (1 + 1j), places + 1.2 * reach * (1 + 1j)])
    is_in_si = unit_of(route.system, "x") == "m"
    metres, seconds = (" [m]", " s") if is_in_si else ("", "")

    figure = Figure(figsize=(5, 5), dpi=90, layout="constrained")
    ax = figure.subplots()
    ax.update_datalim(np.column_stack([corners.real, corners.imag]))
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=f"x{metres}", ylabel=f"y{metres}", title=" ")
    styles = {name: style_of(name) for name in ("trail", *outlines[0])}
    lines = {name: ax.plot([], [], color=colour, linewidth=width)[0] for name, (colour, width) in styles.items()}
    ax.autoscale_view()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def show(frame: int) -> list:
        i = frames[frame]
        parts = {name: places[i] + headings[i] * line for name, line in outlines[frame].items()}
        for name, points in ({"trail": places[: i + 1]} | parts).items():
            lines[name].set_data(points.real, points.imag)
        ax.set_title(f"t = {route.t[i]:.4g}{seconds}")
        return []

    return Film(figure, show, len(frames), interval=1000 / _FRAMES_PER_SECOND)


def style_of(part: str) -> tuple[str, int]:
    """Its colour and the width of its line."""
    return _STYLES.get(part, _ANY_OTHER)


def outlines_at(vehicle: NonholonomicVehicle, route: Path, frames: np.ndarray) -> list[dict[str, np.ndarray]]:
    """The vehicle's at these samples of the path, at the origin and facing along x."""
    outlines = []
    coordinates, parameters = shapes_along(vehicle, route)
    for i in frames:
        lines = with_values(vehicle, {name: values[i] for name, values in parameters.items()}).outline(coordinates[i])
        outlines.append({name: np.asarray(line, complex) for name, line in lines.items()})
    return outlines
