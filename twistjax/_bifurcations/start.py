"""The orbit from which a continuation sets out."""

from typing import Any, NamedTuple

from twistjax._core.arrays import Numbers, frozen, on_host
from twistjax._core.checks import as_state
from twistjax._maps.fixed_point import FixedPoint
from twistjax._method import FAST
from twistjax._orbits.cycles import Ready, ready_for_orbits, through, warn_of_an_idle_clock
from twistjax._orbits.orbit import Orbit, timed_by
from twistjax._orbits.shooting import TOLERANCE, orbit_from
from twistjax._tracing.model import Model


class Guess(NamedTuple):
    """What a user's `guess` says. With no state, it stands for the system's own orbit. `status` is as in `Ready`."""

    state: Numbers | None
    periods: Numbers = 1.0
    symmetric: Numbers = False
    status: Numbers = 0

    @classmethod
    def of(cls, model: Model, guess: Any, method: Any = FAST) -> tuple[Model, "Guess"]:
        """From a state, an `Orbit` or None; with the model that is `ready_for_orbits` near it."""
        warn_of_an_idle_clock(model)
        guess = on_host(frozen(guess))
        if isinstance(guess, Orbit):
            periods = 1.0 * guess.periods
            model, state = through(timed_by(model, guess), as_state(model, guess.state, "guess"), periods, method)
            return model, cls(state, periods, guess.symmetric)
        symmetric = guess is None and model.mirror is not None
        state = None if guess is None else as_state(model, guess, "guess")
        model, state, status = ready_for_orbits(model, state, method, mirrored=symmetric)
        return model, cls(state, symmetric=symmetric, status=status)

    def orbit(self, model: Model, mirrored: bool = False) -> FixedPoint:
        """The orbit nearby, symmetric if `mirrored`. It may have failed."""
        return orbit_from(Ready(model, self.state, self.status), TOLERANCE, self.periods, mirrored)
