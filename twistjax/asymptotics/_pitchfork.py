"""Four approximations of the frequency below which the car stops running straight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import on_device, program
from twistjax._core.arrays import frozen, is_traced
from twistjax._core.paths import check_name
from twistjax._core.status import SolveError, Status, checked, first_failure, nan_unless_ok, unless
from twistjax._models.twistcar import Twistcar
from twistjax._solvers.implicit import implicit
from twistjax._solvers.newton import find_root, with_jacobian
from twistjax._tracing.equations import is_physical
from twistjax.asymptotics._balance import balance_at, first_guess
from twistjax.asymptotics._perturbation import as_twistcar, symmetric_solution

METHODS = ("harmonic_balance", "perturbation", "polynomial", "averaging")
_SCAN = np.geomspace(0.02, 2000, 400)

# The paper's Appendix B: a row for each of d₀, d₂, d₄, d₆, d₈, with the coefficients of 1, δ, …, δ⁸.
PRINTED = np.array(
    [
        [-2021.98, 3032.907, 0, 0, 0, 0, 0, 0, 0],
        [-899.37, 1685.52, -120.79, 90.591, -5118.1, 3838.61, 0, 0, 0],
        [-0.3168, 150.08, -53.705, 50.353, -2277.4, 2132.7, -152.87, 0, -3238.8],
        [-2.7908e-5, 2.6596e-2, -9.4604e-3, 4.48, -1.2026, 189.61, -67.943, -3.5514e-2, -1439.5],
        [0, 9.5651e-7, 0, 1.4956e-5, 0, 4.7409e-4, 0, -9.0195e-3, 0],
    ]
)
_PRINTED_FOR = {"alpha": 1 / 3, "beta": 1 / 3, "eta": 0.0118}  # to half a unit in the fourth decimal place


def pitchfork_frequency(car: Twistcar, method: str, *, throw: bool = True) -> Array:
    """The ω above which the symmetric orbit is stable. The car's own ω plays no part. `method` is one of:

    - `"harmonic_balance"`: Υ = F₂ = F₃ = 0 in the paper's balance.
    - `"perturbation"`: Υ = 0 with the perturbation solution put in.
    - `"polynomial"`: the paper's printed bi-quartic, which holds only for α = β = 1/3 and η = 0.0118.
    - `"averaging"`: ω² = 3(1 − β)/(βδ) − 18α²/(1 − β + 2α²), which is exact as A → 0.

    Of several roots, it takes the lowest at which stability is gained as ω rises. Where there is none, it raises
    `SolveError`, or gives NaN with `throw=False`.
    """
    check_name(method, METHODS, "There is no method")
    car = as_twistcar(car)
    for name, printed in _PRINTED_FOR.items() if method == "polynomial" else ():
        value = getattr(car, name)
        if not is_traced(value) and not _as_printed(value, printed):
            raise ValueError(
                f"The printed polynomial holds only for alpha = beta = 1/3 and eta = 0.0118, and {name} is {value:g}. "
                'Use method="perturbation", which it approximates.'
            )
    try:
        return checked(*on_device(_frequency(car, method)), throw)
    except SolveError as error:
        if error.status != Status.NO_BIFURCATION:
            raise
        raise SolveError(
            error.status, f"By the method {method!r} this car has no transition at any frequency."
        ) from None


def _as_printed(value: Array, printed: float) -> Array:
    return abs(value - printed) <= 5e-5


def _harmonic_balance(y: Array, car: Twistcar) -> tuple[Array, None]:
    """The unknowns are log ω and (a₁, a₂)/ε, and the first equation is positive where the orbit is unstable."""
    car = car.replace(omega=jnp.exp(y[0]))
    size = jnp.linalg.norm(first_guess(car))
    balance = balance_at(car, size * y.at[0].set(0))
    return jnp.append(balance.upsilon / size**2, balance.F[1:] / size / car.omega), None


def _perturbation(y: Array, car: Twistcar) -> tuple[Array, None]:
    car = car.replace(omega=jnp.exp(y[0]))
    solution = symmetric_solution(car)
    a = solution.epsilon * jnp.array([0.0, solution.a1, solution.a2])
    return balance_at(car, a).upsilon[None] / (a @ a), None


def _polynomial(y: Array, car: Twistcar) -> tuple[Array, None]:
    coefficients = jnp.polyval(PRINTED.T[::-1], car.delta)[::-1]
    return -jnp.polyval(coefficients, jnp.exp(2 * y)) / jnp.polyval(jnp.abs(coefficients), jnp.exp(2 * y)), None


_EQUATIONS = {"harmonic_balance": _harmonic_balance, "perturbation": _perturbation, "polynomial": _polynomial}


@program
def _frequency(car: Twistcar, method: str) -> tuple[Array, Array]:
    status = unless(is_physical(car), Status.INVALID_PARAMETERS)
    if method == "averaging":
        square = 3 * (1 - car.beta) / (car.beta * car.delta) - 18 * car.alpha**2 / (1 - car.beta + 2 * car.alpha**2)
        omega, found = jnp.sqrt(square), (square > 0) & jnp.isfinite(square)
    else:
        omega, found = _lowest_root(_EQUATIONS[method], car)
        if method == "polynomial":
            printed = jnp.array([_as_printed(getattr(car, name), value) for name, value in _PRINTED_FOR.items()])
            status = first_failure(status, unless(printed.all(), Status.INVALID_PARAMETERS))
        else:
            status = first_failure(status, unless(car._isolated(), Status.NOT_ISOLATED))
    status = first_failure(status, unless(found, Status.NO_BIFURCATION))
    return nan_unless_ok(omega, status), status


def _lowest_root(equations: Callable, car: Twistcar) -> tuple[Array, Array]:
    """Scan upward in ω until the first equation falls through zero, with the others solved on the way."""
    fixed = frozen(car)

    def visit(rest: Any, log_omega: Any) -> tuple[Any, Any]:
        values = lambda rest: equations(jnp.append(log_omega, rest), fixed)[0]
        newton = lambda _, rest: rest - jnp.linalg.solve(jax.jacfwd(values)(rest)[1:], values(rest)[1:])
        rest = jax.lax.fori_loop(0, 3, newton, rest) if rest.size else rest
        return rest, (jnp.append(log_omega, rest), values(rest)[0])

    start = jnp.array([0.0, -1.0]) * jnp.sign(1 - fixed.beta) if equations is _harmonic_balance else jnp.zeros(0)
    scanned: Any = jax.lax.scan(visit, start, jnp.log(_SCAN))[1]
    points, values = scanned
    falls = (values[:-1] > 0) & (values[1:] <= 0)
    guess, spacing = points[jnp.argmax(falls)], np.log(_SCAN[1] / _SCAN[0])
    problem = lambda y, _: with_jacobian(lambda y: equations(y, fixed), y)
    root = find_root(problem, guess, 1e-10, lambda y: jnp.full_like(y, 0.1))
    y, _ = implicit(car, (root.value, None), equations=equations)
    return jnp.exp(y[0]), falls.any() & (root.status == Status.OK) & (jnp.abs(root.value[0] - guess[0]) < 2 * spacing)
