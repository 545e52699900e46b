"""A car that holds its heading by feedback: after a knock, and along a schedule that steers it round a corner."""

import equinox as eqx
import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, ORANGE, main, panels


class HoldHeading(eqx.Module):
    gain: float
    course: float = 0.0  # rad

    def __call__(self, t: float, seen: dict) -> dict:
        return {"overtones.sin2": self.gain * (self.course - seen["theta"])}


def draw() -> Figure:
    figure, (knocked, corner) = panels(columns=2)
    car = tj.Vehicle(steering_stiffness=0.464)
    loop = tj.closed_loop(car, HoldHeading(0.5), response_time=2.0)
    for system, colour, label in ((car, ORANGE, "no feedback"), (loop, BLUE, "holding its heading")):
        start = tj.find_orbit(system).state.at[0].add(1.0)  # a knock of 1 rad on the steering
        route = tj.path(tj.simulate(system, start, 120))
        means = np.asarray(route.theta[:-1]).reshape(120, -1).mean(axis=1)
        knocked.plot(route.t[32::64], means, color=colour, label=label)
    knocked.set(xlabel="time after a knock [s]", ylabel="mean heading over a period [rad]")
    knocked.legend()
    schedule = {"law.course": ([100, 400], [0, np.pi / 2])}
    tj.plot.path(tj.path(tj.simulate(loop, loop.rest(), 250, schedule=schedule)), ax=corner)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
