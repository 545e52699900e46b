"""Initial value problems, and those of their derivatives, with what a jump in the field or the state does to them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from twistjax._solvers.linalg import dot
from twistjax._solvers.resets import Resets
from twistjax._solvers.step_error import Step, error_weights
from twistjax._solvers.surfaces import onto
from twistjax._tracing.switches import Kind

FREE = -1  # in place of the number of the switch on which the state slides


class Mode(NamedTuple):
    """The number of the switch on which the state slides, and whether each stop is in contact."""

    sliding: Array
    contacts: Array


class Side(NamedTuple):
    """Which formula of the field is meant: that of this mode, perhaps a little way off."""

    mode: Mode
    ds: Any = 0.0
    dz: Any = 0.0


class Crossing(NamedTuple):
    """The switch whose zero is passed, the field on its two sides, and which gaps of the `Resets` close there."""

    number: Array
    before: Side
    after: Side
    closed: Array


class Events(NamedTuple):
    """`switches(s, y, inputs, mode)` has these `kinds`, and `jump(s, y, inputs, crossing)` is y just after one."""

    kinds: tuple[Kind, ...]
    switches: Callable[..., Array]
    jump: Callable[..., Array]
    resets: Resets | None = None

    def for_inputs(self, convert: Callable[[PyTree], PyTree]) -> "Events":
        """The same for other inputs, from which `convert` makes its own."""
        resets = self.resets and self.resets.for_inputs(convert)
        return Events(self.kinds, _adapted(self.switches, convert), _adapted(self.jump, convert), resets)


class InitialValueProblem(NamedTuple):
    """y(0) = start(inputs) and dy/ds = field(s, y, inputs), for s from 0 to 1. Neither may close over a tracer.

    The first row of y is the solution z, and any others are its derivatives. With `events`, the field also takes
    a `Side`. The result is `finish(y(1), inputs)`.

    `rate_error(s, z, error, inputs)` bounds the round-off in the rates of the first `states` entries of z, which have
    that `error` themselves. With it, those entries stay accurate however small they get.
    """

    start: Callable[[PyTree], Array]
    field: Callable[..., Array]
    events: Events | None = None
    finish: Callable[[Array, PyTree], Array] = lambda y, inputs: y
    rate_error: Callable[..., Array] | None = None
    states: int = 0

    def error_weights(self, start: Array, inputs: PyTree) -> Callable[[Array, Step], Array]:
        """How a step's error is judged, on the way from its `start`."""
        rate_error = self.rate_error and functools.partial(self.rate_error, inputs=inputs)
        return error_weights(start, rate_error, self.states)

    def rate_error_for(self, convert: Callable[[PyTree], PyTree]) -> Callable[..., Array] | None:
        """The `rate_error` for other inputs, from which `convert` makes its own."""
        own = self.rate_error
        return own and (lambda s, z, error, inputs: own(s, z, error, convert(inputs)))


def with_events(
    problem: InitialValueProblem, switches: Callable, kinds: tuple[Kind, ...], resets: Resets | None = None
) -> InitialValueProblem:
    """The problem, told of its `switches(s, z, inputs)`. The gaps of any `resets` are among those.

    Where both sides of a jump push the state onto it, as with dry friction, the state slides along it under the mix
    of the two fields that keeps it there (Filippov's rule). If that can happen, the switches are followed by three
    more: how hard the negative and the positive side push, and the value of the one that is slid along.

    While a stop is in contact, its force takes the place of its gap.
    """
    sticky = Kind.STICKY in kinds

    def rate(s: Array, z: Array, inputs: PyTree, contacts: Array) -> Array:
        free = problem.field(s, z, inputs)
        return free if resets is None else resets.with_contact(free, s, z, inputs, contacts)

    def sides(s: Array, z: Array, inputs: PyTree, mode: Mode) -> tuple[Array, Array, Array, Array]:
        twice = lambda *at: (switches(*at, inputs)[mode.sliding],) * 2
        (by_time, gradient), value = jax.jacfwd(twice, (0, 1), has_aux=True)(s, z)  # a while loop has no reverse mode
        points = jax.vmap(lambda side: onto(value, gradient, z, side))(jnp.array([-1.0, 1.0]))
        fields = jax.vmap(lambda point: rate(s, point, inputs, mode.contacts))(points)
        return fields, (by_time + dot(fields, gradient)) * jnp.array([1.0, -1.0]), points, value

    def slide(s: Array, z: Array, inputs: PyTree, mode: Mode) -> Array:
        fields, pushes, *_ = sides(s, z, inputs, mode)
        return _mixed(fields, pushes)

    def field(s: Array, z: Array, inputs: PyTree, side: Side) -> Array:
        s = s + side.ds
        z = z + side.dz
        free = lambda: rate(s, z, inputs, side.mode.contacts)
        return (
            jax.lax.cond(side.mode.sliding == FREE, free, lambda: slide(s, z, inputs, side.mode)) if sticky else free()
        )

    def all_switches(s: Array, z: Array, inputs: PyTree, mode: Mode) -> Array:
        def with_forces(values: Array, mix: Callable[[Callable], Array]) -> Array:
            if resets is None or not resets.stop_count:
                return values
            forces = mix(lambda z: resets.stops(s, inputs).forces(z, mode.contacts))
            first = kinds.index(Kind.STOP)
            others, gaps, rest = jnp.split(values, [first, first + resets.stop_count])
            return jnp.concatenate([others, jnp.where(mode.contacts, forces, gaps), rest])

        def while_sliding() -> Array:
            _, pushes, points, value = sides(s, z, inputs, mode)
            values = with_forces(switches(s, points[1], inputs), lambda at: _mixed(jax.vmap(at)(points), pushes))
            return jnp.concatenate([values, pushes, value[None]])

        free = lambda: jnp.concatenate([with_forces(switches(s, z, inputs), lambda at: at(z)), jnp.ones(3 * sticky)])
        return jax.lax.cond(mode.sliding == FREE, free, while_sliding) if sticky else free()

    def jump(s: Array, z: Array, inputs: PyTree, crossing: Crossing) -> Array:
        if resets is None:
            return z
        return resets.jumped(s, z, inputs, crossing.closed, crossing.before.mode.contacts, crossing.after.mode.contacts)

    start = problem.start if resets is None else lambda inputs: resets.started(problem.start(inputs), inputs)
    more = (Kind.KINK, Kind.KINK, Kind.STEEP) if sticky else ()
    return problem._replace(start=start, field=field, events=Events(kinds + more, all_switches, jump, resets))


def _mixed(on_both_sides: Array, pushes: Array) -> Array:
    return dot(on_both_sides.T, pushes[::-1]) / pushes.sum()


def without_jumps(problem: InitialValueProblem, jumps: Callable) -> InitialValueProblem:
    """The same problem in the variables w = y − jumps(s, y, inputs), for a y that jumps as that function does.

    The function may depend only on entries in which it is zero, so that y = w + jumps(s, w, inputs).
    """

    def field(s: Array, w: Array, inputs: PyTree) -> Array:
        y = w + jumps(s, w, inputs)
        rate = problem.field(s, y, inputs)
        return rate - jax.jvp(lambda s, y: jumps(s, y, inputs), (s, y), (jnp.ones_like(s), rate))[1]

    def start(inputs: PyTree) -> Array:
        y = problem.start(inputs)
        return y - jumps(jnp.zeros(()), y, inputs)

    return InitialValueProblem(start, field, finish=lambda w, inputs: w + jumps(jnp.ones(()), w, inputs))


def with_inputs(problem: InitialValueProblem, convert: Callable[[PyTree], PyTree]) -> InitialValueProblem:
    """The same problem for other inputs, from which `convert` makes its own."""
    events = problem.events and problem.events.for_inputs(convert)
    start = lambda inputs: problem.start(convert(inputs))
    finish = lambda y, inputs: problem.finish(y, convert(inputs))
    field = _adapted(problem.field, convert)
    return InitialValueProblem(start, field, events, finish, problem.rate_error_for(convert), problem.states)


def _adapted(function: Callable, convert: Callable[[PyTree], PyTree]) -> Callable:
    return lambda s, y, inputs, *rest: function(s, y, convert(inputs), *rest)


@functools.cache
def variational(problem: InitialValueProblem) -> InitialValueProblem:
    """The problem for y stacked on its derivatives in some directions.

    Its inputs are those of `problem` and the directions: a like tree, with a row in each array for each direction,
    and with None for whatever stays put.
    """

    def start(inputs: tuple[PyTree, PyTree]) -> Array:
        moving, whole = split(*inputs)
        return _stacked(lambda moving: problem.start(whole(moving)), (moving,), (inputs[1],))

    def field(s: Array, y: Array, inputs: tuple[PyTree, PyTree], *side: Side) -> Array:
        moving, whole = split(*inputs)
        rate = lambda y, moving: problem.field(s, y, whole(moving), *side)
        return _stacked(rate, (y[0], moving), (y[1:], inputs[1]))

    def finish(y: Array, inputs: tuple[PyTree, PyTree]) -> Array:
        moving, whole = split(*inputs)
        return _stacked(lambda y, moving: problem.finish(y, whole(moving)), (y[0], moving), (y[1:], inputs[1]))

    events = problem.events and _variational_events(problem, problem.events)
    rate_error = problem.rate_error_for(lambda inputs: inputs[0])
    return InitialValueProblem(start, field, events, finish, rate_error, problem.states)


def _variational_events(problem: InitialValueProblem, events: Events) -> Events:
    def jump(s: Array, y: Array, inputs: tuple[PyTree, PyTree], crossing: Crossing) -> Array:
        value, tangents = saltation(problem, s, y[0], inputs[0], crossing, y[1:], inputs[1])
        return jnp.concatenate([value[None], tangents])

    switches = lambda s, y, inputs, mode: events.switches(s, y[0], inputs[0], mode)
    return Events(events.kinds, switches, jump, events.resets and events.resets.for_inputs(lambda inputs: inputs[0]))


def saltation(
    problem: Any, s: Array, y: Array, inputs: PyTree, crossing: Crossing, tangents: Array, directions: PyTree
) -> tuple[Array, Array]:
    """y and its `tangents` just after a crossing of a problem with events, as its inputs move in these `directions`.

    A neighbouring solution crosses a little later, and meanwhile has the other field.
    """
    moving, whole = split(inputs, directions)
    events = problem.events
    switch = lambda s, y, moving: events.switches(s, y, whole(moving), crossing.before.mode)[crossing.number]
    before = problem.field(s, y, inputs, crossing.before)
    _, speed = jax.jvp(lambda s, y: switch(s, y, moving), (s, y), (jnp.ones_like(s), before))
    _, shifts = _along(functools.partial(switch, s), (y, moving), (tangents, directions))
    delays = -shifts / speed
    later = delays.reshape(-1, *[1] * before.ndim)
    inner = lambda s, y, moving: events.jump(s, y, whole(moving), crossing)
    jumped, moved = _along(inner, (s, y, moving), (delays, tangents + later * before, directions))
    return jumped, moved - later * problem.field(s, jumped, inputs, crossing.after)


def split(inputs: PyTree, directions: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The inputs that move, and a function that puts others in their place."""
    beside_inputs = lambda pick, tree: jax.tree.map(pick, tree, inputs, is_leaf=lambda leaf: leaf is None)
    moving = beside_inputs(lambda direction, value: None if direction is None else value, directions)
    return moving, functools.partial(beside_inputs, lambda moved, value: value if moved is None else moved)


def _along(function: Callable, point: tuple, directions: tuple) -> tuple[Array, Array]:
    return jax.vmap(lambda *d: jax.jvp(function, point, d), out_axes=(None, 0))(*directions)


def _stacked(function: Callable, point: tuple, directions: tuple) -> Array:
    value, tangents = _along(function, point, directions)
    return jnp.concatenate([value[None], tangents])
