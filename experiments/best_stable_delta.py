"""Beyond the paper: at low frequencies the fastest δ is unstable, and the best one to build lies further forward."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, GREEN, ORANGE, main, panels


def draw() -> Figure:
    figure, (position, speed) = panels(1, 2)
    omegas = np.linspace(3.6, 6.4, 15)
    demands = [
        ("fastest", [], BLUE, "--"),
        ("stable", [tj.floquet_margin()], GREEN, "-"),
        ("not bistable", [tj.bistability_margin()], ORANGE, ":"),
    ]
    for name, constraints, colour, style in demands:
        designs = [
            tj.maximize(tj.mean_speed, tj.Twistcar(delta=0.25, omega=omega), {"delta": (0.1, 0.6)}, constraints)
            for omega in omegas
        ]
        position.plot(omegas, [design.system.delta for design in designs], style, color=colour, marker=".", label=name)
        speed.plot(omegas, [design.value for design in designs], style, color=colour, marker=".", label=name)
    position.set(xlabel="frequency ω [–]", ylabel="rotor position δ [–]")
    speed.set(xlabel="frequency ω [–]", ylabel="mean speed v [–]")
    position.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
