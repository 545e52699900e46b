"""What a vehicle of any kind does as it is: from rest, and after a push."""

import dataclasses
import math
from typing import TypeGuard

import numpy as np

from twistjax._attractors.motions import Motion, motions
from twistjax._attractors.regime import regime
from twistjax._attractors.search import attractor_from, attractors_beside
from twistjax._bifurcations.results import Diagram
from twistjax._core.arrays import on_host
from twistjax._core.parameters import value_of
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem
from twistjax._models.applicability import Applicability, applicability, is_a_tricycle
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.rotor_car import RotorCar
from twistjax._models.vehicle import Vehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._study.knock import Knock, smallest_knock
from twistjax._tracing.model import model_of

_START_UP = 2.0  # the dimensionless time in which a car's speeds forget their start; but at least 60 periods are shown
_FEWEST_PERIODS, _MOST_PERIODS = 60, 1000


@dataclasses.dataclass
class Behaviour:
    """`start_up` is of the vehicle's `searched_form`, and the rest is in SI units."""

    regime: str
    start_up: Trajectory
    from_rest: Motion
    others: list[Motion]  # than its own gait
    applicability: Applicability | None  # of a `Vehicle`, in that gait and in the motion from rest
    knock: Knock | None = None  # that ends the gait, if there are other motions


def missing_outputs(vehicle: NonholonomicVehicle) -> list[str]:
    """Those that a study needs, and that a subclass has dropped."""
    return [name for name in ("power", "v") if name not in model_of(vehicle).mean_names]


def takes_advice(vehicle: ForcedSystem) -> TypeGuard[Vehicle]:
    """Whether it is a `Vehicle` with the paper's mirror and loads, so that it gets a map and advice on its rotor."""
    return is_a_tricycle(vehicle) and has_the_papers_mirror(vehicle) and "torque" in model_of(vehicle).mean_names


def has_the_papers_mirror(system: ForcedSystem) -> bool:
    """Whether it is a rotor-actuated car with the paper's states, whose own gait is straight running."""
    has_its_states = isinstance(system, RotorCar) and tuple(system.state_names) == Vehicle.state_names
    return has_its_states and tuple(system.mirror or ()) == Vehicle.mirror


def own_gait(vehicle: NonholonomicVehicle) -> Orbit:
    """The orbit of the vehicle's `searched_form` near its guess; or if there is none, near where rest leads."""
    form, _ = searched_form(vehicle)
    orbit = find_orbit(form, throw=False)
    if orbit.status == Status.NO_CONVERGENCE and form.mirror is None:
        return on_host(find_orbit(form, _start_up(vehicle).states[-1]))
    return on_host(orbit if orbit.ok else find_orbit(form))  # which raises, with the cause


def gait_in_si(vehicle: NonholonomicVehicle) -> Orbit:
    """The same as an orbit of the vehicle itself."""
    return on_host(in_si_units(own_gait(vehicle), vehicle))


def behaviour(
    vehicle: NonholonomicVehicle, gait: Orbit, own: Motion, suspects: list[np.ndarray], notes: list[str]
) -> Behaviour:
    """The start from rest and the `suspects` join the pushes, so that the three cannot disagree."""
    start_up = _start_up(vehicle)
    end = np.asarray(start_up.states[-1])
    others = attractors_beside(gait, [end, *suspects])
    if others.failed:
        notes.append(f"{others.failed} pushes could not be integrated, so there may be other motions.")
    from_rest = _ending(vehicle, end, notes)
    routes = [motion.route for motion in (own, from_rest) if motion.route is not None]
    return Behaviour(
        regime=regime(others, turns=own.kind != "straight"),
        start_up=start_up,
        from_rest=from_rest,
        others=motions(others.others, vehicle),
        applicability=applicability(vehicle, routes) if is_a_tricycle(vehicle) else None,
        knock=smallest_knock(gait, notes) if others.stability == "bistable" else None,
    )


def motion_from_rest(vehicle: NonholonomicVehicle) -> Motion:
    """That part of `behaviour` alone."""
    return _ending(vehicle, np.asarray(_start_up(vehicle).states[-1]), [])


def _ending(vehicle: NonholonomicVehicle, end_of_start_up: np.ndarray, notes: list[str]) -> Motion:
    reached = motions([attractor_from(searched_form(vehicle)[0], end_of_start_up)], vehicle)
    if not reached:
        notes.append("The start from rest could not be integrated to its end.")
    return reached[0] if reached else Motion("unsettled")


def _start_up(vehicle: NonholonomicVehicle) -> Trajectory:
    form, _ = searched_form(vehicle)
    if not isinstance(form, RotorCar):
        return on_host(simulate(vehicle, vehicle.rest(), _FEWEST_PERIODS))
    periods = np.clip(math.ceil(_START_UP / form.period), _FEWEST_PERIODS, _MOST_PERIODS)
    return on_host(simulate(form, form.rest(), int(periods)))


def stable_side_states(diagram: Diagram) -> list[np.ndarray]:
    """The states on the branches with no symmetry that are stable next to the vehicle's own value."""
    states = []
    for branch in diagram.branches:
        offsets = branch.values - value_of(diagram.system, diagram.parameter)
        for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0) if not branch.symmetric else ():
            states += list(branch.states[i : i + 2][branch.stable[i : i + 2]])
    return states
