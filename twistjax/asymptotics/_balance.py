"""The paper's harmonic balance with 11 coefficients (section 7).

The matrices of its Appendix B are not transcribed. They come from projecting the expanded equations, which is exact
on 16 samples, since no product in them has more than 7 harmonics.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._compile.program import on_device, program
from twistjax._core.arrays import frozen
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._models.twistcar import Twistcar
from twistjax._solvers.implicit import implicit
from twistjax._solvers.newton import find_root, with_jacobian
from twistjax._tracing.equations import is_physical
from twistjax.asymptotics._perturbation import as_twistcar, symmetric_solution

_PHASE = 2 * np.pi * np.arange(16) / 16
_BASIS = np.array([np.ones(16), np.sin(_PHASE), np.cos(_PHASE), np.sin(2 * _PHASE), np.cos(2 * _PHASE)]).T
_SLOPES = np.array([np.zeros(16), np.cos(_PHASE), -np.sin(_PHASE), 2 * np.cos(2 * _PHASE), -2 * np.sin(2 * _PHASE)]).T
_PROJECT = np.linalg.pinv(_BASIS)


class Balance(NamedTuple):
    """The coefficients of 1, sin ωt, cos ωt, and for v also sin 2ωt, cos 2ωt: `a` of φ, `b` of σ and `c` of v.

    `F` is what is left of the steering equation, which is zero at a solution, and `upsilon` is Υ = F₁/a₀.
    """

    a: Float[Array, "3"]
    b: Float[Array, "3"]
    c: Float[Array, "5"]
    F: Float[Array, "3"]
    upsilon: Float[Array, ""]


def _eliminate(car: Twistcar, a: Array) -> tuple[Array, Array, Array]:
    """b = B(a), c = C(a) and F(a)."""
    alpha, beta, delta, omega = car.alpha, car.beta, car.delta, car.omega
    phi, phi_rate = _BASIS[:, :3] @ a, omega * (_SLOPES[:, :3] @ a)
    cos = 1 - phi**2 / 2 + phi**4 / 24

    yaw = (2 + 4 * alpha**2 - 2 * beta * cos)[:, None] * _BASIS[:, :3] + 2 * (delta**2 + car.eta) * omega * _SLOPES[
        :, :3
    ]
    drive = 2 * beta * phi_rate * cos + 2 * car.eta * car.amplitude * omega**2 * np.sin(_PHASE)
    b = jnp.linalg.solve(_PROJECT[:3] @ yaw, _PROJECT[:3] @ drive)
    sigma = _BASIS[:, :3] @ b

    thrust = delta * sigma**2 - sigma * (phi - 2 * phi**3 / 3)  # the paper drops φ²v here
    c = jnp.linalg.solve(_PROJECT @ (omega * _SLOPES + 3 * _BASIS), _PROJECT @ thrust)
    steering = -(_BASIS @ c) * (phi - phi**3 / 6) + (1 - beta - phi**2 / 2) * sigma - beta * phi_rate
    return b, c, _PROJECT[:3] @ steering


@program
def balance_at(car: Twistcar, a: Array) -> Balance:
    """`evaluate_balance`, with no checks."""
    (b, c, F), (_, _, slope) = jax.jvp(lambda a: _eliminate(car, a), (a,), (jnp.array([1.0, 0.0, 0.0]),))
    small = jnp.abs(a[0]) < 1e-5  # F₁ is odd in a₀, so its slope differs from the quotient only by O(a₀²)
    return Balance(a, b, c, F, jnp.where(small, slope[0], F[0] / jnp.where(small, 1.0, a[0])))


def evaluate_balance(car: Twistcar, a: Any) -> Balance:
    """The paper's elimination at the steering coefficients `a`: b = B(a), c = C(a), F(a) and Υ."""
    return on_device(balance_at(as_twistcar(car), _coefficients(a)))


def solve_balance(car: Twistcar, guess: Any = None, *, throw: bool = True) -> Balance:
    """A solution of F(a) = 0: the symmetric one, or an asymmetric one near a `guess` (a₀, a₁, a₂) with a₀ ≠ 0."""
    car = as_twistcar(car)
    guess = first_guess(frozen(car)) if guess is None else _coefficients(guess)
    return checked(*on_device(_solve(car, guess)), throw, options=("guess",))


def _coefficients(a: Any) -> Array:
    a = jnp.asarray(a, dtype=float)
    if a.shape != (3,):
        raise ValueError(f"The coefficients must be three numbers (a₀, a₁, a₂), not shape {a.shape}.")
    return a


def first_guess(car: Twistcar) -> Array:
    """The perturbation solution's coefficients, kept to a size at which the power series make sense."""
    solution = symmetric_solution(car)
    a = solution.epsilon * jnp.array([0.0, solution.a1, solution.a2])
    return a / jnp.sqrt(1 + a @ a)


@program
def _solve(car: Twistcar, guess: Array) -> tuple[Balance, Array]:
    def equations(a: Array, args: tuple[Twistcar, Array]) -> tuple[Array, None]:
        balance = balance_at(args[0], a)
        return balance.F.at[0].set(jnp.where(args[1], a[0], balance.upsilon)), None

    symmetric = guess[0] == 0
    problem = lambda a, _: with_jacobian(lambda a: equations(a, (frozen(car), symmetric)), a)
    root = find_root(problem, frozen(guess), 1e-9, lambda a: jnp.full(3, 0.2))
    status = first_failure(
        unless(is_physical(car), Status.INVALID_PARAMETERS), unless(car._isolated(), Status.NOT_ISOLATED), root.status
    )
    a, _ = implicit((car, symmetric), (root.value, None), equations=equations)
    return balance_at(car, nan_unless_ok(a, status)), status
