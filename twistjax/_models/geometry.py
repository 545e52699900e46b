"""Which of a `NonholonomicVehicle`'s parameters are masses, inertias or lengths, as its equations show."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._core.moving import with_values
from twistjax._models.layout import coordinates_of, has_its_own
from twistjax._tracing.jaxprs import LINEAR, Equation, walk
from twistjax._tracing.movable import parameters_in


def masses_and_lengths(vehicle: Any, names: Collection[str]) -> list[str]:
    """Those of these parameters that are in the kinetic energy or the kinematics, or are lever arms of a drag."""
    q = jnp.ones(len(coordinates_of(vehicle)))

    def kinematics(vehicle: Any) -> list:
        terms = [vehicle.kinetic_energy(q, q), vehicle.constraints(q, q), vehicle.speeds(q, q)]
        if has_its_own(vehicle, "equations"):
            M, _, _, W, _ = vehicle.equations(q, q)
            terms += [M, W]
        return terms

    return sorted({*parameters_in(kinematics, vehicle, names), *_lever_arms(vehicle, names)})


class _Term(NamedTuple):
    degree: float  # in the velocities
    factors: frozenset[str] = frozenset()  # the parameters in it; of a velocity, those that multiply it
    arms: frozenset[str] = frozenset()  # those of them that multiply only a part of a sum of velocities


def _lever_arms(vehicle: Any, names: Collection[str]) -> set[str]:
    """The parameters that weigh one velocity against another in the dissipation, as l does in (v + l θ′)².

    Such a sum is the velocity of a point. A part with no mass, such as a swimmer's link, shows its length nowhere else.
    """
    q = np.ones(len(coordinates_of(vehicle)))
    found: set[str] = set()

    def apply(equation: Equation, terms: list[_Term]) -> list[_Term]:
        name = equation.primitive.name
        degree = _degree(name, [term.degree for term in terms])
        arms = frozenset().union(*(term.arms for term in terms))
        if name in LINEAR:  # what is only added to a velocity, such as the wind's, does not multiply it
            terms = [term for term in terms if term.degree == degree]
        if name in ("add", "add_any", "sub") and degree == 1:
            arms |= terms[0].factors ^ terms[-1].factors
        if degree > 1 and name not in LINEAR:
            found.update(arms)
        factors = frozenset().union(*(term.factors for term in terms))
        return [_Term(degree, factors, arms if degree == 1 else frozenset())] * len(equation.outvars)

    dissipation = lambda values, q, dq: with_values(vehicle, values).dissipation(q, dq)
    jaxpr = jax.make_jaxpr(dissipation)(dict.fromkeys(names, np.zeros(())), q, q)
    arguments = [*(_Term(0, frozenset([name])) for name in sorted(names)), _Term(0), _Term(1)]
    walk(jaxpr, arguments, lambda *_: _Term(0), apply, enter_custom_rules=False)
    return found


def _degree(operation: str, degrees: list[float]) -> float:
    highest = max(degrees, default=0)
    if operation in ("mul", "dot_general"):
        return sum(degrees)
    is_linear = operation in (*LINEAR, "convert_element_type") or operation == "div" and degrees[1] == 0
    return highest if is_linear or highest == 0 else math.inf
