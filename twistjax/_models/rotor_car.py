"""What the analyses of a rotor-actuated Twistcar may ask of one, whatever its units and its physics."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from twistjax._core.hints import Hints
from twistjax._core.mechanism import Assessment
from twistjax._core.system import PlanarVehicle, State

if TYPE_CHECKING:
    from twistjax._models.twistcar import Twistcar


class RotorCar(PlanarVehicle):
    """A `Twistcar`, a `Vehicle`, or a subclass of either with physics of its own."""

    # The names of the parameters that the paper calls δ and ω.
    _position: ClassVar[str]
    _frequency: ClassVar[str]

    @abc.abstractmethod
    def rest(self) -> State:
        """The state just after t = 0 of a car that stood still, its rotor too, until that jumped to its speed."""

    @abc.abstractmethod
    def _dimensionless(self) -> "Twistcar":
        """The same equations of motion, in the paper's units and with its names for the parameters."""

    @abc.abstractmethod
    def _ideal(self) -> "Twistcar":
        """The paper's car with this geometry. Its equations may differ, so it is good for first guesses only."""

    def _hints(self) -> Hints:
        return Hints(bistable_in=self._frequency, main_parameter=self._position, runs_straight_ahead=True)

    def _steers(self) -> bool:
        return "phi" in self.state_names

    def _applicability(self, *motions: Any) -> Assessment | None:
        from twistjax._models.applicability import applicability_of  # which is built on the cars

        return applicability_of(*motions)

    def _joints(self) -> tuple[str, ...]:
        return ("phi",)

    def _pushes(self, state: np.ndarray, count: int) -> np.ndarray | None:
        """The steering all the way round. Half are of a car that was stopped, and half also skew and roll."""
        if tuple(self.state_names) != ("phi", "sigma", "v"):
            return None
        phi, sigma, v = state
        number = np.arange(count // 2)
        angle = phi + (-1.0) ** number * np.pi * (number + 0.5) / len(number)
        skew, roll = (0.5 + number * np.array([[0.7549], [0.5698]])) % 1  # the plastic number's even spread
        stopped = np.column_stack([angle, np.full(len(number), sigma), np.zeros(len(number))])
        rolling = np.column_stack([2 * phi - angle, sigma * (1 + 3 * (2 * skew - 1)), v * (2 * roll - 1)])
        return np.vstack([stopped, rolling])


def check_rotor_car(car: Any, analysis: str, alternative: str) -> None:
    """Refuse any other system."""
    if not isinstance(car, RotorCar):
        raise TypeError(f"{analysis} needs a Twistcar or a Vehicle, not {type(car).__name__}. Use {alternative}.")
