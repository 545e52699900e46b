"""Figure 8: the perturbation formula for the mean speed against shooting, at A = 0.5."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import PURPLE, main, panels


def draw() -> Figure:
    figure, axes = panels(1, 2)
    car = tj.Twistcar(amplitude=0.5)
    for ax, name, values in zip(
        axes, ("omega", "delta"), (np.linspace(2, 10, 161), np.linspace(0.01, 0.5, 197)), strict=True
    ):
        tj.plot.sweep(tj.sweep(car, {name: values}), "mean_v", ax=ax)
        for line in ax.lines:
            line.set(color="black", label=line.get_label().replace("stable", "stable, numerical"))
        ax.plot(
            values,
            [tj.asymptotics.mean_speed(car.replace(**{name: value})) for value in values],
            color=PURPLE,
            label="asymptotic",
        )
        ax.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
