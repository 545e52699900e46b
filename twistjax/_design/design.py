"""The result of an optimisation."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._core.arrays import is_traced
from twistjax._core.printing import named, number
from twistjax._core.status import Result
from twistjax._core.system import ForcedSystem, PlanarVehicle
from twistjax._design.ridge import FLAT
from twistjax._orbits.orbit import Orbit


class Design(Result):
    """The best `system` found, its `orbit`, and the objective's `value` there.

    - `parameters`: the values of those that were varied.
    - `residual`: how far the first-order conditions are from holding, relative to the objective.
    - `constraints`: each constraint's value, which is at least 0 where it holds.
    - `multipliers`: for each active constraint or bound, the objective gained per unit that it is relaxed.
    - `violated`: the constraints that could not be met.
    - `flat_direction`: if the optimum is flat, a large, feasible change of the parameters that loses under 0.01 %.
    - `history`: the parameters, `objective` and `violation` at each iterate.

    With an uncertainty, `value` and `constraints` are the worst over its region. `worst_case` then holds the uncertain
    parameters at which the objective is worst, and `nominal_value` the objective of the `system` itself.

    A design that is not `ok` has NaN for its `value`. Its other fields then show where the search ended, which for
    constraints that were not met is where they are missed by least.
    """

    system: ForcedSystem
    orbit: Orbit
    value: Float[Array, ""]
    parameters: dict[str, Float[Array, ""]]
    residual: Float[Array, ""]
    constraints: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)
    multipliers: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)
    violated: tuple[str, ...] = eqx.field(static=True, default=())
    history: dict[str, Float[Array, " iterate"]] = eqx.field(default_factory=dict)
    nominal_value: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)
    worst_case: dict[str, Float[Array, ""]] | None = eqx.field(kw_only=True, default=None)
    flat_direction: dict[str, Float[Array, ""]] | None = eqx.field(kw_only=True, default=None)
    # The fields of the model's `Assessment`, each at its worst in the region of an uncertainty.
    _worst_applicability: dict[str, Array] | None = eqx.field(kw_only=True, default=None)

    def _summary(self) -> list[str]:
        misses = [f"{name} by {number(-self.constraints[name], 3)}" for name in self.violated]
        worst = f"that is the worst case, at {named(self.worst_case or {})}; nominal: {number(self.nominal_value)}"
        return [
            f"Design of {type(self.system).__name__}",
            f"value: {number(self.value)}, at {named(self.parameters)}",
            *([worst] if self.worst_case else []),
            f"error: residual {number(self.residual, 2)}, and {number(self.orbit.error, 2)} in the orbit",
            "nominal orbit: " * bool(self.worst_case)
            + named({"stable": self.stable, "spectral radius": self.orbit.spectral_radius}),
            *([f"active: {', '.join(self.active)}"] if self.active else []),
            *([f"violated: {', '.join(misses)}"] if misses else []),
            *self._flatness(),
            *self.warnings,
        ]

    def _flatness(self) -> list[str]:
        """A sentence, if the optimum is flat."""
        if not self.flat_direction:
            return []
        changes = " and ".join(f"{name} by {number(change, 3)}" for name, change in self.flat_direction.items())
        return [f"The optimum is flat: changing {changes} loses under {FLAT:.2%} of the objective."]

    @property
    def warnings(self) -> list[str]:
        """A sentence for each way in which the model is known not to apply, as where a Twistcar would tip over or skid.

        With an uncertainty, they cover every build within its region.
        """
        if is_traced(self) or np.ndim(self.status) or not self.orbit.ok:
            return []
        needs = self.system._mechanism()._applicability(self.orbit)
        return [] if needs is None else needs.warnings("This design") + self._warnings_of_builds("this design")

    def _warnings_of_builds(self, name: str) -> list[str]:
        """Those that the uncertainty adds."""
        if self._worst_applicability is None:
            return []
        nominal: Any = self.system._mechanism()._applicability(self.orbit)
        return nominal._replace(**self._worst_applicability).warnings(f"A build within the tolerances of {name}")

    @property
    def active(self) -> tuple[str, ...]:
        """The constraints and bounds that hold the objective back."""
        return tuple(self.multipliers)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether the orbit is stable. It may still be one of several stable motions: see `regime`."""
        return self.orbit.stable

    @property
    def regime(self) -> str:
        """For a vehicle, a word such as "straight", "bistable" or "circling", from a search for other motions."""
        from twistjax._attractors.regime import regime_of  # the sweeps load xarray

        if not isinstance(self.system, PlanarVehicle):
            raise TypeError(
                f"regime needs a vehicle, not {type(self.system).__name__}. Use basins or coexisting_orbits."
            )
        if is_traced(self) or np.ndim(self.status):
            raise TypeError("regime cannot be traced or batched. Ask one design for it, outside jit, grad and vmap.")
        return regime_of(self.system)
