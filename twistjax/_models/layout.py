"""The names of a `NonholonomicVehicle`'s parts, and whether they fit together."""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import as_real
from twistjax._core.fields import Scalar
from twistjax._core.paths import check_name
from twistjax._core.system import ForcedSystem, if_declared

POSE = 3  # x, y and the heading lead the coordinates

Named = dict[str, Scalar]


class VehicleLayout(NamedTuple):
    """Each list of names is sorted."""

    constraints: list[str]
    speeds: list[str]
    prescribed: list[str]
    forces: list[str]
    first_order: list[str]  # the states that are neither coordinates nor speeds
    ignorable: np.ndarray  # for each coordinate, whether it is neither a state nor prescribed
    lacks_v: bool  # among its states
    stops: list[str]

    @property
    def massless(self) -> int:
        """How many motions have no speed of their own, and so follow from a balance of forces."""
        return len(self.ignorable) - len(self.constraints) - len(self.speeds) - len(self.prescribed)

    @property
    def driven(self) -> list[str]:
        return sorted({*self.prescribed, *self.forces})

    @property
    def stop_forces(self) -> list[str]:
        return [f"{name}_force" for name in self.stops]

    @property
    def loads(self) -> list[str]:
        torques = ["torque"] if len(self.driven) == 1 else [f"torque_{name}" for name in self.driven]
        return [*(f"{name}_lateral_force" for name in self.constraints), *torques, "power", *self.stop_forces]

    @property
    def outputs(self) -> list[str]:
        return [*self.loads, "v"] if self.lacks_v else self.loads


def coordinates_of(vehicle: Any) -> tuple[str, ...]:
    """Its `coordinates`, once they are seen to be there."""
    if len(getattr(vehicle, "coordinates", ())) < POSE:
        label = type(vehicle).__name__
        raise ValueError(f'{label} needs `coordinates`, names that start with the pose, such as ("x", "y", "theta").')
    return vehicle.coordinates


def has_its_own(vehicle: Any, method: str) -> bool:
    """Whether a subclass replaces this method of `NonholonomicVehicle`, which is the last class to state it."""
    return sum(method in vars(base) for base in type(vehicle).__mro__ if base is not ForcedSystem) > 1


def motor_forces(vehicle: Any, t: Scalar, q: Array, dq: Array) -> Named:
    """Its `forces`, unless that is the name of one of its parameters."""
    return vehicle.forces(t, q, dq) if callable(vehicle.forces) else {}


def first_order_of(vehicle: Any, t: Scalar, q: Array, dq: Array, states: Named) -> tuple[Named, Named]:
    """Likewise the rates and the forces of its `first_order`. A state that is not given is zero."""
    try:
        inspect.signature(vehicle.first_order).bind(t, q, dq, states)
    except TypeError:  # the name is that of a parameter or a helper of the user's
        return {}, {}
    pair = vehicle.first_order(t, q, dq, dict.fromkeys(vehicle.state_names, jnp.zeros(())) | states)
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not all(isinstance(part, dict) for part in pair):
        raise ValueError(f"{type(vehicle).__name__}.first_order must return two dictionaries: rates, and forces.")
    return pair[0], pair[1]


def stops_of(vehicle: Any, q: Array) -> dict[str, tuple[Scalar, Scalar]]:
    """Likewise the gap and the restitution of each of its `stops`."""
    stops = if_declared(vehicle, "stops", q)
    if stops is None:
        return {}
    is_pair = lambda stop: isinstance(stop, tuple | list) and len(stop) == 2 and not any(map(np.ndim, stop))
    if not isinstance(stops, dict) or not all(map(is_pair, stops.values())):
        raise ValueError(f"{type(vehicle).__name__}.stops must return a dictionary of pairs: a gap, and a restitution.")
    return stops


def applied(vehicle: Any, t: Scalar, q: Array, dq: Array, states: Named) -> Array:
    """The forces of both, as a vector with an entry for each coordinate."""
    forces, coupling = motor_forces(vehicle, t, q, dq), first_order_of(vehicle, t, q, dq, states)[1]
    entries = [forces.get(name, 0.0) + coupling.get(name, 0.0) for name in vehicle.coordinates]
    return as_real(entries, "One of the vehicle's `forces`")


def layout_of(vehicle: Any) -> VehicleLayout:
    """The names of a vehicle's parts, once they are seen to fit together."""
    label, coordinates, states = type(vehicle).__name__, coordinates_of(vehicle), vehicle.state_names

    def results(vehicle: Any, t: Array, q: Array) -> tuple:
        motion = vehicle.constraints(q, q), vehicle.speeds(q, q), vehicle.prescribed(t)
        first_order = first_order_of(vehicle, t, q, q, dict.fromkeys(states, t))
        return *motion, motor_forces(vehicle, t, q, q), *first_order, stops_of(vehicle, q)

    parts = eqx.filter_eval_shape(results, vehicle, np.zeros(()), np.zeros(len(coordinates)))
    if not all(isinstance(part, dict) for part in parts):
        raise ValueError(f"{label}'s constraints, speeds, prescribed and forces must each return a dictionary by name.")
    constraints, speeds, prescribed, forces, rates, coupling, stops = map(sorted, parts)
    layout = VehicleLayout(
        constraints,
        speeds,
        prescribed,
        forces=sorted({*forces, *coupling}),
        first_order=sorted(set(states) - {*coordinates, *speeds}),
        ignorable=np.array([name not in (*states, *prescribed) for name in coordinates]),
        lacks_v="v" not in states,
        stops=stops,
    )
    for name in layout.prescribed:
        check_name(name, coordinates[POSE:], f"{label} cannot prescribe the coordinate")
    for name in layout.forces:
        check_name(name, coordinates, f"{label}.forces acts on the unknown coordinate")
    if layout.massless < 0:
        counts = f"{len(constraints)} constraints, {len(speeds)} speeds, {len(prescribed)} prescribed"
        raise ValueError(f"{label} has {counts}. These must add up to at most its {len(coordinates)} coordinates.")
    if stops and (layout.massless or not speeds):
        raise ValueError(
            f"{label} has stops, and motions that move no mass or none that are free. An impact needs inertia. "
            "Give those motions a mass and a speed, or put a stiff spring in place of each stop."
        )
    _check_states(vehicle, layout, rates)
    return layout


def _check_states(vehicle: Any, layout: VehicleLayout, rates: list[str]) -> None:
    label, states = type(vehicle).__name__, vehicle.state_names
    if missing := [name for name in layout.speeds if name not in states]:
        raise ValueError(f"{label}.state_names must hold all its speeds, and lacks {', '.join(missing)}.")
    if wrong := [name for name in states if name in layout.prescribed]:
        raise ValueError(f"{label}.state_names must not hold what is prescribed: {', '.join(wrong)}.")
    x, y, heading = vehicle.coordinates[:POSE]
    if (x in states or y in states) and heading not in states:
        raise ValueError(f"{label}.state_names holds the position, whose rate depends on the heading. Add {heading!r}.")
    if wrong := [name for name in rates if name not in layout.first_order]:
        raise ValueError(
            f"{label}.first_order gives a rate of {', '.join(wrong)}. "
            "Each such name must be in state_names, and be neither a coordinate nor a speed."
        )
    unknown = [name for name in layout.first_order if name not in rates]
    if unknown and not has_its_own(vehicle, "vector_field"):
        raise ValueError(
            f"{label}.state_names has {', '.join(unknown)}, whose rate is not known. Make it one of the "
            "`coordinates` or the `speeds`, or give its rate in `first_order`."
        )
