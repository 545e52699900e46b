"""The orbit from which a continuation sets out."""

from typing import Any, NamedTuple

from twistjax._core.arrays import Numbers, frozen, on_host
from twistjax._core.checks import as_state
from twistjax._flow.decision import decide
from twistjax._maps.fixed_point import FixedPoint
from twistjax._method import FAST
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import TOLERANCE, orbit_near
from twistjax._tracing.model import Model


class Guess(NamedTuple):
    """What a user's `guess` says. With no state, it stands for the system's own orbit."""

    state: Numbers | None
    periods: Numbers = 1.0
    symmetric: Numbers = False

    @classmethod
    def of(cls, model: Model, guess: Any, method: Any = FAST) -> tuple[Model, "Guess"]:
        """From a state, an `Orbit` or None; with the model that `decide` gives for that motion."""
        guess = on_host(frozen(guess))
        orbit = guess if isinstance(guess, Orbit) else None
        state = None if guess is None else as_state(model, guess if orbit is None else orbit.state, "guess")
        model = decide(model, state, method)
        state = model.scaled(state)
        return model, cls(state) if orbit is None else cls(state, 1.0 * orbit.periods, orbit.symmetric)

    def orbit(self, model: Model, mirrored: bool = False) -> FixedPoint:
        """The orbit nearby, symmetric if `mirrored`. It may have failed."""
        return orbit_near(model, self.state, TOLERANCE, self.periods, mirrored)
