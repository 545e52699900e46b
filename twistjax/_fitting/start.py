"""How a run begins: its frequency, the drive's phase, the state and the pose, from a search over its first periods."""

import numpy as np

from twistjax._fitting.estimate import FitEstimate, Piece, Stopping, Unknowns, refined
from twistjax._fitting.noise import noise_of
from twistjax._fitting.observer import Observer
from twistjax._fitting.runs import MeasuredRun
from twistjax._flow.validity import own_guess

_RATIOS = (1, 2, 1 / 2, 3)  # of the drive's period to one that the run shows
_MOST_PEAKS = 3
_SAME_PERIOD = 0.03  # relative; and how well the spectrum tells it
_PHASES = np.arange(8) / 8
_TRANSIENT = 3  # periods
_PUSH, _MOST_PUSHED = 2.0, 4  # times a hidden state's swing; how many states are pushed
_GLANCE, _CLOSE_LOOK = Stopping(1.0, 6), Stopping(0.1, 40)
_PER_FREQUENCY, _PUSHED, _FINALISTS = 2, 12, 4  # how many starts get a glance, of each kind; and a close look
_CLEAR = 0.3  # of the signals' swing: what a change by its scale does, for a parameter with no size of its own


def best_start(
    observer: Observer,
    run: MeasuredRun,
    unknowns: Unknowns,
    periods: list[float],
    span: float,
    trusting: bool,
    pushing: bool = True,
) -> FitEstimate:
    """Of the run up to the time `span`, given `periods` that it shows. It has no misses if no motion was integrated.

    `unknowns` are one stretch's. Those whose scale is NaN get that, and their first value, from each start.
    If `trusting`, and the run shows the system's own period, no other is tried. If `pushing`, starts that are far from
    the system's own motion are tried too.
    """
    window, piece = run.between(0, span), Piece(0, 0.0, span, np.arange(observer.size))
    fits_offset, unscaled = bool(unknowns.movable[observer.offset].any()), np.isnan(unknowns.scale)

    def glanced_at(starts: list[np.ndarray], count: int) -> list[FitEstimate]:
        judged = sorted((_judged(observer, run, window, x, fits_offset) for x in starts), key=lambda pair: pair[0])
        found = []
        for x in (x for misfit, x in judged[:count] if misfit < np.inf):
            scale = np.where(unscaled, _scales(observer, window, x, unknowns), unknowns.scale)
            start = unknowns._replace(value=x, first=np.where(unscaled, x, unknowns.first), scale=scale)
            found.append(refined(observer, [run], FitEstimate(start, [piece]), _GLANCE))
        return found

    # With wrong parameters a wrong frequency can look best, so each is refined a little before they are compared.
    frequencies = _frequencies(observer, unknowns.value, periods, trusting)
    gaits = [_gait(observer, x, window) for x in frequencies]
    tried = [glanced_at(starts, _PER_FREQUENCY) for starts, _ in gaits]
    likely = int(np.argmin([min((each.misfit for each in some), default=np.inf) for some in tried]))
    for i in {0, likely} if pushing else ():
        starts, pushes = gaits[i]
        tried[i] += glanced_at([start + push for start in starts for push in pushes], _PUSHED)
    finalists = _ranked([each for some in tried for each in some])[:_FINALISTS]
    finalists += [each for each in _ranked(tried[0])[:1] if all(each is not other for other in finalists)]
    found = _ranked([refined(observer, [run], each, _CLOSE_LOOK) for each in finalists])
    return found[0] if found else FitEstimate(unknowns, [piece])


def _ranked(estimates: list[FitEstimate]) -> list[FitEstimate]:
    return sorted(estimates, key=lambda estimate: estimate.misfit)


def _frequencies(observer: Observer, x: np.ndarray, periods: list[float], trusting: bool) -> list[np.ndarray]:
    """The unknowns with each frequency that is worth a try, the likeliest first."""
    if observer.frequency_name is None:
        return [x]
    own, related = observer.period(x), [ratio * each for ratio in _RATIOS for each in _distinct(periods)[:_MOST_PEAKS]]
    shown = [period for period in periods if _same(period, own)][:1]
    chosen = shown if trusting and shown else _distinct([*shown, *related, own])
    return [_with_period(observer, x, period) for period in chosen]


def _same(period: float, other: float) -> bool:
    return abs(np.log(period / other)) <= _SAME_PERIOD


def _distinct(periods: list[float]) -> list[float]:
    chosen: list[float] = []
    for period in periods:
        if not any(_same(period, other) for other in chosen):
            chosen.append(period)
    return chosen


def _with_period(observer: Observer, x: np.ndarray, period: float) -> np.ndarray:
    """By Newton's method on logarithms, which is exact for a power of the parameter."""
    factor = lambda size: np.where(np.arange(len(x)) == observer.frequency.start, size, 1.0)
    for _ in range(3):
        power = np.log(observer.period(x * factor(1.01)) / observer.period(x)) / np.log(1.01)
        x = x * factor((period / observer.period(x)) ** (1 / power))
    return x


def _gait(observer: Observer, x: np.ndarray, window: MeasuredRun) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Starts at each phase of the system's own motion, with what was measured of the state; and pushes to try."""
    model, x, names = observer.model_at(x), x.copy(), observer.model.state_names
    x[observer.phase], x[observer.state] = 0.0, model.restored(own_guess(model))
    times = (_TRANSIENT + _PHASES) * observer.period(x)
    times = times * min(window.t[-1] / times[-1], 1.0) if observer.inputs else times  # which are known only so far
    states = observer.whole_motion(x, 0.0, window._replace(t=times))[:, 0, : len(names)]
    if np.isnan(states).any():
        states = np.tile(x[observer.state], (len(_PHASES), 1))
    swings = np.ptp(states, axis=0) / 2
    swings = np.where(swings > 0, swings, model.restored(np.ones(len(names))))

    starts = np.tile(x, (len(_PHASES), 1))
    starts[:, observer.phase], starts[:, observer.state] = _PHASES[:, None], states
    if not observer.is_forced:  # there is no phase to find
        starts = x[None].copy()
    for name, values in zip(window.signals, window.values.T, strict=True):
        if name in names and np.isfinite(values).any():
            starts[:, observer.state][:, names.index(name)] = np.median(values[np.isfinite(values)][:3])
    hidden = [i for i, name in enumerate(names) if name not in window.signals][:_MOST_PUSHED]
    pushes = [side * _PUSH * swings[i] * np.eye(len(x))[observer.state][i] for i in hidden for side in (1, -1)]
    return list(starts), pushes


def _judged(
    observer: Observer, run: MeasuredRun, window: MeasuredRun, x: np.ndarray, fits_offset: bool
) -> tuple[float, np.ndarray]:
    """A start's misfit once it is laid over the run, and that start."""
    rows = observer.whole_motion(x, 0.0, window)
    if not np.isfinite(rows).all():
        return np.inf, x
    x = observer.aligned(x, rows, window, fits_offset)
    if observer.model.equations.pose_states.heading is not None:  # then the new pose changes the motion
        rows = observer.whole_motion(x, 0.0, window)
    return float(np.log(noise_of(observer.compare(x, rows, window)[0], run.values)).sum()), x


def _scales(observer: Observer, window: MeasuredRun, x: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """For each unknown, the change that would move some signal by its own swing. A parameter may have its own size."""
    rows = observer.whole_motion(x, 0.0, window)
    misses, slopes = observer.compare(x, rows, window)
    swings = np.hypot(np.nan_to_num(noise_of(misses, window.values)), _swings(observer, window))
    effects = (np.sqrt(np.mean(slopes**2, axis=0)) / swings[:, None]).max(axis=0)
    scales = np.where(effects > 0, 1 / effects, abs(x) + (x == 0))
    own, part = abs(x[observer.parameters]), observer.parameters
    scales[part] = np.where(unknowns.positive[part], own, np.maximum(own, _CLEAR * scales[part]))
    scales[observer.frequency] = _SAME_PERIOD * abs(x[observer.frequency])
    return scales


def _swings(observer: Observer, window: MeasuredRun) -> np.ndarray:
    """Each signal's, about its middle."""
    values = np.where(observer.wraps(window), np.sin(window.values), window.values)
    return noise_of(values - np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0.0), window.values)
