"""What there is to show of a system."""

from typing import Any, TypeGuard

from twistjax._core.system import ForcedSystem
from twistjax._explorer.names import titled
from twistjax._models.layout import POSE, layout_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.speed import SPEED
from twistjax._study.behaviour import missing_outputs
from twistjax._sweeps.speeds import adds_speed
from twistjax._tracing.model import model_of

RADIUS = "spectral_radius"
_MOST_PLOTS = 8


def is_built(system: ForcedSystem) -> TypeGuard[NonholonomicVehicle]:
    """Whether it is a vehicle that `analyze` takes, with loads and a vehicle file."""
    return isinstance(system, NonholonomicVehicle) and not missing_outputs(system)


def is_vehicle(system: ForcedSystem) -> bool:
    """That, or a model that can be drawn as one. Either has a speed, a start from rest and an outline."""
    return is_built(system) or system._hints().drawn_as is not None


def measures(system: ForcedSystem) -> dict[str, str]:
    """The numbers that an orbit can be shown by, as keys of `measure`, with their titles."""
    means = {f"mean_{name}": titled(system, name, "mean {}") for name in model_of(system).mean_names}
    starts = {f"start_{name}": titled(system, name, "{} at t = 0") for name in system.state_names}
    titles = means | starts if is_vehicle(system) else starts | means
    key = f"mean_{SPEED}" if adds_speed(model_of(system)) else "mean_v"
    speed = {key: titled(system, "v", "mean speed")} if is_vehicle(system) else {}
    return speed | titles | speed | {RADIUS: "leading multiplier"}


def measure(system: ForcedSystem, key: str, states: Any, means: Any, radius: Any) -> Any:
    """One of them for many orbits, whose states are along the last axis."""
    if key == RADIUS:
        return radius
    kind, _, name = key.partition("_")
    return means[name] if kind == "mean" else states[..., system.state_names.index(name)]


def signal_of(key: str) -> str:
    """The signal whose size tells the round-off of a measure."""
    return "v" if key == f"mean_{SPEED}" else key.partition("_")[2]


def signal_groups(system: ForcedSystem) -> dict[str, list[str]]:
    """The states, outputs and drives to draw over a period, by the title of their plot."""
    names = model_of(system).mean_names
    if not is_built(system):
        return {titled(system, name): [name] for name in names[:_MOST_PLOTS]}
    layout = layout_of(system)
    joints = [name for name in system.coordinates[POSE:] if name in (*system.state_names, *layout.prescribed)]
    groups = {
        "angles" if len(joints) > 1 else "{}": joints,
        "torque": [name for name in names if name == "torque" or name.startswith("torque_")],
        "lateral force": [name for name in names if name.endswith("_lateral_force")],
        "speed": ["v"],
        "heading": [name for name in names if name == system.coordinates[2]],
    }
    plots = {titled(system, group[0], title): group for title, group in groups.items() if group}
    return plots | {titled(system, name): [name] for name in layout.first_order}
