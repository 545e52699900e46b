"""A moving picture of a vehicle along its path."""

import os

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from twistjax._core.moving import with_values
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.shapes import shapes_along
from twistjax._orbits.path import Path
from twistjax.plot._style import BLUE, GREEN, ORANGE, PURPLE, SKY

_FRAMES_PER_PERIOD, _MOST_FRAMES = 12, 240
_STYLES = {"trail": (SKY, 1), "body": (BLUE, 3), "link": (ORANGE, 3), "wheels": ("black", 5), "rotor": (GREEN, 2)}
_ANY_OTHER = PURPLE, 2


def animate(route: Path, vehicle: NonholonomicVehicle, file: str | os.PathLike) -> None:
    """Write a GIF. Of a long run it shows the last 20 periods, with the whole trail."""
    t, place = np.asarray(route.t), np.asarray(route.x) + 1j * np.asarray(route.y)
    stride = max(round(float(vehicle.period) / (t[1] - t[0]) / _FRAMES_PER_PERIOD), 1)
    frames = np.arange(len(t))[::stride][-_MOST_FRAMES:]
    outlines = outlines_at(vehicle, route, frames)
    margin = 1.2 * np.nanmax(abs(np.concatenate([line for outline in outlines for line in outline.values()])))

    figure = Figure(figsize=(5, 5), layout="constrained")
    ax = figure.subplots()
    ax.update_datalim(
        [(place.real.min() - margin, place.imag.min() - margin), (place.real.max() + margin, place.imag.max() + margin)]
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="x [m]", ylabel="y [m]", title=" ")
    styles = {name: style_of(name) for name in ("trail", *outlines[0])}
    lines = {name: ax.plot([], [], color=colour, linewidth=width)[0] for name, (colour, width) in styles.items()}
    ax.autoscale_view()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    writer, headings = PillowWriter(fps=15), np.exp(1j * np.asarray(route.theta))
    with writer.saving(figure, os.fspath(file), dpi=90):
        for i, outline in zip(frames, outlines, strict=True):
            drawn = {"trail": place[: i + 1]} | {name: place[i] + headings[i] * line for name, line in outline.items()}
            for name, points in drawn.items():
                lines[name].set_data(points.real, points.imag)
            ax.set_title(f"t = {t[i]:.1f} s")
            writer.grab_frame()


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
