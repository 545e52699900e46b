"""Kernels: functions that are compiled once for a system, kept between processes, and cheap to call from Python."""

import dataclasses
import functools
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from twistjax._compile import cache
from twistjax._compile.jit import jit, kept
from twistjax._compile.notice import compiling
from twistjax._compile.placement import Place, place_for, serial_work
from twistjax._compile.stopping import check_for_stop
from twistjax._compile.xla import compile_lightly, compile_plainly, compile_small, compile_whole, compile_wide
from twistjax._core.arrays import Numbers, Tree, Vector, frozen, is_array, is_traced
from twistjax._method import Method
from twistjax._tracing.equations import Equations

_LARGEST_PACKED = 128  # entries of an array that travels with the scalars
FEW_DIRECTIONS = 64  # of a derivative that is taken from a whole Jacobian

# How an argument reaches the compiled code. Each array costs a call as much as a short integration, so the small
# ones of floats go together in one vector.
_PACKED, _ALONE, _FIXED = "packed", "alone", "fixed"
_SCALAR = _PACKED, ()


class _Signature(NamedTuple):
    structure: Any
    leaves: tuple[tuple, ...]  # (_PACKED, shape), (_ALONE, shape, dtype) or (_FIXED, value, type)
    place: Place


@dataclasses.dataclass(eq=False, repr=False)
class Program:
    """A pure function of arrays, floats and `Model`s. Any other argument is fixed, and must have a stable `repr`.

    With known arguments it returns NumPy's arrays. With traced ones it is an ordinary jitted function, except that
    under a bare `grad` or `jacfwd` its Jacobian is a program in its turn.

    A `batched` one works on many cells at once. It runs on the accelerator, if there is one, and returns JAX's arrays.
    Those stay on their device when they are passed to the next such kernel.
    """

    function: Callable
    compiler: Callable = compile_small
    explains_nan: bool = False  # warn, under a bare `grad`, if the values are finite and the derivatives are not
    forward_only: bool = False  # reverse mode cannot pass through it, so every derivative comes from its Jacobian
    synchronous: bool = True  # it may run on a CPU client of our own, whose arrays must not reach the user
    batched: bool = False

    def __post_init__(self) -> None:
        self.jitted = jit(self.function)
        self.__doc__ = self.function.__doc__

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if (result := self.run(leaves, structure)) is None:
            return self._traced(leaves, structure)
        if self.batched:
            return result
        arrays, structure = jax.tree.flatten(result)
        return jax.tree.unflatten(structure, [np.asarray(array)[()] for array in arrays])

    def run(self, leaves: list, structure: Any) -> Any:
        """The compiled program's result, in JAX's arrays; or None if an argument is traced."""
        call = self._call(leaves, structure)
        return call and call[0](*call[1])

    def of_vector(self, arguments_at: Callable[[Vector], tuple], size: int) -> Callable[[Vector], np.ndarray]:
        """For many calls that give one array: the program as a function of a known vector of this size.

        `arguments_at` puts the vector's entries among the arguments, unchanged. Where they land is found only once.
        """
        # Of two calls, with the entries 1, 2, … and with twice those, only the vector's places differ.
        calls: list = [self._call(*jax.tree.flatten(arguments_at(k * np.arange(1.0, size + 1)))) for k in (1, 2)]
        (executable, numbered), (_, doubled) = calls
        places = [np.flatnonzero(second > first) for first, second in zip(numbered, doubled, strict=True)]
        assert all(np.array_equal(2 * numbered[i].take(at), doubled[i].take(at)) for i, at in enumerate(places))
        moves = [(i, at, numbered[i].take(at).astype(int) - 1) for i, at in enumerate(places) if len(at)]

        def at_vector(vector: Vector) -> np.ndarray:
            arrays = list(numbered)
            for i, at, entries in moves:
                arrays[i] = arrays[i].copy()
                arrays[i].put(at, vector[entries])
            return np.asarray(executable(*arrays))

        return at_vector

    def _call(self, leaves: list, structure: Any) -> "tuple[_Executable, list[Numbers]] | None":
        packed: list[float] = []
        alone: list[Numbers] = []
        kinds = []
        for leaf in leaves:
            kind: tuple
            if isinstance(leaf, float):
                packed.append(leaf)
                kind = _SCALAR
            elif type(leaf) is np.ndarray and leaf.size > _LARGEST_PACKED or self.batched and _is_known(leaf.__class__):
                alone.append(leaf)
                kind = _ALONE, leaf.shape, leaf.dtype
            elif type(leaf) is Method:
                kind = _FIXED, _as_kernels_see(leaf), Method
            elif not is_array(leaf):
                kind = _FIXED, leaf, type(leaf)
            elif is_traced(leaf):
                return None
            elif leaf.dtype == np.float64 and leaf.size <= _LARGEST_PACKED:
                packed += np.asarray(leaf).ravel().tolist()
                kind = _PACKED, leaf.shape
            else:
                alone.append(np.asarray(leaf))
                kind = _ALONE, leaf.shape, leaf.dtype
            kinds.append(kind)
        signature = _Signature(structure, tuple(kinds), place_for(self.batched, self.synchronous))
        executable = kept(leaves, (self, signature), lambda: _Executable(self, signature))
        return executable, [np.array(packed), *alone]

    def _traced(self, leaves: list, structure: Any) -> Any:
        directions = sum(leaf.size for leaf in leaves if isinstance(leaf, jax.core.Tracer))
        if self.forward_only or directions <= FEW_DIRECTIONS and not is_traced(frozen(leaves)):
            return _differentiated(leaves, program=self, structure=structure)
        return self.jitted(*structure.unflatten(leaves))


@functools.cache
def _is_known(kind: Any) -> bool:
    """Whether this is the type of JAX's arrays, as opposed to its tracers."""
    return issubclass(kind, jax.Array) and not issubclass(kind, jax.core.Tracer)


@functools.lru_cache(maxsize=64)
def _as_kernels_see(method: Method) -> Method:
    """No kernel reads its other fields, so they must not make it compile again."""
    return Method(method.solver, name=method.name, stiff=method.stiff)


# The decorators that mark a kernel.
program: Callable[[Callable[..., Tree]], Callable[..., Tree]] = Program
solver_program: Callable[[Callable], Program] = functools.partial(Program, explains_nan=True)
wide_program: Callable[[Callable], Callable] = functools.partial(Program, compiler=compile_wide, batched=True)
light_program: Callable[[Callable], Callable] = functools.partial(Program, compiler=compile_lightly, batched=True)
whole_program: Callable[[Callable], Callable] = functools.partial(Program, compiler=compile_whole)  # a long formula
plain_program: Callable[..., Any] = functools.partial(Program, compiler=compile_plainly, synchronous=False)


def on_device(tree: Tree) -> Tree:
    """The tree with JAX's arrays in place of NumPy's, as results are handed out."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)]
    arrays = [leaves[i] for i in places]
    # One call moves small arrays several times faster than `device_put`, but it is compiled for their shapes.
    if arrays and all(array.size <= _LARGEST_PACKED for array in arrays):
        arrays = _unchanged.run(*jax.tree.flatten(tuple(arrays)))
    else:
        with serial_work():
            arrays = [jax.device_put(array) for array in arrays]
    for i, array in zip(places, arrays, strict=True):
        leaves[i] = array
    return jax.tree.unflatten(structure, leaves)


@functools.partial(Program, synchronous=False)
def _unchanged(*arrays: Numbers) -> tuple:
    return arrays


class _Executable:
    """A program for one signature. The first thread that needs it loads or compiles it, and the others wait."""

    def __init__(self, program: Program, signature: _Signature) -> None:
        self.program, self.signature = program, signature
        self._compiled: Any = None
        self._lock = threading.Lock()

    def __call__(self, *arrays: Numbers) -> Any:
        check_for_stop()
        with jax.disable_jit(False):  # a kernel has no Python left to step through
            if self._compiled is None:
                with self._lock, jax.default_device(self.signature.place.default):
                    if self._compiled is None:
                        build = functools.partial(self._compile, arrays)
                        self._compiled = cache.fetch(self._key, build, self.signature.place.device)
            return self._compiled(*arrays)

    def _compile(self, arrays: tuple[Numbers, ...], suffix: str) -> Any:
        function = lambda packed, *alone: self.program.function(*self._arguments(packed, list(alone)))
        function.__name__ = self.program.function.__name__ + suffix
        device = self.signature.place.device
        sharding = device and jax.sharding.make_single_device_sharding(device)
        forms = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding) for array in arrays)
        with compiling():
            return self.program.compiler(function, forms)

    def _arguments(self, packed: Numbers, alone: list[Numbers]) -> tuple:
        leaves, start = [], 0
        for kind, detail, *_ in self.signature.leaves:
            if kind == _PACKED:
                leaves.append(packed[start : start + math.prod(detail)].reshape(detail))
                start += math.prod(detail)
            else:
                leaves.append(alone.pop(0) if kind == _ALONE else detail)
        return self.signature.structure.unflatten(leaves)

    def _key(self) -> str | None:
        """What tells this program from any other that the same source could make; None if nothing can."""
        default, device, _ = self.signature.place
        words = [repr(self.program), str(self.signature.structure), str(device or default or jax.devices()[0])]
        for leaf in self.signature.leaves:
            value = leaf[1]
            if type(value) is Equations and value.fingerprint.opaque or type(value) is Method and value.solver:
                return None  # a callback or a solver is Python code
            words.append(value.fingerprint.digest if type(value) is Equations else repr(leaf))
        return "\n".join(words)


@eqx.filter_custom_jvp
def _differentiated(leaves: list, *, program: Program, structure: Any) -> Any:
    return program.jitted(*structure.unflatten(leaves))


@_differentiated.def_jvp
def _differentiated_jvp(primals: tuple, tangents: tuple, *, program: Program, structure: Any) -> tuple:
    (leaves,), (directions,) = primals, tangents
    moving = tuple(i for i, direction in enumerate(directions) if direction is not None)
    if any(jnp.iscomplexobj(leaves[i]) for i in moving):
        raise ValueError(NO_COMPLEX_DERIVATIVES)
    result, jacobians = _jacobians_like(program)(program, moving, structure.unflatten(leaves))
    if program.explains_nan and not is_traced(jacobians) and _is_finite(result) and not _is_finite(jacobians):
        warnings.warn(_NAN_DERIVATIVE, RuntimeWarning, stacklevel=1)
    return result, _times(jacobians, [directions[i] for i in moving])


def _is_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


_NAN_DERIVATIVE = (
    "The result is right, but a derivative of it is NaN: the variational equations could not be integrated. Most often "
    "the equations have no finite derivative somewhere on the way, as sqrt at 0, or 0/0 in the unused side of a where."
)
NO_COMPLEX_DERIVATIVES = "There are no derivatives by a complex parameter. Give its two parts as real ones."


@functools.cache
def _jacobians_like(inner: Program) -> Program:
    return dataclasses.replace(inner, function=_with_jacobians, explains_nan=False)


def _with_jacobians(inner: Program, moving: tuple[int, ...], arguments: tuple) -> tuple[Any, Any]:
    """The result, and for each of its real or complex arrays the derivatives by the moving leaves, on a last axis."""
    leaves, structure = jax.tree.flatten(arguments)
    ends = np.cumsum([0, *(leaves[i].size for i in moving)])

    def function(values: Numbers) -> tuple[Any, Any]:
        moved = list(leaves)
        for i, start, end in zip(moving, ends, ends[1:], strict=False):
            moved[i] = values[start:end].reshape(leaves[i].shape)
        result = inner.function(*jax.tree.unflatten(structure, moved))
        return eqx.filter(result, eqx.is_inexact_array), result

    jacobians, result = jax.jacfwd(function, has_aux=True)(_joined([leaves[i] for i in moving]))
    return result, jacobians


@jax.jit
def _times(jacobians: Any, directions: list[Numbers]) -> Any:
    return jax.tree.map(lambda jacobian: jacobian @ _joined(directions), jacobians)


def _joined(arrays: list[Numbers]) -> Numbers:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])
