"""Step control for a field that has switches, or is stiff.

No step spans the zero of a jump or a kink. Steps are aimed just short of each zero that draws near, and one that
passes a zero all the same is refused. Once the zero is within round-off, a tiny Euler step hops over it, and the
derivatives make their jump. Steps also slow down for a steep switch, so that a smooth pulse is seen. And a step is
refused if a switch bends too much within it, so that none can turn back unseen.

The gap of an impact or a stop is a switch like any other. After the hop over its zero, the solution jumps too.

XLA compiles a function once for each place that calls it. So steps and hops share their calls of the field, and
one place reads the switches after both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twistjax._solvers.aiming import GRAZING, NEGLIGIBLE, NEVER, apart, as_error_ratio, bend, short_of, times_to_zero
from twistjax._solvers.control import Control
from twistjax._solvers.linalg import dot, place_of_least
from twistjax._solvers.problems import FREE, Crossing, Events, InitialValueProblem, Mode, Side
from twistjax._solvers.radau import Radau
from twistjax._solvers.resets import Aftermath
from twistjax._solvers.step_error import SMALLEST, Attempt, solution, worst
from twistjax._solvers.stepper import Stepper
from twistjax._solvers.surfaces import onto, round_off
from twistjax._solvers.tape import Move, Tape
from twistjax._tracing.switches import Kind

BLEW_UP, CHATTERED = np.inf, -np.inf  # what a failure gives, if it is not NaN
_GROWTH = 1e4  # of a solution that has blown up
_FINEST_IMPLICIT = 1e-13
_MOST_IDLE_HOPS = 12
_MOST_CROSSINGS = 4000  # of switches that may depend on the state, and so chatter
_MOST_TIMED_JUMPS = 2**18  # which depend on the time alone, as the rows of a table do
_PILE = 64  # impacts in a row, each this many periods after the last crossing or less, have piled up:
_IN_A_PILE = 1e-5
_STEPS_FOR_A_JUMP = 64  # that each of those adds to the explicit method's budget. The implicit one's starts afresh
_LONGEST_HOP = 1e-7
_HOPS_IN_A_MOMENT = 16  # zeros that are no further apart may be one, but for round-off
_ON_A_KINK = 1e-4
_MOST_SLACK = 1e5  # by which the derivatives' tolerance may be relaxed near a 0/0, where they are mostly round-off
_GENTLE = 0.25  # the most that a steep switch changes in a step, if it is not what keeps that step short
_BETWEEN_STAGES = 0.79  # of an explicit step: the point that is furthest from all its stages
_FINEST_DERIVATIVES = (0.0, 1e-13, 1e-11, 1e-9)  # by their order, since each has more round-off than the last


class _Reading(NamedTuple):
    """The switches at one point: their values, their gradients by z, how fast they change, and which count."""

    values: Array
    gradients: Array
    speeds: Array
    watched: Array


class _Noise(NamedTuple):
    """Derivatives of a formula like x/(1 − exp(−x)) are mostly round-off near its 0/0, and no step is short enough.

    That shows as an error which does not fall with the step. The derivatives then get `slack`, for a few steps.
    Short steps would creep up to such a place, where it only gets worse. So just before the zero of a steep switch,
    which may be one, nothing is forgotten, and the slack grows until a step gets across.
    """

    slack: Array
    refused: Array  # the error of the step just refused, over the cube of its length; or infinite

    def after(self, error_ratio: Array, length: Array, before_zero: Array) -> "_Noise":
        refused = jnp.where(
            (error_ratio > 1) & (before_zero | (error_ratio < _MOST_SLACK)), error_ratio / length**3, np.inf
        )
        noisy = ((refused > self.refused) | before_zero & (self.slack > 1)) & (refused < np.inf)
        slack = self.slack * jnp.where(noisy, 30.0, jnp.where((error_ratio <= 1) & ~before_zero, 0.8, 1.0))
        return _Noise(
            jnp.clip(slack, 1.0, _MOST_SLACK), jnp.where(before_zero & (error_ratio <= 1), self.refused, refused)
        )


class Run(NamedTuple):
    s: Array
    y: Array
    mode: Mode
    step: Array  # that the error control would take
    noise: _Noise
    rate: Array  # dy/ds
    reading: _Reading
    negligible: Array  # change of each switch
    is_read: Array  # whether the last three are up to date, as they are not at the start or after a crossing
    attempts: Array  # beyond what the timed jumps have added to the budget
    idle_hops: Array  # in a row, that crossed nothing
    crossings: Array  # since the last timed jump
    timed_jumps: Array
    last_crossing: Array  # when that was
    piled: Array  # impacts in a row
    impacts: Array  # whether the last hop had each


def guarded(
    problem: InitialValueProblem, inputs: PyTree, control: Control, most_steps: Array | int, implicit: bool
) -> Array:
    """y(1); or if that fails `BLEW_UP`, `CHATTERED` or NaN."""
    guard = Guard(problem, inputs, control, most_steps, implicit)
    run = jax.lax.while_loop(guard.is_going, lambda run: guard.advance(run, None)[0], guard.first())
    grown = ~(jnp.abs(solution(run.y)).max() <= _GROWTH * (1 + jnp.abs(solution(guard.start)).max()))
    failure = jnp.where((run.crossings >= _MOST_CROSSINGS) | (run.piled >= _PILE), CHATTERED, jnp.nan)
    failure = jnp.where(grown & ~jnp.isnan(run.y).any() | jnp.isinf(solution(run.rate)).any(), BLEW_UP, failure)
    return jnp.where(guard.has_arrived(run), run.y, failure)


def _either(condition: Array, this: Run, that: Run) -> Run:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _negligible(reading: _Reading, y: Array) -> Array:
    return NEGLIGIBLE * dot(jnp.abs(reading.gradients), 1 + jnp.abs(solution(y)))


class Guard:
    """A run goes from an `instant` before 0 to an instant before 1, so a jump at its very end belongs to the next."""

    def __init__(
        self, problem: InitialValueProblem, inputs: PyTree, control: Control, most_steps: Array | int, implicit: bool
    ) -> None:
        self.most_steps = most_steps
        self.steps_for_a_jump = most_steps if implicit else _STEPS_FOR_A_JUMP
        self.inputs = inputs
        self.start = problem.start(inputs)
        self.rtol = jnp.maximum(control.rtol, _FINEST_IMPLICIT) if implicit else control.rtol
        weigh = problem.error_weights(self.start, inputs)
        self.solver: Any = Radau(self.rtol, weigh) if implicit else Stepper(weigh)
        self.longest = control.longest_step
        self.instant = control.instant
        self.end = 1 - control.instant
        self.grazing = GRAZING * control.periods
        self.in_a_pile = _IN_A_PILE / control.periods
        self.events = problem.events or Events((), lambda *_: jnp.zeros(0), lambda s, y, *_: y)
        self.kinds = np.array(self.events.kinds, dtype=int)
        self.sharp = self.kinds != Kind.STEEP
        self.resets = self.events.resets
        places = np.flatnonzero(self.kinds >= Kind.IMPACT)
        self.gaps = slice(places[0], places[-1] + 1) if places.size else slice(0, 0)
        # Jitted, so that each is traced once.
        self.field = jax.jit(lambda s, y, side: problem.field(s, y, inputs, *([side] if problem.events else [])))
        self.switches = jax.jit(self._switches)

    def _switches(self, s: Array, y: Array, mode: Mode) -> Array:
        values = self.events.switches(s, y, self.inputs, mode)
        # A gap of exactly zero is still open.
        return values if self.resets is None else values + SMALLEST * (self.kinds >= Kind.IMPACT)

    def first(self) -> Run:
        count = jnp.zeros((), int)
        blank = jnp.zeros(len(self.kinds))
        contacts = self.resets.first_contacts(solution(self.start), self.inputs) if self.resets else jnp.zeros(0, bool)
        return Run(
            s=-jnp.asarray(self.instant, dtype=float),
            y=self.start,
            mode=Mode(count + FREE, contacts),
            step=self.longest,
            noise=_Noise(slack=jnp.ones(()), refused=jnp.full((), np.inf, float)),
            rate=jnp.zeros_like(self.start),
            reading=_Reading(blank, jnp.zeros((len(blank), self.start.shape[-1])), blank, blank > 0),
            negligible=blank,
            is_read=jnp.asarray(False),
            attempts=count,
            idle_hops=count,
            crossings=count,
            timed_jumps=count,
            last_crossing=jnp.full((), -NEVER, float),
            piled=count,
            impacts=jnp.zeros(len(self.kinds[self.gaps]), bool),
        )

    def is_going(self, run: Run) -> Array:
        has_steps = (run.attempts < self.most_steps) & (run.idle_hops < _MOST_IDLE_HOPS)
        has_crossings = (run.crossings < _MOST_CROSSINGS) & (run.timed_jumps < _MOST_TIMED_JUMPS) & (run.piled < _PILE)
        return (run.s < self.end) & has_steps & has_crossings & jnp.isfinite(run.y).all()

    def has_arrived(self, run: Run) -> Array:
        return (run.s >= self.end) & jnp.isfinite(run.y).all()

    def read(self, run: Run) -> Run:
        """The run with its switches up to date."""

        def twice(s: Array, z: Array) -> tuple[Array, Array]:
            values = self.switches(s, jnp.broadcast_to(z, run.y.shape), run.mode)
            return values, values

        (by_time, gradients), found = jax.jacfwd(twice, (0, 1), has_aux=True)(run.s, solution(run.y))
        speeds = by_time + dot(gradients, solution(run.rate))
        steepness = jnp.abs(gradients).sum(axis=1)
        # The motion may stay on a kink, as on |x − y| when the two keep step. Its sign is then only the steps' error.
        resting = (jnp.abs(found) < _ON_A_KINK * steepness) & (jnp.abs(speeds) < 100 * self.rtol * steepness)
        watched = ~(resting & (self.kinds == Kind.KINK))
        if self.resets is not None:
            armed = self.resets.armed(run.s, solution(run.y), self.inputs)
            watched = jnp.concatenate([watched[: self.gaps.start], armed, watched[self.gaps.stop :]])
        reading = _Reading(found, gradients, speeds, watched)
        # A switch that is slid along is read on its surface, where it has no gradient.
        negligible = jnp.maximum(_negligible(reading, run.y), jnp.where(run.mode.sliding == FREE, 0.0, run.negligible))
        return run._replace(reading=reading, negligible=negligible, is_read=jnp.asarray(True))

    def flipped(self, before: _Reading, values: Array) -> Array:
        return self.sharp & before.watched & ((before.values > 0) != (values > 0))

    def advance(self, run: Run, tape: Tape | None) -> tuple[Run, Any]:
        """One step or one hop, which may be refused; or only a reading, if that is due. Any `tape` records it."""
        run = run._replace(impacts=jnp.zeros_like(run.impacts))
        length, hop = self.aim(run)
        is_short = (length < self.instant / 4) & (self.end - run.s > length)
        hopping = run.is_read & is_short
        stepping = run.is_read & ~is_short
        after_step = jnp.where(length >= self.end - run.s, self.end, run.s + length)
        s = jnp.where(stepping, after_step, jnp.where(hopping, run.s + 2 * hop, run.s))
        field = lambda s, y: self.field(s, y, Side(run.mode))
        attempt = self.solver.attempt(field, run.s, s, run.y, jnp.where(run.is_read, run.rate, 0.0), ~stepping)
        moved = run._replace(s=s, y=attempt.y, rate=attempt.rate)
        without_step = lambda: (_either(hopping, self.hopped(run, moved, hop), moved), jnp.asarray(True))
        new, passable = jax.lax.cond(stepping, lambda: self.stepped(run, moved, length, attempt), without_step)
        new = self.read(new)._replace(attempts=run.attempts + run.is_read)
        flipped = self.flipped(run.reading, new.reading.values)
        if self.sharp.any():
            crosses = hopping & flipped.any() & (new.s > run.s)
            new, tape = jax.lax.cond(crosses, lambda: self.crossed(run, new, flipped, tape), lambda: (new, tape))
        overshot = stepping & flipped.any()
        refused = run._replace(step=jnp.where(passable, length / 4, new.step), noise=new.noise, attempts=new.attempts)
        new = _either(passable & ~overshot, new, refused)
        return new, tape and tape.with_move(self.move(run, new.s, stepping, attempt.stages), new.s > run.s)

    def move(self, run: Run, end: Array, is_step: Array, stages: Array) -> Move:
        """A step or a hop for the tape. A hop counts as a step all of whose nodes are at its start."""
        length = end - run.s
        times = run.s + is_step * length * np.append(0.0, self.solver.nodes)
        points = jnp.concatenate([run.y[:1], jnp.where(is_step, stages, run.y[0])])
        side = Side(run.mode)
        return Move(jnp.asarray(False), length, times, points, Crossing(run.mode.sliding, side, side, run.impacts))

    def aim(self, run: Run) -> tuple[Array, Array]:
        """The longest step that may be tried; and the length of a hop, should that be too short."""
        values, gradients, speeds, watched = run.reading
        times = jnp.where(watched, times_to_zero(values, speeds, self.sharp), NEVER)
        lost_in_round_off = self.sharp & (jnp.abs(values) <= round_off(gradients, solution(run.y)))
        reached = lost_in_round_off & (times < _LONGEST_HOP)
        allowed = jnp.min(jnp.where(reached, 0.0, short_of(times, self.sharp, self.longest)), initial=np.inf)
        hop = jnp.maximum(self.instant / 2, 2 * jnp.max(jnp.where(reached, times, 0.0), initial=0.0))
        return jnp.min(jnp.array([allowed, run.step, self.longest, self.end - run.s])), hop * 2.0**run.idle_hops

    def stepped(self, run: Run, moved: Run, length: Array, attempt: Attempt) -> tuple[Run, Array]:
        """The `moved` run with the length of its next step, and whether this one may be taken."""
        y = moved.y
        has_flipped, largest_bend = self.within_step(run, moved.s, y, jax.vmap(solution)(attempt.stages))
        error = jnp.where(has_flipped, jnp.nan, attempt.error / self.rtol)
        slack = run.noise.slack * jnp.maximum(1.0, _FINEST_DERIVATIVES[min(y.ndim - 1, 3)] / self.rtol)
        error_ratio = jnp.maximum(worst(solution(error)), worst(error) / slack)
        worse_ratio = jnp.maximum(error_ratio, as_error_ratio(largest_bend))
        step = length * jnp.clip(0.9 * worse_ratio ** (-1 / 8), 0.25, 8.0)
        step = jnp.where((worse_ratio <= 1) & (step > length), jnp.maximum(step, run.step), step)
        # Next to a kink the error falls slowly too, but there it is real.
        beside_kink = (self.sharp & (jnp.abs(run.reading.values) < 3 * length * jnp.abs(run.reading.speeds))).any()
        to_zero = self.to_gentle_zero(run.reading, length)
        passed_zero = (to_zero < length) & (error_ratio <= 1)
        before_zero = (to_zero < 3 * length) & ~passed_zero & (worst(solution(error)) <= 1)
        noise = run.noise.after(jnp.where(beside_kink, 0.0, error_ratio), length, before_zero)
        across = jnp.where(before_zero, to_zero / _BETWEEN_STAGES, 2 * length)
        step = jnp.where(noise.slack > run.noise.slack, across, step)
        return moved._replace(step=step, noise=noise, idle_hops=0 * run.idle_hops), worse_ratio <= 1

    def within_step(self, run: Run, end: Array, y: Array, stages: Array) -> tuple[Array, Array]:
        """Whether a jump or a kink has flipped at any stage of a step to this `end`, and the largest `bend`."""
        if not len(self.kinds):
            return jnp.asarray(False), jnp.zeros(())
        shares = np.append(self.solver.nodes, 1.0)
        points = run.s + shares * (end - run.s), jnp.vstack([stages, solution(y)])
        at = lambda point: self.switches(point[0], jnp.broadcast_to(point[1], y.shape), run.mode)
        values = jax.lax.map(at, points)
        inside = np.count_nonzero(shares < 1 - 1e-9)
        bends = bend(run.reading.values, values[-1], shares[:inside, None], values[:inside], self.sharp, run.negligible)
        return self.flipped(run.reading, values).any(), bends.max()

    def to_gentle_zero(self, reading: _Reading, length: Array) -> Array:
        """The time until the next zero of a steep switch that a step of this length follows with ease."""
        values, _, speeds, _ = reading
        ahead = ~self.sharp & (values * speeds < 0) & (length * jnp.abs(speeds) < _GENTLE)
        return jnp.min(jnp.where(ahead, -values / speeds, NEVER), initial=NEVER)

    def hopped(self, run: Run, moved: Run, length: Array) -> Run:
        """After an Euler step of twice the `length`, within whose first half there should be a zero."""
        idle = moved._replace(step=jnp.maximum(4 * length, run.step), idle_hops=run.idle_hops + 1)
        given_up = run._replace(idle_hops=run.idle_hops + _MOST_IDLE_HOPS)
        return _either(jnp.isfinite(moved.y).all(), idle, given_up)

    def crossed(self, run: Run, moved: Run, flipped: Array, tape: Tape | None) -> tuple[Run, Any]:
        """Other switches may flip because one has, as `t % T < w` does. That one is nearest to its zero."""
        rate = solution(run.rate)
        values, gradients, speeds, _ = run.reading
        times = jnp.nan_to_num(jnp.abs(values / speeds), nan=1.0, posinf=1.0) + self.instant
        ranks = jnp.where(flipped, times * np.where(self.kinds == Kind.STICKY, 0.5, 1.0), np.inf)
        number = place_of_least(ranks)
        ds = moved.s - run.s
        is_sticky = Kind.STICKY in self.kinds
        sliding, z = self.settle(moved, number) if is_sticky else (run.mode.sliding, solution(moved.y))
        dz = z - solution(run.y)
        mode = Mode(sliding, run.mode.contacts)
        closed = impacts = self.closed(run.reading, moved.reading, flipped, ds)
        if self.resets is not None:
            aftermath = lambda: self.resets.aftermath(moved.s, z, self.inputs, closed, mode.contacts, self.grazing)
            z, contacts, impacts = jax.lax.cond(closed.any(), aftermath, lambda: Aftermath(z, mode.contacts, closed))
            mode = Mode(jnp.where(impacts.any(), FREE, sliding), contacts)
        is_transversal = jnp.abs(speeds) > self.grazing * jnp.abs(gradients).max(axis=1)
        # A zero that the last hop has crossed, or the next will, must also be kept from between this one's two sides.
        is_near = self.sharp & is_transversal & (times < 4 * ds) & (run.mode.sliding == FREE) & (sliding == FREE)
        is_near |= np.arange(len(values)) == number
        offset, delays = apart(gradients, speeds, is_near, _HOPS_IN_A_MOMENT * ds)

        def cross_first(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            y, left, tape = carry
            delay = jnp.min(jnp.where(left, delays, np.inf))
            now = left & (delays <= delay + ds)
            first = place_of_least(jnp.where(now, ranks, np.inf))
            before = Side(run.mode, delay - ds, offset + (delay - ds) * rate)
            after = Side(mode, delay + ds, offset + delay * rate + dz)
            # A gap that has jumped through zero goes with the switch that made it jump.
            closing = closed & jnp.where(is_near & flipped, now, now[number])[self.gaps]
            crossing = Crossing(first, before, after, closing)
            counts = is_transversal[first] | closing.any()
            jumped = self.events.jump(run.s, y, self.inputs, crossing)
            tape = tape and tape.with_move(Move(jnp.asarray(True), ds, run.s, y[0], crossing), counts)
            return jnp.where(counts, jumped, y), left & ~now, tape

        y = run.y
        if y.ndim > 1:  # else there are no derivatives to jump
            y, _, tape = jax.lax.while_loop(lambda carry: carry[1].any(), cross_first, (y, is_near & flipped, tape))
        y = moved.y + (y - run.y)
        y = jnp.concatenate([z[None], y.reshape(-1, len(z))[1:]]).reshape(y.shape)
        is_timed = (flipped & (self.kinds == Kind.JUMP)).any()
        has_impact = (impacts & (self.kinds[self.gaps] == Kind.IMPACT)).any()
        new = moved._replace(
            y=y,
            mode=mode,
            step=jnp.maximum(run.step, self.longest / 100),
            is_read=jnp.asarray(False),
            attempts=jnp.maximum(moved.attempts - is_timed * self.steps_for_a_jump, 0),
            idle_hops=0 * run.idle_hops,
            crossings=jnp.where(is_timed, 0, run.crossings + 1),
            timed_jumps=run.timed_jumps + is_timed,
            last_crossing=run.s,
            piled=jnp.where(run.s - run.last_crossing < self.in_a_pile, run.piled + has_impact, 0),
            impacts=impacts,
        )
        return new, tape

    def closed(self, before: _Reading, after: _Reading, flipped: Array, length: Array) -> Array:
        """Which gaps have fallen through zero in a hop. A sawtooth does so too if it ends or starts again at zero."""
        reach = _HOPS_IN_A_MOMENT * length
        ends_at_zero = (before.values > 0) & (before.values + reach * before.speeds < 0)
        starts_at_zero = (before.values < 0) & (after.values < 0) & (after.values - reach * after.speeds > 0)
        is_a_tooth = before.watched & (after.values > before.values) & (ends_at_zero | starts_at_zero)
        return ((before.values > 0) & flipped | is_a_tooth)[self.gaps]

    def settle(self, run: Run, crossed: Array) -> tuple[Array, Array]:
        """Just after a crossing, the switch that the state slides on, if any, and the state."""
        z = solution(run.y)
        was_sliding = run.mode.sliding != FREE
        number = jnp.where(was_sliding, run.mode.sliding, crossed)
        from_below, from_above, value = self.switches(run.s, run.y, run.mode._replace(sliding=number))[-3:]
        gradient = run.reading.gradients[jnp.where(was_sliding, -1, crossed)]
        sticks = (from_below > 0) & (from_above > 0) & (jnp.asarray(self.kinds)[number] == Kind.STICKY)
        released = onto(value, gradient, z, jnp.sign(from_below - from_above))
        held = onto(value, gradient, z, 0.0)
        return jnp.where(sticks, number, FREE), jnp.where(sticks, held, jnp.where(was_sliding, released, z))
