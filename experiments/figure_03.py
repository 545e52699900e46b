"""Figure 3: from rest at Ω = 1.35 rad/s, the vehicle settles into circling."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, GREEN, ORANGE, PURPLE, RED, inset, main, mark_mean, panels, run


def draw() -> Figure:
    figure, (steering, speed, heading, plane) = panels(2, 2)
    vehicle = tj.Vehicle(angular_frequency=1.35)
    route, symmetric = run(vehicle), tj.symmetric_orbit(vehicle)

    tj.plot.trajectory(route, "phi", ax=steering)
    near = inset(steering, (0.38, 0.09, 0.59, 0.55))
    tj.plot.trajectory(
        run(vehicle, symmetric.state), "phi", ax=near, color=PURPLE, linestyle="--", linewidth=0.6, label="exact start"
    )
    tj.plot.trajectory(
        run(vehicle, symmetric.state + np.array([0.01, 0, 0])),
        "phi",
        ax=near,
        color=GREEN,
        linewidth=0.6,
        label="perturbed",
    )
    near.set(xlim=(0, 500), xlabel="", ylabel="")
    near.legend(fontsize="x-small", loc="upper left")

    end = inset(speed, (0.42, 0.67, 0.55, 0.3))
    for ax in (speed, end):
        tj.plot.trajectory(route, "v", ax=ax, linewidth=0.6)
        mark_mean(ax, route, route.states[:, 2])
    speed.set_ylim(None, 0.017)
    end.set(xlim=(route.t[-1] - 20, route.t[-1]), ylim=(-0.005, 0.005), xlabel="", ylabel="")
    end.locator_params(nbins=4)
    speed.legend(loc="lower right", fontsize="small")

    tj.plot.trajectory(route, "theta", ax=heading, linewidth=0.6)
    by_period = lambda values: np.reshape(values[1:], (-1, 32)).mean(axis=1)
    heading.plot(by_period(route.t), by_period(route.theta), "--", color=RED, label="mean over a period")
    heading.legend(loc="lower left", fontsize="small")

    long = tj.path(tj.simulate(vehicle, [0, 0, 0], 3000, samples_per_period=4, tolerance=1e-6))
    straight, start = run(tj.Vehicle()), inset(plane, (0.58, 0.6, 0.39, 0.37))
    for ax, circling in ((plane, long), (start, route)):
        tj.plot.path(circling, ax=ax, color=BLUE, linewidth=1 if ax is plane else 0.5, label="Ω = 1.35 rad/s")
        tj.plot.path(straight, ax=ax, color=ORANGE, linewidth=1 if ax is plane else 0.5, label="Ω = 1.72 rad/s")
    start.set_aspect("auto")
    start.set(xlim=(-0.02, 0.15), ylim=(-0.02, 0.07), xlabel="", ylabel="")
    plane.legend(loc="lower right", fontsize="small")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
