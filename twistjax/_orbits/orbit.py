"""A periodic solution and its stability."""

from jaxtyping import Array, Bool, Complex, Float, Int

from twistjax._compile.program import on_device
from twistjax._core.arrays import Numbers, frozen
from twistjax._core.status import Result
from twistjax._core.system import ForcedSystem, State
from twistjax._flow import floquet

# A conservative system's multipliers lie on the unit circle, and round-off must not decide its verdict.
STABLE_BELOW = 1 - 1e-9


class Orbit(Result):
    """A periodic solution of `periods` forcing periods.

    `state` is its value at t = 0, and `error` estimates that state's largest absolute error. `mean` holds the
    average of each state and output over the orbit, by name. `symmetric` says that it was solved for as its own
    mirror image. A failed orbit holds NaN, and its `status` gives the cause.
    """

    system: ForcedSystem
    state: State
    mean: dict[str, Float[Array, ""]]
    monodromy: Float[Array, "n n"]
    error: Float[Array, ""]
    tolerance: Float[Array, ""]
    periods: Int[Array, ""]
    symmetric: Bool[Array, ""]

    @property
    def multipliers(self) -> Complex[Array, " n"]:
        """The Floquet multipliers, largest modulus first."""
        return on_device(floquet.multipliers(self.monodromy))

    @property
    def spectral_radius(self) -> Float[Array, ""]:
        """The largest modulus of a multiplier."""
        return on_device(self._unless_failed(floquet.spectral_radius(self.monodromy)))

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether the orbit attracts: every multiplier is inside the unit circle by more than round-off."""
        return on_device(self._unless_failed(floquet.spectral_radius(frozen(self.monodromy))) < STABLE_BELOW)

    def _unless_failed(self, radius: Numbers) -> Numbers:
        """With no states, the monodromy has no entry to be NaN."""
        return radius if self.monodromy.shape[-1] else radius + 0 * self.error
