"""A system in the form that the engine works on: its traced equations, and its parameters' values."""

import collections
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.arrays import Numbers, is_array
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._programs.equations import Equations, Leaves, Template
from twistjax._programs.scalarize import forget_simplified
from twistjax._programs.watch import Watch

Free = tuple[int, ...]  # some scalar parameters, by their positions among a model's leaves
_MOST_SYSTEMS = 128  # whose equations are kept


class Model(NamedTuple):
    """Unlike a system, it is cheap to copy with other values, and checks nothing.

    `period`, `field` and the other parts of the equations are for use inside kernels.
    """

    equations: Equations
    leaves: Leaves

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

    def positions(self, *names: str) -> Free:
        """Where these scalar parameters stand."""
        return tuple(self.equations.positions[name] for name in names)

    def at(self, free: Free, values: Numbers) -> "Model":
        """The model with other values in these positions."""
        leaves = list(self.leaves)
        for i, position in enumerate(free):
            leaves[position] = values[i]
        return Model(self.equations, tuple(leaves))

    def system(self) -> ForcedSystem:
        """The system that this stands for."""
        return self.equations.template.fill(self.leaves)

    def __reduce__(self) -> tuple:
        return model_of, (self.system(),)  # traced equations cannot be pickled, so a worker traces its own

    @property
    def period(self) -> Array:
        return self.equations.period(self.leaves)

    def field(self, t: Numbers, state: Numbers) -> Array:
        return self.equations.field(self.leaves, t, state)

    def outputs(self, t: Numbers, state: Numbers) -> dict[str, Array]:
        return self.equations.outputs(self.leaves, t, state)

    def integrands(self, t: Numbers, state: Numbers) -> Array:
        """The values of `mean_names`."""
        outputs = self.outputs(t, state)
        return jnp.concatenate([state, jnp.array([outputs[name] for name in sorted(outputs)], dtype=float)])


_known: collections.OrderedDict[Template, tuple[Equations, Watch]] = collections.OrderedDict()
_lock = threading.RLock()


def model_of(system: ForcedSystem) -> Model:
    """The system's model. A period, vector field or outputs of the wrong shape are refused."""
    system = with_arrays(system)
    template, leaves = Template.split(system)
    with _lock:
        equations, watch = _known.get(template, (None, None))
        if equations is None or watch is None or not watch.unchanged():
            forget_simplified()
            fresh = Equations(system)
            if fresh.captured:  # among the leaves, these make the model count as traced
                return Model(fresh, leaves + fresh.captured)
            if equations is None or not _same(equations, fresh):
                equations = fresh
            _known[template] = equations, Watch(_code(system))
            if len(_known) > _MOST_SYSTEMS:
                _known.popitem(last=False)
        _known.move_to_end(template)
    return Model(equations, leaves)


def _same(old: Equations, new: Equations) -> bool:
    return new.fingerprint is not None and new.fingerprint == old.fingerprint


def _code(tree: Any) -> Iterator[Any]:
    """The classes, functions and other objects that a system is made of, without its arrays."""
    nodes: list[Any] = [jax.tree.structure(tree)]
    while nodes:
        node = nodes.pop()
        nodes += node.children()
        if (data := node.node_data()) is not None:
            yield from (*data[0].__mro__, data[1])
    yield from (leaf for leaf in jax.tree.leaves(tree) if not is_array(leaf))
