"""The terms of a vehicle's equations of motion."""

from typing import Any, NamedTuple, Self

import jax
from jaxtyping import Array, Float

from twistjax._models.layout import has_its_own
from twistjax._tracing.drive import as_vector


class _Unpacked(NamedTuple):
    M: Float[Array, "q q"]
    B: Float[Array, " q"]
    D: Float[Array, " q"]
    W: Float[Array, "constraints q"]


@jax.tree_util.register_pytree_node_class
class Equations(_Unpacked):
    """The terms of M q̈ + B + D = F + Wᵀλ with W q̇ = 0. It unpacks as M, B, D, W, and F is read by name.

    B includes the forces of the potential. F holds the applied forces, without those that hold a prescribed coordinate,
    or is None if no time was given.
    """

    F: Float[Array, " q"] | None

    def __new__(cls, M: Array, B: Array, D: Array, W: Array, F: Array | None = None) -> Self:
        terms = super().__new__(cls, M, B, D, W)
        terms.F = F
        return terms

    def _replace(self, **changes: Any) -> Self:
        terms: dict[str, Any] = self._asdict() | {"F": self.F} | changes
        return type(self)(**terms)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self.F), None

    @classmethod
    def tree_unflatten(cls, _: None, terms: tuple) -> Self:
        return cls(*terms)


def unforced_terms(vehicle: Any, q: Array, dq: Array) -> Equations:
    """M, B, D and W, by Lagrange's equations."""
    momentum = jax.grad(lambda q, dq: 1.0 * vehicle.kinetic_energy(q, dq), argnums=1)
    lagrangian = lambda q: 1.0 * vehicle.kinetic_energy(q, dq) - vehicle.potential_energy(q)
    return Equations(
        M=jax.jacfwd(momentum, argnums=1)(q, dq),
        B=jax.jvp(lambda q: momentum(q, dq), (q,), (dq,))[1] - jax.grad(lagrangian)(q),
        D=drag_of(vehicle, q, dq),
        W=jax.jacfwd(lambda dq: as_vector(vehicle.constraints(q, dq)))(dq),
    )


def drag_of(vehicle: Any, q: Array, dq: Array) -> Array:
    """D, from Rayleigh's function."""
    return jax.grad(lambda dq: 1.0 * vehicle.dissipation(q, dq))(dq)


def terms_of(vehicle: Any, q: Array, dq: Array) -> Equations:
    """M, B, D and W as the vehicle states them."""
    return vehicle.equations(q, dq) if has_its_own(vehicle, "equations") else unforced_terms(vehicle, q, dq)
