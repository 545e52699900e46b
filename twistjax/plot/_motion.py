"""Time histories and paths."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from twistjax._core.system import check_name
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax.plot._style import BLUE, axes_or_new, label


def trajectory(result: Trajectory | Path, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """A state or an output against time; by default the first state. `style` goes to `Axes.plot`."""
    series = dict(zip(result.system.state_names, np.asarray(result.states).T, strict=True)) | result.outputs
    if isinstance(result, Path):
        series = {"x": result.x, "y": result.y, "theta": result.theta} | series
    name = name or result.system.state_names[0]
    check_name(name, series, "There is no state or output")
    ax = axes_or_new(ax)
    ax.plot(result.t, series[name], **{"color": BLUE, "linewidth": 1, **style})
    ax.set(xlabel=label(result.system, "t"), ylabel=label(result.system, name))
    return ax


def orbit(result: Orbit | list[Orbit], name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """A state or an output over the period of an orbit, or of each in a list."""
    ax = axes_or_new(ax)
    for each in result if isinstance(result, list) else [result]:
        run = simulate(each.system, each.state, int(each.periods), samples_per_period=128)
        trajectory(run, name, ax=ax, **{"linestyle": "-" if each.stable else "--", "linewidth": 1.5, **style})
    return ax


def path(result: Path, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The track of the rear axle's middle, with a cross at its start."""
    ax = axes_or_new(ax)
    ax.plot(result.x, result.y, **{"color": BLUE, "linewidth": 1, **style})
    ax.plot(result.x[0], result.y[0], "kx")
    ax.set(xlabel=label(result.system, "x"), ylabel=label(result.system, "y"))
    ax.set_aspect("equal", adjustable="datalim")
    return ax
