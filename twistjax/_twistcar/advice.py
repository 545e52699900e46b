"""Where the rotor should go, and what the vehicle would then do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._attractors.regime import regime_of
from twistjax._attractors.search import are_bistable
from twistjax._core.arrays import on_host
from twistjax._core.status import Status
from twistjax._design.criteria import floquet_margin
from twistjax._design.design import Design
from twistjax._design.margins import FREQUENCY_MARGIN, STABILITY_MARGIN
from twistjax._design.maximize import maximize
from twistjax._models.applicability import Applicability, applicability
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import path
from twistjax._orbits.shooting import symmetric_orbit
from twistjax._orbits.speed import mean_speed
from twistjax._orbits.units import in_si_units
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._twistcar.optimal_delta import optimal_delta

_POSITIONS = 33
_ZOOMS = 3
_FIRM = 0.01  # of the weight, on each wheel of a vehicle that was about to tip over


class Position(NamedTuple):
    """A place for the rotor, and straight running there. All but `delta` is in SI units."""

    delta: float
    rotor_position: float
    mean_speed: float
    stable: bool
    regime: str
    applicability: Applicability

    @property
    def runs_only_straight(self) -> bool:
        return self.stable and self.regime == "straight"


class Advice(NamedTuple):
    """The fastest position of all, the fastest stable one, and the fastest that is fit to build.

    One that was not found is None. They are one and the same if the fastest needs no second thought.
    """

    optimal: Position | None = None
    best_stable: Position | None = None
    recommended: Position | None = None

    def distinct(self) -> dict[str, Position]:
        """Each position once, under the last of its names."""
        named = {position.delta: (key, position) for key, position in self._asdict().items() if position}
        return dict(named.values())


def advise(vehicle: Vehicle, notes: list[str]) -> Advice:
    """The three positions. What cannot be computed goes into `notes`."""
    car = vehicle._dimensionless()
    fastest = on_host(_fastest(car))
    if not fastest.ok:
        notes.append(f"The fastest rotor position was not found. {Status(int(fastest.status)).message}")
        return Advice()
    delta = float(fastest.parameters["delta"])
    on_the_body = (min(delta, 1.0) / 20, 1.0)
    optimal = _position(vehicle, delta)
    best_stable = optimal if fastest.stable else _best_stable(vehicle, fastest, on_the_body, notes)
    if optimal.runs_only_straight and not (optimal.applicability.rotor_off_body or optimal.applicability.tips_over):
        return Advice(optimal, best_stable, recommended=optimal)
    stands = lambda delta: _running(vehicle, delta)[1].least_wheel_load > _FIRM
    deltas = _straight_positions(car, *on_the_body, stands) or _straight_positions(
        car, *on_the_body, lambda delta: True
    )
    # The scan gives each position a few pushes, and `_position` many more.
    candidates = (_position(vehicle, delta) for delta in deltas)
    return Advice(optimal, best_stable, next((each for each in candidates if each.runs_only_straight), None))


def _fastest(car: Twistcar) -> Design:
    """Where the speed peaks. If it has no peak, or is higher with the rotor over the axle, the best on the body."""
    peak = optimal_delta(car, throw=False)
    over_the_axle = symmetric_orbit(car.replace(delta=0.0), throw=False)
    if peak.ok and not float(mean_speed(over_the_axle)) > float(peak.value):
        return peak
    starts = [{"delta": delta} for delta in (0.0, min(float(car.delta), 1.0), 1.0)]
    return maximize(mean_speed, car, {"delta": (0.0, 1.0)}, starts=starts, throw=False)


def _position(vehicle: Vehicle, delta: float) -> Position:
    orbit, needs = _running(vehicle, delta)
    position = delta * float(vehicle.body_length)
    return Position(delta, position, float(mean_speed(orbit)), bool(orbit.stable), regime_of(orbit.system), needs)


def _running(vehicle: Vehicle, delta: float) -> tuple[Orbit, Applicability]:
    """Straight running at this position, and what it asks of the wheels."""
    moved = vehicle.replace(rotor_position=delta * vehicle.body_length)
    orbit = on_host(in_si_units(symmetric_orbit(moved._dimensionless()), moved))
    return orbit, applicability(moved, [on_host(path(orbit))])


def _best_stable(vehicle: Vehicle, fastest: Design, bounds: tuple[float, float], notes: list[str]) -> Position | None:
    design = maximize(mean_speed, fastest.system, {"delta": bounds}, [floquet_margin(STABILITY_MARGIN)], throw=False)
    if not design.ok and design.status != Status.INFEASIBLE:
        notes.append(f"The best stable rotor position was not found. {Status(int(design.status)).message}")
    return _position(vehicle, float(design.parameters["delta"])) if design.ok else None


def _straight_positions(car: Twistcar, low: float, high: float, allowed: Callable[[float], bool]) -> list[float]:
    """Allowed values of δ with only straight running, also at a little less frequency. The fastest is first."""
    omegas = car.omega * np.array([1 - FREQUENCY_MARGIN, 1])
    speeds: dict[float, float] = {}
    for _ in range(_ZOOMS):
        deltas = (np.geomspace if low else np.linspace)(low, high, _POSITIONS)
        cells = quiet_sweep(car, {"delta": deltas, "omega": omegas})
        good = cells.stable.values.all(axis=1)
        slower = {"delta": deltas[good], "omega": np.full(good.sum(), omegas[0])}
        good[good] = ~are_bistable(car, slower, cells.state.values[good, 0])
        speed = cells.mean_v.values[:, 1]
        best = next((i for i in np.argsort(-speed) if good[i] and allowed(deltas[i])), None)
        if best is None:
            break
        speeds[float(deltas[best])] = speed[best]
        low, high = deltas[np.clip([best - 1, best + 1], 0, _POSITIONS - 1)]
    return sorted(speeds, key=lambda delta: -speeds[delta])
