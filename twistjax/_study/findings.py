"""What `analyze` computes for a `Vehicle` with its mirror. The searches run on its dimensionless form."""

import concurrent.futures
import dataclasses
from collections.abc import Callable

import numpy as np
import xarray as xr

from twistjax._attractors.motions import periodic_motion
from twistjax._attractors.regime import regime_of
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Bifurcation, Curve, Diagram, gaps
from twistjax._chart.regions import regions_of
from twistjax._core.arrays import on_host
from twistjax._core.status import SolveError
from twistjax._design.boundaries import Boundaries, boundaries
from twistjax._design.sensitivities import sensitivity_table
from twistjax._machine import cores
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.shooting import symmetric_orbit
from twistjax._orbits.units import in_si_units
from twistjax._study.behaviour import Behaviour, behaviour, stable_side_states
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._twistcar import speed_map as maps
from twistjax._twistcar.advice import FREQUENCY_MARGIN, Advice, advise

STEPS = 5
_THREADS = 3
_NEAR = 4.0  # the search for the boundaries sets out within this factor of a change of stability


@dataclasses.dataclass
class Findings:
    """`orbit`, `path`, `sensitivities` and all motions are in SI units, and the rest is dimensionless."""

    vehicle: Vehicle
    car: Twistcar
    orbit: Orbit
    path: Path
    behaviour: Behaviour
    advice: Advice
    straight_above: float | None  # a higher frequency, beyond which the vehicle only runs straight
    map: xr.Dataset
    bistable: xr.DataArray  # for some cells of the map
    against_delta: xr.Dataset
    diagram: Diagram
    boundaries: dict[str, Bifurcation]
    curves: dict[str, Curve]
    sensitivities: xr.Dataset
    notes: list[str]  # what could not be computed


def study(vehicle: Vehicle, announce: Callable[[str], None] = lambda step: None) -> Findings:
    """Run the steps, and announce each."""
    # Compiling and integrating both release the interpreter's lock, so steps that are independent run side by side.
    pool = concurrent.futures.ThreadPoolExecutor(min(_THREADS, 2 * cores() - 1), thread_name_prefix="twistjax")
    try:
        return _steps(vehicle, announce, pool.submit)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _steps(
    vehicle: Vehicle, announce: Callable[[str], None], aside: Callable[..., concurrent.futures.Future]
) -> Findings:
    car = vehicle._dimensionless()
    notes: list[str] = []
    announce("straight running")
    straight = on_host(symmetric_orbit(car))
    orbit = on_host(in_si_units(straight, vehicle))
    advising, following_orbit = aside(advise, vehicle, notes), aside(periodic_motion, orbit)

    announce("bifurcations")
    landmark = _change_of_stability(car)
    nearby = aside(boundaries, car.replace(omega=np.clip(car.omega, landmark / _NEAR, landmark * _NEAR)), "omega")
    diagram = _diagram(car, landmark)
    running = following_orbit.result()
    behaving = aside(behaviour, vehicle, straight, running, stable_side_states(diagram), notes)
    edges = _edges(nearby.result(), diagram)
    table = aside(sensitivity_table, vehicle, orbit, edges)
    notes += gaps(diagram)

    announce("best rotor position")
    advice = advising.result()
    grid = maps.map_grid(car, [position.delta for position in advice if position is not None], diagram.bounds)
    following = {kind: aside(maps.follow, point, "delta", grid["delta"]) for kind, point in edges.items()}

    announce("speed map")
    speed_map, against_delta = maps.speed_map(car, grid), quiet_sweep(car, {"delta": grid["delta"]})
    if failed := int((~speed_map.ok).sum()):
        notes.append(f"{failed:,} cells of the map failed and are blank; their status says why.")

    announce("other motions, loads and sensitivities")
    known = _curves(following, notes)
    charted = regions_of(car, maps.thinned(car, speed_map), list(known.values()), set(Boundaries._fields) - set(known))
    curves = {curve.kind: curve for curve in reversed(charted.curves)}  # the first of each kind
    return Findings(
        vehicle=vehicle,
        car=car,
        orbit=orbit,
        path=running.route,
        behaviour=behaving.result(),
        advice=advice,
        straight_above=None if behaving.result().regime == "straight" else _straight_above(car, edges),
        map=speed_map,
        bistable=charted.bistable,
        against_delta=against_delta,
        diagram=diagram,
        boundaries=edges,
        curves={kind: curves[kind] for kind in Boundaries._fields if kind in curves},
        sensitivities=table.result(),
        notes=sorted(notes),  # which came in no fixed order
    )


def _straight_above(car: Twistcar, edges: dict[str, Bifurcation]) -> float | None:
    """The higher boundary, if that is above the vehicle's frequency and only straight running is found beyond it."""
    edge = max((float(point.value) for point in edges.values()), default=0.0)
    if edge > car.omega and regime_of(car.replace(omega=edge * (1 + FREQUENCY_MARGIN))) == "straight":
        return edge
    return None


def _curves(following: dict[str, concurrent.futures.Future], notes: list[str]) -> dict[str, Curve]:
    curves = {}
    for kind, future in following.items():
        try:
            curves[kind] = future.result()
        except SolveError as error:
            notes.append(f"The {kind} curve was not found. {error}")
    return curves


def _change_of_stability(car: Twistcar) -> float:
    """About the nearest frequency at which straight running gains or loses stability; if none, the vehicle's own."""
    own = float(car.omega)
    omegas = np.geomspace(min(own / 4, 1.0), max(8 * own, 60.0), 64)
    scan = quiet_sweep(car, {"omega": omegas}, tolerance=1e-5).dropna("omega")
    changes = scan.omega.values[np.flatnonzero(np.diff(scan.stable.values))]
    return float(min(changes, key=lambda omega: abs(np.log(omega / own)), default=own))


def _edges(nearest: Boundaries, diagram: Diagram) -> dict[str, Bifurcation]:
    """The boundaries that a design would be held to. If their search misses one that the diagram shows, that one."""
    found = {point.kind: point for point in diagram.bifurcations} | nearest.found()
    return {kind: on_host(found[kind]) for kind in Boundaries._fields if kind in found}


def _diagram(car: Twistcar, landmark: float) -> Diagram:
    """The diagram over frequencies that take in the vehicle's own, the landmark, and any fold."""
    low, high = 0.5 * min(float(car.omega), landmark), 1.75 * max(float(car.omega), landmark)
    for _ in range(3):
        diagram = bifurcation_diagram(car, "omega", (low, high), depth=1)
        if all(branch.symmetric or branch.values.max() < 0.99 * high for branch in diagram.branches):
            break
        high *= 2
    return diagram
