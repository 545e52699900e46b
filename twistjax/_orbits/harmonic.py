"""Harmonic balance on the unexpanded equations, by alternating between frequency and time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from twistjax._core.checks import as_count, as_state, check_shapes, system_status
from twistjax._core.newton import find_root, implicit, with_jacobian
from twistjax._core.status import checked, first_failure, nan_unless_ok
from twistjax._core.system import ForcedSystem, State, signs, with_arrays
from twistjax._core.tracing import compiled, frozen
from twistjax._orbits.flow import integrands
from twistjax._orbits.integrate import Control, InitialValueProblem, integrate
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import default_start, reach, whole_turns
from twistjax._orbits.trajectory import sample

MAX_HARMONICS = 256
_TOLERANCE = 1e-10  # of Newton's method on the truncated equations


class FourierOrbit(Orbit):
    """An `Orbit` with its series, z(t) = Re Σₖ coefficients[k] exp(2πi k t/T) + turns · t/T.

    `turns` is zero unless an angle rotates. `error` estimates what the missing harmonics would change.
    """

    coefficients: Complex[Array, "harmonic n"]
    turns: State


def harmonic_balance(system: ForcedSystem, harmonics: int, guess: Any = None, *, throw: bool = True) -> FourierOrbit:
    """An orbit of one period as a Fourier series with this many harmonics, and its Floquet multipliers.

    It starts from the motion that follows the state `guess`. With no guess it finds the system's own orbit, the
    symmetric one if there is a mirror. Few harmonics are no failure: see `error`.
    """
    system = with_arrays(system)
    guess = None if guess is None else as_state(system, guess, "guess")
    orbit = _harmonic_balance(system, as_count(harmonics, "harmonics", MAX_HARMONICS), guess)
    return checked(orbit, orbit.status, throw)


def _basis(phases: Any, harmonics: int, xp: Any = np) -> Any:
    """The functions 1, cos, sin, cos 2, sin 2, … at these phases, which count periods."""
    angles = 2 * np.pi * xp.asarray(phases)[..., None] * _orders(harmonics)
    return xp.where((np.arange(2 * harmonics + 1) % 2 == 0) & (_orders(harmonics) > 0), xp.sin(angles), xp.cos(angles))


def _orders(harmonics: int) -> np.ndarray:
    return (np.arange(2 * harmonics + 1) + 1) // 2


class _Series:
    """Transforms between a series and its samples, of which there are enough to keep aliasing below the tail."""

    def __init__(self, harmonics: int) -> None:
        self.orders, count = _orders(harmonics), 4 * harmonics + 28
        self.phases = np.arange(count) / count
        self.to_time = _basis(self.phases, harmonics)
        self.to_frequency = self.to_time.T * np.where(self.orders == 0, 1, 2)[:, None] / count
        rates = np.where(np.arange(2 * harmonics) % 2, 2 * np.pi * self.orders[1:], 0)
        self.derivative = np.diag(rates, 1) - np.diag(rates, -1)

    def states(self, series: Array, turns: State) -> Array:
        return self.to_time @ series + self.phases[:, None] * turns

    def residual(self, series: Array, system: ForcedSystem, turns: State, centre: State | None) -> Array:
        """The balance of each harmonic. With a `centre`, those that the mirror forbids are pinned instead."""
        field = lambda t, z: jnp.asarray(system.vector_field(t, z), dtype=float)
        rates = system.period * jax.vmap(field)(self.phases * system.period, self.states(series, turns))
        balance = (self.to_frequency @ (rates - turns) - self.derivative @ series) / (1 + self.orders[:, None])
        if centre is None:
            return balance
        allowed = (-1.0) ** self.orders[:, None] == signs(system)
        return jnp.where(allowed, balance, series - (self.orders[:, None] == 0) * centre)


def _linearised(s: Array, y: Array, inputs: tuple) -> Array:
    system, series, turns = inputs
    state = _basis(s, len(series) // 2, jnp) @ series + s * turns
    jacobian = jax.jacfwd(lambda z: jnp.asarray(system.vector_field(s * system.period, z), dtype=float))(state)
    return system.period * y @ jacobian.T  # a tangent in each row


_TANGENTS = InitialValueProblem(lambda inputs: jnp.eye(len(inputs[2])), _linearised)


@compiled
def _harmonic_balance(system: ForcedSystem, harmonics: int, guess: State | None) -> FourierOrbit:
    names, n, fixed = check_shapes(system), len(system.state_names), frozen(system)
    basis, mirrored = _Series(harmonics), guess is None and system.mirror is not None
    return_map, start = default_start(fixed) if guess is None else (None, frozen(guess))
    # A second period has lost the guess's fast transient, unless the orbit is so unstable that it has drifted off.
    count, runs = len(basis.phases), sample(fixed, start, 2.0, 2 * len(basis.phases), 1e-7)
    gaps = jnp.abs((gaps := jnp.diff(runs[::count], axis=0)) - whole_turns(system, gaps)).max(axis=1)
    run = jnp.where(gaps[1] < gaps[0], runs[count:], runs[: count + 1])
    run = run - (0.0 if mirrored else whole_turns(system, run[0] - start))
    centre = jnp.asarray(return_map.turns) / 2 if mirrored and return_map else None
    turns = jnp.zeros(n) if guess is None else whole_turns(system, run[-1] - run[0])
    first = basis.to_frequency @ (run[:-1] - basis.phases[:, None] * (run[-1] - run[0]))

    def equations(y: Array, args: tuple, basis: _Series = basis) -> tuple[Array, None]:
        return basis.residual(y.reshape(-1, n), *args).ravel(), None

    problem = lambda y, _: with_jacobian(lambda y: equations(y, (fixed, turns, centre)), y)
    limits = lambda y: jnp.tile(reach(system, jnp.abs(y.reshape(-1, n)).max(axis=0)) / 4, len(first))
    root = find_root(problem, first.ravel(), _TOLERANCE, limits)
    status = first_failure(system_status(fixed, start, mirrored), root.status)
    series = nan_unless_ok(
        implicit((system, turns, centre), (root.value, None), equations=equations)[0], status
    ).reshape(-1, n)

    # The tail of the residual's spectrum drives one Newton step in a series of twice the length.
    longer = _Series(2 * harmonics + 2)
    padded = jnp.pad(frozen(series), ((0, len(longer.orders) - len(series)), (0, 0))).ravel()
    tail, (jacobian, _) = with_jacobian(lambda y: equations(y, (fixed, turns, centre), longer), padded)
    error = 2 * jnp.abs(jnp.linalg.solve(jacobian, tail)).reshape(-1, n).sum(axis=0).max() + root.error

    values = jax.vmap(lambda t, z: integrands(system, t, z))(basis.phases * system.period, basis.states(series, turns))
    mean = dict(zip(names, values.mean(axis=0).at[:n].set(series[0] + turns / 2), strict=True))
    monodromy = integrate(
        (system, series, turns), Control(jnp.asarray(1e-12), jnp.asarray(1 / 16)), problem=_TANGENTS
    ).T
    coefficients = jnp.vstack([series[:1], series[1::2] - 1j * series[2::2]])
    rest = error, jnp.asarray(_TOLERANCE), jnp.asarray(1), jnp.asarray(mirrored), coefficients, turns
    return FourierOrbit(system, coefficients.real.sum(axis=0), mean, monodromy, *rest, status=status)
