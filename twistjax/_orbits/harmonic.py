"""Harmonic balance on the unexpanded equations, by alternating between frequency and time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from twistjax._compile.program import on_device, program
from twistjax._core.arrays import Numbers, choose, frozen
from twistjax._core.checks import as_count, as_state, check_has_states
from twistjax._core.status import first_failure, nan_unless_ok
from twistjax._core.system import ForcedSystem, State, offset, signs, whole_turns
from twistjax._flow.decision import decide
from twistjax._flow.drive import has_corner
from twistjax._flow.flow import flow_with_means, linearised
from twistjax._flow.intervals import Interval
from twistjax._flow.isolation import isolation_status
from twistjax._flow.ranges import range_status
from twistjax._flow.sampling import sample
from twistjax._flow.validity import explained, own_guess, system_status
from twistjax._maps.product import Factors
from twistjax._maps.return_map import centred_turns, reach
from twistjax._method import Record
from twistjax._orbits.orbit import Orbit, outcome_of
from twistjax._solvers.control import Control
from twistjax._solvers.implicit import implicit
from twistjax._solvers.integrate import integrate
from twistjax._solvers.newton import find_root, with_jacobian
from twistjax._solvers.problems import InitialValueProblem
from twistjax._tracing.model import Model, model_of
from twistjax._tracing.switches import Kind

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
    model, harmonics = model_of(system), as_count(harmonics, "harmonics", MAX_HARMONICS)
    check_has_states(model, "series to balance")
    if model.equations.has_impacts:
        raise ValueError("The state jumps at an impact, which no Fourier series can follow. Use find_orbit.")
    guess = None if guess is None else frozen(as_state(model, guess, "guess"))
    model = decide(model, guess)
    fixed, mirrored = frozen(model), guess is None and model.mirror is not None
    start = own_guess(fixed) if guess is None else model.scaled(guess)
    first, turns = _first_series(fixed, start, harmonics, mirrored)
    turns = np.zeros(len(start)) if guess is None else turns
    centre = centred_turns(model, start) / 2 if mirrored else None
    if has_corner(fixed):
        raise ValueError(
            "The speeds jump at a corner of the drive, which no Fourier series can follow. Use find_orbit."
        )
    fields, status = _balance(model, first, turns, centre, system_status(fixed, start, mirrored))
    status = first_failure(status, range_status(fixed, model.scaled(fields["state"]), 1.0, _TOLERANCE))
    constants: dict[str, Any] = {
        "system": model.system(),
        "_record": Record(model.method),
        "turns": turns,
        "tolerance": np.float64(_TOLERANCE),
        "periods": np.int64(1),
        "symmetric": np.bool_(mirrored),
    }
    if model.equations.may_conserve:
        outcome = outcome_of(fixed, FourierOrbit(status=status, **fields, **constants), start)
        status = isolation_status(fixed, outcome, np.bool_(mirrored), frozen(status))
    orbit = FourierOrbit(status=status, **nan_unless_ok(fields, status), **constants)
    return explained(on_device(orbit), orbit.status, throw, model, start, options=("guess",))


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

    def residual(self, series: Array, model: Model, turns: State, centre: State | None) -> Array:
        """The balance of each harmonic. With a `centre`, those that the mirror forbids are pinned instead."""
        rates = model.period * jax.vmap(model.field)(self.phases * model.period, self.states(series, turns))
        balance = (self.to_frequency @ (rates - turns) - self.derivative @ series) / (1 + self.orders[:, None])
        if centre is None:
            return balance
        allowed = (-1.0) ** self.orders[:, None] == signs(model)
        return jnp.where(allowed, balance, series - (self.orders[:, None] == 0) * centre)


def _linearised(s: Array, y: Array, inputs: tuple) -> Array:
    model, series, turns = inputs
    state = _basis(s, len(series) // 2, jnp) @ series + s * turns
    return model.period * y @ jax.jacfwd(model.field, 1)(s * model.period, state).T  # a tangent in each row


# The first row stands where the integrator expects the solution, which the series already gives.
_TANGENTS = InitialValueProblem(lambda inputs: jnp.eye(len(inputs[2]) + 1, len(inputs[2]), -1), _linearised)


def _monodromy(model: Model, series: Array, turns: State) -> Array:
    control = Control(jnp.asarray(1e-12), jnp.asarray(1 / 16))
    return integrate((model, series, turns), control, problem=_TANGENTS).end[1:].T


def _first_series(model: Model, start: Numbers, harmonics: int, mirrored: bool) -> tuple[Numbers, Numbers]:
    """The series of the motion from `start`, and the whole turns that it makes in a period."""
    basis = _Series(harmonics)
    count = len(basis.phases)
    runs = sample(model, start, np.linspace(0, 2, 2 * count + 1), 1e-7)
    with np.errstate(invalid="ignore"):
        # A second period has lost the guess's fast transient, unless the orbit is so unstable that it has drifted off.
        gaps = abs(offset(model, runs[count::count], runs[:-1:count])).max(axis=1)
        run = choose(gaps[1] < gaps[0], runs[count:], runs[: count + 1])
        run = run - (0.0 if mirrored else whole_turns(model, run[0] - start))
        series = basis.to_frequency @ (run[:-1] - basis.phases[:, None] * (run[-1] - run[0]))
        return series, whole_turns(model, run[-1] - run[0])


@program
def _balance(model: Model, first: Array, turns: State, centre: State | None, sound: Array) -> tuple[dict, Array]:
    """The orbit's fields and its status, by Newton's method from the series `first`."""
    n, fixed, harmonics = len(turns), frozen(model), len(first) // 2
    basis = _Series(harmonics)

    def equations(y: Array, args: tuple, basis: _Series = basis) -> tuple[Array, None]:
        return basis.residual(y.reshape(-1, n), *args).ravel(), None

    problem = lambda y, _: with_jacobian(lambda y: equations(y, (fixed, turns, centre)), y)
    limits = lambda y: jnp.tile(reach(model, jnp.abs(y.reshape(-1, n)).max(axis=0)) / 4, len(first))
    root = find_root(problem, first.ravel(), _TOLERANCE, limits)
    status = first_failure(sound, root.status)
    series = nan_unless_ok(
        implicit((model, turns, centre), (root.value, None), equations=equations)[0], status
    ).reshape(-1, n)

    # The tail of the residual's spectrum drives one Newton step in a series of twice the length.
    longer = _Series(2 * harmonics + 2)
    padded = jnp.pad(frozen(series), ((0, len(longer.orders) - len(series)), (0, 0))).ravel()
    tail, (jacobian, _) = with_jacobian(lambda y: equations(y, (fixed, turns, centre), longer), padded)
    step = -jnp.linalg.solve(jacobian, tail)
    error = 2 * jnp.abs(step).reshape(-1, n).sum(axis=0).max() + root.error

    values = jax.vmap(model.integrands)(basis.phases * model.period, basis.states(series, turns))
    means = values.mean(axis=0)
    if model.equations.output_switches.kinds or model.equations.declared_steps:  # the samples can miss a pulse
        _, means = flow_with_means(Interval(model, _basis(0.0, harmonics) @ series, 1.0), 1e-12)
    mean = dict(zip(model.mean_names, model.restored(means.at[:n].set(series[0] + turns / 2)), strict=True))
    monodromy = _monodromy(model, series, turns)
    checks = [_monodromy(fixed, (padded + step).reshape(-1, n), turns)]
    kinds = model.equations.field_switches.kinds
    if kinds or model.equations.declared_steps:  # the samples can miss a pulse, and know nothing of a jump's term
        state = _basis(0.0, harmonics) @ series
        end, exact = linearised(Interval(model, state, 1.0), 1e-12)
        error = jnp.maximum(error, frozen(jnp.abs(jnp.linalg.solve(np.eye(n) - exact, end - state - turns)).max()))
        checks.append(frozen(exact))
        monodromy = exact if Kind.STICKY in kinds else monodromy
    known = frozen(monodromy)
    uncertainty = 2 * abs(jnp.array(checks) - known).max(axis=0) + _TOLERANCE * abs(known)
    coefficients = model.restored(jnp.vstack([series[:1], series[1::2] - 1j * series[2::2]]))
    fields = {
        "state": coefficients.real.sum(axis=0),
        "mean": mean,
        "monodromy": model.restored_matrix(monodromy),
        "coefficients": coefficients,
        "error": model.restored_error(error),
        "multiplier_error": Factors(known[None]).radius_error(uncertainty),
    }
    return fields, status
