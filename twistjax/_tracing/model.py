"""A system in the form that the engine works on: its traced equations, and its parameters' values."""

import collections
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, frozen, is_array, is_traced
from twistjax._core.parameters import ready_to_vary
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._tracing.equations import Equations, Leaves, Template
from twistjax._tracing.scalarize import forget_simplified
from twistjax._tracing.watch import Watch

Free = tuple[int, ...]  # some scalar parameters, by their positions among a model's leaves
_MOST_SYSTEMS = 128  # whose equations are kept


class Model(NamedTuple):
    """Unlike a system, it is cheap to copy with other values, and checks nothing.

    Its states and outputs count in units of `scale`, which follows `mean_names`; with None, in the system's own.
    `period`, `field` and the other parts of the equations are for use inside kernels.
    """

    equations: Equations
    leaves: Leaves
    scale: Numbers = None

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
    def units(self) -> Numbers:
        """Those of the states."""
        return None if self.scale is None else self.scale[: len(self.state_names)]

    def scaled(self, states: Numbers) -> Numbers:
        """The system's states as the model counts them."""
        return states if self.scale is None or states is None else states / self.units

    def restored(self, values: Numbers) -> Numbers:
        """The model's states, or its means, along the last axis, in the system's own units."""
        return values if self.scale is None else values * self.scale[: values.shape[-1]]

    def restored_matrix(self, matrix: Numbers) -> Numbers:
        """The same for a Jacobian of states by states."""
        return matrix if self.scale is None else matrix * (self.units[:, None] / self.units)

    def restored_error(self, error: Numbers) -> Numbers:
        """A bound on the error of any state."""
        return error if self.scale is None else error * self.units.max(initial=0.0)

    def tightened(self, tolerance: Numbers) -> Numbers:
        """The model's tolerance that also keeps the system's, which is absolute for states up to 100."""
        return tolerance if self.scale is None else tolerance / self.units.max(initial=0.0).clip(1, 100)

    def system(self) -> ForcedSystem:
        """The system that this stands for."""
        return self.equations.system(self.leaves)

    def __reduce__(self) -> tuple:
        # Traced equations cannot be pickled, so a worker traces its own.
        return _unpickled, (self.system(), self.equations.varied, self.scale)

    @property
    def period(self) -> Array:
        return self.equations.period(self.leaves)

    def field(self, t: Numbers, state: Numbers, store_sines: bool = False) -> Array:
        return self.scaled(self.equations.field(self.leaves, t, self.restored(state), store_sines=store_sines))

    def outputs(self, t: Numbers, state: Numbers) -> dict[str, Array]:
        outputs = self.equations.outputs(self.leaves, t, self.restored(state))
        if self.scale is None:
            return outputs
        return {name: value / self.scale[self.mean_names.index(name)] for name, value in outputs.items()}

    def health(self, t: Numbers, state: Numbers) -> Array:
        return self.equations.health(self.leaves, t, self.restored(state))

    def switches(self, t: Numbers, state: Numbers) -> Array:
        return self.equations.field_switches(self.leaves, t, self.restored(state))

    def integrands(self, t: Numbers, state: Numbers) -> Array:
        """The values of `mean_names`."""
        outputs = self.outputs(t, state)
        return jnp.concatenate([state, jnp.array([outputs[name] for name in sorted(outputs)], dtype=float)])


_known: collections.OrderedDict[Template, tuple[Equations, Watch]] = collections.OrderedDict()
_lock = threading.RLock()


def model_of(system: ForcedSystem, *varied: str) -> Model:
    """The system's model, with its states as they are, in which these parameters can be `varied`.

    A period, field or outputs of the wrong shape are refused.
    """
    system = ready_to_vary(with_arrays(system), *varied)
    equations, leaves = _equations_of(system, varied)
    return Model(equations.latest, leaves, None if system._in_natural_units() else np.ones(len(equations.mean_names)))


def _unpickled(system: ForcedSystem, varied: tuple[str, ...], scale: Numbers) -> Model:
    return model_of(system, *varied)._replace(scale=scale)


def _equations_of(system: ForcedSystem, varied: tuple[str, ...]) -> tuple[Equations, Leaves]:
    template, leaves = Template.split(system, tuple(map(steps_of, varied)))
    try:
        hash(template)
    except TypeError as error:
        raise TypeError(f"Each field of {type(system).__name__} must hold numbers or be hashable: {error}.") from None
    with _lock:
        old, watch = _known.get(template, (None, None))
        if old is not None and watch is not None and watch.unchanged() and old.intact():
            _known.move_to_end(template)
            return old, leaves
        equations = _traced_anew(system, varied, old)
        if not equations.captured:
            _known[template] = equations, Watch(_code(system))
            if len(_known) > _MOST_SYSTEMS:
                _known.popitem(last=False)
    return equations, leaves + equations.captured  # among the leaves, those make the model count as traced


def _traced_anew(system: ForcedSystem, varied: tuple[str, ...], old: Equations | None) -> Equations:
    """The system's equations; or the `old` ones, with their programs, if they turn out to be the same."""
    forget_simplified()
    if old is not None:
        jax.clear_caches()  # which hold loops' bodies and jitted helpers as they were
    new = Equations(system, varied)
    if any(not is_traced(frozen(value)) for value in new.captured):
        raise ValueError(f"There are no derivatives by a value that {new.label} closes over. Make it a field.")
    same = old is not None and old.intact() and new.fingerprint is not None and new.fingerprint == old.fingerprint
    return old if old is not None and same else new


def _code(tree: Any) -> Iterator[Any]:
    """The classes, functions and other objects that a system is made of, without its arrays."""
    nodes: list[Any] = [jax.tree.structure(tree)]
    while nodes:
        node = nodes.pop()
        nodes += node.children()
        if (data := node.node_data()) is not None:
            yield from (*data[0].__mro__, data[1])
    yield from (leaf for leaf in jax.tree.leaves(tree) if not is_array(leaf))
