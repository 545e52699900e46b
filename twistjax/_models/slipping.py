"""Whether a `NonholonomicVehicle`'s constraints keep its reference point from moving sideways."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.mechanism import NEGLIGIBLE
from twistjax._models.derived import jitted
from twistjax._models.layout import coordinates_of, has_its_own
from twistjax._tracing.drive import as_vector


def can_slip(vehicle: Any) -> bool:
    """Whether the sideways velocity is no combination of the constraints.

    That is judged at arbitrary values of the parameters. So the answer is the same under `jit`, and a sweep or a
    design does not change its measure of speed on the way.
    """
    if type(vehicle).constraints.__module__.startswith("twistjax."):
        return not has_its_own(vehicle, "constraints")  # those of the package's models all hold the reference point
    rng = np.random.default_rng(0)
    arbitrary = lambda leaf: rng.uniform(0.3, 0.9, leaf.shape) if eqx.is_inexact_array(leaf) else leaf
    q = arbitrary(np.zeros(len(coordinates_of(vehicle))))
    with jax.ensure_compile_time_eval():
        rows = jitted(_constraint_rows, jax.tree.map(arbitrary, vehicle), q)
    rows = np.where(np.isfinite(rows), rows, 0.0)  # a constraint may not be defined at such values
    sideways = np.pad([-np.sin(q[2]), np.cos(q[2])], (0, len(q) - 2))
    nearest = np.linalg.lstsq(rows.T, sideways)[0] @ rows
    return bool(np.linalg.norm(sideways - nearest) > NEGLIGIBLE)


def _constraint_rows(vehicle: Any, q: Array) -> Float[Array, "constraints q"]:
    return jax.jacfwd(lambda dq: as_vector(vehicle.constraints(q, dq)))(jnp.zeros_like(q))
