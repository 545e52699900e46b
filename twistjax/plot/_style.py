"""Colours, labels and line styles that all the plots share."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from twistjax._core.parameters import unit_of
from twistjax._schema.systems import BUILT_IN

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)

_NAMES = {
    "phi": "steering angle φ",
    "sigma": "yaw rate σ",
    "v": "speed v",
    "t": "time t",
    "theta": "heading θ",
    "delta": "rotor position δ",
    "omega": "frequency ω",
    "alpha": "half track α",
    "beta": "trail β",
    "eta": "rotor inertia η",
    "psi": "rotor angle ψ",
    "w": "sideways speed w",
    "a1": "rear joint angle a1",
    "a2": "front joint angle a2",
    "com": "centre of mass",
    "steering_com": "front link's centre of mass",
    "torque_phi": "steering torque",
    "torque_psi": "rotor torque",
    "torque_a1": "rear joint torque",
    "torque_a2": "front joint torque",
}
_NUMBERED = {
    r"joint(\d+)": r"angle of joint \1",
    r"torque_joint(\d+)": r"torque in joint \1",
    r"axle(\d+)_lateral_force": r"axle \1 lateral force",
    r"overtones\.sin(\d+)": r"sine overtone \1",
    r"overtones\.cos(\d+)": r"cosine overtone \1",
}


def plain_name(system: Any, name: str) -> str:
    """A parameter, state or output in words. In a system that states no units, a symbol may mean anything."""
    if system is not None and unit_of(system, name) is not None:
        for pattern, words in _NUMBERED.items():
            if found := re.fullmatch(pattern, name):
                return found.expand(words)
        name = _NAMES.get(name, name)
    return name.replace("_", " ")


def label(model: Any, name: str) -> str:
    """An axis label, with its unit if that is known. `model` is a system, or the name of its class."""
    system = BUILT_IN.get(model) if isinstance(model, str) else model
    prefix, name = ("mean ", name[5:]) if name.startswith("mean_") else ("", name)
    text = plain_name(system, name).replace("$", r"\$")
    unit = None if system is None else unit_of(system, name)
    if unit is None:
        return prefix + text
    return f"{prefix}{text} [{'–' if unit == '1' else unit}]"


def first_signal(system: Any) -> str:
    """What is drawn by default: the first state, or the speed of a vehicle that has none."""
    return system.state_names[0] if system.state_names else "v"


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only here, since it chooses a backend

    return pyplot.subplots(layout="constrained")[1]


def by_stability(ax: Axes, x: Any, y: Any, radius: Any, name: str = "", **style: Any) -> None:
    """A line that is solid where the spectral radius is below 1 and dashed elsewhere. Each part is labelled so."""
    for *points, stable in stability_runs(x, y, radius):
        text = (name and f"{name}, ") + ("stable" if stable else "unstable")
        ax.plot(*points, linestyle="-" if stable else "--", label=text, **style)


def stability_runs(x: Any, y: Any, radius: Any) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """The parts of a line, split where the spectral radius crosses 1, and whether each is stable."""
    x, y, excess = np.asarray(x), np.asarray(y), np.asarray(radius) - 1
    crossings = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    places = crossings + excess[crossings] / (excess[crossings] - excess[crossings + 1])
    insert = lambda values: np.insert(values, crossings + 1, np.interp(places, np.arange(len(values)), values))
    x, y, excess = insert(x), insert(y), insert(excess)
    stable = excess[:-1] + excess[1:] < 0
    for run in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1) if len(stable) else ():
        part = slice(run[0], run[-1] + 2)
        yield x[part], y[part], bool(stable[run[0]])


def legend_once(ax: Axes, **options: Any) -> None:
    """A legend with one entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries, fontsize="small", **options)
