"""The Twistcar's symmetric orbit to leading order in ε = A η ω² (the paper's section 6)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from twistjax._core.arrays import Numbers, namespace
from twistjax._core.fields import Scalar
from twistjax._core.system import with_arrays
from twistjax._models.twistcar import Twistcar, own_physics


class PerturbationSolution(eqx.Module):
    """φ = ε φ₁, σ = ε σ₁ and v = ε² v₂, where

        φ₁ = a₁ sin ωt + a₂ cos ωt,   σ₁ = b₁ sin ωt + b₂ cos ωt,   v₂ = c₀ + c₁ sin 2ωt + c₂ cos 2ωt.

    Call it with a time, or an array of times, for (φ, σ, v) on the last axis.
    """

    epsilon: Scalar
    omega: Scalar
    a1: Scalar
    a2: Scalar
    b1: Scalar
    b2: Scalar
    c0: Scalar
    c1: Scalar
    c2: Scalar

    def __call__(self, t: ArrayLike) -> Float[Array, "... 3"]:
        phase = self.omega * jnp.asarray(t)
        sin, cos = jnp.sin(phase), jnp.cos(phase)
        v2 = self.c0 + self.c1 * jnp.sin(2 * phase) + self.c2 * jnp.cos(2 * phase)
        terms = [self.a1 * sin + self.a2 * cos, self.b1 * sin + self.b2 * cos, self.epsilon * v2]
        return self.epsilon * jnp.stack(terms, axis=-1)


def as_twistcar(car: Twistcar) -> Twistcar:
    """Refuse any other model, since the theory is that of massless links in dimensionless form."""
    if not isinstance(car, Twistcar):
        raise TypeError(f"The asymptotic theory needs a Twistcar, not a {type(car).__name__}. Try vehicle.reduced().")
    if changed := own_physics(car):
        raise TypeError(
            f"The asymptotic theory is that of the plain Twistcar, and {type(car).__name__} has its own {changed[0]}."
        )
    car = with_arrays(car)
    return car if type(car) is Twistcar else car._ideal()


def symmetric_solution(car: Twistcar) -> PerturbationSolution:
    """The perturbation solution: its coefficients as attributes, and its states when called with a time."""
    car = as_twistcar(car)
    omega, inertia = car.omega, car.delta**2 + car.eta
    q = 2 * car.alpha**2 / inertia
    b1, b2 = q / (inertia * (q**2 + omega**2)), -omega / (inertia * (q**2 + omega**2))
    gain = (1 - car.beta) / (car.beta * omega)
    a1, a2 = gain * b2, -gain * b1
    q1 = car.delta * b1 * b2 - (a2 * b1 + a1 * b2) / 2
    q2 = (car.delta * (b2**2 - b1**2) + a1 * b1 - a2 * b2) / 2
    c0 = car.delta * (b1**2 + b2**2) / 6
    c1, c2 = (3 * q1 + 2 * q2 * omega) / (9 + 4 * omega**2), (3 * q2 - 2 * q1 * omega) / (9 + 4 * omega**2)
    return PerturbationSolution(car.amplitude * car.eta * omega**2, omega, a1, a2, b1, b2, c0, c1, c2)


def mean_speed(car: Twistcar) -> Array:
    """ε² c₀ = A² η² ω⁴ δ / (6 [4α⁴ + (δ² + η)² ω²])."""
    solution = symmetric_solution(car)
    return jnp.asarray(solution.epsilon**2 * solution.c0)


def max_mean_speed(car: Twistcar) -> Array:
    """`mean_speed` at `optimal_delta`."""
    return mean_speed(car.replace(delta=optimal_delta(car)))


def optimal_delta(car: Twistcar) -> Array:
    """The δ at which `mean_speed` is largest. It does not depend on the amplitude."""
    return jnp.asarray(fastest_position(as_twistcar(car)))


def fastest_position(car: Twistcar) -> Numbers:
    """`optimal_delta`, with no checks, and in NumPy if the values are known."""
    xp = namespace(car.alpha, car.eta, car.omega)
    return xp.sqrt(xp.sqrt(12 * car.alpha**4 + 4 * (car.eta * car.omega) ** 2) / (3 * car.omega) - car.eta / 3)
