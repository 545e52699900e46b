"""Mark a solver inside a vector field, so that whatever reads the traced field leaves that call whole."""

from collections.abc import Callable
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from twistjax._tracing.jaxprs import Equation

_MARK = "twistjax solver"


def by_a_solver(solve: Callable[[], Any]) -> Any:
    """`solve()`, with no derivatives and no switches: a root is smooth, however the search for it branches."""
    closed, captured = jax.closure_convert(solve)

    def marked(*captured: Any) -> Any:
        return jax.tree.map(lambda array: checkpoint_name(array, _MARK), closed(*jax.lax.stop_gradient(captured)))

    return jax.checkpoint(marked, prevent_cse=False)(*captured)


def is_a_solver(equation: Equation) -> bool:
    """Whether this operation is such a call."""
    inner = (each for body in core.jaxprs_in_params(equation.params) for each in body.eqns)
    return equation.primitive.name.startswith(("remat", "checkpoint")) and any(
        each.params.get("name") == _MARK for each in inner
    )
