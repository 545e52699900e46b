"""Figure 6: the branches of orbits in ω and in δ. The vertical lines are the cases of Figures 2 to 5."""

from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import main, panels


def draw() -> Figure:
    figure, axes = panels(2, 2)
    columns = [("omega", (4, 8), {5.4: 3, 6.4: 4, 6.88: 2}), ("delta", (0.02, 0.4), {0.04 / 0.6: 5, 0.1: 2})]
    for column, (parameter, bounds, cases) in enumerate(columns):
        diagram = tj.bifurcation_diagram(tj.Twistcar(), parameter, bounds, points=80)
        angle = tj.plot.diagram(diagram, "phi", ax=axes[column])
        tj.plot.diagram(diagram, "v", ax=axes[2 + column])
        for value, number in cases.items():
            angle.plot([value] * 2, [-1.5, 1.5], "-.", color="0.4", linewidth=0.8)
            angle.text(value, 1.52, f"Fig. {number}", ha="center", fontsize="small")
        angle.set_ylim(-1.5, 1.7)
    axes[0].get_legend().remove()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
