"""How much of a large family is tested. `make test-families` runs all of it, and any other run a sample."""

import os

import jax
import numpy as np
import pytest

from tests.compiling import jit

WHOLE = bool(os.environ.get("TWISTJAX_WHOLE_FAMILIES"))
# For a costly member of a family that is written out, where the sample has another of its kind.
not_in_the_sample = pytest.mark.skipif(not WHOLE, reason="run by `make test-families`")


def sample(whole, few):
    """A count, a stride or a list of members. The `few` should still hold one of each kind."""
    return whole if WHOLE else few


def mapped(function):
    """`jit(vmap(function))`, but in the sample a loop, since a whole solver takes a minute to compile.

    The sample compiles the solvers whole in other tests: those of a failed cell, of an S-curve and of the plain method.
    """
    if WHOLE:
        return jit(jax.vmap(function))
    return lambda values: jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, values))
