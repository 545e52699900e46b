"""Purcell's swimmer: the best spring for a passive tail, and the fastest stroke for a given power."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, RED, main, panels

POWER = 1.0  # W
STROKES = {"amplitude": (0.2, 2.0), "rear_amplitude": (0.2, 2.0), "lag": (0.1, 3.0), "angular_frequency": (0.5, 20.0)}


def best_spring() -> tj.Design:
    return tj.maximize(tj.mean_speed, tj.vehicles.PurcellSwimmer(), {"stiffness": (0.05, 5.0)})


def best_stroke() -> tj.Design:
    swimmer = tj.vehicles.PurcellSwimmer(rear_driven=True)
    return tj.maximize(tj.mean_speed, swimmer, STROKES, [tj.mean_limit("power", POWER)])


def draw() -> Figure:
    figure, (speed, stroke) = panels(columns=2)
    spring = best_spring()
    stiffnesses = np.geomspace(0.05, 5, 40)
    orbits = [tj.symmetric_orbit(spring.system.replace(stiffness=stiffness)) for stiffness in stiffnesses]
    speed.semilogx(stiffnesses, [tj.mean_speed(orbit) for orbit in orbits], color=BLUE)
    speed.plot(spring.parameters["stiffness"], spring.value, "o", color=RED, label="the best")
    speed.set(xlabel="stiffness of the rear joint [N m/rad]", ylabel="speed [m/s]")
    speed.legend()

    fastest = best_stroke()
    joints = fastest.system.prescribed(np.linspace(0, fastest.system.period, 200))
    stroke.plot(joints["joint1"], joints["joint2"], color=RED, label=f"{fastest.value:.4f} m/s at {POWER:g} W")
    stroke.set(xlabel="front joint [rad]", ylabel="rear joint [rad]", aspect="equal")
    stroke.legend(loc="center")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
