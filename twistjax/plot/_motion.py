"""Time histories and paths."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from twistjax._core.paths import check_name
from twistjax._design.design import Design
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax.plot._style import BLUE, COLOURS, axes_or_new, first_signal, label, legend_once

_SAMPLES = 256  # in a period


def trajectory(result: Trajectory | Path, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """A state, output or scheduled parameter in time; by default the first state. Small circles mark any impacts.

    `style` goes to `Axes.plot`.
    """
    series = dict(zip(result.system.state_names, np.asarray(result.states).T, strict=True)) | result.outputs
    series |= result.schedule or {}
    if isinstance(result, Path):
        series = {"x": result.x, "y": result.y, "theta": result.theta} | series
    name = name or first_signal(result.system)
    check_name(name, series, "There is no state or output")
    ax = axes_or_new(ax)
    t, values = np.asarray(result.t), np.asarray(series[name])
    if result.impacts:
        t, values = _through_impacts(result, name, t, values)
    (line,) = ax.plot(t, values, **{"color": BLUE, "linewidth": 1, **style})
    if result.impacts:
        heights = values[np.searchsorted(t, result.impacts.t)]
        ax.plot(result.impacts.t, heights, "o", color=line.get_color(), markerfacecolor="white", markersize=3.5)
    ax.set(xlabel=label(result.system, "t"), ylabel=label(result.system, name))
    return ax


def _through_impacts(result: Any, name: str, t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples with two more points at each impact, so that a state jumps and turns exactly there."""
    impacts = result.impacts
    if name in result.system.state_names:
        column = result.system.state_names.index(name)
        sides = np.column_stack([impacts.before[:, column], impacts.after[:, column]]).ravel()
    else:
        sides = np.interp(np.repeat(impacts.t, 2), t, values)
    times = np.append(t, np.repeat(impacts.t, 2))
    order = np.argsort(times, kind="stable")
    return times[order], np.append(values, sides)[order]


def orbit(result: Orbit | list[Orbit], name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """A state or an output over the period of an orbit, or of each in a list."""
    ax = axes_or_new(ax)
    for each in result if isinstance(result, list) else [result]:
        run = simulate(each.system, each.state, times=np.linspace(0, each.period, _SAMPLES * int(each.periods) + 1))
        trajectory(run, name, ax=ax, **{"linestyle": "-" if each.stable else "--", "linewidth": 1.5, **style})
    return ax


def waveform(result: Design | Orbit | NonholonomicVehicle, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Each prescribed coordinate over a period; or if there is none, each motor's force with the vehicle at rest."""
    vehicle = result.system if isinstance(result, Design | Orbit) else result
    if not isinstance(vehicle, NonholonomicVehicle):
        raise TypeError(f"waveform needs a Vehicle of any kind, or its Design or Orbit, not {type(vehicle).__name__}.")
    if vehicle._set_by_a_law() or not vehicle._has_clock():
        raise TypeError('With feedback, the drive depends on the motion. Draw it with plot.orbit(orbit, "psi").')
    t: Any = np.linspace(0, float(vehicle.period), _SAMPLES + 1)
    still: Any = np.zeros(len(vehicle.coordinates))
    waves, ax = jax.vmap(vehicle.prescribed)(t), axes_or_new(ax)
    names = [label(vehicle, name) for name in waves] or [label(vehicle, "torque")]
    waves = waves or jax.vmap(lambda t: vehicle.forces(t, still, still))(t)
    for number, (name, values) in enumerate(waves.items()):
        own = {"color": COLOURS[number % len(COLOURS)], "linewidth": 1.5, "label": name if len(waves) > 1 else None}
        ax.plot(t, values, **{**own, **style})
    ax.set(xlabel=label(vehicle, "t"), ylabel=", ".join(names))
    legend_once(ax)
    return ax


def path(result: Path, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The track of the vehicle's reference point, with a cross at its start."""
    ax = axes_or_new(ax)
    ax.plot(result.x, result.y, **{"color": BLUE, "linewidth": 1, **style})
    ax.plot(result.x[0], result.y[0], "kx")
    ax.set(xlabel=label(result.system, "x"), ylabel=label(result.system, "y"))
    ax.set_aspect("equal", adjustable="datalim")
    return ax
