"""Rigid stops make the Twistcar faster: the best steering limit, for stops that rebound well."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, GREEN, ORANGE, RED, main, panels

LIMITS = (0.2, 0.7)  # rad


def best() -> tj.Design:
    car = tj.Vehicle(steering_limit=0.42, restitution=0.9)
    return tj.maximize(tj.mean_speed, car, {"steering_limit": LIMITS}, [tj.floquet_margin()])


def draw() -> Figure:
    figure, (speeds, steering) = panels(columns=2)
    limits = np.linspace(*LIMITS, 101)
    for restitution, color in ((0.0, ORANGE), (0.5, GREEN), (0.9, BLUE)):
        cells = tj.sweep(tj.Vehicle(restitution=restitution), {"steering_limit": limits})
        speeds.plot(limits, cells.mean_v.where(cells.stable), color=color, label=f"restitution {restitution}")
    design = best()
    speeds.plot(design.system.steering_limit, design.value, "*", color=RED, markersize=12, label="the best")
    speeds.set(xlabel="steering limit [rad]", ylabel="mean speed of a stable gait [m/s]")
    speeds.legend()
    tj.plot.trajectory(tj.simulate(design.system, design.orbit.state, 2), "phi", ax=steering)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
