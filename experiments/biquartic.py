"""The paper's recipe for its bi-quartic stability condition, in SymPy, for any α, β and η.

    python -m experiments.biquartic [--alpha 1/3 --beta 1/3 --eta 0.0118]

The recipe: take the numerator of Υ(0, ã₁, ã₂); put in ã = ε a, with a expanded in ε̃ = √(δ² + η) and α² = α̃² ε̃; then
expand to third order in ε and in ε̃. Υ starts at ε² and is even in ε, so the amplitude drops out. The paper leaves
open which common denominator it cleared and from where it counted the orders of ε̃. This script clears the
determinants of M_b and M_c, and counts from the leading term.
"""

import argparse

import numpy as np
import sympy as sp

delta, omega, small, scaled = sp.symbols("delta omega varepsilon alphatilde", positive=True)
PRINTED = {  # the paper's Appendix B, for α = β = 1/3 and η = 0.0118: by power of ω, then by power of δ
    8: {7: -9.0195e-3, 5: 4.7409e-4, 3: 1.4956e-5, 1: 9.5651e-7},
    6: {
        8: -1439.5,
        7: -3.5514e-2,
        6: -67.943,
        5: 189.61,
        4: -1.2026,
        3: 4.48,
        2: -9.4604e-3,
        1: 2.6596e-2,
        0: -2.7908e-5,
    },
    4: {8: -3238.8, 6: -152.87, 5: 2132.7, 4: -2277.4, 3: 50.353, 2: -53.705, 1: 150.08, 0: -0.3168},
    2: {5: 3838.61, 4: -5118.1, 3: 90.591, 2: -120.79, 1: 1685.52, 0: -899.37},
    0: {1: 3032.907, 0: -2021.98},
}
Coefficients = dict[tuple[int, int], float]


def upsilon_numerator(beta: sp.Expr, drag: sp.Expr, inertia: sp.Expr, a1: sp.Expr, a2: sp.Expr) -> sp.Expr:
    """Υ(0, εa₁, εa₂)/ε² as ε → 0, times the determinants. `drag` is 2α², and `inertia` is δ² + η."""
    m = 1 - beta + drag
    block, speed = m**2 + (omega * inertia) ** 2, 9 + omega**2
    f1, f2 = 1 - beta * omega * a2, beta * omega * a1
    b1, b2 = m * f1 + omega * inertia * f2, m * f2 - omega * inertia * f1  # times `block`
    ab, cross = (a1 * b1 + a2 * b2) * block, (a1 * b2 - a2 * b1) * block
    b0 = -beta * ab / (2 * m)  # b₀/a₀, times `block`², as are the terms below
    c0 = (delta * (b1**2 + b2**2) - ab) / 6
    a_dot_c = -(3 * ab + omega * cross)  # (a₁c₁ + a₂c₂)/a₀, times `speed`
    return (9 + 4 * omega**2) * (speed * ((1 - beta) * b0 - c0 - ab / 2) - a_dot_c / 2)


def biquartic(alpha: sp.Expr, beta: sp.Expr, eta: sp.Expr) -> Coefficients:
    """The coefficients by powers of (ω, δ), scaled so that the constant term is the printed one."""
    drag, inertia = 2 * scaled**2 * small, small**2
    response = 1 / (drag**2 + (inertia * omega) ** 2)
    exact = (beta - 1) / beta * inertia * response, (beta - 1) / (beta * omega) * drag * response
    a1, a2 = (sp.series(sp.cancel(a), small, 0, 4).removeO() for a in exact)
    terms = sp.collect(sp.expand(upsilon_numerator(beta, drag, inertia, a1, a2) * small**2), small, evaluate=False)
    kept = sum(power * factor for power, factor in terms.items() if sp.degree(power, small) <= 3)
    plain = sp.expand(kept.subs(scaled, alpha / sp.sqrt(small)) / small**2).subs(small, sp.sqrt(delta**2 + eta))
    polynomial = sp.Poly(sp.expand(plain), omega, delta)
    scale = PRINTED[0][0] / polynomial.coeff_monomial(1)
    return {powers: float(scale * value) for powers, value in polynomial.terms()}


def printed() -> Coefficients:
    """The paper's coefficients in the same form."""
    return {(w, d): value for w, row in PRINTED.items() for d, value in row.items()}


def lowest_root(coefficients: Coefficients, at: float) -> float:
    """The lowest positive ω that solves the polynomial at this δ, or NaN."""
    by_power = np.zeros(max(w for w, _ in coefficients) + 1)
    for (w, d), value in coefficients.items():
        by_power[w] += value * at**d
    roots = np.polynomial.polynomial.polyroots(by_power)
    return min((root.real for root in roots if root.real > 0 and abs(root.imag) < 1e-9), default=np.nan)


if __name__ == "__main__":
    import twistjax as tj

    parser = argparse.ArgumentParser(description="The bi-quartic stability condition, beside the printed one.")
    for name, default in (("alpha", "1/3"), ("beta", "1/3"), ("eta", "0.0118")):
        parser.add_argument(f"--{name}", type=sp.Rational, default=default)
    values = vars(parser.parse_args())
    ours, theirs = biquartic(**values), printed()
    print("The printed column is for alpha = beta = 1/3 and eta = 0.0118.\n\nterm              derived      printed")
    for w, d in sorted(ours | theirs):
        print(f"ω^{w:<2} δ^{d:<2}   {ours.get((w, d), 0):>13.6g} {theirs.get((w, d), 0):>12.6g}")
    print("\ndelta   derived   printed   unexpanded   shooting (A = 0.1)")
    for at in (0.02, 0.05, 0.1, 0.15, 0.2, 0.3):
        car = tj.Twistcar(**{name: float(value) for name, value in values.items()}, delta=at, amplitude=0.1)
        full, shot = (
            tj.asymptotics.pitchfork_frequency(car, "perturbation", throw=False),
            tj.find_bifurcation(car, "pitchfork", "omega", throw=False),
        )
        print(
            f"{at:<5} {lowest_root(ours, at):>9.4f} {lowest_root(theirs, at):>9.4f} {full:>12.4f} {shot.value:>10.4f}"
        )
