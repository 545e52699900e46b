"""A system as it was run: with parameters that follow measured inputs, or with no periodic drive at all."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.moving import Rates, with_rates, with_values
from twistjax._core.parameters import value_of
from twistjax._core.system import ForcedSystem, PlanarVehicle, State
from twistjax._core.wrapper import Wrapper
from twistjax._tracing.drive import may_have_corners, with_derivatives
from twistjax._tracing.jaxprs import arguments_that_matter

INSIDE = "system."  # before the names of the system's own parameters
DEGREE = 3  # of the pieces


class Rig(Wrapper, PlanarVehicle):
    """Each of the `inputs` is a polynomial in the time since `origin`, with a column of coefficients in `piece`.

    The kernel puts in a new piece at each sample, so the equations are smooth wherever they are integrated.
    A system with no periodic drive has `pace` in place of a period, as the time in which its motion changes.
    """

    system: ForcedSystem
    piece: Any
    origin: Scalar
    pace: Scalar | None
    inputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.system.state_names

    @property
    def angles(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.system.angles

    @property
    def period(self) -> Scalar:
        return self.system.period if self.pace is None else self.pace

    def vector_field(self, t: Scalar, state: State) -> State:
        return self._at(t).vector_field(t, state)

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        return self._at(t).outputs(t, state)

    def guess(self) -> State:
        return self.system.guess()

    def _at(self, t: Scalar) -> Any:
        if not self.inputs:
            return self.system
        cubic = lambda step: ((self.piece[0] * step + self.piece[1]) * step + self.piece[2]) * step + self.piece[3]
        values, *derivatives = with_derivatives(cubic, jnp.asarray(t - self.origin, dtype=float))
        rates = Rates(dict(zip(self.inputs, jnp.column_stack(derivatives), strict=True)))
        return with_rates(with_values(self.system, dict(zip(self.inputs, values, strict=True))), rates)

    def _now(self, t: Scalar, state: State) -> tuple[Any, Scalar, State]:
        return self._at(t), t, state

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        return self._at(t)._mechanism()._drive(t) if may_have_corners(self.system) else None


def as_rig(system: ForcedSystem, inputs: dict[str, float], pace: float | None) -> Rig:
    """With the inputs held at these typical values, until the kernel gives them others."""
    piece = np.zeros((DEGREE + 1, len(inputs)))
    piece[-1] = list(inputs.values())
    return Rig(system, piece, 0.0, pace, tuple(inputs))


def is_forced(system: ForcedSystem, moving: Sequence[str]) -> bool:
    """Whether the time itself matters to the equations, once these parameters are away from zero."""
    system = with_values(system, {name: value_of(system, name) or np.float64(0.37) for name in moving})
    state = 0.3 * np.sin(1.7 * np.arange(1, len(system.state_names) + 1))
    pose_rate: Any = system._pose_rate if isinstance(system, PlanarVehicle) else lambda t, state: []
    gaps = lambda t: [jnp.asarray(impact.gap) for impact in system._impacts(t, state).values()]
    equations = lambda t: (system.vector_field(t, state), system.outputs(t, state), pose_rate(t, state), gaps(t))
    if not any(arguments_that_matter(jax.make_jaxpr(equations)(0.0))):
        return False
    if may_have_corners(system) or getattr(system, "period", None) is None:
        return True
    # A drive may be there with an amplitude of zero. The times are many, so that a pulse shows.
    rows = jax.tree.leaves(jax.jit(jax.vmap(equations))(system.period * (np.arange(4096) + 0.1372) / 4096))
    return any(np.any(np.asarray(row) != np.asarray(row)[0]) for row in rows)
