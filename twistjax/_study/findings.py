"""Everything that `analyze` computes. The searches run on the vehicle's dimensionless form."""

import concurrent.futures
import dataclasses
from collections.abc import Callable

import numpy as np
import xarray as xr

from twistjax._bifurcations.curve import bifurcation_curve
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Bifurcation, Curve, Diagram
from twistjax._bifurcations.walker import STUCK
from twistjax._core.arrays import on_host
from twistjax._core.status import SolveError, Status
from twistjax._design.boundaries import Boundaries, boundaries
from twistjax._design.criteria import floquet_margin, mean_speed
from twistjax._design.design import Design
from twistjax._design.maximize import maximize
from twistjax._design.optimal_delta import optimal_delta
from twistjax._design.sensitivities import sensitivity_table
from twistjax._design.units import in_si_units
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path, path
from twistjax._orbits.shooting import symmetric_orbit
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax._sweeps.sweep import sweep

STEPS = 5
CELLS = 256
STABILITY_MARGIN = 1e-6
_THREADS = 3
_NEAR = 4.0  # the search for the boundaries sets out within this factor of a change of stability


@dataclasses.dataclass
class Findings:
    """`orbit`, `path` and `sensitivities` are in SI units, and the rest is dimensionless."""

    vehicle: Vehicle
    car: Twistcar
    orbit: Orbit
    path: Path
    from_rest: Trajectory
    fastest: Design | None
    best_stable: Design | None
    map: xr.Dataset
    against_delta: xr.Dataset
    diagram: Diagram
    boundaries: dict[str, Bifurcation]
    curves: dict[str, Curve]
    sensitivities: xr.Dataset
    notes: list[str]  # what could not be computed

    @property
    def regime(self) -> str:
        """Whether straight running is the only stable motion on the diagram, or one of several, or unstable."""
        if not self.orbit.stable:
            return "circling"
        for branch in self.diagram.branches:
            spans = (branch.values[:-1] - self.car.omega) * (branch.values[1:] - self.car.omega) <= 0
            if not branch.symmetric and np.any(spans & (branch.spectral_radius[:-1] + branch.spectral_radius[1:] < 2)):
                return "bistable"
        return "straight"


def study(vehicle: Vehicle, announce: Callable[[str], None] = lambda step: None) -> Findings:
    """Run the steps, and announce each."""
    # Compiling and integrating both release the interpreter's lock, so steps that are independent run side by side.
    pool = concurrent.futures.ThreadPoolExecutor(_THREADS, thread_name_prefix="twistjax")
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
    orbit = on_host(in_si_units(symmetric_orbit(car), vehicle))
    route, optimum = aside(path, orbit), aside(optimal_delta, car, throw=False)

    announce("bifurcations")
    landmark = _change_of_stability(car)
    nearby = aside(boundaries, car.replace(omega=np.clip(car.omega, landmark / _NEAR, landmark * _NEAR)), "omega")
    diagram = _diagram(car, landmark)
    edges = _edges(nearby.result(), diagram)
    table = aside(sensitivity_table, vehicle, orbit, edges)

    announce("best rotor position")
    fastest = _found(on_host(optimum.result()), notes)
    best_stable = fastest if fastest is None or fastest.stable else _best_stable(fastest, notes)
    deltas = _map_positions(car, [design for design in (fastest, best_stable) if design is not None])
    following = {kind: aside(bifurcation_curve, point, "delta", deltas, points=24) for kind, point in edges.items()}
    if any(STUCK in branch.ends for branch in diagram.branches):
        notes.append(f"A branch of the diagram {STUCK}.")

    announce("speed map")
    grid = {"delta": np.linspace(*deltas, CELLS), "omega": np.linspace(*diagram.bounds, CELLS)}
    speed_map, against_delta = sweep(car, grid), sweep(car, {"delta": grid["delta"]})
    if failed := int((~speed_map.ok).sum()):
        notes.append(f"{failed:,} cells of the map failed and are blank; their status says why.")

    announce("boundaries, loads and sensitivities")
    return Findings(
        vehicle=vehicle,
        car=car,
        orbit=orbit,
        from_rest=on_host(simulate(car, np.zeros(3), 60)),
        path=on_host(route.result()),
        fastest=fastest,
        best_stable=best_stable,
        map=speed_map,
        against_delta=against_delta,
        diagram=diagram,
        boundaries=edges,
        curves=_curves(following, notes),
        sensitivities=table.result(),
        notes=notes,
    )


def _found(design: Design, notes: list[str]) -> Design | None:
    if not design.ok:
        notes.append(f"The fastest rotor position was not found. {Status(int(design.status)).message}")
    return design if design.ok else None


def _map_positions(car: Twistcar, designs: list[Design]) -> tuple[float, float]:
    """A range of δ that takes in the vehicle's own and those of these designs."""
    positions = [float(design.parameters["delta"]) for design in designs]
    if car.delta or not positions:
        positions.append(float(car.delta))
    return min(min(positions) / 5, float(car.delta)), max(2.5 * positions[0], 1.25 * max(positions), 0.05)


def _curves(following: dict[str, concurrent.futures.Future], notes: list[str]) -> dict[str, Curve]:
    curves = {}
    for kind, future in following.items():
        try:
            curves[kind] = future.result()
        except SolveError as error:
            notes.append(f"The {kind} curve was not found. {error}")
    return curves


def _best_stable(fastest: Design, notes: list[str]) -> Design | None:
    """The fastest stable position, with the rotor on the body."""
    delta = float(fastest.parameters["delta"])
    bounds = {"delta": (min(delta, 1.0) / 20, 1.0)}
    design = maximize(mean_speed, fastest.system, bounds, [floquet_margin(STABILITY_MARGIN)], throw=False)
    if not design.ok and design.status != Status.INFEASIBLE:
        notes.append(f"The best stable rotor position was not found. {Status(int(design.status)).message}")
    return design if design.ok else None


def _change_of_stability(car: Twistcar) -> float:
    """About the nearest frequency at which straight running gains or loses stability; if none, the vehicle's own."""
    own = float(car.omega)
    omegas = np.geomspace(min(own / 4, 1.0), max(8 * own, 60.0), 64)
    scan = sweep(car, {"omega": omegas}, tolerance=1e-5).dropna("omega")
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
