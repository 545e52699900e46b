"""A builder's limits, named as the flags of `twistjax optimize`, as constraints."""

from collections.abc import Callable

from twistjax._core.parameters import dimensionless_name, frequency_name
from twistjax._design import criteria
from twistjax._models.layout import POSE, layout_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._tracing.model import model_of


def capped_signals(vehicle: NonholonomicVehicle) -> dict[str, list[str]]:
    """What each flag caps the peak of."""
    names = model_of(vehicle, needs_clock=False).mean_names
    return {
        "max_torque": [name for name in names if name == "torque" or name.startswith("torque_")],
        "max_steering": [name for name in vehicle.coordinates[POSE:] if name == "phi"],
        "max_swing": [name for name in layout_of(vehicle).prescribed if name != "phi"],
        "max_lateral_force": [name for name in reversed(names) if name.endswith("_lateral_force")],
    }


PEAKS = {
    "max_torque": "peak torque [N m]",
    "max_steering": "peak steering angle [rad]",
    "max_swing": "peak swing [rad]",
    "max_lateral_force": "peak lateral force [N]",
}
_LACKS = {
    "max_torque": "no motor",
    "max_steering": "no steering angle `phi`; --max-swing caps its other joints",
    "max_swing": "no rotor or other prescribed joint; --max-steering caps its steering",
    "max_lateral_force": "no lateral force among its outputs",
}


def constraints_for(
    vehicle: NonholonomicVehicle,
    speed: Callable,
    *,
    floquet_margin: float,
    bistability_margin: float | None,
    allow_unstable: bool,
    min_speed: float | None,
    max_power: float | None,
    **caps: float | None,
) -> dict[str, Callable]:
    """Each by its name. `speed` gives an orbit's speed in the direction of travel."""
    chosen, signals = [], capped_signals(vehicle)
    for flag, cap in caps.items():
        if cap is not None and not signals[flag]:
            raise ValueError(f"--{flag.replace('_', '-')} does not apply: this vehicle has {_LACKS[flag]}.")
        chosen += [criteria.peak_limit(name, cap) for name in signals[flag] if cap is not None]
    if max_power is not None:
        chosen.append(criteria.mean_limit("power", max_power))
    if not allow_unstable:
        chosen.append(criteria.floquet_margin(floquet_margin))
    if bistability_margin is not None and vehicle.state_names:
        frequency = dimensionless_name(vehicle, frequency_name(vehicle))
        if frequency is None:
            raise ValueError("--bistability-margin does not apply: no parameter sets this vehicle's period.")
        chosen.append(criteria.bistability_margin(bistability_margin, parameter=frequency))
    constraints = {constraint.__name__: constraint for constraint in chosen}
    return constraints if min_speed is None else constraints | {"min_speed": lambda orbit: speed(orbit) - min_speed}
