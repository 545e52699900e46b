"""Diagrams, curves and points."""

import dataclasses
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from twistjax._bifurcations.results import Bifurcation, Curve, Diagram, gaps
from twistjax._core.paths import check_name
from twistjax._orbits.speed import SPEED, can_slip
from twistjax._sweeps.speeds import diagram_with_speeds
from twistjax.plot._style import (
    BLUE,
    COLOURS,
    RED,
    axes_or_new,
    by_stability,
    first_signal,
    label,
    legend_once,
)

_PERIOD = "period"
_MARKERS = {
    "fold": "o",
    "pitchfork": "s",
    "branch_point": "D",
    "period_doubling": "v",
    "neimark_sacker": "^",
    "grazing": "X",
}


def bifurcation(result: Bifurcation, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A marker at the parameter's value and the mean of a state or an output; by default the first state."""
    system, ax = result.orbit.system, axes_or_new(ax)
    name = name or system.state_names[0]
    values = {_PERIOD: result.orbit.period} | result.orbit.mean if name == _PERIOD else result.orbit.mean
    check_name(name, values, "There is no state or output")
    style: dict[str, Any] = {
        "color": "black",
        "markerfacecolor": "white",
        "zorder": 3,
        "label": result.kind.replace("_", " "),
    }
    ax.plot(result.value, values[name], _MARKERS[result.kind], **style)
    ax.set(xlabel=label(system, result.parameter), ylabel=label(system, f"mean_{name}"))
    legend_once(ax)
    return ax


def diagram(result: Diagram, name: str | None = None, *, at_start: bool = False, ax: Axes | None = None) -> Axes:
    """The mean of a state or an output along each branch, coloured by depth; by default the first state.

    A vehicle that can slip sideways also has its "speed", which is the default if it has no states.
    A system with no clock also has its "period".
    With `at_start`, a state's value at t = 0 takes the place of its mean, as in an orbit diagram.
    """
    ax = axes_or_new(ax)
    name = name or (SPEED if not result.system.state_names and can_slip(result.system) else first_signal(result.system))
    if at_start:
        check_name(name, result.system.state_names, "There is no state")
        result = _with_states_for_means(result)
    elif name == SPEED:
        result = diagram_with_speeds(result)
    for branch in result.branches:
        values = branch.mean if branch.period is None else {_PERIOD: branch.period} | branch.mean
        check_name(name, values, "There is no state or output")
        is_a_side = not branch.symmetric and any(other.symmetric for other in result.branches)
        depth = branch.depth or int(is_a_side)
        text = {0: "main branch", 1: "side branch"}.get(depth, f"side branch at depth {depth}")
        text = text if len(result.branches) > 1 else ""
        colour = COLOURS[depth % len(COLOURS)]
        by_stability(ax, branch.values, values[name], branch.spectral_radius, text, color=colour)
    for point in result.bifurcations:
        bifurcation(point, name, ax=ax)
    title = f"{label(result.system, name)} at each period" if at_start else label(result.system, f"mean_{name}")
    title = _PERIOD if name == _PERIOD and _PERIOD not in result.branches[0].mean else title
    ax.set(xlabel=label(result.system, result.parameter), ylabel=title, xlim=result.bounds)
    _show_gaps(result, ax)
    legend_once(ax)
    return ax


def _with_states_for_means(result: Diagram) -> Diagram:
    named = lambda states: dict(zip(result.system.state_names, np.transpose(states), strict=True))
    branches = [dataclasses.replace(branch, mean=named(branch.states)) for branch in result.branches]
    orbits = [dataclasses.replace(point.orbit, mean=named(point.orbit.state)) for point in result.bifurcations]
    points = [dataclasses.replace(point, orbit=orbit) for point, orbit in zip(result.bifurcations, orbits, strict=True)]
    return dataclasses.replace(result, branches=branches, bifurcations=points)


def curve(result: Curve, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The curve with its special points. The parameter that it was followed in runs along the horizontal axis."""
    (y, x), ax = result.parameters, axes_or_new(ax)
    defaults: dict[str, Any] = {"color": RED if result.kind == "fold" else BLUE, "label": result.kind.replace("_", " ")}
    ax.plot(np.asarray(result.values[x]), np.asarray(result.values[y]), **(defaults | style))
    for point in result.special_points:
        text = point.kind.replace("_", " ")
        ax.plot(
            point.values[x],
            point.values[y],
            "*",
            color="black",
            markerfacecolor="white",
            markersize=11,
            zorder=3,
            label=text,
        )
    ax.set(xlabel=label(result.system, x), ylabel=label(result.system, y))
    _show_gaps(result, ax)
    legend_once(ax)
    return ax


def _show_gaps(result: Diagram | Curve, ax: Axes) -> None:
    if found := gaps(result):
        more = f" And {len(found) - 1} more." if found[1:] else ""
        ax.set_title(textwrap.fill(found[0] + more, 70).replace("$", r"\$"), color=RED, fontsize="small")
