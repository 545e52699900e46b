"""Write each region's name where it fits wholly inside that region."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy import ndimage

_ANGLES = (0, -20, 20, -35, 35, -50, 50, -70, 70, 90)  # degrees, in the order of preference
_SIZES = (10, 8)  # points
_CLEARANCE = 7  # cells around a marker


def name_regions(ax: Axes, regions: dict[str, np.ndarray], markers: Iterable[tuple[float, float]]) -> None:
    """Each region is a mask of cells that fill the axes evenly, x first. One that is too small gets no name.

    The figure's layout must be final. `markers` are places, in the data's coordinates, to keep clear of.
    """
    to_axes = ax.transData + ax.transAxes.inverted()
    taken = [to_axes.transform(place) for place in markers]
    for name, region in regions.items():
        free = region.copy()
        cells = np.indices(region.shape).T
        for place in taken:
            free &= np.abs(cells - place * region.shape).max(axis=-1).T > _CLEARANCE
        if free.any():
            _name_region(ax, name, free)


def _name_region(ax: Axes, name: str, region: np.ndarray) -> None:
    outline = [withStroke(linewidth=2, foreground="0.2")]
    text = ax.text(0, 0, name, transform=ax.transAxes, color="white", ha="center", va="center", path_effects=outline)
    text.set(in_layout=False, rotation_mode="anchor")
    cell = np.array(ax.bbox.size) / region.shape  # in pixels
    depth = ndimage.distance_transform_edt(np.pad(region, 1), sampling=cell)[1:-1, 1:-1]
    for size in _SIZES:
        text.set(fontsize=size, rotation=0)
        box = np.array(text.get_window_extent().size)
        for angle in _ANGLES:
            centres = np.argwhere(depth > box[1] / 2)
            for offset in _outline(box, angle) / cell:
                there = np.round(centres + offset).astype(int).clip(-1, region.shape) + 1
                centres = centres[np.pad(region, 1)[tuple(there.T)]]
            if len(centres):
                best = centres[depth[tuple(centres.T)].argmax()]
                text.set(position=(best + 0.5) / region.shape, rotation=angle)
                return
    text.remove()


def _outline(box: np.ndarray, angle: float) -> np.ndarray:
    """Points all over a turned box of this width and height, from its centre."""
    points = np.add.outer(box[0] * np.linspace(-0.5, 0.5, 9), 1j * box[1] * np.linspace(-0.5, 0.5, 3)).ravel()
    turned = points * np.exp(1j * np.radians(angle))
    return np.column_stack([turned.real, turned.imag])
