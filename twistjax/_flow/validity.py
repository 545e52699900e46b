"""Whether a system's parameters and declarations make sense, so that a failure is named by its cause."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, Tree, choose, frozen, is_traced, namespace, on_host
from twistjax._core.checks import as_state
from twistjax._core.mechanism import NEGLIGIBLE, Health
from twistjax._core.status import Status, checked, first_failure, unless, with_remedies
from twistjax._core.system import one_turn, signs
from twistjax._flow.drive import abrupt_drive, drive_status
from twistjax._flow.intervals import phase_signals
from twistjax._flow.isolation import why_not_isolated
from twistjax._flow.ranges import out_of_range
from twistjax._solvers.batch_linalg import largest
from twistjax._tracing.model import Free, Model

_ASYMMETRIC = 1e-11
_BEYOND = 1e-6  # a gap this far below zero is not just the error of an earlier result
_TURNS = np.array([17, -17]).reshape(2, 1, 1)  # at the two points, so that a stop on either side shows
_PHASES = np.arange(64) / 64  # at which a state is checked for singular equations
_DEPENDS = (
    "lacks a symmetry of a vehicle on a plane: its physics depends on its position or heading, or on another "
    "coordinate that is no state"
)
# The faults that a coefficient of zero hides.
_HIDDEN_FAULTS = {
    Status.BROKEN_SYMMETRY: _DEPENDS,
    Status.MISSING_SPEED: "lacks a speed: a motion that has none moves a mass",
    Status.NONLINEAR_CONSTRAINTS: "has a constraint or a speed that is not linear in the velocities",
}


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
    readable = unless(not model.equations.opaque_operations, Status.OPAQUE)
    return Limits(
        first_failure(unless(physical, Status.INVALID_PARAMETERS), readable),
        unless(isolated, Status.NOT_ISOLATED),
        model.period,
    )


limits = program(limits_of)


def health_status(health: Numbers) -> Numbers:
    """The fault, if any, that rows of `Mechanism._health` show."""
    found = Health(*health.T)
    return first_failure(
        unless(~(found.nonlinearity > NEGLIGIBLE).any(), Status.NONLINEAR_CONSTRAINTS),
        unless((found.rank > NEGLIGIBLE).all() | (found.rank < -NEGLIGIBLE).all(), Status.SINGULAR_CONSTRAINTS),
        unless(~(found.neglected_inertia > NEGLIGIBLE).any(), Status.MISSING_SPEED),
        unless((found.mass > NEGLIGIBLE).all(), Status.SINGULAR_MASS),
        unless(~(found.dependence > NEGLIGIBLE).any(), Status.BROKEN_SYMMETRY),
    )


def can_be_singular(model: Model) -> bool:
    """Whether the system has a `_health` to look at."""
    return model.equations.health.result is not None


def model_status(model: Model, state: Array) -> Numbers:
    """The fault, if any, of the equations themselves at `state` through one period. For use inside a kernel."""
    if not can_be_singular(model):
        return 0
    health = lambda t: model.equations.health(model.leaves, t, model.restored(state))
    return health_status(jax.lax.map(health, _PHASES * model.period))


def symmetry_probes(model: Model, state: Array) -> Array:
    """Rates, with time in periods, that agree along the second axis if the system's claims hold.

    The first axis runs over two points near `state`. The second runs over the point itself, itself a period later,
    itself with each angle turned, and any mirror image. What the impacts do follows the rates, on the last axis.
    """
    n = len(model.state_names)
    same, none = np.ones(n), np.zeros(n)
    images = [(0.0, same, none), (1.0, same, none)]  # each a delay in periods, the states' signs, and their turns
    images += [(0.0, same, one_turn(model) * (np.array(model.state_names) == name)) for name in model.angles]
    images += [(0.5, signs(model), none)] if model.mirror is not None else []
    delay, sign, turn = (namespace(*column).array(column) for column in zip(*images, strict=True))
    points = state + np.sin(np.outer([1.7, 4.1], np.arange(1, n + 1))) * np.array([[0.6], [0.05]])
    times = (np.array([[0.1372], [0.8161]]) + delay) * model.period
    states = points[:, None] * sign + _TURNS * turn
    rates = model.period * jax.vmap(jax.vmap(model.field))(times, states) * sign
    if not model.equations.has_impacts:
        return rates
    effects = jax.vmap(jax.vmap(functools.partial(_effects_of_impacts, model)))(times, states)
    # The mirror may exchange the impacts. Whether it holds for them shows in whether a symmetric orbit closes.
    return jnp.concatenate([rates, jnp.where((delay == 0.5)[:, None], effects[:, :1], effects)], axis=2)


def _effects_of_impacts(model: Model, t: Array, state: Array) -> Array:
    """Their gaps, and the states after them with the angles as points on a circle."""
    point = model.leaves, t, model.restored(state)
    gaps, _ = model.equations.gaps(*point)
    if not model.equations.impact_names:
        return gaps
    return jnp.append(gaps, phase_signals(model, model.scaled(model.equations.impacts(*point).after)))


_probes = program(symmetry_probes)


def _disagree(rates: Numbers) -> Numbers:
    """Which of the `symmetry_probes` differ from the point's own. NaN is no evidence.

    Round-off goes with the size of a rate's terms, and those may happen to cancel at one point. So the rates at the
    other point count too, as does the rate that moves a state by its own scale in a period.
    """
    xp = namespace(rates)
    own = largest(xp.moveaxis(rates, 0, 2))[:, None, None]
    size = xp.fmax(own, xp.sqrt(own[0] * own[1])) + 1
    return abs(rates - rates[:, :1]) > _ASYMMETRIC * size


def symmetry_status(rates: Array) -> Numbers:
    """Whether the `symmetry_probes` all agree."""
    return unless(largest(_disagree(rates)[..., None].astype(float))[0] == 0, Status.BROKEN_SYMMETRY)


class _Statuses(NamedTuple):
    """A status for each thing that is checked."""

    parameters: Numbers
    equations: Numbers
    periodic: Numbers
    mirrored: Numbers
    isolated: Numbers


@program
def _statuses(model: Model, state: Array) -> Array:
    known, rates = limits_of(model), symmetry_probes(model, state)
    found = _Statuses(
        parameters=known.physical,
        equations=model_status(model, state),
        periodic=symmetry_status(rates[:, : 2 + len(model.angles)]),
        mirrored=symmetry_status(rates),
        isolated=known.isolated,
    )
    return jnp.array(found)


def start_status(model: Model, state: Numbers, periodic: bool = False) -> Numbers:
    """Whether it makes sense to integrate from `state`; and if `periodic`, to count on the period and the angles."""
    found = _Statuses(*_statuses(model, state))
    return first_failure(found.parameters, found.equations, drive_status(model), found.periodic if periodic else 0)


def within_stops_status(model: Model, state: Numbers) -> Numbers:
    """Whether a start is on the right side of each stop. A search needs no such start, and puts it on the stop."""
    if not model.equations.stop_names:
        return 0
    return unless(~(_gaps_of_stops(*frozen((model, state))) < -_BEYOND).any(), Status.INVALID_PARAMETERS)


@program
def _gaps_of_stops(model: Model, state: Array) -> Array:
    gaps, _ = model.equations.gaps(model.leaves, 0.0, model.restored(state))
    return gaps[len(model.equations.impact_names) :]


def system_status(model: Model, state: Numbers, mirrored: Numbers) -> Numbers:
    """Whether it makes sense to look for orbits near `state`, and if `mirrored` for symmetric ones."""
    found = _Statuses(*_statuses(model, state))
    finite = unless(namespace(state).isfinite(state).all(), Status.INVALID_PARAMETERS)
    symmetry = choose(mirrored, found.mirrored, found.periodic)
    drive = drive_status(model, with_means=True)
    return first_failure(found.parameters, finite, found.equations, drive, symmetry, found.isolated)


def check_varied(model: Model, free: Free) -> None:
    """Refuse to vary parameters that would give a vehicle one of the `_HIDDEN_FAULTS`."""
    known = on_host(frozen(model))
    if can_be_singular(model) and not is_traced(known) and (fault := int(_new_fault(known, free))) in _HIDDEN_FAULTS:
        raise ValueError(_hidden_fault(model, Status(fault)))


def _hidden_fault(model: Model, fault: Status) -> str:
    return f"{model.equations.label} {_HIDDEN_FAULTS[fault]}, as soon as the parameters that are varied move."


def _new_fault(model: Model, free: Free) -> Numbers:
    """The equations' status once these parameters have moved, each by another share; OK if they have a fault now."""
    state = own_guess(model)
    moved = []
    for position in free:
        value = model.leaves[position]
        shares = 0.01 * (2 + np.sin(position + np.arange(np.size(value)))).reshape(np.shape(value))
        moved.append(value + shares * (abs(value) + (value == 0)))
    now, then = (_Statuses(*_statuses(each, state)).equations for each in (model, model.at(free, moved)))
    return (now == int(Status.OK)) * then


def refusing_hidden_dependence(model: Model) -> Model:
    """The same model. Taking a derivative of it by some parameters applies `check_varied` to those."""
    if not is_traced(model.leaves) or not can_be_singular(model):
        return model
    return model._replace(leaves=_watched(model.leaves, model=model._replace(leaves=())))


@eqx.filter_custom_jvp
def _watched(leaves: tuple, *, model: Model) -> tuple:
    return leaves


@_watched.def_jvp
def _watched_jvp(primals: tuple, tangents: tuple, *, model: Model) -> tuple:
    (leaves,), (directions,) = primals, tangents
    free = tuple(position for position, direction in enumerate(directions) if direction is not None)
    model = on_host(frozen(model._replace(leaves=leaves)))
    check_varied(model, free)
    if is_traced(model):
        one, found = jnp.ones(()), _new_fault(model, free)
        for fault in _HIDDEN_FAULTS:
            one = eqx.error_if(one, found == int(fault), _hidden_fault(model, fault))
        directions = jax.tree.map(lambda direction: one * direction, directions)
    return leaves, directions


def check_system(model: Model) -> None:
    """Raise if it makes no sense to look for this system's orbits."""
    guess = own_guess(model)
    explained(None, system_status(model, guess, model.mirror is not None), True, model, guess)


def explained(
    result: Tree, status: Numbers, throw: bool, model: Model, state: Numbers | None, options: Collection[str] = ()
) -> Tree:
    """`checked`, with a message that names what is wrong near `state`, or near the system's guess."""

    def detail(cause: Status) -> str:
        if cause == Status.OPAQUE:
            return f"{model.equations.label} uses {', '.join(model.equations.opaque_operations)}. {cause.message}"
        if model.equations.has_domain and cause == Status.INTEGRATION_FAILED:
            return f"The motion leaves the `domain` of {model.equations.label}, or cannot be integrated within it."
        known = on_host(frozen((model, own_guess(model) if state is None else state)))
        if is_traced(known):
            return ""
        if cause == Status.INVALID_PARAMETERS and state is not None and within_stops_status(*known):
            gaps = _gaps_of_stops(*known)
            name = model.equations.stop_names[gaps.argmin()]
            return f"The start is beyond the stop {name!r}: its gap is {gaps.min():.3g}, and must not be negative."
        if cause == Status.NOT_ISOLATED and not model.equations.has_clock:
            return (
                f"The orbits of {model.equations.label} form a family, as they do wherever energy or another quantity "
                "is conserved; or this is exactly a bifurcation. Add damping and a drive, or drop a state."
            )
        if cause == Status.NO_CONVERGENCE and not model.equations.has_clock:
            return f"{with_remedies(cause, options)} If the energy is conserved, none of the orbits is isolated."
        if cause == Status.ABRUPT_DRIVE:
            return abrupt_drive(known[0])
        if cause == Status.OUT_OF_RANGE:
            return out_of_range(known[0])
        if cause == Status.NOT_ISOLATED:
            return why_not_isolated(*known)
        return broken_symmetry(*known) if cause == Status.BROKEN_SYMMETRY else ""

    return checked(result, status, throw, detail, options)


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
    misses = _disagree(_probes(model, state))[:, 1:]
    for claim, wrong in zip([*claims, of_mirror + ", in the rate of {}."], misses.any(axis=0), strict=False):
        of_rates = wrong[: len(model.state_names)]
        if of_rates.any():
            return claim.format(", ".join(np.array(model.state_names)[of_rates]))
        if wrong.any():
            return f"{label}'s impacts or stops do not repeat with its `period`, or with a whole turn of its `angles`."
    if _Statuses(*_statuses(model, state)).equations == Status.BROKEN_SYMMETRY:
        return f"{label} {_DEPENDS}.{model.system()._mechanism()._dependence_in_words()}"
    if model.mirror is not None and model.equations.has_impacts:
        return f"{label}'s vector field, impacts or stops lack the symmetry of its `mirror`, somewhere along the orbit."
    return f"{of_mirror}, somewhere along the orbit." if model.mirror is not None else ""
