"""Figure 2: from rest at Ω = 1.72 rad/s, the vehicle settles into straight running."""

from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import inset, main, mark_mean, panels, run


def draw() -> Figure:
    figure, axes = panels(2, 2)
    table_1, further = run(tj.Vehicle()), run(tj.Vehicle(rotor_position=0.12))
    zoom = inset(axes[3], (0.45, 0.1, 0.5, 0.3))
    series = [
        (table_1, "phi", table_1.states[:, 0]),
        (table_1, "v", table_1.states[:, 2]),
        (table_1, "theta", table_1.theta),
    ]
    series += [(further, "v", further.states[:, 2])] * 2
    for ax, (route, name, values) in zip([*axes, zoom], series, strict=True):
        tj.plot.trajectory(route, name, ax=ax, linewidth=0.6).set_xlim(0, 400)
        mark_mean(ax, route, values)
    zoom.set(xlim=(0, 70), xlabel="", ylabel="")
    axes[3].set(title="d₁ = 0.12 m", ylim=(-0.014, None))
    axes[0].legend(loc="upper right")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
