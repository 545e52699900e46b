"""The trade-off of speed against power: the fastest stable vehicle under each cap on the mean power."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, RED, main, panels

BOUNDS = {"rotor_position": (0.03, 0.3), "angular_frequency": (1.0, 3.0), "amplitude": (0.2, 1.5)}


def draw() -> Figure:
    figure, (ax,) = panels()
    vehicle, front = tj.Vehicle(), []
    table_1 = tj.symmetric_orbit(vehicle)
    for cap in np.linspace(0.02, 0.5, 13):
        design = tj.maximize(tj.mean_speed, vehicle, BOUNDS, [tj.floquet_margin(0.01), tj.mean_limit("power", cap)])
        vehicle = design.system
        front.append((design.orbit.mean["power"], design.value))
    ax.plot(*np.transpose(front), "o-", color=BLUE, label="best position, frequency and amplitude")
    ax.plot(table_1.mean["power"], table_1.mean["v"], "s", color=RED, label="Table 1")
    ax.set(xlabel="mean power [W]", ylabel="mean speed [m/s]", xlim=0, ylim=0)
    ax.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
