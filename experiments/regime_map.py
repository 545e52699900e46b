"""Beyond the paper: the fold curve as well, and the point where it ends on the pitchfork curve."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import ORANGE, main, panels


def draw() -> Figure:
    figure, (ax,) = panels()
    pitchfork, fold = (
        tj.bifurcation_curve(tj.find_bifurcation(tj.Twistcar(), kind, "omega"), "delta", (0.02, 0.4))
        for kind in ("pitchfork", "fold")
    )
    below = np.interp(fold.values["delta"], pitchfork.values["delta"], pitchfork.values["omega"])
    ax.fill_between(fold.values["delta"], below, fold.values["omega"], color=ORANGE, alpha=0.35, label="bistable")
    tj.plot.curve(pitchfork, ax=ax)
    tj.plot.curve(fold, ax=ax)
    ax.text(0.2, 8, "straight")
    ax.text(0.04, 4.5, "circling")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
