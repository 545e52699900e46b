"""The inputs by which a derivative is taken, as a tree and as one vector."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from twistjax._solvers.problems import split


@dataclasses.dataclass(frozen=True)
class Moving:
    """The form of a tree like the inputs, which has None for whatever stays put."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def like(cls, direction: PyTree) -> "Moving":
        leaves, structure = jax.tree.flatten(direction)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def as_vector(self, tree: PyTree) -> Float[Array, " size"]:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])

    def as_tree(self, vectors: Float[Array | np.ndarray, "*rows size"]) -> PyTree:
        """Leading axes stay in front of each leaf's own."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        rows = vectors.shape[:-1]
        parts = zip(self.shapes, ends, strict=True)
        leaves = [vectors[..., end - math.prod(shape) : end].reshape(rows + shape) for shape, end in parts]
        return self.structure.unflatten(leaves)

    def among(self, inputs: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
        """Their values in these inputs, and a function that puts others in their place."""
        return split(inputs, self.structure.unflatten(range(len(self.shapes))))
