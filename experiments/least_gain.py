"""Feedback from the steering angle to the rotor's second overtone, and the least gain for straight running."""

import equinox as eqx
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import main, panels


class OnSteering(eqx.Module):
    gain: float

    def __call__(self, t: float, seen: dict) -> dict:
        return {"overtones.sin2": self.gain * seen["phi"]}


def draw() -> Figure:
    figure, (speed, least) = panels(columns=2)
    loop = tj.closed_loop(tj.Vehicle(angular_frequency=1.35), OnSteering(1.5), response_time=2.0)
    tj.plot.diagram(tj.bifurcation_diagram(loop, "law.gain", (0, 2), depth=1), "v", ax=speed)
    critical = tj.find_bifurcation(loop, "pitchfork", "law.gain")
    speed.set_title(f"straight above a gain of {critical.value:.4f}", loc="right")
    tj.plot.curve(tj.bifurcation_curve(critical, "angular_frequency", (1.25, 1.5)), ax=least)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
