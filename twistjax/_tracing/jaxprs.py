"""The one walk through a traced function."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
from jax.extend import core

Jaxpr: TypeAlias = Any  # a closed one; JAX's own names for these classes differ between versions
Equation: TypeAlias = Any
Value = TypeVar("Value")

# Operations whose real results are linear. Whole numbers and truth values come only from others.
LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather neg pad reduce_sum
    reshape rev scatter scatter-add slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)


def walk(
    jaxpr: Jaxpr,
    arguments: Sequence[Value],
    constant: Callable[[Any, Any], Value],
    apply: Callable[[Equation, list[Value]], Sequence[Value]],
    enter_custom_rules: bool,
    whole: Collection[str] = (),
) -> list[Value]:
    """Run a jaxpr on values of any kind: `constant(value, dtype)` makes one, and `apply` gives an operation's results.

    Nested calls are entered, except those of the functions named in `whole`. So are functions with a derivative rule of
    their own, if `enter_custom_rules`.
    """
    body = jaxpr.jaxpr
    held = [constant(value, None) for value in jaxpr.consts]
    known = dict(zip([*body.constvars, *body.invars], [*held, *arguments], strict=True))

    def read(variable: Any) -> Value:
        aval: Any = variable.aval
        return constant(variable.val, aval.dtype) if isinstance(variable, core.Literal) else known[variable]

    for equation in body.eqns:
        name, operands = equation.primitive.name, [read(variable) for variable in equation.invars]
        results: Sequence[Value]
        if name in ("jit", "pjit") and equation.params["name"] not in whole:
            results = walk(equation.params["jaxpr"], operands, constant, apply, enter_custom_rules, whole)
        elif name == "custom_jvp_call" and enter_custom_rules:
            results = walk(equation.params["call_jaxpr"], operands, constant, apply, enter_custom_rules, whole)
        else:
            results = apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in body.outvars]


def is_inexact(value: Any) -> bool:
    """Whether a value in a walk is real or complex, and so can have a derivative."""
    return jax.numpy.issubdtype(jax.typeof(value).dtype, jax.numpy.inexact)


def called_jaxpr(equation: Equation) -> Jaxpr | None:
    """The function that this operation merely calls, as a checkpoint does; or None."""
    if equation.primitive.name not in ("remat2", "checkpoint", "closed_call", "custom_vjp_call", "custom_vmap_call"):
        return None
    (inner,) = (equation.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in equation.params)
    return inner if hasattr(inner, "consts") else core.ClosedJaxpr(inner, ())


def parts_of_scan(params: dict, operands: list[Value]) -> tuple[list[Value], list[Value], list[Value]]:
    """A scan's constants, its first carry and its rows."""
    if "ft_in" in params:
        held, carried = map(len, params["ft_in"].unpack()[:2])
    else:
        held, carried = params["num_consts"], params["num_carry"]
    return operands[:held], operands[held : held + carried], operands[held + carried :]


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every operation, however it is nested."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def operations(jaxpr: Jaxpr) -> set[str]:
    """The names of those operations."""
    return {equation.primitive.name for equation in equations(jaxpr)}


def constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every value that the function holds, however it is nested."""
    yield from jaxpr.consts
    for equation in equations(jaxpr):
        yield from (variable.val for variable in equation.invars if isinstance(variable, core.Literal))
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from getattr(inner, "consts", ())


def operations_on_inputs(jaxpr: Jaxpr) -> set[str]:
    """The names of the operations that depend on the function's arguments. Loops and branches are not entered."""
    return _dependence(jaxpr)[0]


def results_that_depend(jaxpr: Jaxpr) -> list[bool]:
    """Which of the function's results depend on its arguments."""
    return _dependence(jaxpr)[1]


def arguments_that_matter(jaxpr: Jaxpr) -> list[bool]:
    """On which of the function's arguments any of its results depends."""
    numbers = range(len(jaxpr.in_avals))
    apply = lambda equation, sources: [set().union(*sources)] * len(equation.outvars)
    results = walk(jaxpr, [{number} for number in numbers], lambda *_: set(), apply, enter_custom_rules=False)
    return [any(number in sources for sources in results) for number in numbers]


def is_affine(jaxpr: Jaxpr) -> bool:
    """Whether its operations show the function to be linear in its arguments, apart from a constant."""

    def apply(equation: Equation, degrees: list[float]) -> list[float]:
        name, highest = equation.primitive.name, max(degrees, default=0)
        if name in ("mul", "dot_general"):
            degree = sum(degrees)
        elif name == "integer_pow" and equation.params["y"] >= 0 and highest < math.inf:
            degree = highest * equation.params["y"]
        elif name in LINEAR or name == "div" and not degrees[1] or highest == 0 or _keeps_reals(equation):
            degree = highest
        else:
            degree = math.inf
        return [degree] * len(equation.outvars)

    return max(walk(jaxpr, [1.0] * len(jaxpr.in_avals), lambda *_: 0.0, apply, enter_custom_rules=False)) <= 1


def _keeps_reals(equation: Equation) -> bool:
    return equation.primitive.name == "convert_element_type" and equation.params["new_dtype"].kind == "f"


def _dependence(jaxpr: Jaxpr) -> tuple[set[str], list[bool]]:
    names = set()

    def apply(equation: Equation, depends: list[bool]) -> list[bool]:
        if any(depends):
            names.add(equation.primitive.name)
        return [any(depends)] * len(equation.outvars)

    results = walk(jaxpr, [True] * len(jaxpr.in_avals), lambda *_: False, apply, enter_custom_rules=False)
    return names, results
