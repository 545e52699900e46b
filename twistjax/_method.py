"""How a system is solved, as one value that is decided at the start of a call, passed down and recorded."""

import dataclasses
from typing import Any

import equinox as eqx

from twistjax._core.status import Result


@dataclasses.dataclass(frozen=True)
class Method:
    """How a system is solved. `method_for` gives the one that `method="auto"` chooses.

    `Method(solver=diffrax.Tsit5())` is the plain method with that adaptive solver, in place of `diffrax.Dopri8()`.
    The other fields describe the method whose `name` is "fast". A call finds them out for itself, except that it obeys
    a given `stiff`, and `vectorised=False`.

    - `switches`: the equations have a jump, a kink or a steep function, at which the steps are aimed.
    - `stiff`: an implicit method takes over early. Under `jit` or `vmap` this stays None, and it takes over late.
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


@dataclasses.dataclass(frozen=True)
class Record:
    """A method as the static part of a result. All records compare equal, so that any two results can be stacked."""

    method: Method | None = dataclasses.field(default=None, compare=False)


class ResultWithMethod(Result):
    _record: Record = eqx.field(static=True, kw_only=True, default=Record(), repr=False)

    @property
    def method(self) -> Method | None:
        """How this was computed. None if it comes from a file that does not say."""
        return self._record.method
