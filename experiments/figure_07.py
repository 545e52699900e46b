"""Figure 7: where the symmetric orbit changes stability, in the plane of δ and ω."""

from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import main, panels


def draw() -> Figure:
    figure, (ax,) = panels()
    pitchfork = tj.find_bifurcation(tj.Twistcar(), "pitchfork", "omega")
    tj.plot.curve(tj.bifurcation_curve(pitchfork, "delta", (0.02, 0.4)), ax=ax)
    ax.text(0.2, 8, "stable")
    ax.text(0.04, 4.5, "unstable")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
