"""How a computation ended, as data and as an exception."""

import contextlib
import enum
from collections.abc import Callable, Collection, Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from twistjax._core.arrays import Numbers, Tree, as_array, choose, is_array, is_traced, namespace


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
    ABRUPT_DRIVE = 15
    UNBALANCED = 16
    MISSING_SPEED = 17
    NO_PUSH = 18
    OUT_OF_RANGE = 19
    NONLINEAR_CONSTRAINTS = 20
    OPAQUE = 21
    UNBOUNDED = 22
    ESCAPED = 23
    PILE_UP = 24
    EQUILIBRIUM = 25

    @property
    def message(self) -> str:
        """The cause, and what to try. An error adds the remedies that the failed call's options offer."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The computation succeeded.",
    Status.NO_CONVERGENCE: (
        "Newton's method did not converge: there may be no solution near its start. "
        "A long `simulate` run shows where the motion goes."
    ),
    Status.INTEGRATION_FAILED: (
        "The integration failed: the solution blows up, or the vector field or its derivative is not finite. "
        "Check the equations, and whether the motion starts too far out."
    ),
    Status.INACCURATE: (
        "The result is not accurate enough: the problem is too ill-conditioned, as next to a bifurcation. "
        "Move the parameters a little."
    ),
    Status.NOT_ISOLATED: (
        "The orbits are not isolated: a Floquet multiplier is 1, as with zero amplitude, with a state that the "
        "vector field ignores, or exactly at a bifurcation; or there is a conserved quantity, and no isolated orbit "
        "was found on the guess's level of it. Change the parameters, or drop a state."
    ),
    Status.BROKEN_SYMMETRY: (
        "The vector field lacks a symmetry that the system declares. Check that f(t + period, z) = f(t, z), "
        "that the signs S in `mirror` give f(t + period/2, S z) = S f(t, z), that `angles` repeat after 2π, "
        "and that a vehicle's physics does not depend on a coordinate that is no state."
    ),
    Status.INVALID_PARAMETERS: (
        "A parameter or the start is not finite or is out of range, or the period is not positive. Check the values."
    ),
    Status.NO_OPTIMUM: "No maximum was found. Look at a sweep of the objective.",
    Status.SINGULAR_CONSTRAINTS: (
        "The constraints lose rank: with the speeds and the prescribed coordinates, they no longer fix the "
        "velocities. Drop a redundant constraint, choose other speeds, or keep away from that configuration."
    ),
    Status.SINGULAR_MASS: (
        "The reduced mass matrix is singular: some motion that the constraints allow moves no mass. "
        "Give a mass or an inertia to the part that moves. Or give that motion no speed, and some drag."
    ),
    Status.NO_BIFURCATION: (
        "No bifurcation of that kind was found nearby. Start from a closer parameter value, "
        "or see what there is with `bifurcation_diagram`."
    ),
    Status.INFEASIBLE: "No design was found that meets the constraints. Relax them or widen the bounds.",
    Status.ORBIT_LOST: (
        "The orbit was lost on the way, as happens where its family ends in a fold, where a vehicle's constraints "
        "lose rank, or where a feedback law takes a parameter out of its range. Keep away from a fold with a "
        "Floquet margin."
    ),
    Status.STICKING: (
        "The motion sticks or chatters on jumps of the vector field in a way that cannot be followed: on two at once, "
        "or with thousands of crossings. Replace all but one `sign(x)` by a steep `tanh(x / width)`."
    ),
    Status.NO_FIT: "No motion of the system resembles the measured run. Check its units, and the fixed parameters.",
    Status.ABRUPT_DRIVE: (
        "A coordinate in `prescribed` jumps, which no motor can do; or it has a corner, and one of the vehicle's own "
        "outputs is computed from a load, which is an impulse there. Give it a steep ramp, or round the corner."
    ),
    Status.UNBALANCED: (
        "The vehicle's energy does not change by the motors' work less the dissipation, so its equations miss a force. "
        "Check that the energies have no jump and no `stop_gradient`."
    ),
    Status.MISSING_SPEED: (
        "Some motion moves a mass and has no speed of its own. The constraints, the speeds and the prescribed "
        "coordinates must together fix the velocity of every part that has mass. Add a speed, or choose other ones."
    ),
    Status.NO_PUSH: "After each push that was tried, the motion returns to the orbit. Try a greater `largest`.",
    Status.OUT_OF_RANGE: (
        "A feedback law takes a parameter out of its physical range. Limit the law's target with `jnp.clip`."
    ),
    Status.NONLINEAR_CONSTRAINTS: (
        "A constraint or a speed is not linear in the velocities, or has a term without them. For a moving floor or "
        "support, add a prescribed coordinate, and use its velocity."
    ),
    Status.ESCAPED: (
        "The motion grows without bound, or is still growing at the end of the run, so its exponents are those of no "
        "attractor. `settle` says what it ends on."
    ),
    Status.PILE_UP: (
        "The impacts pile up: they come ever faster, as when a ball comes to rest, and `impacts` does not say what "
        "follows. Make the contact a part of the equations; or in a vehicle, declare `stops`, which hold a contact."
    ),
    Status.EQUILIBRIUM: (
        "The motion comes to rest at an equilibrium, which is no orbit. There may be none at these parameters, or "
        "only one further out."
    ),
    Status.UNBOUNDED: (
        "The objective grows without bound, toward the parameters at which the search ended. "
        "Narrow the bounds, or add a limit."
    ),
    Status.OPAQUE: (
        "The equations pass the time or the state to a callback, or to another operation that cannot be read, so a "
        "pulse or a jump there could be missed. Write that part with jax.numpy, such as a table with `jnp.interp`. "
        "Or if it is smooth, declare `min_steps_per_period`, so that a step is shorter than its briefest feature."
    ),
}
# Further remedies, each by the option that it needs.
_REMEDIES = {
    Status.NO_CONVERGENCE: {"guess": "Pass the end of that run, or another state, as `guess`."},
    Status.INTEGRATION_FAILED: {
        "method": "If the system is stiff, the plain method needs an implicit solver, as in "
        "method=Method(solver=diffrax.Kvaerno5())."
    },
    Status.EQUILIBRIUM: {"guess": "Pass a `guess` that is nearer to it."},
    Status.INACCURATE: {"tolerance": "Or loosen `tolerance`."},
    Status.NO_OPTIMUM: {"starts": "Try more `starts`, or other `bounds`."},
    Status.NO_BIFURCATION: {"guess": "To start from another orbit, pass it as `guess`."},
    Status.ORBIT_LOST: {"bounds": "Or narrow the `bounds`."},
}
_BAD_INPUT = (
    Status.BROKEN_SYMMETRY,
    Status.INVALID_PARAMETERS,
    Status.ABRUPT_DRIVE,
    Status.MISSING_SPEED,
    Status.NONLINEAR_CONSTRAINTS,
    Status.OPAQUE,
)


def with_remedies(status: Status, options: Collection[str]) -> str:
    """Its message, followed by the remedies that need one of these `options`, which the failed call has."""
    remedies = [remedy for option, remedy in _REMEDIES.get(status, {}).items() if option in options]
    return " ".join([status.message, *remedies])


class SolveError(RuntimeError):
    """A solver failed. The message gives the cause and a remedy; `status` gives the cause as data."""

    def __init__(self, status: Status, message: str | None = None, options: Collection[str] = ()) -> None:
        super().__init__(message or with_remedies(status, options))
        self.status = status
        self.reason = message or status.message  # without the remedies that name options

    def __reduce__(self) -> tuple:
        return type(self), (self.status, str(self))


@contextlib.contextmanager
def without_remedies() -> Iterator[None]:
    """Around public calls that the package makes itself, whose options the user cannot give."""
    try:
        yield
    except SolveError as error:
        error.args = (error.reason,)
        raise


class Result(eqx.Module):
    """What a solver returns. `status` is a `Status` as an integer array, so that it can be traced and batched."""

    status: Int[Array, ""] = eqx.field(kw_only=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the computation succeeded."""
        return self.status == int(Status.OK)

    def __repr__(self) -> str:
        if is_traced(self) or not is_array(self.status) or self.status.dtype.kind != "i":
            return super().__repr__()  # a pytree of this shape may hold anything, such as derivatives or axes
        codes, counts = np.unique(self.status, return_counts=True)
        causes = [Status(code) for code in codes]
        status = ", ".join(f"{count:,} {cause.name}" for cause, count in zip(causes, counts, strict=True))
        messages = [cause.message for cause in causes if cause != Status.OK]
        with np.errstate(all="ignore"):
            title, *lines = self._summary()
        return "\n  ".join([f"{title}, status {status if np.ndim(self.status) else causes[0].name}", *messages, *lines])

    def _summary(self) -> list[str]:
        """A title, and lines with the main values and their errors."""
        return [type(self).__name__]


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


def checked(
    result: Tree,
    status: Numbers,
    throw: bool,
    detail: Callable[[Status], str] = lambda cause: "",
    options: Collection[str] = (),
) -> Tree:
    """Return `result`, or raise for its status if `throw` is set. `detail` may give a better message.

    `options` are those of the public call, which a remedy may name. Under `jit` or `vmap` the status is known only
    when the program runs, so JAX raises its own runtime error, with the same message.
    """
    if not throw:
        return result
    try:
        cause = Status(int(status))
    except jax.errors.ConcretizationTypeError:
        leaves, structure = jax.tree.flatten(result)  # so that Equinox's `jit` cannot give it an earlier call's method
        leaves = eqx.branched_error_if(leaves, status != 0, status, [with_remedies(each, options) for each in Status])
        return jax.tree.unflatten(structure, leaves)
    if cause in _BAD_INPUT:
        raise ValueError(detail(cause) or cause.message)
    if cause != Status.OK:
        raise SolveError(cause, detail(cause), options)
    return result
