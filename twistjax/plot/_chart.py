"""The regime chart."""

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from twistjax._chart.chart import RegimeChart, regions_in
from twistjax.plot._style import RED, axes_or_new, label

_UNDECIDED = "0.55"
_LINES = {
    "fold": ("fold: two orbits meet and vanish", RED, "-"),
    "pitchfork": ("pitchfork: a symmetry breaks", "black", "-"),
    "branch_point": ("branch point: two orbits cross", "black", "-."),
    "period_doubling": ("period doubling", "black", "--"),
    "neimark_sacker": ("Neimark-Sacker: a torus is born", "black", ":"),
}


def _shades(regions: list[str]) -> list:
    """Those of one palette for orbits alone, and of another for each other kind of motion."""
    palettes = [{"chaos": "OrRd", "quasi-periodic": "Purples"}.get(name.split()[0], "YlGnBu") for name in regions]
    shades: list = []
    for palette in dict.fromkeys(palettes):
        count = palettes.count(palette)
        lightest = 0.08 if palette == "YlGnBu" else 0.4
        shades += map(tuple, colormaps[palette](np.linspace(lightest, 0.7, max(count, 2)))[:count])
    return shades


def regime_chart(result: RegimeChart, *, ax: Axes | None = None) -> Axes:
    """Each region in a shade for the attractors that it holds, with the curves. The first parameter is horizontal."""
    ax, (x, y) = axes_or_new(ax), result.parameters
    regions = regions_in(result)
    colours = _shades(list(regions))
    if result.undecided.any():
        regions["undecided"] = result.undecided
        colours.append(_UNDECIDED)
    numbers = np.argmax(list(regions.values()), axis=0)
    scale: dict = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    ax.pcolormesh(result.axes[x], result.axes[y], numbers.T, shading="nearest", rasterized=True, **scale)
    entries: dict[str, Artist] = {text: Patch(color=colour) for text, colour in zip(regions, colours, strict=True)}
    for curve in result.curves:
        text, colour, style = _LINES[curve.kind]
        (entries[text],) = ax.plot(curve.values[x], curve.values[y], color=colour, linestyle=style, linewidth=1.5)
    ax.set(xlim=result.axes[x][[0, -1]], ylim=result.axes[y][[0, -1]])
    ax.set(xlabel=label(result.system, x), ylabel=label(result.system, y))
    ax.legend(entries.values(), entries, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    return ax
