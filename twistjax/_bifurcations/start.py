"""The orbit from which a continuation sets out."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from twistjax._core.checks import as_state
from twistjax._core.system import ForcedSystem
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import compiled_orbit_near, find_orbit

_TOLERANCE = 1e-9


def unpack_guess(system: ForcedSystem, guess: Any) -> tuple[Any, Any]:
    """The state and the number of periods of a guess, which is a state or an `Orbit`."""
    state, periods = (guess.state, guess.periods) if isinstance(guess, Orbit) else (guess, 1)
    return as_state(system, state, "guess"), periods


def starting_orbit(system: ForcedSystem, guess: Any, mirrored: bool = False) -> Orbit:
    """The orbit near `guess`, symmetric if `mirrored`; or with no guess, the system's own. It may have failed."""
    if guess is None:
        return compiled_orbit_near(system, None, np.float64(_TOLERANCE), 1.0, system.mirror is not None)
    state, periods = unpack_guess(system, guess)
    if mirrored:
        return compiled_orbit_near(system, state, np.float64(_TOLERANCE), jnp.asarray(periods, dtype=float), True)
    return find_orbit(system, state, periods, tolerance=_TOLERANCE, throw=False)
