"""Poincaré sections, orbit diagrams, and maps of what a motion ends on."""

import json

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from matplotlib.patches import Patch

from twistjax._attractors.record import Attractor
from twistjax._core.checks import check_has_states
from twistjax._core.paths import check_name
from twistjax.plot._style import BLUE, GREEN, RED, axes_or_new, label, legend_once

KIND_COLOURS = {"periodic": BLUE, "quasiperiodic": GREEN, "chaotic": RED, "unsettled": "0.75", "escaped": "black"}
_LONGEST_SHOWN = 8  # period with a colour of its own


def attractor(result: Attractor, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The section in the plane of two states, by default the first two. One state alone is drawn against its next."""
    check_has_states(result.system, "section to draw")
    names = list(result.system.state_names)
    x = x or names[0]
    y = y or next((name for name in names if name != x), x)
    for name in (x, y):
        check_name(name, names, "There is no state")
    if not len(result.section):
        raise ValueError("The motion has escaped, so it has no section.")
    across, up = (np.asarray(result.section)[:, names.index(name)] for name in (x, y))
    if x == y:
        up = np.roll(up, -1) if result.periods else np.append(up[1:], np.nan)
    ax = axes_or_new(ax)
    style: dict = {"marker": "o"} if result.periods else {"marker": ".", "markersize": 1.5, "markeredgewidth": 0}
    ax.plot(across, up, linestyle="none", color=KIND_COLOURS[result.kind], label=result.kind, rasterized=True, **style)
    ax.set(xlabel=label(result.system, x), ylabel=label(result.system, y) + ", a period later" * (x == y))
    _legend_of_dots(ax)
    return ax


def _legend_of_dots(ax: Axes) -> None:
    legend_once(ax)
    legend = ax.get_legend()
    for line in legend.get_lines() if legend else ():
        line.set_markersize(max(line.get_markersize(), 6))


def attractor_map(result: xr.Dataset, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Over one parameter, the orbit diagram of a state, by default the first. Over two, by default the `kind`.

    `variable` may also be "kind", "periods", "exponent" or a mean, such as "mean_v". To lay an orbit diagram under a
    bifurcation diagram, pass the axes of `plot.diagram(diagram, state, at_start=True)`.
    """
    if not isinstance(result, xr.Dataset) or "section" not in result:
        raise TypeError("This plot needs the result of `attractor_map`.")
    result = result.squeeze([name for name in result.kind.dims if result.sizes[name] == 1])
    dims = [str(name) for name in result.kind.dims]
    if len(dims) not in (1, 2):
        raise ValueError(f"A plot needs one or two swept parameters, not {len(dims)}. Pick values with `.sel` first.")
    states = list(result["component"].values) if len(dims) == 1 else []
    variable = variable or (states[0] if states else "kind")
    scalars = [str(name) for name, array in result.items() if array.dims == result.kind.dims]
    check_name(variable, [*states, *scalars], "There is no state or variable")
    model = json.loads(result.attrs.get("system", "{}")).get("class", "")
    result = result.sortby(dims)
    ax = axes_or_new(ax)
    if variable in states:
        _mark_the_escaped(ax, result)
        _by_kind(ax, result, result.section.sel(component=variable), markersize=2, markeredgewidth=0, zorder=1)
        ax.set_ylabel(f"{label(model, variable)} at each period")
    elif len(dims) == 1:
        _by_kind(ax, result, result[variable], markersize=4)
        ax.set_ylabel(_title(model, result[variable]))
    else:
        _shaded(ax, result, variable, _title(model, result[variable]))
        ax.set_ylabel(label(model, dims[1]))
    ax.set_xlabel(label(model, dims[0]))
    return ax


def _title(model: str, values: xr.DataArray) -> str:
    if values.name != "exponent":
        return label(model, str(values.name))
    unit = values.attrs.get("units", "1")
    return "largest Lyapunov exponent" + f" [{unit}]" * (unit != "1")


def _by_kind(ax: Axes, result: xr.Dataset, values: xr.DataArray, **style: float) -> None:
    places = result[result.kind.dims[0]].broadcast_like(values).values
    for kind, colour in KIND_COLOURS.items():
        if (chosen := (result.kind == kind).values).any() and (kind != "escaped" or values.name == "kind"):
            points = places[chosen].ravel(), values.values[chosen].ravel()
            ax.plot(*points, ".", color=colour, label=kind, rasterized=True, **style)  # type: ignore[arg-type]
    _legend_of_dots(ax)


def _mark_the_escaped(ax: Axes, result: xr.Dataset) -> None:
    """Along the lower edge, since they have no points."""
    if (places := result[result.kind.dims[0]].values[(result.kind == "escaped").values]).size:
        ax.plot(places, 0 * places + 0.01, "|", color="black", label="escaped", transform=ax.get_xaxis_transform())


def _shaded(ax: Axes, result: xr.Dataset, variable: str, title: str) -> None:
    axes = [result[name] for name in result.kind.dims]
    mesh: dict = {"shading": "nearest", "rasterized": True}
    if variable not in ("kind", "periods"):
        scale = {"cmap": "RdBu_r", "norm": CenteredNorm()} if variable == "exponent" else {"cmap": "viridis"}
        ax.figure.colorbar(ax.pcolormesh(*axes, result[variable].values.T, **mesh, **scale), ax=ax, label=title)
        return
    regions = {kind: ((result.kind == kind).values, colour) for kind, colour in KIND_COLOURS.items()}
    if variable == "periods":
        del regions["periodic"]
        periods = np.minimum(result.periods.values, _LONGEST_SHOWN + 1)
        names = [*(f"period {count}" for count in range(1, _LONGEST_SHOWN + 1)), "longer"]
        shades = colormaps["BuPu_r"](np.linspace(0, 0.85, len(names))) ** 0.9
        regions = {name: (periods == place + 1, shades[place]) for place, name in enumerate(names)} | regions
    shown = {name: region for name, region in regions.items() if region[0].any()}
    cells, colours = zip(*shown.values(), strict=True)
    palette = ListedColormap(list(colours))
    ax.pcolormesh(*axes, np.argmax(cells, axis=0).T, cmap=palette, vmin=-0.5, vmax=len(cells) - 0.5, **mesh)
    patches = [Patch(color=colour) for colour in colours]
    ax.legend(patches, shown, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
