"""Sweeps and basins."""

import json

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from twistjax._attractors.basins import UNLABELLED, Basins
from twistjax._core.checks import check_has_states
from twistjax._core.paths import check_name
from twistjax.plot._style import BLUE, COLOURS, axes_or_new, by_stability, label, legend_once


def sweep(result: xr.Dataset, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A variable over one parameter; or over two, with the stability boundary.

    By default that is `mean_speed` if there is one, and else the last state's mean.
    """
    states = result["component"].values
    default = "mean_speed" if "mean_speed" in result else f"mean_{states[-1] if len(states) else 'v'}"
    variable = variable or default
    check_name(
        variable, [str(name) for name, array in result.items() if array.dims == result.ok.dims], "There is no variable"
    )
    result = result.squeeze([name for name in result.ok.dims if result.sizes[name] == 1])
    dims, model = [str(name) for name in result.ok.dims], json.loads(result.attrs.get("system", "{}")).get("class", "")
    if len(dims) not in (1, 2):
        raise ValueError(f"A plot needs one or two swept parameters, not {len(dims)}. Pick values with `.sel` first.")
    result, ax = result.sortby(dims), axes_or_new(ax)
    if len(dims) == 1:
        by_stability(ax, result[dims[0]], result[variable], result.spectral_radius, color=BLUE)
        ax.set_ylabel(label(model, variable))
    else:
        x, y, radius = result[dims[0]], result[dims[1]], result.spectral_radius.values.T
        mesh = ax.pcolormesh(x, y, result[variable].values.T, cmap="viridis", shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label(model, variable))
        if np.any(radius < 1) and np.any(radius > 1):
            ax.contour(x, y, radius, levels=[1], colors="white", linewidths=1.5)
            ax.plot([], [], color="white", label="stability boundary")
        ax.set_ylabel(label(model, dims[1]))
    ax.set_xlabel(label(model, dims[0]))
    legend_once(ax, facecolor="0.8" if len(dims) == 2 else "inherit")
    return ax


def _rounded(value: float, size: float) -> float:
    """To three decimals of the size, or of 1."""
    return round(value, 3 - int(np.log10(size)) if 0 < size < 0.1 else 3) + 0


def basins(result: Basins, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each start in its attractor's colour, in the plane of two states; by default the first two that vary.

    A cross marks each `uncertain` label.
    """
    check_has_states(result.system, "plane of starts to draw")
    names, states = list(result.system.state_names), result.states
    varying = sorted(names, key=lambda name: np.ptp(states[..., names.index(name)]) == 0)
    x = x or varying[0]
    y = y or next((name for name in varying if name != x), x)
    for name in (x, y):
        check_name(name, names, "There is no state")
    xs, ys, ax = states[..., names.index(x)], states[..., names.index(y)], axes_or_new(ax)
    colours = ["0.5", "black", "0.85", *(COLOURS[i % len(COLOURS)] for i in range(len(result.attractors)))]
    scale = {"cmap": ListedColormap(colours), "vmin": -3.5, "vmax": len(colours) - 3.5, "rasterized": True}
    is_grid = lambda a, b: (
        a.ndim == 2 and min(a.shape) > 1 and not np.ptp(a, axis=0).any() and not np.ptp(b, axis=1).any()
    )
    if is_grid(xs, ys) or is_grid(ys, xs):
        ax.pcolormesh(xs, ys, result.labels, shading="nearest", **scale)  # type: ignore[arg-type]
    else:
        ax.scatter(xs, ys, c=result.labels, s=8, **scale)  # type: ignore[arg-type]
    has_means = lambda name: all(np.isfinite(found.mean[name]) for found in result.attractors)
    first = next(filter(has_means, names), names[0])  # an angle that goes round irregularly has none
    size = np.abs(states[..., names.index(first)]).max()
    texts = list(UNLABELLED) + [
        f"mean {label('', first)} = {_rounded(float(found.mean[first]), size):g}"
        + (f", period {found.periods}" * int(found.periods > 1) if found.periods else f", {found.kind}")
        for found in result.attractors
    ]
    shares = np.bincount(result.labels.ravel() + len(UNLABELLED), minlength=len(colours)) / result.labels.size
    entries = zip(colours, texts, shares, strict=True)
    handles: list[Artist] = [
        Patch(color=colour, label=f"{text}: {share:.1%}") for colour, text, share in entries if share
    ]
    if (flags := result.uncertain) is not None and flags.any():
        size = np.clip(2e4 / flags.size, 1, 20)  # so that a cross covers about one cell
        text = f"uncertain: {flags.mean():.1%}"
        handles.append(ax.scatter(xs[flags], ys[flags], size, "black", marker="x", linewidths=0.8, label=text))
    ax.legend(handles=handles, fontsize="small")
    ax.set(xlabel=f"starting {label(result.system, x)}", ylabel=f"starting {label(result.system, y)}")
    return ax
