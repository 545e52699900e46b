"""Figure 9: the best rotor position and its speed, by the perturbation formulas and by gradients."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, GREEN, PURPLE, RED, main, panels


def draw() -> Figure:
    figure, (position, speed) = panels(1, 2)
    fine, coarse = np.linspace(2, 12, 101), np.linspace(2, 12, 11)
    cars = [tj.Twistcar(omega=omega) for omega in fine]
    position.plot(fine, [tj.asymptotics.optimal_delta(car) for car in cars], color=BLUE, label="asymptotic")
    speed.plot(fine, [tj.asymptotics.max_mean_speed(car) for car in cars], color=BLUE, label="asymptotic")
    for amplitude, colour in ((0.1, RED), (0.5, GREEN), (1.0, PURPLE)):
        designs = [tj.optimal_delta(tj.Twistcar(amplitude=amplitude, omega=omega)) for omega in coarse]
        style = {"color": colour, "fillstyle": "none", "label": f"A = {amplitude:g}"}
        position.plot(coarse, [design.system.delta for design in designs], "o", **style)
        speed.plot(coarse, [design.value / amplitude**2 for design in designs], "o", **style)
    position.set(xlabel="frequency ω [–]", ylabel="best rotor position δ [–]")
    speed.set(xlabel="frequency ω [–]", ylabel="highest mean speed / A² [–]")
    position.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
