"""The Twistcar's sweep as a user of JAX would write it: `vmap` over adaptive Diffrax and Optimistix's Newton."""

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx

import twistjax as tj


@jax.jit
@jax.vmap
def plain_diffrax(car: tj.Twistcar) -> tuple[jax.Array, jax.Array]:
    """Each symmetric orbit's state, and the Jacobian of its half-period map. The eigenvalues are left to the caller."""

    def half_map(state: jax.Array) -> jax.Array:
        term = diffrax.ODETerm(lambda t, z, _: car.vector_field(t, z))
        options = {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8), "adjoint": diffrax.ForwardMode()}
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, car.period / 2, None, state, **options)
        return jnp.array(car.mirror) * solution.ys[0]

    state = optx.root_find(lambda z, _: half_map(z) - z, optx.Newton(1e-7, 1e-7), car.guess()).value
    return state, jax.jacfwd(half_map)(state)
