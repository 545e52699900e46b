"""Figure 10: the stability boundary by shooting, by the paper's harmonic balance, and by its polynomial."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import GREEN, PURPLE, RED, main, panels


def draw() -> Figure:
    figure, (ax,) = panels()
    figure.set_size_inches(7.5, 5)
    fine, coarse = np.geomspace(0.02, 0.3, 50), np.geomspace(0.02, 0.3, 14)
    theory = lambda car, method: [
        tj.asymptotics.pitchfork_frequency(car.replace(delta=delta), method) for delta in fine
    ]
    for amplitude, colour in ((0.1, GREEN), (0.5, PURPLE)):
        car = tj.Twistcar(amplitude=amplitude)
        shot = [tj.find_bifurcation(car.replace(delta=delta), "pitchfork", "omega").value for delta in coarse]
        ax.plot(fine, theory(car, "harmonic_balance"), color=colour, label=f"numerical HB, A = {amplitude}")
        ax.plot(coarse, shot, "o", color=colour, fillstyle="none", label=f"numerical, A = {amplitude}")
    ax.plot(fine, theory(tj.Twistcar(), "polynomial"), color=RED, label="asymptotic")
    ax.text(0.17, 9, "stable")
    ax.text(0.04, 5, "unstable")
    ax.set(xlabel="rotor position δ [–]", ylabel="frequency ω [–]")
    ax.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
