"""What a vehicle tells of its mechanics, beyond its equations of motion."""

from collections.abc import Collection, Iterable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar


class Energy(NamedTuple):
    """The terms of a vehicle's balance of energy."""

    stored: Array
    net_power: Array  # of the motors, less the dissipation
    gross_power: Array  # the sum of their sizes
    impulse_work: Array  # as in `Mechanism._impulses`


class PoseStates(NamedTuple):
    """The place of each among the states, or None. If x or y is a state, so is the heading."""

    x: int | None = None
    y: int | None = None
    heading: int | None = None


class Health(NamedTuple):
    """Pure numbers that show whether a vehicle's equations are what they are taken to be."""

    rank: Any  # of the constraints: it vanishes or changes sign where they lose rank
    mass: Any  # it vanishes where some motion has neither inertia nor drag to decide it
    neglected_inertia: Any  # of the motions that have no speed of their own. It must be negligible
    dependence: Any  # of the physics on the coordinates that no state holds. So must this
    nonlinearity: Any = 0.0  # of the constraints and the speeds in the velocities. And this


NEGLIGIBLE = 1e-10  # an entry of `Health` below this counts as zero


class Assessment(Protocol):
    """A named tuple of what a motion asks of a real vehicle, and the equations leave out."""

    def demands(self, vehicle: Any) -> list[float]: ...  # each is worse if it is greater
    def with_worst_of(self, others: Iterable[Any]) -> "Assessment": ...
    def warnings(self, subject: str) -> list[str]: ...
    def _asdict(self) -> dict[str, Any]: ...


class Mechanism:
    """The answers for a system with no mechanics. A vehicle inherits from this, and gives its own."""

    # The sign that the mirror gives each output. Where it is known, the mirror image need not be evaluated.
    _output_signs: ClassVar[dict[str, int]] = {}

    def _mechanism(self) -> "Mechanism":
        return self

    def _can_slip(self) -> bool:
        """Whether the reference point can move sideways. If it cannot, it rolls."""
        return False

    def _steers(self) -> bool:
        """Whether a state `phi` steers a wheel. A swimmer's joint may have that name too."""
        return False

    def _has_stops(self) -> bool:
        """Whether it has rigid stops. This is far quicker than to ask for them."""
        return False

    def _applicability(self, *motions: Any) -> Assessment | None:
        """Whether a real vehicle could follow these orbits or paths, if the model can tell."""
        return None

    def _highest_harmonic(self) -> int:
        """The highest harmonic of the drive, where the model knows it."""
        return 1

    def _health(self, t: Scalar, state: Array) -> Array | None:
        """For equations that can be singular, their `Health` as a vector; else None."""
        return None

    def _dependence_in_words(self) -> str:
        """Where `Health.dependence` is not negligible, the coordinates at fault and the remedy."""
        return ""

    def _joints(self) -> tuple[str, ...]:
        """The states that are a vehicle's joints. Each is an angle wherever it has no spring."""
        return ()

    def _pushes(self, state: np.ndarray, count: int) -> np.ndarray | None:
        """So many rows of states in which a push could leave the motion through `state`, if the model knows."""
        return None

    def _pose_states(self) -> PoseStates:
        """Which of the states are a vehicle's position and heading."""
        return PoseStates()

    def _masses_and_lengths(self, names: Collection[str]) -> list[str]:
        """Those of these parameters that say where a vehicle's parts are, or how heavy."""
        return []

    def _driven_coordinates(self, t: Scalar) -> dict[str, Scalar]:
        """The coordinates that motors hold to a course, whose velocities and accelerations the equations use."""
        return {}

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        """If a drive may have corners, each of its coordinates with two derivatives; else None."""
        return None

    def _impulses(self, t: Scalar, state: Array) -> tuple[Array, dict[str, Scalar]]:
        """For such a drive, what the states and the outputs' integrals would gain if it jumped from rest to its speed.

        The states less these are momenta, which do not jump at a corner. These depend on no state that does.
        """
        raise NotImplementedError

    def _outputs_from_loads(self) -> list[str]:
        """The user's own outputs that are computed from one with an impulse, so that their own impulse is not known."""
        return []

    def _energy(self, t: Scalar, state: Array) -> Energy | None:
        """For a system whose equations are derived from its energies, the terms of their balance; else None."""
        return None
