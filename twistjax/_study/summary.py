"""An analysis as the numbers of `summary.json`."""

import math
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from twistjax._attractors.motions import Motion, advance_of
from twistjax._bifurcations.results import Curve
from twistjax._core.fields import settings
from twistjax._core.parameters import scalar_parameters, unit_of
from twistjax._models.catalogue import name_of_model
from twistjax._models.vehicle import SI_NAMES, state_scale
from twistjax._schema.results import FORMAT_VERSION
from twistjax._study.behaviour import Behaviour
from twistjax._study.findings import Findings
from twistjax._study.gait import GaitFindings
from twistjax._twistcar.advice import Position
from twistjax._version import __version__


def summarise(findings: Findings | GaitFindings) -> dict[str, Any]:
    """SI units, except under the paper's symbols and `dimensionless`. What the vehicle lacks is None."""
    vehicle, orbit, route, behaviour = findings.vehicle, findings.orbit, findings.path, findings.behaviour
    table, loads = findings.sensitivities, [name for name in route.outputs if name not in ("power", "v")]
    chosen = {name: np.asarray(getattr(vehicle, name)).tolist() for name in settings(type(vehicle))}
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "twistjax_version": __version__,
        "model": name_of_model(type(vehicle)),
        **of_behaviour(behaviour),
        "stable": bool(orbit.stable),
        "spectral_radius": float(orbit.spectral_radius),
        "mean_speed": findings.motion.mean_speed if isinstance(findings, GaitFindings) else float(orbit.mean["v"]),
        "advance_per_period": advance_of(route),
        "mean_power": float(orbit.mean["power"]),
        "energy_per_metre": float(route.energy_per_metre) if advance_of(route) else math.inf,  # type: ignore[arg-type]
        **({"peak_steering_angle": float(route.peak["phi"])} if "phi" in route.peak else {}),
        **{f"peak_{name}": float(route.peak[name]) for name in loads},
        **(_of_a_car(findings) if isinstance(findings, Findings) else _of_a_gait(findings, loads)),
        "sensitivities": {
            str(name): dict(zip(table.parameter.values.tolist(), row.values.tolist(), strict=True))
            for name, row in table.items()
        },
        "vehicle": {name: float(value) for name, value in scalar_parameters(vehicle).items()},
        **({"settings": chosen} if chosen else {}),
        "orbit_error": float(orbit.error),
        "notes": list(findings.notes),
    }
    return without_nan(summary)


def of_behaviour(behaviour: Behaviour) -> dict[str, Any]:
    """The entries that say what the vehicle does."""
    return {
        "regime": behaviour.regime,
        "from_rest": as_entry(behaviour.from_rest),
        "other_motions": [as_entry(motion) for motion in behaviour.others],
        "applicability": behaviour.applicability and behaviour.applicability._asdict(),
        "smallest_push": behaviour.knock and behaviour.knock._asdict(),
    }


def _of_a_gait(findings: GaitFindings, loads: list[str]) -> dict[str, Any]:
    diagram, route = findings.diagram, findings.path
    return {
        "gait": as_entry(findings.motion),
        "turn_per_period": 0.0 if findings.motion.kind == "straight" else float(route.turn),  # type: ignore[arg-type]
        "turning_radius": findings.motion.turning_radius,
        "loads": {name: unit_of(findings.vehicle, name) for name in loads},
        "bifurcations": [
            {"kind": point.kind, "parameter": point.parameter, "value": float(point.value)}
            for point in (diagram.bifurcations if diagram else ())
        ],
        "tolerances": {"orbit": float(findings.orbit.tolerance)}
        | ({"bifurcations": diagram.tolerance} if diagram else {}),
    }


def _of_a_car(findings: Findings) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    _, rate, speed_unit = map(float, state_scale(findings.vehicle))
    for prefix, position in findings.advice._asdict().items():
        summary |= {f"{prefix}_{name}": value for name, value in _position(findings, position).items()}
    fastest, above = findings.advice.optimal, findings.straight_above
    return summary | {
        "optimal_is_stable": None if fastest is None else fastest.regime != "circling",
        **{kind: _boundary(findings, kind) for kind in ("pitchfork", "fold")},
        "straight_above_angular_frequency": None if above is None else above * rate,
        "dimensionless": {name: float(getattr(findings.car, name)) for name in SI_NAMES}
        | {"mean_v": float(findings.orbit.mean["v"]) / speed_unit},
        "tolerances": {
            "orbit": float(findings.orbit.tolerance),
            "map": findings.map.attrs["tolerance"],
            "bifurcations": findings.diagram.tolerance,
        },
    }


def as_entry(motion: Motion) -> dict[str, Any]:
    """A motion, as the summary holds it."""
    numbers = ("mean_speed", "mean_steering_angle", "turning_radius")
    known = [name for name in ("mean_heading", "ground_speed") if not math.isnan(getattr(motion, name))]
    return {"motion": motion.kind, **{name: getattr(motion, name) for name in (*numbers, *known)}}


def _position(findings: Findings, position: Position | None) -> dict[str, Any]:
    if position is None:
        return dict.fromkeys(("delta", "rotor_position", "mean_speed", "gain", "regime", "applicability"))
    speed = float(findings.orbit.mean["v"])
    has_gain = speed > 0 and findings.behaviour.from_rest.kind != "stalled"
    return {
        "delta": position.delta,
        "rotor_position": position.delta * float(findings.vehicle.body_length),
        "mean_speed": position.mean_speed,
        "gain": position.mean_speed / speed - 1 if has_gain else None,
        "regime": position.regime,
        "applicability": position.applicability._asdict(),
    }


def _boundary(findings: Findings, kind: str) -> dict[str, Any] | None:
    if (point := findings.boundaries.get(kind)) is None:
        return None
    vehicle, delta = findings.vehicle, _crossing(findings.curves.get(kind), findings.car.omega, findings.car.delta)
    frequency, position = float(point.value * vehicle._scale("angular_frequency")), delta * float(vehicle.body_length)
    entry = {
        "omega": float(point.value),
        "angular_frequency": frequency,
        "frequency_distance": float(vehicle.angular_frequency) - frequency,
        "delta": delta,
        "rotor_position": position,
        "position_distance": float(vehicle.rotor_position) - position,
    }
    return entry | {"subcritical": bool(point.subcritical)} if kind == "pitchfork" else entry


def without_nan(value: Any) -> Any:
    """With None for each number that JSON lacks."""
    if isinstance(value, list):
        return [without_nan(entry) for entry in value]
    if isinstance(value, dict):
        return {key: without_nan(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _crossing(curve: Curve | None, omega: Any, delta: Any) -> float:
    """The δ nearest to `delta` at which the curve passes `omega`, interpolated between its points; or NaN."""
    if curve is None or len(curve.states) < 2:
        return math.nan
    deltas, omegas = curve.values["delta"], curve.values["omega"]
    chords = np.hypot(np.diff(deltas) / deltas.max(), np.diff(omegas) / omegas.max())
    along = np.append(0, np.cumsum(chords + 1e-12))
    found = PchipInterpolator(along, deltas)(PchipInterpolator(along, omegas).solve(float(omega), extrapolate=False))
    return float(min(found, key=lambda value: abs(value - delta), default=math.nan))
