"""How a computation ended, as data and as an exception."""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from twistjax._core.arrays import Numbers, Tree, as_array, choose, namespace


class Status(enum.IntEnum):
    """The integer in a result's `status`. Saved files hold these numbers, so they never change."""

    OK = 0
    NO_CONVERGENCE = 1
    INTEGRATION_FAILED = 2
    INACCURATE = 3
    NOT_ISOLATED = 4
    BROKEN_SYMMETRY = 5
    INVALID_PARAMETERS = 6
    NO_OPTIMUM = 7
    SINGULAR_CONSTRAINTS = 8
    SINGULAR_MASS = 9
    NO_BIFURCATION = 10
    INFEASIBLE = 11
    ORBIT_LOST = 12
    STICKING = 13
    NO_FIT = 14

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The computation succeeded.",
    Status.NO_CONVERGENCE: (
        "Newton's method did not converge: there may be no solution near the guess. "
        "Try another guess, such as the end of a long `simulate` run."
    ),
    Status.INTEGRATION_FAILED: (
        "The integration failed: the solution blows up, or the vector field or its derivative is not finite. Check it, "
        "and start from a smaller state. If the system is stiff, the plain method needs an implicit solver, as in "
        "method=Method(solver=diffrax.Kvaerno5())."
    ),
    Status.INACCURATE: (
        "The tolerance was not reached: the problem is too ill-conditioned for it, as next to a bifurcation. "
        "Loosen `tolerance` or move the parameters a little."
    ),
    Status.NOT_ISOLATED: (
        "The orbits are not isolated: a Floquet multiplier is 1, as with zero amplitude, with a state that the "
        "vector field ignores, or exactly at a bifurcation. Change the parameters or drop that state."
    ),
    Status.BROKEN_SYMMETRY: (
        "The vector field lacks a symmetry that the system declares. Check that f(t + period, z) = f(t, z), "
        "that the signs S in `mirror` give f(t + period/2, S z) = S f(t, z), that `angles` repeat after 2π, "
        "and that a vehicle's physics does not depend on its position or heading."
    ),
    Status.INVALID_PARAMETERS: (
        "A parameter or the start is not finite or is out of range, or the period is not positive. Check the values."
    ),
    Status.NO_OPTIMUM: "No maximum was found. Look at a sweep of the objective, and change the start or the bounds.",
    Status.SINGULAR_CONSTRAINTS: (
        "The constraints lose rank: with the speeds and the prescribed coordinates, they no longer fix the "
        "velocities. Drop a redundant constraint, choose other speeds, or keep away from that configuration."
    ),
    Status.SINGULAR_MASS: (
        "The reduced mass matrix is singular: some motion that the constraints allow moves no mass. "
        "Give a mass or an inertia to the part that moves."
    ),
    Status.NO_BIFURCATION: (
        "No bifurcation of that kind was found nearby. Start from a closer parameter value or another orbit, "
        "or see what there is with `bifurcation_diagram`."
    ),
    Status.INFEASIBLE: "No design was found that meets the constraints. Relax them or widen the bounds.",
    Status.ORBIT_LOST: (
        "The orbit was lost on the way, as happens where its family ends in a fold, or where a vehicle's constraints "
        "lose rank. Narrow the bounds, or keep away from a fold with a Floquet margin."
    ),
    Status.STICKING: (
        "The motion sticks or chatters on jumps of the vector field in a way that cannot be followed: on two at once, "
        "or with thousands of crossings. Replace all but one `sign(x)` by a steep `tanh(x / width)`."
    ),
    Status.NO_FIT: "No motion of the system resembles the measured run. Check its units, and the fixed parameters.",
}
_BAD_INPUT = (Status.BROKEN_SYMMETRY, Status.INVALID_PARAMETERS)


class SolveError(RuntimeError):
    """A solver failed. The message gives the cause and a remedy; `status` gives the cause as data."""

    def __init__(self, status: Status, message: str | None = None) -> None:
        super().__init__(message or status.message)
        self.status = status

    def __reduce__(self) -> tuple:
        return type(self), (self.status, str(self))


class Result(eqx.Module):
    """What a solver returns. `status` is a `Status` as an integer array, so that it can be traced and batched."""

    status: Int[Array, ""] = eqx.field(kw_only=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the computation succeeded."""
        return self.status == int(Status.OK)


def first_failure(*statuses: Numbers) -> Numbers:
    """The first status that is not OK, or OK."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = choose(status != 0, status, result)
    return as_array(result, np.int32)


def unless(condition: Numbers, status: Status) -> Numbers:
    """OK where the condition holds, else `status`."""
    return choose(condition, 0, int(status))


def nan_unless_ok(tree: Tree, status: Numbers) -> Tree:
    """Turn a failed result into NaN. A factor, unlike a `where`, spoils its derivatives too."""
    if namespace(status) is np and status == 0:
        return tree
    factor = choose(status == 0, 1.0, np.nan)
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def checked(result: Tree, status: Numbers, throw: bool, detail: Callable[[Status], str] = lambda cause: "") -> Tree:
    """Return `result`, or raise for its status if `throw` is set. `detail` may give a better message.

    Under `jit` or `vmap` the status is known only when the program runs, so JAX raises its own runtime error,
    with the same message.
    """
    if not throw:
        return result
    try:
        cause = Status(int(status))
    except jax.errors.ConcretizationTypeError:
        leaves, structure = jax.tree.flatten(result)  # so that Equinox's `jit` cannot give it an earlier call's method
        leaves = eqx.branched_error_if(leaves, status != 0, status, [each.message for each in Status])
        return jax.tree.unflatten(structure, leaves)
    if cause in _BAD_INPUT:
        raise ValueError(detail(cause) or cause.message)
    if cause != Status.OK:
        raise SolveError(cause, detail(cause))
    return result
