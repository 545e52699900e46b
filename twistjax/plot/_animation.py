"""A moving picture of a `Vehicle` along its path."""

import os

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from twistjax._models.vehicle import Vehicle
from twistjax._orbits.path import Path
from twistjax.plot._style import BLUE, GREEN, ORANGE, SKY

_FRAMES_PER_PERIOD, _MOST_FRAMES = 12, 240


def animate(route: Path, vehicle: Vehicle, file: str | os.PathLike) -> None:
    """Write a GIF. Of a long run it shows the last 20 periods, with the whole trail."""
    t, place = np.asarray(route.t), np.asarray(route.x) + 1j * np.asarray(route.y)
    frames = np.arange(len(t))[:: max(round(float(vehicle.period) / (t[1] - t[0]) / _FRAMES_PER_PERIOD), 1)][
        -_MOST_FRAMES:
    ]
    length, trail, track = (float(x) for x in (vehicle.body_length, vehicle.steering_length, vehicle.half_track))
    figure = Figure(figsize=(5, 5), layout="constrained")
    ax = figure.subplots()
    margin = 1.2 * max(length + trail, track)
    ax.update_datalim(
        [(place.real.min() - margin, place.imag.min() - margin), (place.real.max() + margin, place.imag.max() + margin)]
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="x [m]", ylabel="y [m]", title=" ")
    styles = {"trail": (SKY, 1), "body": (BLUE, 3), "link": (ORANGE, 3), "wheels": ("black", 5), "rotor": (GREEN, 2)}
    lines = {name: ax.plot([], [], color=colour, linewidth=width)[0] for name, (colour, width) in styles.items()}
    ax.autoscale_view()
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    writer, gap, wheel = PillowWriter(fps=15), complex(np.nan, np.nan), 0.1 * length * np.array([-1, 1, np.nan])
    ring = np.append(np.exp(2j * np.pi * np.linspace(0, 1, 40)), -1)  # and a spoke, to show it turn
    with writer.saving(figure, os.fspath(file), dpi=90):
        for i in frames:
            heading, steer = np.exp(1j * float(route.theta[i])), np.exp(1j * float(route.states[i, 0]))
            spin = np.exp(1j * float(vehicle.prescribed(t[i])["psi"]))
            front = length - trail * steer
            shapes = {
                "body": np.array([0, length, gap, -1j * track, 1j * track]),
                "link": np.array([length, front]),
                "wheels": np.concatenate([1j * track + wheel, -1j * track + wheel, front + steer * wheel]),
                "rotor": vehicle.rotor_position + 0.15 * length * spin * ring,
            }
            drawn = {"trail": place[: i + 1]} | {name: place[i] + heading * shape for name, shape in shapes.items()}
            for name, points in drawn.items():
                lines[name].set_data(points.real, points.imag)
            ax.set_title(f"t = {t[i]:.1f} s")
            writer.grab_frame()
