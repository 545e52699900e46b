"""A chain of equal links, which a snake and a swimmer share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._models.reduction import in_frame


def joint_names(links: int) -> tuple[str, ...]:
    """From the front. A joint's angle is the heading of the link behind it, less that of the link ahead."""
    return tuple(f"joint{number}" for number in range(1, links))


def link_velocities(q: Array, dq: Array, links: int, length: Scalar) -> tuple[Array, Array, Array]:
    """The speed of each link's middle along it and to its left, and its yaw rate. The pose is the first link's."""
    angles, forward, left, yaw_rates = link_motions(q, dq, links, length)
    return *in_frame(angles, forward, left), yaw_rates


def link_motions(q: Array, dq: Array, links: int, length: Scalar) -> tuple[Array, Array, Array, Array]:
    """In the first link's frame, each link's angle, its middle's speeds forward and to the left, and its yaw rate."""
    ahead = jnp.asarray(np.tri(links))  # which links are at or ahead of each
    angles, yaw_rates = ahead[:, 1:] @ q[3 : links + 2], ahead @ dq[2 : links + 2]
    # How much of each link lies between the first one's middle and another's.
    between = length * (np.tri(links) - np.eye(links) / 2 - np.eye(1, links) / 2)
    forward, left = in_frame(q[2], dq[0], dq[1])
    forward = forward + between @ (yaw_rates * jnp.sin(angles))
    left = left - between @ (yaw_rates * jnp.cos(angles))
    return angles, forward, left, yaw_rates


def link_ends(q: Array, links: int, length: Scalar) -> np.ndarray:
    """The chain's nose, its joints and its tail, as points of an outline."""
    directions = np.exp(1j * np.cumsum([0.0, *np.asarray(q)[3 : links + 2]]))
    return float(length) * (0.5 - np.cumsum([0.0, *directions]))
