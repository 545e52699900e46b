"""What `analyze` computes for any vehicle."""

import concurrent.futures
import dataclasses
import pkgutil
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from twistjax._attractors.gait import own_gait
from twistjax._attractors.motions import periodic_motion
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Bifurcation, Diagram, gaps
from twistjax._core.arrays import on_host
from twistjax._core.parameters import frequency_name, value_of
from twistjax._core.status import SolveError
from twistjax._core.system import ForcedSystem
from twistjax._design.sensitivities import sensitivity_table
from twistjax._machine import cores
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._parallel.progress import shows_progress, stage
from twistjax._study.behaviour import Behaviour, behaviour, missing_outputs
from twistjax._study.obstacles import near_singular_warnings, obstacles_named
from twistjax._study.wording import Boundary, Summary, Table, account, nearness

_THREADS = 3
_RANGE = 2.0  # the diagram reaches this factor to each side of the vehicle's frequency
_WIDE = 8.0  # a range of frequencies whose ends differ by more is cut into equal ratios


class Section(NamedTuple):
    """What a model's own `Study` adds to the verdict, the table, the summary, the saved results and the figures."""

    advice: list[str]
    rows: Table
    entries: Summary
    results: dict[str, Any]
    figures: Callable[[], dict[str, Any]]  # as `of_a_study`


@dataclasses.dataclass
class Findings:
    """All is in SI units, but the `diagram` may be of the `searched_form`. `path` is one period of the gait."""

    vehicle: NonholonomicVehicle
    orbit: Orbit
    path: Path
    behaviour: Behaviour
    diagram: Diagram | None
    boundaries: list[Boundary]
    sensitivities: xr.Dataset
    section: Section | None
    notes: list[str]  # what could not be computed

    def verdict(self) -> list[str]:
        """What it does and how fast, whether that can be believed, and then what to change."""
        headline, *details = account(self.behaviour)
        near = nearness(self.vehicle, self.boundaries) if self.orbit.stable else []
        return [headline, *near, *details, *(self.section.advice if self.section else ())]


class Study:
    """The steps for any vehicle. A model names a subclass by its `_study`, to add a section."""

    def __init__(self, vehicle: NonholonomicVehicle) -> None:
        self.vehicle = vehicle
        self.notes: list[str] = []
        # Compiling and integrating both release the interpreter's lock, so independent steps run side by side.
        self.pool = concurrent.futures.ThreadPoolExecutor(min(_THREADS, 2 * cores() - 1), "twistjax")

    def run(self) -> Findings:
        stage("gait")
        gait = own_gait(self.vehicle)
        orbit = on_host(in_si_units(gait, self.vehicle))
        following = self.pool.submit(periodic_motion, orbit)

        stage("bifurcations")
        diagram, boundaries, edges = self.bifurcations(orbit)
        motion = following.result()
        assert motion.route is not None
        suspects = _stable_side_states(diagram) if diagram else []
        behaving = self.pool.submit(behaviour, self.vehicle, gait, motion, suspects, self.notes)
        table = self.pool.submit(sensitivity_table, self.vehicle, orbit, edges)
        section = self.section(behaving)

        stage("other motions, loads and sensitivities")
        does = behaving.result()
        notes = [*self.notes, *near_singular_warnings(motion.route), *(gaps(diagram) if diagram else ())]
        notes.sort()  # they came in no fixed order
        return Findings(self.vehicle, orbit, motion.route, does, diagram, boundaries, table.result(), section, notes)

    def bifurcations(self, gait: Orbit) -> tuple[Diagram | None, list[Boundary], dict[str, Bifurcation]]:
        """The diagram in frequency, the boundaries to tell of, and any bifurcations whose sensitivities are wanted."""
        if (name := frequency_name(self.vehicle)) is None:
            self.notes.append("No parameter sets the period, so there is no diagram in frequency.")
            return None, [], {}
        guess = None if gait.symmetric else gait
        try:
            diagram = bifurcation_diagram(self.vehicle, name, diagram_range(self.vehicle, name), guess, depth=1)
        except (SolveError, ValueError) as error:
            self.notes.append(f"The diagram in {name} was not found. {error}")
            return None, [], {}
        return diagram, [Boundary(point.kind, name, float(point.value)) for point in diagram.bifurcations], {}

    def section(self, behaving: Future[Behaviour]) -> Section | None:
        """It is computed while other motions are sought."""
        return None


@shows_progress("Analysis")
def study(vehicle: NonholonomicVehicle) -> Findings:
    """Run the steps of the vehicle's own `Study`, or else the general ones."""
    if missing := missing_outputs(vehicle):
        raise ValueError(
            f"analyze needs the outputs of a vehicle, and {type(vehicle).__name__} lacks {', '.join(missing)}."
        )
    steps = (pkgutil.resolve_name(vehicle._study) if vehicle._study else Study)(vehicle)
    try:
        with obstacles_named(vehicle):
            return steps.run()
    finally:
        steps.pool.shutdown(wait=False, cancel_futures=True)


def diagram_range(system: ForcedSystem, name: str) -> tuple[float, float]:
    """Around the frequency that this parameter sets."""
    low, high = sorted(float(value_of(system, name)) * factor for factor in (1 / _RANGE, _RANGE))
    return low, high


def is_wide(low: float, high: float) -> bool:
    """Whether this range needs a logarithmic axis."""
    return low > 0 and high > _WIDE * low


def _stable_side_states(diagram: Diagram) -> list[np.ndarray]:
    """Those on the branches with no symmetry that are stable next to the vehicle's own value, in searched form."""
    states = []
    for branch in diagram.branches:
        offsets = branch.values - value_of(diagram.system, diagram.parameter)
        for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0) if not branch.symmetric else ():
            states += list(branch.states[i : i + 2][branch.stable[i : i + 2]])
    return [state / searched_form(diagram.system)[1] for state in states]
