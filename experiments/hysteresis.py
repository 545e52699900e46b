"""A slow sweep of the frequency, down and up again, over the bifurcation diagram."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import GREEN, RED, main, panels

LOW, HIGH = 1.4, 1.85  # rad/s
SECONDS = 20_000  # each way


def draw() -> Figure:
    figure, (ax,) = panels()
    car = tj.Vehicle(angular_frequency=HIGH)
    tj.plot.diagram(tj.bifurcation_diagram(car, "angular_frequency", (LOW, HIGH), depth=1), "v", ax=ax)
    # No real rotor is quite symmetric. A perfect one would run straight on, long after that had become unstable.
    car = car.replace(overtones={"sin2": 1e-5})
    schedule = {"angular_frequency": ([0, SECONDS, 2 * SECONDS], [HIGH, LOW, HIGH])}
    run = tj.simulate(
        car, car.rest(), 2 * SECONDS / car.period, samples_per_period=8, schedule=schedule, tolerance=1e-6
    )
    count = len(run.t) // 400
    averaged = lambda values: np.asarray(values)[: 400 * count].reshape(400, count).mean(axis=1)
    frequency, speed = averaged(run.schedule["angular_frequency"]), averaged(run.states[:, 2])
    ax.plot(frequency[1:200], speed[1:200], color=RED, linewidth=1, label="frequency falling")
    ax.plot(frequency[200:], speed[200:], color=GREEN, linewidth=1, label="frequency rising")
    handles = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))  # one for each label
    ax.legend(handles.values(), handles, fontsize="small")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
