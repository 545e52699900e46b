"""Figure 1: the model, drawn to the scale of Table 1 from the geometry that the paper's constraints imply."""

import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, GREEN, ORANGE, main, panels


def draw() -> Figure:
    car, theta, phi, psi = tj.Vehicle(), 0.35, 0.9, 1.9
    figure, (ax,) = panels()
    figure.set_size_inches(8, 6)
    body, link = np.exp(1j * theta), np.exp(1j * (theta + phi))  # points of the plane are complex numbers
    joint, rotor = car.body_length * body, car.rotor_position * body
    front, side = joint - car.steering_length * link, 1j * car.half_track * body
    line = lambda points, **style: ax.plot(np.real(points), np.imag(points), **style)
    text = lambda place, words: ax.text(place.real, place.imag, words, ha="center", va="center", fontsize=12)

    def arrow(start: complex, end: complex, words: str, offset: complex, heads: str = "<->") -> None:
        ax.annotate(
            "",
            (end.real, end.imag),
            (start.real, start.imag),
            arrowprops={"arrowstyle": heads, "shrinkA": 0, "shrinkB": 0},
        )
        text((end if heads == "->" else (start + end) / 2) + offset, words)

    line([side, -side, 0, joint], color=BLUE, linewidth=4, label="body")
    line([joint, front], color=ORANGE, linewidth=4, label="front link")
    line(
        rotor + 0.045 * np.exp(1j * (theta + psi)) * np.append(np.exp(2j * np.pi * np.linspace(0, 1, 60)), 0),
        color=GREEN,
        label="rotor",
    )
    for centre, along in ((side, body), (-side, body), (front, link)):
        line(centre + 0.05 * along * np.array([-1, 1]), color="0.25", linewidth=9, solid_capstyle="butt", zorder=1)
    link_centre = joint - car.steering_com * link
    points = {
        "$P_1$": (0, -0.035),
        "$C_1$": (rotor, 0.025 - 0.06j),
        "$P_2$": (front, 0.05 - 0.02j),
        "$C_2$": (link_centre, -0.035 + 0.005j),
    }
    for words, (place, offset) in points.items():
        line([place], marker="o", linestyle="", color="black", markerfacecolor="white")
        text(place + offset + 0j, words)
    arrow(1.35 * side, 1.35 * side + joint, "$l_1$", 0.025j * body)
    arrow(0.55 * side, 0.55 * side + rotor, "$d_1$", 0.03j * body)
    arrow(-0.09 * body, -0.09 * body - side, "$s$", -0.025 * body)
    arrow(joint - 0.13j * link, front - 0.13j * link, "$l_2$", -0.025j * link)
    arrow(joint - 0.035j * link, link_centre - 0.035j * link, "$d_2$", -0.03j * link)
    arrow(joint, joint + 0.17 * body, "$e_1'$", 0.03 * body, "->")
    arrow(joint, joint + 0.17 * link, "$e_1''$", 0.03 * link, "->")
    for direction, words in ((1, "$e_1$"), (1j, "$e_2$")):
        arrow(0.6 - 0.2j, 0.6 - 0.2j + 0.1 * direction, words, 0.025 * direction, "->")
    line([0, 0.32], color="0.5", linestyle="--", linewidth=0.8)
    for centre, radius, start, angle, words in (
        (0, 0.27, 0, theta, "θ"),
        (joint, 0.09, theta, phi, "φ"),
        (rotor, 0.06, theta, psi, "ψ"),
    ):
        line(centre + radius * np.exp(1j * (start + angle * np.linspace(0, 1, 30))), color="black", linewidth=0.8)
        text(centre + (radius + 0.022) * np.exp(1j * (start + angle / 2.5)), words)
    ax.set(xlabel="x [m]", ylabel="y [m]", xlim=(-0.22, 0.85), ylim=(-0.28, 0.52), aspect="equal")
    ax.legend(loc="upper left")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
