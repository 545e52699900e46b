"""Where a vehicle goes, and the largest loads on the way."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.newton import precision_for
from twistjax._core.status import Result, Status, first_failure, unless
from twistjax._core.system import ForcedSystem, Scalar, State, with_arrays
from twistjax._core.tracing import compiled, frozen, is_traced
from twistjax._orbits.flow import flow
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.trajectory import Trajectory, outputs_along, sample

_SAMPLES = 128  # in each period of an orbit
_STENCIL = np.arange(-4, 5)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL.astype(float)))


class Path(Result):
    """The position `x`, `y` and heading `theta` at the times `t`, from the origin and facing along x.

    `states` and `outputs` are as in a `Trajectory`, and `peak` holds the largest absolute value of each, by name.
    The rest is given for an orbit, and is None for a trajectory:

    - `advance`, `turn`: the distance from start to end and the change of heading, over the orbit's period.
    - `centre`, `turning_radius`: the point that the vehicle circles and its mean distance from it. For straight
      running the radius is infinite.
    - `energy_per_metre`: the motors' net work over `advance`, if the system has the output `power`.
    """

    system: ForcedSystem
    t: Float[Array, " time"]
    x: Float[Array, " time"]
    y: Float[Array, " time"]
    theta: Float[Array, " time"]
    states: Float[Array, "time n"]
    outputs: dict[str, Float[Array, " time"]]
    peak: dict[str, Float[Array, ""]]
    tolerance: Float[Array, ""]
    advance: Float[Array, ""] | None = None
    turn: Float[Array, ""] | None = None
    centre: Float[Array, " xy"] | None = None
    turning_radius: Float[Array, ""] | None = None
    energy_per_metre: Float[Array, ""] | None = None


def path(motion: Trajectory | Orbit) -> Path:
    """The path of a vehicle along a trajectory, or over one period of an orbit. It has derivatives."""
    if not isinstance(motion, Trajectory | Orbit) or not hasattr(motion.system, "_pose_rate"):
        raise TypeError("path needs a Trajectory or an Orbit of a Twistcar, a Vehicle or another NonholonomicVehicle.")
    if isinstance(motion, Trajectory):
        return _along_trajectory(motion)
    return _along_orbit(with_arrays(motion.system), *_essentials(motion), motion.symmetric, motion.mean.get("power"))


def peaks(orbit: Orbit) -> dict[str, Array]:
    """The largest absolute value of each state and output along an orbit of any system."""
    if hasattr(orbit.system, "_pose_rate"):
        return path(orbit).peak  # which shares its compiled program with the energy per metre
    return _peaks_alone(with_arrays(orbit.system), *_essentials(orbit))


def _essentials(orbit: Orbit) -> tuple[Array, Array, Array, Array, int]:
    traced = is_traced(orbit.periods)
    intervals = 4 * _SAMPLES if traced else _SAMPLES * int(orbit.periods)
    numbers = (jnp.asarray(x, dtype=float) for x in (orbit.state, orbit.periods, orbit.tolerance))
    return *numbers, jnp.asarray(orbit.status), intervals  # type: ignore[return-value]


class _Tracked(ForcedSystem):
    """A vehicle with its pose as three more states."""

    vehicle: Any

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.vehicle.state_names, "pose x", "pose y", "pose heading")

    @property
    def period(self) -> Scalar:
        return self.vehicle.period

    def vector_field(self, t: Scalar, state: State) -> State:
        forward, left, yaw = self.vehicle._pose_rate(t, state[:-3])
        sin, cos = jnp.sin(state[-1]), jnp.cos(state[-1])
        pose_rate = jnp.array([forward * cos - left * sin, forward * sin + left * cos, yaw])
        return jnp.concatenate([self.vehicle.vector_field(t, state[:-3]), pose_rate])


def _named(system: ForcedSystem, states: Array, outputs: dict[str, Array]) -> dict[str, Array]:
    return dict(zip(system.state_names, states.T, strict=True)) | outputs


@compiled
def _along_trajectory(run: Trajectory) -> Path:
    tracked, phases = _Tracked(run.system), frozen(run.t / run.system.period)

    def advance(pose: Array, interval: tuple) -> tuple[Array, Array]:
        # Each interval starts from the trajectory's own state, so that a sensitive motion cannot drift from it.
        state, start, length = interval
        pose = flow(tracked, jnp.concatenate([state, pose]), length, precision_for(run.tolerance) / 10, start)[-3:]
        return pose, pose

    _, poses = jax.lax.scan(advance, jnp.zeros(3), (run.states[:-1], phases[:-1], jnp.diff(phases)))
    x, y, theta = jnp.vstack([jnp.zeros(3), poses]).T
    peak = {name: jnp.max(jnp.abs(values)) for name, values in _named(run.system, run.states, run.outputs).items()}
    status = first_failure(run.status, unless(jnp.isfinite(poses).all(), Status.INTEGRATION_FAILED))
    return Path(run.system, run.t, x, y, theta, run.states, run.outputs, peak, run.tolerance, status=status)


def _peak(values: Array) -> Array:
    """The largest absolute value of a periodic signal, from a polynomial through the samples around it."""
    values = values[:-1]
    polynomial = _TO_POLYNOMIAL @ values[(jnp.argmax(jnp.abs(values)) + _STENCIL) % len(values)]
    slope, place = jnp.polyder(frozen(polynomial)), jnp.zeros(())
    for _ in range(4):
        place = jnp.clip(
            place - jnp.nan_to_num(jnp.polyval(slope, place) / jnp.polyval(jnp.polyder(slope), place)), -1, 1
        )
    return jnp.abs(jnp.polyval(polynomial, place))  # at a maximum, the place's own derivative does not count


@compiled
def _peaks_alone(
    system: ForcedSystem, state: State, periods: Array, tolerance: Array, _: Array, intervals: int
) -> dict:
    states = sample(system, state, periods, intervals, precision_for(tolerance))
    outputs = outputs_along(system, jnp.linspace(0, periods, intervals + 1) * system.period, states)
    return jax.tree.map(_peak, _named(system, states, outputs))


@compiled
def _along_orbit(
    system: ForcedSystem,
    state: State,
    periods: Array,
    tolerance: Array,
    status: Array,
    intervals: int,
    symmetric: Array,
    power: Array | None,
) -> Path:
    rows = sample(_Tracked(system), jnp.pad(state, (0, 3)), periods, intervals, precision_for(tolerance))
    t, states, (x, y, theta) = jnp.linspace(0, periods, intervals + 1) * system.period, rows[:, :-3], rows[:, -3:].T
    outputs = outputs_along(system, t, states)
    advance, straight = jnp.hypot(x[-1], y[-1]), jnp.abs(theta[-1]) <= jnp.where(symmetric, 1e3, 1e-1) * tolerance
    turn = jnp.where(straight, 0.0, theta[-1])
    # One period moves the vehicle by a rotation about the centre.
    centre = (jnp.array([x[-1], y[-1]]) + jnp.array([-y[-1], x[-1]]) / jnp.tan(jnp.where(straight, 1.0, turn) / 2)) / 2
    radius = jnp.where(straight, jnp.inf, jnp.mean(jnp.hypot(x - centre[0], y - centre[1])[:-1]))
    energy = None if power is None else power * t[-1] / advance
    peak = jax.tree.map(_peak, _named(system, states, outputs))
    status = first_failure(status, unless(jnp.isfinite(rows).all(), Status.INTEGRATION_FAILED))
    extras = advance, turn, jnp.where(straight, jnp.nan, centre), radius, energy
    return Path(system, t, x, y, theta, states, outputs, peak, tolerance, *extras, status=status)
