"""A `NonholonomicVehicle` in all its coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.mechanism import Health, Mechanism
from twistjax._core.system import ForcedSystem, State
from twistjax._models.derived import derived
from twistjax._models.layout import applied, layout_of
from twistjax._models.reduction import as_time, motor_loads
from twistjax._tracing.drive import as_vector, drive


class Unreduced(Mechanism, ForcedSystem):
    """A vehicle's coordinates and velocities, with the constraints differentiated once and solved for multipliers.

    Nothing pulls the velocities back onto the constraints, so the output `constraint_violation` shows the error.
    """

    vehicle: Any

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.vehicle.coordinates, *(f"{name}_rate" for name in self.vehicle.coordinates))

    @property
    def period(self) -> Scalar:
        return self.vehicle.period

    def _has_clock(self) -> bool:
        return self.vehicle._has_clock()

    def vector_field(self, t: Scalar, state: State) -> State:
        count = len(self.vehicle.coordinates)
        return jnp.concatenate([state[count:], self._solve(t, state)[:count]])

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        (q, dq), layout = jnp.split(state, 2), layout_of(self.vehicle)
        lateral, holding = jnp.split(self._solve(t, state)[len(q) :], [len(layout.constraints)])
        loads = [*lateral, *motor_loads(self.vehicle, layout, holding, applied(self.vehicle, t, q, dq, {}), dq)]
        violation = jnp.max(jnp.abs(as_vector(self.vehicle.constraints(q, dq))), initial=0.0)
        return {**dict(zip(layout.loads, loads, strict=True)), "constraint_violation": violation}

    def _solve(self, t: Scalar, state: State) -> Array:
        """The accelerations, the multipliers and the torques. This matrix needs pivots, since M is singular."""
        augmented = derived(_saddle_system, self.vehicle, as_time(t), jnp.asarray(state, dtype=float))
        return jnp.linalg.solve(augmented[:, :-1], augmented[:, -1])

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        return self.vehicle._drive(t)

    def _impulses(self, t: Scalar, state: State) -> tuple[State, dict[str, Scalar]]:
        layout, count = layout_of(self.vehicle), len(self.vehicle.coordinates)
        matrix, velocity = derived(_saddle_system, self.vehicle, t, state)[:, :-1], drive(self.vehicle, as_time(t))[1]
        gains = jnp.linalg.solve(matrix, jnp.pad(velocity, (len(matrix) - len(velocity), 0)))
        of_velocities, lateral, holding = jnp.split(gains, [count, count + len(layout.constraints)])
        loads = [*lateral, *motor_loads(self.vehicle, layout, holding, jnp.zeros(count), of_velocities / 2)]
        return jnp.pad(of_velocities, (count, 0)), dict(zip(layout.loads, loads, strict=True))

    def _health(self, t: Scalar, state: State) -> Array:
        matrix = derived(_saddle_system, self.vehicle, t, state)[:, :-1]
        count = len(self.vehicle.coordinates)
        full_rank = lambda matrix: (jnp.linalg.matrix_rank(matrix) == len(matrix)) | ~jnp.isfinite(state).all()
        return jnp.array(Health(full_rank(matrix[count:]), full_rank(matrix), False, False, False), dtype=float)


def _saddle_system(vehicle: Any, t: Array, state: State) -> Array:
    (q, dq), layout = jnp.split(state, 2), layout_of(vehicle)
    M, B, D, W, _ = vehicle.equations(q, dq)
    held = jnp.concatenate(
        [W, np.eye(len(q))[np.array([vehicle.coordinates.index(name) for name in layout.prescribed], int)]]
    )
    _, turning = jax.jvp(lambda q: as_vector(vehicle.constraints(q, dq)), (q,), (dq,))
    right = jnp.concatenate([applied(vehicle, t, q, dq, {}) - B - D, -turning, drive(vehicle, t)[2]])
    return jnp.column_stack([jnp.block([[M, -held.T], [held, jnp.zeros((len(held), len(held)))]]), right])
