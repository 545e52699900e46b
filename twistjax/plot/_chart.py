"""The regime chart."""

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from twistjax._chart.chart import RegimeChart, in_words
from twistjax.plot._style import RED, axes_or_new, label

_UNDECIDED = "0.55"
_LINES = {
    "fold": ("fold: two orbits meet and vanish", RED, "-"),
    "pitchfork": ("pitchfork: a symmetry breaks", "black", "-"),
    "branch_point": ("branch point: two orbits cross", "black", "-."),
    "period_doubling": ("period doubling", "black", "--"),
    "neimark_sacker": ("Neimark-Sacker: a torus is born", "black", ":"),
}


def regime_chart(result: RegimeChart, *, ax: Axes | None = None) -> Axes:
    """Each region in a shade for its number of stable orbits, with the curves. The first parameter is horizontal."""
    ax, (x, y) = axes_or_new(ax), result.parameters
    counts = np.unique(result.found[~result.undecided])
    shades = colormaps["YlGnBu"](np.linspace(0.08, 0.7, max(len(counts), 2)))[: len(counts)]
    colours: list = [*map(tuple, shades), _UNDECIDED]
    numbers = np.where(result.undecided, len(counts), np.searchsorted(counts, result.found))
    scale: dict = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(counts) + 0.5}
    ax.pcolormesh(result.axes[x], result.axes[y], numbers.T, shading="nearest", rasterized=True, **scale)
    texts = [*map(in_words, counts), *["undecided"] * bool(result.undecided.any())]
    entries: dict[str, Artist] = {text: Patch(color=colour) for text, colour in zip(texts, colours, strict=False)}
    for curve in result.curves:
        text, colour, style = _LINES[curve.kind]
        (entries[text],) = ax.plot(curve.values[x], curve.values[y], color=colour, linestyle=style, linewidth=1.5)
    ax.set(xlim=result.axes[x][[0, -1]], ylim=result.axes[y][[0, -1]])
    ax.set(xlabel=label(result.system, x), ylabel=label(result.system, y))
    ax.legend(entries.values(), entries, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    return ax
