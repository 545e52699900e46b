"""A periodic solution and its stability."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from twistjax._compile.program import on_device
from twistjax._core.arrays import Numbers, as_array, frozen, namespace, on_host
from twistjax._core.printing import named, named_states, number
from twistjax._core.status import nan_unless_ok
from twistjax._core.system import ForcedSystem, State
from twistjax._flow.isolation import Outcome
from twistjax._maps import floquet
from twistjax._maps.fixed_point import FixedPoint
from twistjax._maps.verification import is_stable
from twistjax._method import Record, ResultWithMethod
from twistjax._tracing.model import Model, model_of


class Orbit(ResultWithMethod):
    """A periodic solution of `periods` forcing periods, or of so many laps if there is no clock. It lasts `period`.

    `state` is its value at t = 0, and `error` estimates that state's largest absolute error. `mean` holds the
    average of each state and output over the orbit, by name. `symmetric` says that it was solved for as its own
    mirror image. `multiplier_error` bounds the error of the spectral radius; it is None in a file that does not say.
    A failed orbit holds NaN, and its `status` gives the cause. `method` says how it was found.

    If the system conserves quantities, each has a multiplier of 1, which `spectral_radius` and `stable` leave out:
    they speak of the motions on the orbit's own level. With no clock there is a 1 along the orbit, which
    `multipliers` leaves out too.
    """

    system: ForcedSystem
    state: State
    mean: dict[str, Float[Array, ""]]
    monodromy: Float[Array, "n n"]
    error: Float[Array, ""]
    tolerance: Float[Array, ""]
    periods: Int[Array, ""]
    symmetric: Bool[Array, ""]
    multiplier_error: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)
    # Those that are lost in the round-off of `monodromy`, in their places among zeros.
    _small_multipliers: Complex[Array, " n"] | None = eqx.field(kw_only=True, default=None)
    # The monodromy less this has 0 in place of the 1 of each conserved quantity, or of an orbit with no clock.
    _across_level: Float[Array, "n n"] | None = eqx.field(kw_only=True, default=None)
    _period: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)  # with no clock

    @property
    def period(self) -> Float[Array, ""]:
        """The orbit's duration."""
        if self._period is not None:
            return self._period
        system, periods = on_host((self.system, self.periods))
        return on_device(as_array(periods * system.period, float))

    @property
    def multipliers(self) -> Complex[Array, " n"]:
        """The Floquet multipliers, largest modulus first."""
        if self._period is not None:
            return on_device(floquet.multipliers(self._monodromy_on_level())[..., :-1])
        values, small = floquet.multipliers(self.monodromy), on_host(self._small_multipliers)
        if small is not None:
            values = namespace(values, small).where(small != 0, small + (values - frozen(values)), values)
        return on_device(values)

    @property
    def spectral_radius(self) -> Float[Array, ""]:
        """The largest modulus of a multiplier, apart from the 1 of each conserved quantity."""
        return on_device(self._unless_failed(floquet.spectral_radius(self._monodromy_on_level())))

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether the orbit attracts: every multiplier is inside the unit circle by more than its error."""
        radius = self._unless_failed(floquet.spectral_radius(frozen(self._monodromy_on_level())))
        error = on_host(frozen(self.multiplier_error))
        return on_device(is_stable(radius, 0.0 if error is None else error))

    def _summary(self) -> list[str]:
        error = "not known" if self.multiplier_error is None else number(self.multiplier_error, 2)
        own_period = {} if self._period is None else {"period": self._period}
        return [
            f"{type(self).__name__} of {type(self.system).__name__}",
            f"state: {named_states(self.system, self.state)} (error {number(self.error, 2)})",
            f"mean: {named(self.mean)}",
            f"multipliers: {number(self.multipliers)} (error of the largest {error})",
            named({"stable": self.stable, "periods": self.periods, "symmetric": self.symmetric} | own_period),
        ]

    def _monodromy_on_level(self) -> Float[Array, "n n"]:
        monodromy, across = on_host((self.monodromy, self._across_level))
        return monodromy if across is None else monodromy - across

    def _unless_failed(self, radius: Numbers) -> Numbers:
        """With no states, the monodromy has no entry to be NaN."""
        return radius if self.monodromy.shape[-1] else namespace(self.ok).where(self.ok, radius, np.nan)


def model_along(orbit: Orbit, *varied: str) -> Model:
    """The model of the orbit's system, `timed_by` it."""
    return timed_by(model_of(orbit.system, *varied, needs_clock=False), orbit)


def timed_by(model: Model, orbit: Orbit) -> Model:
    """With no clock, the model gets the period of one lap of this orbit."""
    if model.equations.has_clock:
        return model
    return model.with_period(on_host(orbit.period) / on_host(orbit.periods))


def outcome_of(model: Model, orbit: Orbit, guess: Numbers) -> Outcome:
    """The orbit in the model's units, as the end of a search from this guess that held no level."""
    orbit = on_host(frozen(orbit))
    state = model.scaled(orbit.state)
    means = [orbit.mean[name] for name in model.state_names]
    mean = model.scaled(namespace(*means).array(means))
    monodromy = orbit.monodromy / model.restored_matrix(1.0)
    multipliers = floquet.multipliers(monodromy)
    stable = is_stable(abs(multipliers[0]), orbit.multiplier_error)
    return Outcome(guess, state, mean, monodromy, monodromy, np.zeros(monodromy.shape), multipliers, stable)


def orbit_fields(point: FixedPoint, model: Model) -> dict[str, Any]:
    """Those of the `Orbit`'s fields that follow from the map's unknowns, its Jacobian and the means."""
    return_map = point.return_map
    parts = {
        "state": model.restored(point.start),
        "mean": dict(zip(model.mean_names, model.restored(point.means), strict=True)),
        "monodromy": model.restored_matrix(return_map.monodromy(point.jacobian)),
    }
    if (along := return_map.along_orbit(point.jacobian)) is None:
        return parts
    period = return_map.whole.periods * return_map.timed(model, point.state).unit_of_time
    return parts | {"_across_level": model.restored_matrix(along), "_period": period}


def as_orbit(point: FixedPoint, model: Model, tolerance: Numbers) -> Orbit:
    """The result for users, of the model in which this was found, in the system's units. It is NaN if it failed."""
    small = namespace(point.spectrum.multipliers).where(point.spectrum.refined, point.spectrum.multipliers, 0)
    across = np.zeros((len(model.state_names),) * 2) if point.level is None else point.level.projector(point.start)
    with np.errstate(all="ignore"):
        parts = nan_unless_ok(orbit_fields(point, model), point.status)
    return Orbit(
        system=model.system(),
        **{"_across_level": model.restored_matrix(across), **parts},
        error=nan_unless_ok(model.restored_error(point.error), point.status),
        tolerance=as_array(tolerance, float),
        periods=as_array(point.return_map.whole.periods, int),
        symmetric=as_array(point.return_map.whole.mirrored, bool),
        multiplier_error=nan_unless_ok(point.spectrum.error, point.status),
        _small_multipliers=small,
        status=point.status,
        _record=Record(model.method),
    )
