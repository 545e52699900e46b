"""Every computed number that the paper prints, beside the one computed here."""

import csv
from pathlib import Path

import numpy as np
import sympy as sp

import twistjax as tj
from experiments import biquartic
from experiments.common import output_folder


def rows() -> list[tuple[str, str, str]]:
    """The quantity, its printed value (empty for a check on a likely cause), and its computed value."""
    car, slow = tj.Vehicle().reduced(), tj.Vehicle(angular_frequency=1.35).reduced()
    where = lambda kind, parameter, car=car: tj.find_bifurcation(car, kind, parameter).value
    speed = lambda position: tj.symmetric_orbit(tj.Vehicle(rotor_position=position)).mean["v"]
    run = tj.simulate(slow, [0, 0, 0], 400)
    circling = tj.find_orbit(slow, run.states[-1])
    period_means = np.reshape(run.states[1:, 0], (400, -1)).mean(axis=1)
    cases = [car.replace(delta=delta, amplitude=amplitude) for delta in (0.05, 0.1, 0.2) for amplitude in (0.1, 0.5)]
    gaps = [
        abs(tj.asymptotics.pitchfork_frequency(c, "harmonic_balance") / where("pitchfork", "omega", c) - 1)
        for c in cases
    ]
    table = [
        ("α", "1/3", car.alpha),
        ("β", "1/3", car.beta),
        ("δ", "0.1", car.delta),
        ("η", "0.0118", car.eta),
        ("ω at Ω = 1.72 rad/s", "6.88", car.omega),
        ("Pitchfork in ω", "6.03", where("pitchfork", "omega")),
        ("The same with η = 0.0118", "", where("pitchfork", "omega", car.replace(eta=0.0118))),
        ("Fold in ω", "6.81", where("fold", "omega")),
        ("Pitchfork in δ at ω = 6.88", "0.0735", where("pitchfork", "delta")),
        ("Fold in δ at ω = 6.88", "0.098", where("fold", "delta")),
        ("Mean φ at Ω = 1.72 rad/s [rad]", "0", tj.symmetric_orbit(car).mean["phi"]),
        ("Mean φ at Ω = 1.35 rad/s [rad]", "1.0343", circling.mean["phi"]),
        ("That orbit's leading multiplier", "", circling.spectral_radius),
        ("Period in which a run from rest passes 1.0343", "", np.argmax(period_means > 1.0343) + 1),
        ("Mean speed, d₁ = 0.06 m [m/s]", "about 0.01", speed(0.06)),
        ("Mean speed, d₁ = 0.12 m [m/s]", "about 0.002", speed(0.12)),
        ("Mean speed, d₁ = 0.24 m [m/s]", "", speed(0.24)),
        ("Best δ at A = 1, ω = 6.88", "about 0.2", tj.optimal_delta(car).system.delta),
        ("The same by the paper's formula", "", tj.asymptotics.optimal_delta(car)),
    ]
    table = [(name, printed, f"{float(value) + 0:.7g}") for name, printed, value in table]
    table.append(
        (
            "Harmonic-balance pitchfork against shooting",
            "excellent agreement",
            f"{min(gaps):.1%} to {max(gaps):.1%} apart",
        )
    )
    derived = biquartic.biquartic(sp.Rational(1, 3), sp.Rational(1, 3), sp.Rational("0.0118"))
    return table + [
        (f"Bi-quartic: ω^{w} δ^{d}", f"{value:.7g}", f"{derived.get((w, d), 0):.6g}")
        for (w, d), value in sorted(biquartic.printed().items())
    ]


def write(out: Path) -> None:
    """numbers.csv and numbers.md."""
    table = [("Quantity", "Printed", "Computed"), *rows()]
    out.mkdir(parents=True, exist_ok=True)
    with open(out / "numbers.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(table)
    table.insert(1, ("---",) * 3)
    (out / "numbers.md").write_text("".join(f"| {' | '.join(row)} |\n" for row in table), encoding="utf-8")


if __name__ == "__main__":
    write(output_folder())
