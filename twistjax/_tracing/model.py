"""A system in the form that the engine works on: its traced equations, and its parameters' values."""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers
from twistjax._core.parameters import ready_to_vary
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._method import Method
from twistjax._tracing.equations import Equations, Leaves, Template
from twistjax._tracing.impacts import StopTerms
from twistjax._tracing.lookup import equations_of
from twistjax._tracing.storing import opaque_one, with_stored_terms

Free = tuple[int, ...]  # some scalar parameters, by their positions among a model's leaves
_TYPICAL = Method(name="fast", switches=False, stiff=False, vectorised=True)


class Model(NamedTuple):
    """Unlike a system, it is cheap to copy with other values, and checks nothing.

    Its states and outputs count in units of `scale`, which follows `mean_names`. It is solved by `method`.
    `nudged` is 1 in a run that checks another: see `_flow/nudges.py`.
    `period`, `field` and the other parts of the equations are for use inside kernels.

    With no clock, two more leaves follow the system's. One is the `period`, which is the unit of time until an orbit
    is known, and then that orbit's. The other holds the `phase_weights`: see `_maps/no_clock.py`.
    """

    equations: Equations
    leaves: Leaves
    scale: Numbers
    method: Method
    nudged: Numbers = np.float64(0)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.equations.state_names

    @property
    def mirror(self) -> tuple[int, ...] | None:
        return self.equations.mirror

    @property
    def angles(self) -> tuple[str, ...]:
        return self.equations.angles

    @property
    def mean_names(self) -> tuple[str, ...]:
        """What the period means are taken of: the states, then the outputs in sorted order."""
        return self.equations.mean_names

    def _wraps(self) -> bool | Array:
        return self.equations.template.surely_wraps or self.equations.wraps(self.leaves)

    def _completed(self, state: Numbers) -> Numbers:
        return self.system()._completed(state)

    def positions(self, *names: str) -> Free:
        """Where these scalar parameters stand. `model_of` must have been told that they are to be varied."""
        if not self.equations.can_vary:
            raise ValueError(
                f"{names[0]} cannot be varied, since {self.equations.label}.__post_init__ cannot be traced. "
                "Use jax.numpy there, and move its checks to __check_init__."
            )
        return tuple(self.equations.positions[steps_of(name)] for name in names)

    def at(self, free: Free, values: Numbers) -> "Model":
        """The model with other values in these positions."""
        leaves = list(self.leaves)
        for i, position in enumerate(free):
            leaves[position] = values[i]
        return self._replace(leaves=tuple(leaves))

    @property
    def unit_of_time(self) -> Numbers:
        """With no clock: the `period`, for use outside kernels too."""
        return self.leaves[self.equations.period_position]

    def with_period(self, period: Numbers) -> "Model":
        return self.at((self.equations.period_position,), [period])

    @property
    def phase_weights(self) -> Numbers:
        return self.leaves[self.equations.period_position + 1]

    def with_phase_weights(self, weights: Numbers) -> "Model":
        return self.at((self.equations.period_position + 1,), [weights])

    @property
    def units(self) -> Numbers:
        """Those of the states."""
        return self.scale[: len(self.state_names)]

    def scaled(self, states: Numbers) -> Numbers:
        """The system's states as the model counts them."""
        return None if states is None else states / self.units

    def restored(self, values: Numbers) -> Numbers:
        """The model's states, or its means, along the last axis, in the system's own units."""
        return values * self.scale[: values.shape[-1]]

    def restored_matrix(self, matrix: Numbers) -> Numbers:
        """The same for a Jacobian of states by states."""
        return matrix * (self.units[:, None] / self.units)

    def restored_error(self, error: Numbers) -> Numbers:
        """A bound on the error of any state."""
        return error * self.units.max(initial=0.0)

    def tightened(self, tolerance: Numbers) -> Numbers:
        """The model's tolerance that also keeps the system's, which is absolute for states up to 100."""
        return tolerance / self.units.max(initial=0.0).clip(1, 100)

    def system(self) -> ForcedSystem:
        """The system that this stands for."""
        return self.equations.system(self.leaves)

    def using(self, **choices: Any) -> "Model":
        """The model with these fields of its method changed."""
        return self._replace(method=dataclasses.replace(self.method, **choices))

    def digest(self) -> str:
        """What tells its equations from others in any process. A callback's code is told by some of its results."""
        fingerprint = self.equations.fingerprint
        if not fingerprint.opaque:
            return fingerprint.digest
        state = self.equations.guess(self.leaves) + 0.05 * np.cos(np.arange(len(self.state_names)))
        points = [(self.leaves, phase * self.period, state) for phase in (0.1372, 0.4519, 0.8161)]
        results = jax.tree.leaves([(self.equations.field(*point), self.equations.outputs(*point)) for point in points])
        # To ten digits, which all processors share.
        digits = " ".join(f"{value:.9e}" for result in results for value in np.ravel(result))
        return hashlib.sha256((fingerprint.digest + digits).encode()).hexdigest()

    def __reduce__(self) -> tuple:
        # Traced equations cannot be pickled, so a worker traces its own.
        template, digest = self.equations.template, self.digest()
        return _unpickled, (template.fill(self.leaves), template._replace(structure=None), digest, *self[1:])

    @property
    def period(self) -> Array:
        return self.equations.period(self.leaves)

    def field(self, t: Numbers, state: Numbers) -> Array:
        return self.scaled(self.equations.field(self.leaves, t, self.restored(state)))

    def field_error(self, t: Array, state: Array, error: Array) -> Array:
        """A bound on the round-off of `field`, at a state that has this `error` itself."""
        return self.scaled(self.equations.field_error(self.leaves, t, self.restored(state), self.restored(error)))

    def outputs(self, t: Numbers, state: Numbers) -> dict[str, Array]:
        outputs = self.equations.outputs(self.leaves, t, self.restored(state))
        return {name: value / self.scale[self.mean_names.index(name)] for name, value in outputs.items()}

    def stop_terms(self, t: Numbers, state: Numbers) -> StopTerms:
        """In the system's units. They are stored, or XLA would copy their formulas into each use."""
        table = with_stored_terms(self.equations.stops, self.leaves, t, self.restored(state))
        return StopTerms.of(table / opaque_one(table))

    def integrands(self, t: Numbers, state: Numbers) -> Array:
        """The values of `mean_names`."""
        outputs = self.outputs(t, state)
        return jnp.concatenate([state, jnp.array([outputs[name] for name in sorted(outputs)], dtype=float)])


def model_of(system: ForcedSystem, *varied: str, needs_clock: bool = True) -> Model:
    """The system's model, in which these parameters can be `varied`. A field or outputs of the wrong shape are refused.

    Its scale and its method are only those of a typical system, until `decide` has looked at its motion.
    A caller that gives a model with no clock its period passes `needs_clock=False`.
    """
    system = ready_to_vary(with_arrays(system), *varied)
    template, leaves = Template.split(system, tuple(map(steps_of, varied)))
    if not system._has_clock():
        leaves += np.float64(1), np.zeros((2, 2 * len(system.state_names)))
    equations = equations_of(system, template, leaves)
    if needs_clock and not equations.has_clock:
        raise ValueError(
            f"{equations.label} has no `period`, and this analysis needs one. With no clock, use find_orbit, simulate, "
            "bifurcation_diagram, sweep, basins, settle or maximize."
        )
    leaves += equations.captured  # among the leaves, those make the model count as traced
    return Model(equations, leaves, np.ones(len(equations.mean_names)), _TYPICAL)


def _unpickled(system: ForcedSystem, template: Template, digest: str, leaves: Leaves, *rest: Any) -> Model:
    template = template._replace(structure=jax.tree.structure(system))
    model = Model(equations_of(system, template, leaves), leaves, *rest)
    if model.digest() != digest:
        raise ValueError(
            f"A worker has other equations for {model.equations.label} than this process. "
            "Give it the same code, constants and versions of twistjax and JAX, and restart it."
        )
    return model
