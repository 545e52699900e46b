"""The rotor-actuated Twistcar's section of a study: the advice on its rotor, and its map over δ and ω."""

import functools
from concurrent.futures import Future
from typing import Any

import numpy as np

from twistjax._attractors.gait import own_gait
from twistjax._attractors.regime import coexistence_of
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Bifurcation, Diagram
from twistjax._core.arrays import on_host
from twistjax._design.boundaries import Boundaries, boundaries
from twistjax._design.margins import FREQUENCY_MARGIN
from twistjax._models.applicability import is_a_tricycle
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import SI_NAMES, Vehicle
from twistjax._orbits.orbit import Orbit
from twistjax._parallel.progress import stage
from twistjax._study.behaviour import Behaviour
from twistjax._study.findings import Section, Study
from twistjax._study.wording import Boundary, Summary
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of
from twistjax._twistcar.advice import Advice, advise
from twistjax._twistcar.speed_map import SpeedMap, crossing, map_grid, speed_map
from twistjax._twistcar.wording import advice_entries, advice_in_words, position_rows

_NEAR = 4.0  # the search for the boundaries sets out within this factor of a change of stability
_BELOW = {"fold": "a push can send it into circles", "pitchfork": "straight running is unstable"}


def study_of(vehicle: Vehicle) -> Study:
    """The advice needs the paper's states, mirror and loads. A subclass or an even overtone may do away with those.

    With stops, the map's thousands of cells would be solved one at a time.
    """
    has_the_layout = (tuple(vehicle.state_names), tuple(vehicle.mirror or ())) == (Vehicle.state_names, Vehicle.mirror)
    has_the_loads = is_a_tricycle(vehicle) and "torque" in model_of(vehicle).mean_names
    return (RotorStudy if has_the_layout and has_the_loads and not vehicle._has_stops() else Study)(vehicle)


class RotorStudy(Study):
    """Its searches run on the dimensionless `car`."""

    vehicle: Vehicle

    def bifurcations(self, gait: Orbit) -> tuple[Diagram, list[Boundary], dict[str, Bifurcation]]:
        """The boundaries are those that a design would be held to. If their search misses one, the diagram's."""
        self.advising = self.pool.submit(advise, self.vehicle, self.notes)
        self.car = car = self.vehicle._dimensionless()
        landmark = _change_of_stability(car)
        near = car.replace(omega=np.clip(car.omega, landmark / _NEAR, landmark * _NEAR))
        nearest = self.pool.submit(boundaries, near, "omega")
        self.diagram = _diagram(car, landmark)
        found = {point.kind: point for point in self.diagram.bifurcations} | nearest.result().found()
        self.edges = {kind: on_host(found[kind]) for kind in Boundaries._fields if kind in found}
        in_si = lambda kind: Boundary(kind, "angular_frequency", self._frequency(kind), f"below which {_BELOW[kind]}")
        return self.diagram, list(map(in_si, self.edges)), self.edges

    def section(self, behaving: Future[Behaviour]) -> Section:
        stage("best rotor position and speed map")
        advice = self.advising.result()
        grid = map_grid(self.car, [each.delta for each in advice if each is not None], self.diagram.bounds)
        chart = speed_map(self.car, grid, self.edges, self.pool, self.notes)
        does = behaving.result()
        above = None if does.stability == "stable" else self._straight_above()
        ratios = {name: float(getattr(self.car, name)) for name in SI_NAMES}
        speed = does.gait.mean_speed / float(self.vehicle._scale("v"))
        remark = f"δ = {ratios['delta']:.4g}, ω = {ratios['omega']:.4g}, v = {speed:.6g}"
        return Section(
            advice=advice_in_words(advice, does, above),
            rows=[*position_rows(advice, does), ["dimensionless", "", remark]],
            entries={
                **advice_entries(advice, does),
                **{kind: self._entry(kind, chart) if kind in self.edges else None for kind in Boundaries._fields},
                "straight_above_angular_frequency": above,
                "dimensionless": ratios | {"mean_v": speed},
                "tolerances": {"map": chart.cells.attrs["tolerance"]},
            },
            results={"sweep": chart.cells, "curves": list(chart.curves.values())},
            figures=functools.partial(_figures, chart, advice),
        )

    def _frequency(self, kind: str) -> float:
        return float(self.edges[kind].value * self.vehicle._scale("angular_frequency"))

    def _straight_above(self) -> float | None:
        """The higher boundary, if that is above the vehicle's frequency and it only runs straight beyond."""
        kind = max(self.edges, key=self._frequency, default=None)
        if kind is None or self.edges[kind].value <= self.car.omega:
            return None
        beyond = coexistence_of(own_gait(self.car.replace(omega=self.edges[kind].value * (1 + FREQUENCY_MARGIN))))
        return self._frequency(kind) if beyond.stability == "stable" and not beyond.failed else None

    def _entry(self, kind: str, chart: SpeedMap) -> Summary:
        delta = crossing(chart.curves.get(kind), float(self.car.omega), float(self.car.delta))
        position = delta * float(self.vehicle.body_length)
        entry = {
            "omega": float(self.edges[kind].value),
            "angular_frequency": self._frequency(kind),
            "frequency_distance": float(self.vehicle.angular_frequency) - self._frequency(kind),
            "delta": delta,
            "rotor_position": position,
            "position_distance": float(self.vehicle.rotor_position) - position,
        }
        return entry | {"subcritical": bool(self.edges[kind].subcritical)} if kind == "pitchfork" else entry


def _change_of_stability(car: Twistcar) -> float:
    """About the nearest frequency at which straight running gains or loses stability; if none, the vehicle's own."""
    own = float(car.omega)
    omegas = np.geomspace(min(own / 4, 1.0), max(8 * own, 60.0), 64)
    scan = quiet_sweep(car, {"omega": omegas}, tolerance=1e-5).dropna("omega")
    changes = scan.omega.values[np.flatnonzero(np.diff(scan.stable.values))]
    return float(min(changes, key=lambda omega: abs(np.log(omega / own)), default=own))


def _diagram(car: Twistcar, landmark: float) -> Diagram:
    """The diagram over frequencies that take in the vehicle's own, the landmark, and any fold."""
    low = 0.5 * min(float(car.omega), landmark)
    high = 1.75 * max(float(car.omega), landmark)
    for _ in range(3):
        diagram = bifurcation_diagram(car, "omega", (low, high), depth=1)
        if all(branch.symmetric or branch.values.max() < 0.99 * high for branch in diagram.branches):
            break
        high *= 2
    return diagram


def _figures(chart: SpeedMap, advice: Advice) -> dict[str, Any]:
    from twistjax._twistcar.figures import drawings  # Matplotlib loads slowly

    return drawings(chart, advice)
