"""How a system is solved, as one value that is decided at the start of a call, passed down and recorded."""

import dataclasses
import functools
import zlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from twistjax._core.arrays import is_array, is_traced
from twistjax._core.status import Result


@dataclasses.dataclass(frozen=True)
class Method:
    """How a system is solved. `method_for` gives the one that `method="auto"` chooses.

    `Method(solver=diffrax.Tsit5())` is the plain method with that adaptive solver, in place of `diffrax.Dopri8()`.
    The other fields describe the method whose `name` is "fast". A call finds them out for itself, except that it obeys
    a given `stiff`, and `vectorised=False`.

    - `switches`: the equations have a jump, a kink or a steep function, at which the steps are aimed.
    - `stiff`: the method is implicit. Under `jit` or `vmap` this stays None: implicit where the explicit one fails.
    - `vectorised`: a sweep integrates many cells at once.
    """

    solver: Any = None
    _: dataclasses.KW_ONLY
    name: str = "plain"
    switches: bool | None = None
    stiff: bool | None = None
    vectorised: bool | None = None

    def __post_init__(self) -> None:
        if self.name not in ("plain", "fast"):
            raise ValueError(f'A Method\'s name is "plain" or "fast", not {self.name!r}.')
        if self.solver is not None and self.name == "fast":
            raise ValueError('Only the plain method takes a solver: leave out name="fast".')
        if self.name == "plain" and (self.switches, self.stiff, self.vectorised) != (None, None, None):
            raise ValueError('switches, stiff and vectorised describe the fast method: add name="fast".')
        if self.solver is not None and not isinstance(self.solver, str):  # a file holds only a solver's description
            import diffrax  # which loads slowly

            if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
                raise ValueError(f"solver must be an adaptive one, such as diffrax.Tsit5(), not {self.solver!r}.")

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"Method({', '.join(given)})"


PLAIN = Method()
FAST = Method(name="fast")


_BY_CODE: dict[int, Method] = {}


@functools.lru_cache(maxsize=256)
def _code_of(method: Method | None) -> int:
    """A number that stands for the method in any process; 0 for none."""
    if method is None:
        return 0
    code = zlib.crc32(repr(method).encode()) // 2
    _BY_CODE[code] = method
    return code


@dataclasses.dataclass(frozen=True)
class _Hint:
    """The method for as long as its code is traced. All hints compare equal, so that any two results can be stacked."""

    method: Method | None = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class Record:
    """A method as array data, which `jit`, `vmap` and stacking carry along with the result's other arrays."""

    def __init__(self, method: Method | None = None, shape: tuple[int, ...] = ()) -> None:
        self.code: np.ndarray | jax.Array = np.full(shape, _code_of(method), np.int32)
        self.hint = _Hint(method)

    @property
    def method(self) -> Method | None:
        if is_traced(self.code) or not is_array(self.code) or self.code.dtype.kind != "i":
            return self.hint.method
        codes = np.unique(self.code)
        return _BY_CODE.get(int(codes[0])) if len(codes) == 1 else None

    def tree_flatten(self) -> tuple[tuple[Any], _Hint]:
        return (self.code,), self.hint

    @classmethod
    def tree_unflatten(cls, hint: _Hint, leaves: tuple[Any]) -> "Record":
        record = object.__new__(cls)
        record.code = leaves[0]
        record.hint = hint
        return record

    def __reduce__(self) -> tuple:
        return Record, (self.method,), {"code": self.code}  # so that another process learns what the code stands for


class ResultWithMethod(Result):
    _record: Record = eqx.field(kw_only=True, default_factory=Record, repr=False)

    @property
    def method(self) -> Method | None:
        """How this was computed. None for a stack of different methods, or from a file that does not say."""
        return self._record.method
