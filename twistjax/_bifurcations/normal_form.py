"""The coefficients that tell a subcritical bifurcation from a supercritical one.

The formulas are the standard ones for maps, with A, B and C the first three derivatives, q and p the right and left
critical eigenvectors, and p·q = 1. B and C are needed only along q, so they come from differences of the exact A.
That is accurate to some six digits, and it avoids compiling a third derivative of the flow.
"""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.family import Family
from twistjax._compile.jit import host_or_jit
from twistjax._core.arrays import Numbers, choose, each, is_traced, namespace
from twistjax._solvers.linalg import invert, largest_entry, null_vectors

_OFFSETS = 0.03 / 4.0 ** np.arange(5)
_RTOL = 1e-14


class NormalForm(NamedTuple):
    """`cubic` is positive where subcritical. `quadratic` is that of a multiplier 1, and is zero at a pitchfork."""

    quadratic: Numbers
    cubic: Numbers
    quadratic_noise: Numbers
    cubic_noise: Numbers

    @property
    def symmetric(self) -> Numbers:
        """Whether the cubic term is the first that is known not to vanish."""
        return (abs(self.quadratic) <= self.quadratic_noise) & (abs(self.cubic) > self.cubic_noise)

    @property
    def subcritical(self) -> Numbers:
        """Whether the cubic term leads, and repels."""
        return self.symmetric & (self.cubic > 0)


def _extrapolated(differences: Numbers, noise: Numbers) -> tuple[Numbers, Numbers]:
    """The best of the Richardson extrapolations from ever shorter differences, and its error."""
    xp, values = namespace(differences), (16 * differences[1:] - differences[:-1]) / 15
    errors = xp.nan_to_num(abs(values[1:] - values[:-1]).max(axis=(1, 2)) / 16 + noise[2:], nan=np.inf)
    best = xp.argmin(errors)
    return values[1:][best], errors[best]


def _higher_derivatives(family: Family, state: Numbers, right: Numbers, real: bool) -> tuple[tuple, tuple]:
    """B(q, ·) and C(q, q̄, ·), each with its error."""
    xp, n, offsets = namespace(state), family.n, _OFFSETS * (1 + largest_entry(state))
    parts = xp.array([right.real] if real else [right.real, right.imag])
    shifts = parts[:, None, None] * (np.array([[1], [-1]]) * offsets)[..., None]
    points = state + xp.concatenate([np.zeros((1, n)), shifts.reshape(-1, n)])
    jacobians = each(lambda point: family.details(point, _RTOL).jacobian, points, is_traced(points))
    centre, sides = jacobians[0], jacobians[1:].reshape(len(parts), 2, -1, n, n)
    h, noise = offsets[:, None, None], 10 * _RTOL * (1 + largest_entry(centre))
    slopes = (sides[:, 0] - sides[:, 1]) / (2 * h)
    first = _extrapolated(slopes[0] if real else slopes[0] + 1j * slopes[1], noise / offsets)
    return first, _extrapolated((sides - centre).sum(axis=(0, 1)) / h**2, noise / offsets**2)


def normal_form(family: Family, u: Numbers, jacobian: Numbers, multiplier: Numbers) -> NormalForm:
    """The coefficients at the point `u` of `family`, where its return map has this Jacobian and critical eigenvalue.

    That is ±1, or of a complex type for a pair.
    """
    return _normal_form(family.pinned(u), u[: family.n], jacobian, multiplier)


@host_or_jit
def _normal_form(family: Family, state: Numbers, jacobian: Numbers, multiplier: Numbers) -> NormalForm:
    xp, identity, real = namespace(state), np.eye(family.n), not np.iscomplexobj(multiplier)
    right, left = null_vectors(jacobian - multiplier * identity)
    right = right / right[xp.argmax(abs(right))]
    left = left / (left @ right)
    (B, b_error), (C, c_error) = _higher_derivatives(family, state, right, real)

    # With a multiplier 1, I − A is singular along q: lift that eigenvalue, which changes nothing off q.
    neutral = real and multiplier > 0
    rest = invert(identity - jacobian + neutral * xp.outer(right, left)) @ B @ right.conj()
    if real:
        cubic = left @ (C @ right + 3 * B @ rest) / multiplier / 6
    else:
        double = invert(multiplier**2 * identity - jacobian) @ B @ right
        cubic = (left @ (C @ right + 2 * B @ rest + B.conj() @ double) / multiplier).real / 2
    size = 10 * abs(left).sum()
    return NormalForm(
        quadratic=choose(neutral, (left @ B @ right).real / 2, 0.0),
        cubic=cubic,
        quadratic_noise=size * (b_error + 1e-6 * (largest_entry(B) + abs(cubic) * (1 + largest_entry(state)))),
        cubic_noise=size * c_error,
    )


def critical_pair(eigenvalues: Numbers) -> Numbers:
    """Of the eigenvalues above the real axis, the one nearest to the unit circle; NaN if there is none."""
    xp = namespace(eigenvalues)
    distances = xp.where(eigenvalues.imag > 1e-7, abs(abs(eigenvalues) - 1), np.inf)
    return xp.where(xp.isfinite(distances.min()), eigenvalues[xp.argmin(distances)], np.nan)[()]
