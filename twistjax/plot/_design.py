"""Designs, their trade-offs, and sensitivities."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from twistjax._design.design import Design
from twistjax._design.front import ParetoFront
from twistjax._design.problem import FEASIBLE
from twistjax.plot._style import BLUE, COLOURS, RED, axes_or_new, label, legend_once


def design(result: Design, *, ax: Axes | None = None) -> Axes:
    """The objective at each iterate of the search, with those that break a constraint marked."""
    ax, objective = axes_or_new(ax), np.atleast_1d(result.history.get("objective", result.value))
    broken = np.flatnonzero(np.asarray(result.history.get("violation", 0.0)) > 100 * FEASIBLE)
    ax.plot(objective, "o-", color=BLUE, markersize=4)
    if broken.size:
        ax.plot(broken, objective[broken], "x", color=RED, markersize=9, label="breaks a constraint")
    if result.ok:
        ax.plot(len(objective) - 1, result.value, "*", color="black", markersize=12, label="optimum")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="objective" if result.worst_case is None else "worst objective")
    if warnings := result.warnings:
        ax.set_title(textwrap.fill(" ".join(warnings), 70), color=RED, fontsize="small")
    legend_once(ax)
    return ax


def pareto_front(result: ParetoFront, *, ax: Axes | None = None) -> Axes:
    """The objective over the cost. An unstable design is hollow, and one that the model misdescribes is crossed."""
    ax = axes_or_new(ax)
    costs = np.asarray(result.costs)
    values = np.asarray(result.values)
    is_stable = np.array([bool(design.stable) for design in result.designs])
    is_doubtful = np.array([bool(design.warnings) for design in result.designs])
    marks: dict[str, tuple[np.ndarray, dict]] = {
        "best design": (is_stable, {"marker": "o", "color": BLUE}),
        "best design, unstable": (~is_stable, {"marker": "o", "color": BLUE, "markerfacecolor": "white"}),
        "the model does not apply": (is_doubtful, {"marker": "x", "color": RED, "markersize": 9}),
    }
    # No line joins them, since a front may have gaps.
    for name, (chosen, style) in marks.items():
        if chosen.any():
            ax.plot(costs[chosen], values[chosen], linestyle="none", label=name, **style)
    ax.set(xlabel=label(result.system, result.labels[0]), ylabel=label(result.system, result.labels[1]))
    legend_once(ax)
    return ax


def sensitivities(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A bar for each result and each parameter that matters to any."""
    table, ax = result.to_dataarray("result").dropna("result"), axes_or_new(ax)
    table = table.sel(parameter=(abs(table) > 1e-9).any("result"))
    rows, height = np.arange(table.sizes["parameter"]), 0.8 / table.sizes["result"]
    for i, name in enumerate(table["result"].values):
        ax.barh(rows - 0.4 + (i + 0.5) * height, table[i], height, color=COLOURS[i], label=name)
    ax.set_yticks(rows, [label("", name) for name in table["parameter"].values])
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set(xlabel="per cent change for one per cent more", ylim=(len(rows) - 0.5, -0.5))
    legend_once(ax)
    return ax
