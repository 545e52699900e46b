"""The trade-off of speed against power: the fastest stable vehicle under each cap on the mean power."""

from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import RED, main, panels

BOUNDS = {"rotor_position": (0.03, 0.3), "angular_frequency": (1.0, 3.0), "amplitude": (0.2, 1.5)}


def draw() -> Figure:
    figure, (ax,) = panels()
    front = tj.pareto_front(tj.mean_speed, "power", tj.Vehicle(), BOUNDS, [tj.floquet_margin(0.01)])
    tj.plot.pareto_front(front, ax=ax)
    table_1 = tj.symmetric_orbit(tj.Vehicle())
    ax.plot(table_1.mean["power"], table_1.mean["v"], "s", color=RED, label="Table 1")
    ax.set(xlim=0, ylim=0)
    ax.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
