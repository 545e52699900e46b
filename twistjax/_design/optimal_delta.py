"""The rotor position that gives the highest mean speed, stable or not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.checks import as_tolerance, system_status
from twistjax._core.newton import find_root, implicit, precision_for, with_jacobian
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import with_arrays
from twistjax._core.tracing import compiled, frozen
from twistjax._design.design import Design
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle, massless
from twistjax._orbits.shooting import ReturnMap, orbit_near, reach, solve_orbit
from twistjax.asymptotics._perturbation import optimal_delta as small_amplitude_optimum

_SCAN = 2.0 ** np.arange(-3, 3.1, 0.5)  # multiples of the small-amplitude optimum
_SPEED = Twistcar.state_names.index("v")


def optimal_delta(car: Twistcar | Vehicle, *, tolerance: float = 1e-9, throw: bool = True) -> Design:
    """The rotor position at which the symmetric orbit is fastest: `delta`, or a `Vehicle`'s `rotor_position`.

    The result's `value` is that mean speed. The orbit need not be stable, so look at `stable`. The position is
    found to the relative `tolerance`, does not depend on the car's present one, and can be differentiated.
    """
    if not isinstance(car, Twistcar | Vehicle):
        raise TypeError(f"optimal_delta needs a Twistcar or a Vehicle, not {type(car).__name__}. Use maximize.")
    design = _optimal_delta(with_arrays(car), as_tolerance(tolerance))
    return checked(design, design.status, throw)


@compiled
def _optimal_delta(car: Any, tolerance: Array) -> Design:
    name, fixed = "rotor_position" if isinstance(car, Vehicle) else "delta", frozen(car)
    plain, length = (massless(fixed), fixed.body_length) if isinstance(car, Vehicle) else (fixed, 1.0)
    estimate = length * small_amplitude_optimum(Twistcar(alpha=plain.alpha, eta=plain.eta, omega=plain.omega))
    half_map = ReturnMap.of(car, 1.0, mirrored=True)

    # At large amplitudes the estimate is poor, and Newton could as well find a minimum: look around first.
    def scan(position: Array) -> tuple[Array, Array]:
        orbit = orbit_near(fixed.replace(**{name: position}), None, jnp.asarray(1e-6), 1.0, True)
        return orbit.mean["v"], orbit.state

    speeds, states = jax.lax.map(scan, estimate * _SCAN)
    best = jnp.argmax(jnp.nan_to_num(speeds, nan=-jnp.inf))
    start = estimate * jnp.asarray(_SCAN)[best], jnp.abs(speeds[best])

    def equations(y: Array, args: tuple) -> tuple[Array, None]:
        """The state y[:-1] is periodic, and the mean speed is level in y[-1], the logarithm of the position."""
        car, (position, speed), precision = args

        def shoot(y: Array) -> tuple[Array, None]:
            image, means = half_map.with_means(car.replace(**{name: position * jnp.exp(y[-1])}), y[:-1], precision)
            return jnp.append(image - y[:-1], means[_SPEED] / speed), None

        values, (jacobian, _) = with_jacobian(shoot, y)
        slope = jacobian[-1, -1] - jacobian[-1, :-1] @ jnp.linalg.solve(jacobian[:-1, :-1], jacobian[:-1, -1])
        return values.at[-1].set(slope), None

    problem = lambda y, precision: with_jacobian(lambda y: equations(y, (fixed, start, precision)), y)
    root = find_root(problem, jnp.append(states[best], 0.0), tolerance, lambda y: jnp.append(reach(car, y[:-1]), 0.2))
    y, _ = implicit((car, start, precision_for(tolerance) / 10), (root.value, None), equations=equations)
    curvature = 1 / jnp.linalg.inv(root.jacobian)[-1, -1]
    bracketed = (jnp.abs(root.value[-1]) < np.log(_SCAN[1] / _SCAN[0])) | (best == 0) | (best == len(_SCAN) - 1)
    found = (root.status == Status.OK) & (curvature < 0) & bracketed
    status = first_failure(system_status(fixed, fixed.guess(), mirrored=True), unless(found, Status.NO_OPTIMUM))
    position = nan_unless_ok(start[0] * jnp.exp(y[-1]), status)
    system = car.replace(**{name: position})
    orbit = solve_orbit(system, half_map, y[:-1], tolerance)
    residual = frozen(jnp.abs(curvature) * root.error)
    return Design(
        system, orbit, orbit.mean["v"], {name: position}, residual, status=first_failure(status, orbit.status)
    )
