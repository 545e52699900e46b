"""Each state's own scale, so that no result depends on the system's units.

A model counts its states in these, and so does every rule of the engine that speaks of a state's size or of 1.
"""

from typing import Any, NamedTuple

import numpy as np

from twistjax._compile.jit import host_or_jit
from twistjax._core.arrays import Numbers, choose, is_traced, loop, namespace, when, zeros_for
from twistjax._core.system import is_angle, offset
from twistjax._flow.failures import decays_fast, field_jacobian
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval
from twistjax._flow.trial import INTERVALS, LENGTH, Trial, trial
from twistjax._solvers.linalg import all_finite, invert, zero_unless_finite
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model
from twistjax._tracing.switches import Kind

_MOST_ROUNDS = 6
_ROUND_OFF = 1e-14  # in a unit eigenvector, as at the states of an oscillator that is not coupled to its mode
_RUNAWAY = 2.5  # the growth of a state in the last quarter of a run
_NEAR_ONE = 4  # binary orders within which a unit is left as it is
_TRUSTED = 1e3  # a run shows the sizes that are within this factor of its own units
_RESONANT, _NOT_ISOLATED = 8.0, 1e7  # gains of an orbit over the first period's motion
_OFF_ONE = 1e-3  # with no multiplier this near to 1, an orbit is isolated whatever its gain
_SLIGHT_SWING, _LEAST_SHARE = 0.01, 1e-3  # of a state's size. With a slighter swing, it is mostly an offset
_SEEDS, _PHASE = 2.0 ** np.arange(-120, 121, 4), 0.3  # sizes of a push, and when it is tried


class _Round(NamedTuple):
    """What a trial run suggests, in the system's units."""

    count: Numbers
    sizes: Numbers  # of the states and the outputs
    coupling: Numbers  # the largest size of each of the field's derivatives, over its `_pace`
    length: Numbers  # of the next run's intervals
    settled: Numbers
    run: Any  # a `Trial`, after the first round


@host_or_jit
def measure(model: Model, start: Numbers, orbits: bool) -> tuple[Numbers, Trial]:
    """The scale of the motion from `start`, which is in the system's own units; and the run that showed it.

    For `orbits`, the scale also allows for what resonance builds up over many periods.
    """
    found, n = _rounds(model, start), len(start)
    if is_traced((model, start)):
        return _rounded(model, found.sizes), found.run
    if (at_zero := found.sizes[:n] == 0).any():
        seed, is_linear = _seed(model, start, found.coupling, at_zero)
        found = _rounds(model, start + seed)
        if is_linear:  # then these states have no size of their own, however much the run has grown them
            found.sizes[:n][at_zero] /= max(found.sizes[:n][at_zero].max(), 1.0)
    scale = _rounded(model, found.sizes)
    # In units of 1, tolerances and steps grow with a large state by themselves.
    if orbits and (scale[:n] != 1).any() and (built_up := _resonance(_after(model, found), start)).any():
        found.sizes[:n] = np.fmax(found.sizes[:n], _balanced(built_up, found.coupling))
        scale = _rounded(model, found.sizes)
    return scale, found.run


def _rounded(model: Model, sizes: Numbers) -> Numbers:
    """Powers of two, by which division is exact. An angle keeps its unit, and so does an output unless it is large."""
    xp, n = namespace(sizes), len(model.state_names)
    orders = zero_unless_finite(xp.floor(xp.log2(sizes)))
    angles = np.array([name in model.angles for name in model.mean_names])
    kept = angles | (np.arange(len(sizes)) >= n) & (orders < 0)
    return 2.0 ** xp.where(kept | (abs(orders + 0.5) < _NEAR_ONE), 0.0, orders)


def _after(model: Model, last: _Round) -> Model:
    """The model in the units that a round suggests, and with the implicit method if its run was mostly stiff."""
    model = model._replace(scale=_rounded(model, last.sizes))
    if last.run is None or is_traced(last.run):
        return model
    return model.using(stiff=True) if np.mean(list(map(decays_fast, last.run.jacobians))) > 0.5 else model


def _rounds(model: Model, start: Numbers) -> _Round:
    """A run in units that are far off is only a hint, so it is repeated in those that it suggests."""
    xp, n, traced = namespace(start, *model.leaves), len(start), is_traced((model, start))

    def again(last: _Round) -> _Round:
        units = _after(model, last)
        run = trial(units, units.scaled(start), last.length)
        sizes, coupling = _sizes(units, run)
        growth = (_rounded(model, sizes) / units.scale)[:n]
        far_off = abs(xp.log(growth)).max() > np.log(_TRUSTED)
        # An unstable motion has no size but that which it has before the instability takes over.
        calm = when(_runs_away(run), lambda: _calm_length(run), last.length)
        too_long = calm < last.length
        # Sizes that keep ahead of ever larger units are the integrator's error, which the flow has grown.
        is_noise = ((growth > _TRUSTED) & (units.scale > _rounded(model, first_units))[:n]).any() & ~too_long
        sizes, length = choose(too_long, (last.sizes, calm), (choose(is_noise, first_sizes, sizes), last.length))
        return _Round(last.count + 1, sizes, coupling, length, ~far_off & ~too_long | is_noise, run)

    # A start that is small may be so by chance, and in units so fine the field's round-off would stall the run.
    first_sizes = xp.append(abs(start), np.zeros(len(model.scale) - n))
    first_units = xp.maximum(first_sizes, 1.0)
    blank = zeros_for(lambda state: trial(model, state, LENGTH), start) if traced else None
    first = _Round(np.int64(0), first_units, np.zeros((n, n)), np.float64(LENGTH), np.False_, blank)
    return loop(lambda last: ~last.settled & (last.count < _MOST_ROUNDS), again, first, traced)


def _sizes(model: Model, run: Trial) -> tuple[Numbers, Numbers]:
    """The sizes of the states and the outputs in a run, and the `coupling`, in the system's units."""
    xp, n = namespace(run.sizes), len(model.state_names)
    largest = lambda rows: abs(zero_unless_finite(rows)).max(axis=0)
    sizes, coupling = model.restored(largest(run.sizes)), model.restored_matrix(largest(run.jacobians))
    own, pace = xp.maximum(sizes[:n], model.restored(abs(run.states[0]))), _pace(coupling)
    if Kind.STICKY in model.equations.field_switches.kinds:  # a state that is stuck has the size of the push on it
        own = xp.maximum(own, model.restored(largest(run.rates)) / pace)
    # How much of each state's size moves the others. An offset, as in a ripple on 300 K, only adds round-off.
    driving = xp.clip(model.restored(largest(run.states - run.states[0])) / _SLIGHT_SWING, _LEAST_SHARE * own, own)
    own, driving = xp.where(is_angle(model), 1.0, xp.array([own, driving]))
    states = xp.maximum(own, _balanced(driving, coupling / pace))
    return xp.concatenate([_coarsened(states, coupling / pace), sizes[n:]]), coupling / pace


def _coarsened(sizes: Numbers, coupling: Numbers) -> Numbers:
    """A small state that hardly moves the others, such as a slow drift, needs no unit as fine as its own size."""
    xp = namespace(sizes, coupling)
    influence = ((1 - np.eye(len(sizes))) * coupling / (sizes[:, None] + 1e-300)).max(axis=0)
    return xp.maximum(sizes, xp.minimum(xp.minimum(1 / influence, _TRUSTED * sizes), xp.minimum(sizes.max(), 1.0)))


def _runs_away(run: Trial) -> Numbers:
    sizes, early = run.sizes[:, : run.states.shape[1]], INTERVALS * 3 // 4
    before = namespace(sizes).maximum(sizes[:early].max(axis=0), abs(run.states[0]))
    return ~all_finite(sizes) | (sizes[early:].max(axis=0) > _RUNAWAY * before).any()


def _calm_length(run: Trial) -> Numbers:
    """The intervals' length for a run so short that the fastest growing mode at its start grows only a few times."""
    xp = namespace(run.jacobians)
    growth = xp.linalg.eigvals(zero_unless_finite(run.jacobians[0])).real.max()
    return 2 / (INTERVALS * xp.maximum(growth, 1e-9))


def _pace(coupling: Numbers) -> Numbers:
    """The fastest rate in a period, of the system or of its drive."""
    xp = namespace(coupling)
    return xp.maximum(abs(xp.linalg.eigvals(zero_unless_finite(coupling))).max(), 2 * np.pi)


def _balanced(sizes: Numbers, coupling: Numbers) -> Numbers:
    """A state that stays near zero gets its size from the states that drive it, at the system's own pace.

    The run may not have reached that state yet, or it may be only the round-off of a difference.
    """
    xp = namespace(sizes, coupling)
    spread = coupling
    for _ in range(len(sizes).bit_length() + 1):  # each round reaches twice as far along a chain of states
        sizes, spread = xp.maximum(sizes, spread @ sizes / 2), spread @ spread
    return sizes


def _seed(model: Model, start: np.ndarray, coupling: np.ndarray, at_zero: np.ndarray) -> tuple[np.ndarray, bool]:
    """For states that stay at zero, a push just large enough to show the field's nonlinearity; and if there is none."""
    from scipy.linalg import matrix_balance  # which loads slowly

    # Once it is balanced, the states' units no longer make an entry of its eigenvector look like round-off.
    balanced, (units, _) = matrix_balance(coupling[np.ix_(at_zero, at_zero)], permute=False, separate=True)
    values, vectors = np.linalg.eig(balanced)
    mode = abs(vectors[:, values.real.argmax()])
    shape = np.where(mode > _ROUND_OFF, mode * units / np.linalg.norm(mode * units), 1.0)
    direction = np.zeros(len(start))
    direction[at_zero] = shape if values.real.max() > 0 else 1.0
    linear = field_jacobian(Interval(model, start, 1.0, _PHASE))
    for size in _SEEDS:
        change = abs(field_jacobian(Interval(model, start + size * direction, 1.0, _PHASE)) - linear)
        if not np.isfinite(change).all():
            break
        fastest = lambda matrix: abs(np.linalg.eigvals(matrix)).max()
        if fastest(abs(linear) + change) > 1.1 * fastest(abs(linear)) + 0.1:
            return (size * direction, False) if size > _SEEDS[0] else (direction, True)  # a kink at zero has no size
    return direction, True


def _resonance(model: Model, start: np.ndarray) -> np.ndarray:
    """The states' sizes on the linearised map's fixed point, where that is far larger than the motion so far."""
    state = model.scaled(start)
    end, jacobian = linearised(Interval(model, state, 1.0), ROUGH_RTOL / 1e3)
    step = abs(invert(np.eye(len(state)) - jacobian) @ offset(model, end, state))
    gain = step.max() / (abs(np.array([state, end])).max() + 1e-300)
    if not _RESONANT < gain < np.inf:
        return np.zeros(len(state))
    multipliers = np.linalg.eigvals(jacobian)
    # The gain can also be huge because the run has not reached a state yet, as at the far end of a chain.
    is_isolated = gain < _NOT_ISOLATED or abs(multipliers - 1).min() > _OFF_ONE
    return model.restored(step) * (is_isolated and abs(multipliers).max() < 1.01)
