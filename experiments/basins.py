"""Beyond the paper: which starts run straight at Ω = 1.6 rad/s, that is ω = 6.4. Every start has v = 0."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import main, panels


def draw() -> Figure:
    figure, (ax,) = panels()
    phi, sigma = np.meshgrid(np.linspace(-np.pi, np.pi, 160), np.linspace(-3, 3, 120))
    tj.plot.basins(tj.basins(tj.Twistcar(omega=6.4), np.stack([phi, sigma, 0 * phi], axis=-1)), ax=ax)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
