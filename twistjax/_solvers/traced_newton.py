"""Newton's rules as an Optimistix solver, for calls under `jit` or `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import COARSE_RTOL, Problem, Progress, Root, Rules


class _SafeNewton(optx.AbstractRootFinder):
    rules: Rules
    # Optimistix asks for these three, and the rules decide.
    rtol: float
    atol: float
    norm: Callable

    def init(self, fn: Any, y: Array, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Progress:
        return jax.tree.map(jnp.asarray, Progress.at(y))

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: Progress, tags: Any) -> tuple:
        residual, (jacobian, extras) = fn(y, state.rtol)
        return *self.rules.step(state, y, residual, jacobian), (jacobian, extras)

    def terminate(self, fn: Any, y: Array, args: Any, options: Any, state: Progress, tags: Any) -> tuple:
        return state.done, optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Array, aux: Any, args: Any, options: Any, state: Progress, tags: Any, result: Any
    ) -> tuple:
        return y, aux, {}


def run(problem: Problem, rules: Rules, guess: Array, max_steps: int) -> Root:
    """See `newton.find_root`."""
    equations: Any = problem
    start, rtol = jnp.asarray(guess), jnp.asarray(COARSE_RTOL, dtype=float)
    solver = _SafeNewton(rules=rules, rtol=0.0, atol=0.0, norm=largest_entry)
    found: Any = optx.root_find(equations, solver, start, rtol, has_aux=True, max_steps=max_steps, throw=False)
    return Root(found.value, found.aux[0], found.aux[1], found.state.error, found.state.status)
