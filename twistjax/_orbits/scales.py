"""Each state's own scale, so that no result depends on the system's units.

A model counts its states in these, and so does every rule of the engine that speaks of a state's size or of 1.
"""

from typing import NamedTuple

import numpy as np

from twistjax._compile.host import host_or_jit
from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, choose, frozen, is_traced, loop, namespace
from twistjax._core.system import is_angle, offset
from twistjax._flow.failures import field_jacobian
from twistjax._flow.flow import flow_with_means, linearised
from twistjax._flow.intervals import Interval
from twistjax._flow.validity import own_guess
from twistjax._solvers.linalg import all_finite, invert, zero_unless_finite
from twistjax._tracing.model import Model
from twistjax._tracing.switches import Kind

_RTOL = 1e-6
_INTERVALS, _INTERVAL = 4, 0.3  # periods
_MOST_ROUNDS = 6
_RUNAWAY = 2.5  # the growth of every state in the last interval
_NEAR_ONE = 4  # binary orders within which a unit is left as it is
_TRUSTED = 1e3  # a run shows the sizes that are within this factor of its own units
_RESONANT, _NOT_ISOLATED = 8.0, 1e7  # gains of an orbit over the first period's motion
_OFF_ONE = 1e-3
_SLIGHT_SWING, _LEAST_STIR = 0.01, 1e-3  # of a state's size
_SEEDS = 2.0 ** np.arange(-120, 121, 4)


def measured(model: Model, start: Numbers | None, orbits: bool = True) -> Model:
    """The model in the units of the motion from `start`, which is in the system's own; with None, from its guess.

    For `orbits`, the units also allow for what resonance builds up over many periods.
    """
    if model.scale is None or not model.state_names:
        return model
    plain = frozen(model)._replace(scale=np.ones(len(model.scale)))
    scale = _scale(plain, own_guess(plain) if start is None else start, orbits)
    # A start may be large only because it is far off, and a unit that is too large would loosen the tolerances.
    if start is not None and not is_traced(scale) and (scale[: len(start)] > 1).any():
        scale = np.minimum(scale, np.maximum(_scale(plain, own_guess(plain), orbits), 1.0))
    return model._replace(scale=scale)


@host_or_jit
def _scale(model: Model, start: Numbers, orbits: bool) -> Numbers:
    traced, n = is_traced((model, start)), len(start)
    sizes, coupling = _sizes(model, start, traced)
    if traced:
        return _rounded(model, sizes)
    if (unstirred := sizes[:n] == 0).any():
        sizes, coupling = _sizes(model, start + _seed(model, start, coupling, unstirred), traced)
    if orbits:
        built_up = _resonance(model._replace(scale=_rounded(model, sizes)), start)
        sizes[:n] = np.fmax(sizes[:n], _balanced(built_up, coupling))
    return _rounded(model, sizes)


def _rounded(model: Model, sizes: Numbers) -> Numbers:
    """Powers of two, by which division is exact. An angle keeps its unit, and so does an output unless it is large."""
    xp, n = namespace(sizes), len(model.state_names)
    orders = zero_unless_finite(xp.floor(xp.log2(sizes)))
    kept = np.pad(is_angle(model), (0, len(sizes) - n)) | (np.arange(len(sizes)) >= n) & (orders < 0)
    return 2.0 ** xp.where(kept | (abs(orders + 0.5) < _NEAR_ONE), 0.0, orders)


def _sizes(model: Model, start: Numbers, traced: bool) -> tuple[Numbers, Numbers]:
    """The sizes of the states and the outputs over a short run, and of the field's derivatives.

    A run in units that are far off is only a hint, so it is repeated in those that it suggests.
    """
    xp, n = namespace(start, *model.leaves), len(start)

    def again(last: tuple) -> tuple:
        count, old, _, length, _ = last
        units = model._replace(scale=_rounded(model, old))
        run = _run(units, start, length, traced)
        own, stir = (xp.where(is_angle(model), 1.0, each) for each in (run.sizes[:n], run.stir))
        states = xp.maximum(own, _balanced(stir, run.coupling))
        found = xp.concatenate([states, run.sizes[n:]])
        far_off = abs(xp.log(_rounded(model, found) / units.scale))[:n].max() > np.log(_TRUSTED)
        too_long = run.runs_away & (calm < length)
        return count + 1, choose(too_long, old, found), run.coupling, choose(too_long, calm, length), far_off | too_long

    # An unstable motion has no size but that which it has before the instability takes over.
    growth = xp.linalg.eigvals(zero_unless_finite(field_jacobian(Interval(model, start, _INTERVAL)))).real.max()
    calm = 0.5 / xp.maximum(growth, 1e-9)
    first = (
        np.int64(0),
        xp.pad(abs(start), (0, len(model.scale) - n)),
        np.zeros((n, n)),
        np.float64(_INTERVAL),
        np.True_,
    )
    return loop(lambda last: last[-1] & (last[0] < _MOST_ROUNDS), again, first, traced)[1:3]


class _Run(NamedTuple):
    count: Numbers  # of its intervals
    state: Numbers
    sizes: Numbers  # the largest so far
    swings: Numbers  # each state's furthest from its start
    coupling: Numbers
    runs_away: Numbers

    @property
    def stir(self) -> Numbers:
        """How much of each state's size moves the others. An offset, as in a ripple on 300 K, only adds round-off."""
        xp, sizes = namespace(self.sizes), self.sizes[: len(self.swings)]
        return xp.clip(self.swings / _SLIGHT_SWING, _LEAST_STIR * sizes, sizes)


def _run(model: Model, start: Numbers, length: Numbers, traced: bool) -> _Run:
    """Intervals of this `length`, as far as they get. The sizes are in the system's units."""
    xp, n = namespace(start, model.scale), len(start)

    def advance(run: _Run) -> _Run:
        interval = Interval(model, run.state, length, run.count * length)
        end, means = flow_with_means(interval, _RTOL)
        sizes = xp.fmax(run.sizes, xp.maximum(abs(means), xp.pad(abs(end), (0, len(means) - n))))
        coupling = xp.maximum(run.coupling, abs(zero_unless_finite(field_jacobian(interval))))
        if Kind.STICKY in model.equations.field_switches.kinds:  # a state that is stuck has the size of the push on it
            sizes = xp.fmax(sizes, xp.pad(abs(_push(interval)) / _pace(coupling), (0, len(means) - n)))
        swings, runs_away = xp.fmax(run.swings, abs(end - state)), ~(sizes[:n] <= _RUNAWAY * run.sizes[:n]).any()
        return _Run(run.count + 1, end, sizes, swings, coupling, runs_away)

    state = model.scaled(start)
    sizes = xp.pad(abs(state), (0, len(model.scale) - n))
    first = _Run(np.float64(0), state, sizes, np.zeros(n), np.zeros((n, n)), np.False_)
    run = loop(lambda run: (run.count < _INTERVALS) & all_finite(run.state), advance, first, traced)
    return run._replace(
        sizes=model.restored(run.sizes),
        swings=model.restored(run.swings),
        coupling=model.restored_matrix(run.coupling),
        runs_away=run.runs_away | ~all_finite(run.state),
    )


@program
def _push(interval: Interval) -> Numbers:
    return interval.model.period * interval.model.field(interval.start * interval.model.period, interval.state)


def _pace(coupling: Numbers) -> Numbers:
    """The fastest rate in a period, of the system or of its drive."""
    xp = namespace(coupling)
    return xp.maximum(abs(xp.linalg.eigvals(zero_unless_finite(coupling))).max(), 2 * np.pi)


def _balanced(sizes: Numbers, coupling: Numbers) -> Numbers:
    """No state is smaller than the others would make it at the system's own pace.

    This gives a size to one that the run had not yet reached, or that is only the round-off of a difference.
    """
    xp = namespace(sizes, coupling)
    spread = coupling / _pace(coupling)
    for _ in range(len(sizes).bit_length() + 1):
        sizes, spread = xp.maximum(sizes, spread @ sizes / 2), spread @ spread
    return sizes


def _seed(model: Model, start: np.ndarray, coupling: np.ndarray, unstirred: np.ndarray) -> np.ndarray:
    """For states that stay at zero, a push that is just large enough to show the field's nonlinearity."""
    values, vectors = np.linalg.eig(coupling[np.ix_(unstirred, unstirred)])
    shape, direction = abs(vectors[:, values.real.argmax()]), np.zeros(len(start))
    direction[unstirred] = np.where(shape > 0, shape, 1.0) if values.real.max() > 0 else 1.0
    linear = field_jacobian(Interval(model, start, 1.0, _INTERVAL))
    for size in _SEEDS:
        change = abs(field_jacobian(Interval(model, start + size * direction, 1.0, _INTERVAL)) - linear)
        if not np.isfinite(change).all():
            break
        fastest = lambda matrix: abs(np.linalg.eigvals(matrix)).max()
        if fastest(abs(linear) + change) > 1.1 * fastest(abs(linear)) + 0.1:
            return size * direction if size > _SEEDS[0] else direction  # a kink at zero has no size
    return direction


def _resonance(model: Model, start: np.ndarray) -> np.ndarray:
    """The states' sizes on the linearised map's fixed point, where that is far larger than the motion so far."""
    state = model.scaled(start)
    end, jacobian = linearised(Interval(model, state, 1.0), _RTOL / 1e3)
    step = abs(invert(np.eye(len(state)) - jacobian) @ offset(model, end, state))
    gain = step.max() / (abs(np.array([state, end])).max() + 1e-300)
    multipliers = np.linalg.eigvals(zero_unless_finite(jacobian))
    # The gain can also be huge because the run has not reached a state yet, as at the far end of a chain.
    is_isolated = gain < _NOT_ISOLATED or gain < np.inf and abs(multipliers - 1).min() > _OFF_ONE
    if gain > _RESONANT and is_isolated and abs(multipliers).max() < 1.01:
        return model.restored(step)
    return np.zeros(len(state))
