"""Figure 5: at Ω = 1.72 rad/s with the rotor further back, straight running is unstable."""

from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, ORANGE, main, panels, run


def draw() -> Figure:
    figure, (ax,) = panels()
    figure.set_size_inches(9, 4.5)
    vehicle = tj.Vehicle(rotor_position=0.04)
    symmetric = run(vehicle, tj.symmetric_orbit(vehicle).state)
    tj.plot.trajectory(run(vehicle), "phi", ax=ax, color=BLUE, linewidth=0.8, label="stable asymmetric")
    tj.plot.trajectory(symmetric, "phi", ax=ax, color=ORANGE, linestyle="--", linewidth=0.8, label="unstable symmetric")
    ax.set(xlim=(0, 400), ylim=(-0.8, 1.25), title="d₁ = 0.04 m")
    ax.legend(loc="lower right", ncols=2)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
