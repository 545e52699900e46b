"""Whether a system's parameters and declarations make sense, so that a failure is named by its cause."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, Tree, choose, frozen, is_traced, namespace, on_host
from twistjax._core.checks import as_state
from twistjax._core.status import Status, checked, first_failure, unless
from twistjax._core.system import one_turn, signs
from twistjax._tracing.model import Model

_SINGULAR, _ASYMMETRIC = 1e-10, 1e-11
_PHASES = np.arange(64) / 64  # at which a state is checked for singular equations


def own_guess(model: Model) -> Numbers:
    """The system's `guess`, checked, as the model counts it."""
    return model.scaled(as_state(model, _own_guess(model), f"result of {model.equations.label}.guess"))


@program
def _own_guess(model: Model) -> Array:
    return model.equations.guess(model.leaves)


class Limits(NamedTuple):
    """What the parameters alone decide. The first two are statuses."""

    physical: Numbers
    isolated: Numbers
    period: Numbers


def limits_of(model: Model) -> Limits:
    """For use inside a kernel; `limits` is the same as one."""
    physical, isolated = model.equations.limits(model.leaves)
    return Limits(unless(physical, Status.INVALID_PARAMETERS), unless(isolated, Status.NOT_ISOLATED), model.period)


limits = program(limits_of)


def health_status(health: Numbers) -> Numbers:
    """The fault, if any, that rows of `ForcedSystem._health` show."""
    rank, mass, dependence = health.T
    return first_failure(
        unless((rank > _SINGULAR).all() | (rank < -_SINGULAR).all(), Status.SINGULAR_CONSTRAINTS),
        unless((mass > _SINGULAR).all(), Status.SINGULAR_MASS),
        unless(~(dependence > _SINGULAR).any(), Status.BROKEN_SYMMETRY),
    )


def can_be_singular(model: Model) -> bool:
    """Whether the system has a `_health` to look at."""
    return model.equations.health.result is not None


def model_status(model: Model, state: Array) -> Numbers:
    """The fault, if any, of the equations themselves at `state` through one period. For use inside a kernel."""
    if not can_be_singular(model):
        return 0
    return health_status(jax.lax.map(lambda t: model.health(t, state), _PHASES * model.period))


def symmetry_probes(model: Model, state: Array, mirrored: bool) -> Array:
    """Rates that agree along the second axis if the system's claims hold. The first runs over two points near `state`.

    The images of each point are itself, itself a period later with its angles turned, and its mirror image.
    """
    n = len(model.state_names)
    images = [(1.0, np.ones(n), one_turn(model))]
    return _rates_at(model, state, [*images, (0.5, signs(model), np.zeros(n))] if mirrored else images)


def _rates_at(model: Model, state: Array, images: list[tuple[float, np.ndarray, Numbers]]) -> Array:
    """Each image is a delay in periods, the states' signs, and their turns."""
    n = len(model.state_names)
    columns = zip((0.0, np.ones(n), np.zeros(n)), *images, strict=True)
    delay, sign, turn = (namespace(*column).array(column) for column in columns)
    points = state + np.sin(np.outer([1.7, 4.1], np.arange(1, n + 1))) * np.array([[0.6], [0.05]])
    times = (np.array([[0.1372], [0.8161]]) + delay) * model.period
    return jax.vmap(jax.vmap(model.field))(times, points[:, None] * sign + turn) * sign


def symmetry_status(rates: Array) -> Numbers:
    """Whether the `symmetry_probes`, with any trailing axes, agree. NaN is no evidence against."""
    size = jnp.max(jnp.abs(rates), axis=(1, 2), keepdims=True, initial=0.0)
    return unless(~jnp.any(jnp.abs(rates - rates[:, :1]) > _ASYMMETRIC * size, axis=(0, 1, 2)), Status.BROKEN_SYMMETRY)


class _Findings(NamedTuple):
    """A status for each thing that is checked."""

    parameters: Numbers
    equations: Numbers
    periodic: Numbers
    mirrored: Numbers
    isolated: Numbers


@program
def _statuses(model: Model, state: Array) -> Array:
    known, rates = limits_of(model), symmetry_probes(model, state, model.mirror is not None)
    found = _Findings(
        parameters=known.physical,
        equations=model_status(model, state),
        periodic=symmetry_status(rates[:, :2]),
        mirrored=symmetry_status(rates),
        isolated=known.isolated,
    )
    return jnp.array(found)


def start_status(model: Model, state: Numbers, periodic: bool = False) -> Numbers:
    """Whether it makes sense to integrate from `state`; and if `periodic`, to count on the period and the angles."""
    found = _Findings(*_statuses(model, state))
    return first_failure(found.parameters, found.equations, found.periodic if periodic else 0)


def system_status(model: Model, state: Numbers, mirrored: Numbers) -> Numbers:
    """Whether it makes sense to look for orbits near `state`, and if `mirrored` for symmetric ones."""
    found = _Findings(*_statuses(model, state))
    finite = unless(namespace(state).isfinite(state).all(), Status.INVALID_PARAMETERS)
    symmetry = choose(mirrored, found.mirrored, found.periodic)
    return first_failure(found.parameters, finite, found.equations, symmetry, found.isolated)


def check_system(model: Model) -> None:
    """Raise if it makes no sense to look for this system's orbits."""
    guess = own_guess(model)
    explained(None, system_status(model, guess, model.mirror is not None), True, model, guess)


def explained(result: Tree, status: Numbers, throw: bool, model: Model, state: Numbers | None) -> Tree:
    """`checked`, with a message that names the symmetry which is broken near `state`, or near the system's guess."""

    def detail(cause: Status) -> str:
        known = on_host(frozen((model, own_guess(model) if state is None else state)))
        return broken_symmetry(*known) if cause == Status.BROKEN_SYMMETRY and not is_traced(known) else ""

    return checked(result, status, throw, detail)


def broken_symmetry(model: Model, state: np.ndarray) -> str:
    """Which of the system's claims is false."""
    label = model.equations.label
    lacks = f"{label}'s vector field lacks a symmetry, that of its"
    of_angle = (
        "{0} `angles`: a whole turn of {1} changes the rate of {{}}, as a spring would. Take {1} out of `angles`."
    )
    claims = [f"{lacks} `period`: f(t + period, z) is not f(t, z), in the rate of {{}}."]
    claims += [of_angle.format(lacks, name) for name in model.angles]
    of_mirror = f"{lacks} `mirror`: f(t + period/2, S z) is not S f(t, z)"
    rates = _each_claim(model, state)
    misses = abs(rates[:, 1:] - rates[:, :1]) > _ASYMMETRIC * abs(rates).max(axis=(1, 2), keepdims=True)
    for claim, wrong in zip([*claims, of_mirror + ", in the rate of {}."], misses.any(axis=0), strict=False):
        if wrong.any():
            return claim.format(", ".join(np.array(model.state_names)[wrong]))
    if _Findings(*_statuses(model, state)).equations == Status.BROKEN_SYMMETRY:
        return f"{label} lacks a symmetry of a vehicle on a plane: its physics depends on its position or heading."
    return f"{of_mirror}, somewhere along the orbit." if model.mirror is not None else ""


@program
def _each_claim(model: Model, state: Array) -> Array:
    same, none = np.ones(len(state)), np.zeros(len(state))
    turned = [(0.0, same, 2 * np.pi * (np.array(model.state_names) == name)) for name in model.angles]
    mirrored = [(0.5, signs(model), none)] if model.mirror is not None else []
    return _rates_at(model, state, [(1.0, same, none), *turned, *mirrored])
