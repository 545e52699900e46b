"""The orbit from which a continuation sets out."""

from typing import Any, NamedTuple

from twistjax._core.arrays import Numbers, frozen, on_host
from twistjax._core.checks import as_state
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import TOLERANCE, FixedPoint, orbit_near
from twistjax._programs.model import Model


class Guess(NamedTuple):
    """What a user's `guess` says. With no state, it stands for the system's own orbit."""

    state: Numbers | None
    periods: Numbers = 1.0
    symmetric: Numbers = False

    @classmethod
    def of(cls, model: Model, guess: Any) -> "Guess":
        """From a state, an `Orbit` or None."""
        guess = on_host(frozen(guess))
        if isinstance(guess, Orbit):
            return cls(as_state(model, guess.state, "guess"), 1.0 * guess.periods, guess.symmetric)
        return cls(None if guess is None else as_state(model, guess, "guess"))

    def orbit(self, model: Model, mirrored: bool = False) -> FixedPoint:
        """The orbit nearby, symmetric if `mirrored`. It may have failed."""
        return orbit_near(model, self.state, TOLERANCE, self.periods, mirrored)
