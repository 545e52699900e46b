"""What `analyze` computes for any other vehicle: one of the library's, a user's own, or a Twistcar that turns."""

import dataclasses
from collections.abc import Callable

import xarray as xr

from twistjax._attractors.motions import Motion, periodic_motion
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Diagram, gaps
from twistjax._core.arrays import on_host
from twistjax._core.parameters import frequency_name, value_of
from twistjax._core.status import SolveError
from twistjax._core.system import ForcedSystem
from twistjax._design.sensitivities import sensitivity_table
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._study.behaviour import Behaviour, behaviour, own_gait, stable_side_states
from twistjax._study.obstacles import near_singular_warnings

STEPS = 4
_RANGE = 2.0  # the diagram reaches this factor to each side of the vehicle's frequency


@dataclasses.dataclass
class GaitFindings:
    """All is in SI units, except as `Behaviour` says."""

    vehicle: NonholonomicVehicle
    orbit: Orbit
    path: Path
    motion: Motion
    behaviour: Behaviour
    diagram: Diagram | None
    sensitivities: xr.Dataset
    notes: list[str]  # what could not be computed


def study_gait(vehicle: NonholonomicVehicle, announce: Callable[[str], None] = lambda step: None) -> GaitFindings:
    """Run the steps, and announce each."""
    notes: list[str] = []
    announce("gait and loads")
    gait = own_gait(vehicle)
    orbit = on_host(in_si_units(gait, vehicle))
    motion = periodic_motion(orbit)
    assert motion.route is not None
    notes += near_singular_warnings(motion.route)

    announce("bifurcations")
    diagram = _diagram(vehicle, orbit, notes)

    announce("other motions")
    suspects = [state / searched_form(vehicle)[1] for state in (stable_side_states(diagram) if diagram else ())]
    does = behaviour(vehicle, gait, motion, suspects, notes)

    announce("sensitivities")
    return GaitFindings(
        vehicle=vehicle,
        orbit=orbit,
        path=motion.route,
        motion=motion,
        behaviour=does,
        diagram=diagram,
        sensitivities=sensitivity_table(vehicle, orbit, {}),
        notes=notes,
    )


def diagram_range(system: ForcedSystem, name: str) -> tuple[float, float]:
    """Around the frequency that this parameter sets."""
    low, high = sorted(float(value_of(system, name)) * factor for factor in (1 / _RANGE, _RANGE))
    return low, high


def _diagram(vehicle: NonholonomicVehicle, orbit: Orbit, notes: list[str]) -> Diagram | None:
    if (name := frequency_name(vehicle)) is None:
        notes.append("No parameter sets the period, so there is no diagram in frequency.")
        return None
    try:
        guess = None if orbit.symmetric else orbit
        diagram = bifurcation_diagram(vehicle, name, diagram_range(vehicle, name), guess, depth=1)
    except (SolveError, ValueError) as error:
        notes.append(f"The diagram in {name} was not found. {error}")
        return None
    notes += gaps(diagram)
    return diagram
