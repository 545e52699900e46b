"""What a system declares of the jumps of its state."""

from typing import Any, NamedTuple

from jaxtyping import Array

from twistjax._core.fields import Scalar


class Impact(NamedTuple):
    """Where `gap` falls through zero and `when` holds, the state becomes `after`.

    A system's `impacts(t, state)` returns these by name. A gap that reads only the time gives impacts at fixed times.
    """

    gap: Any
    after: Any
    when: Any = True


class Stop(NamedTuple):
    """A rigid stop that keeps `gap` ≥ 0, with what a unit impulse there adds to the states and the outputs' integrals.

    A unit force there adds as much to the states' rates, and to the outputs themselves.
    """

    gap: Scalar
    restitution: Scalar
    of_states: Array
    of_outputs: dict[str, Scalar]
