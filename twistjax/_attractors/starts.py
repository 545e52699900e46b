"""The states from which a search sets out. They are rows, as the model counts them."""

import numpy as np
from jaxtyping import Float

from twistjax._attractors.identity import ScaledState
from twistjax._core.system import is_angle
from twistjax._flow.flow import flow, linearised
from twistjax._flow.intervals import Interval
from twistjax._flow.validity import own_guess
from twistjax._maps import floquet
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model

STARTS = 1024
_SIZES = np.array([1.0, 1.5, 2, 2, 3, 4, 8, 16])  # of the boxes, in units of the motion's own
_SMALL_SIZES = np.geomspace(1e-4, 0.3, 8)  # about a state of rest, in units at which the field turns nonlinear
_WEAKLY_DAMPED = 0.1  # of the motion is lost in a period, at most
_MODERATE = 768  # of the starts, which reach to four times the motion's own size
_NUDGE = 0.01

Starts = Float[np.ndarray, "start n"]


def default_starts(model: Model) -> Starts:
    """The guess, and evenly spread states: all round each angle, and in the others 1 to 16 times the motion's size.

    With weak damping, they reach as far as the drive could build a motion up. About a state of rest, which a drive on
    a parameter can upset, they also come much closer.
    """
    from scipy.stats import qmc  # slow to import

    guess = own_guess(model)
    run = [guess]
    for start in np.arange(24) * 0.3183:
        run.append(flow(Interval(model, run[-1], 0.3183, start), ROUGH_RTOL))
    states = np.array(run)[np.isfinite(run).all(axis=1)]
    radius = np.ptp(states, axis=0) / 2
    at_rest = radius.max() <= 1e-9
    radius = np.where(radius > 1e-9, radius, 1.0 if at_rest else radius.max())
    loss = abs(1 - floquet.spectral_radius(linearised(Interval(model, guess, 1.0), 1e-9)[1]))
    sizes = _SIZES
    if at_rest:
        sizes = np.append(sizes, _SMALL_SIZES)
    elif loss < _WEAKLY_DAMPED:
        sizes = np.append(sizes, np.geomspace(2 * _SIZES[-1], 4 * _SIZES[-1] + 1 / max(loss, 1e-6), len(_SIZES)))
    points = 2 * qmc.Sobol(len(guess), seed=0).random(STARTS * len(sizes) // len(_SIZES)) - 1
    boxes = np.repeat(sizes, STARTS // len(_SIZES))[:, None] * radius
    return np.vstack([guess, states.mean(axis=0) + points * np.where(is_angle(model), np.pi, boxes)])[:-1]


def some_of(starts: Starts, count: int) -> Starts:
    """So many, from boxes of all sizes."""
    stride = len(starts) // count
    numbers = np.arange(count)
    # Every fourth point of Sobol's sequence lies in the same half of its box, so such a stride is staggered.
    offsets = numbers % stride if stride % 4 == 0 else 0
    return starts[stride * numbers + offsets]


def pushes(model: Model, state: ScaledState, count: int) -> Starts:
    """States that a push could leave a motion in: those that the model knows of, or else moderate default starts."""
    own = model.system()._mechanism()._pushes(model.restored(state), count)
    if own is not None:
        return model.scaled(own)
    return nudged(some_of(default_starts(model)[:_MODERATE], count))


def nudged(states: np.ndarray) -> np.ndarray:
    """Moved a little at random, since a state may lie on an unstable orbit or on a line of symmetry."""
    return states + _NUDGE * np.random.default_rng(0).normal(size=states.shape)
