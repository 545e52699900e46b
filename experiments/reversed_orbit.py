"""Beyond the paper: a second symmetric orbit swings about φ = π, with the front link reversed."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, ORANGE, main, panels


def draw() -> Figure:
    figure, (shape, stability) = panels(1, 2)
    omegas = np.linspace(2, 10, 81)
    for name, guess, colour in (("trailing", None, BLUE), ("reversed", [np.pi, 0, 0], ORANGE)):
        tj.plot.orbit(tj.symmetric_orbit(tj.Twistcar(), guess), "phi", ax=shape, color=colour, label=name)
        stability.plot(
            omegas, tj.sweep(tj.Twistcar(), {"omega": omegas}, guess=guess).spectral_radius, color=colour, label=name
        )
    stability.axhline(1, color="0.5", linewidth=0.8)
    stability.set(xlabel="frequency ω [–]", ylabel="largest multiplier [–]")
    stability.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
