"""Figure 4: at Ω = 1.6 rad/s, the start decides between straight running and circling."""

from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, GREEN, ORANGE, main, panels, run


def draw() -> Figure:
    figure, (ax,) = panels()
    figure.set_size_inches(9, 4.5)
    vehicle = tj.Vehicle(angular_frequency=1.6)
    saddle = tj.find_orbit(vehicle, [0.0, -0.19, 0.011])
    tj.plot.trajectory(run(vehicle, [-0.25, 0, 0]), "phi", ax=ax, color=BLUE, linewidth=0.8, label="stable symmetric")
    tj.plot.trajectory(run(vehicle, [0.3, 0, 0]), "phi", ax=ax, color=ORANGE, linewidth=0.8, label="stable asymmetric")
    tj.plot.trajectory(
        run(vehicle, saddle.state),
        "phi",
        ax=ax,
        color=GREEN,
        linestyle="--",
        linewidth=0.8,
        label="unstable asymmetric",
    )
    ax.set(xlim=(0, 300), ylim=(-0.75, 1.05))
    ax.legend(loc="lower right", ncols=3)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
