"""An analysis as the numbers of `summary.json`, and those numbers in words and tables."""

import math
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from twistjax._bifurcations.results import Curve
from twistjax._core.system import scalar_parameters
from twistjax._models.vehicle import SI_NAMES, state_scale
from twistjax._schema.results import FORMAT_VERSION
from twistjax._study.findings import Findings
from twistjax._version import __version__

Table = list[list[str]]


def summarise(findings: Findings) -> dict[str, Any]:
    """SI units, except under the paper's symbols and `dimensionless`. What the vehicle lacks is None."""
    vehicle, orbit, route = findings.vehicle, findings.orbit, findings.path
    speed, length, (_, rate, speed_unit) = (
        float(orbit.mean["v"]),
        float(vehicle.body_length),
        map(float, state_scale(vehicle)),
    )
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "twistjax_version": __version__,
        "regime": findings.regime,
        "stable": bool(orbit.stable),
        "spectral_radius": float(orbit.spectral_radius),
        "mean_speed": speed,
        "advance_per_period": float(route.advance),  # type: ignore[arg-type]
        "mean_power": float(orbit.mean["power"]),
        "energy_per_metre": float(route.energy_per_metre),  # type: ignore[arg-type]
        "peak_steering_angle": float(route.peak["phi"]),
        **{f"peak_{name}": float(route.peak[name]) for name in ("torque", "rear_lateral_force", "front_lateral_force")},
    }
    for prefix, design in (("optimal", findings.fastest), ("best_stable", findings.best_stable)):
        delta, best = (
            (math.nan, math.nan)
            if design is None
            else (float(design.parameters["delta"]), float(design.value) * speed_unit)
        )
        values = {
            "delta": delta,
            "rotor_position": delta * length,
            "mean_speed": best,
            "gain": best / speed - 1 if speed > 0 else None,
        }
        summary |= {f"{prefix}_{name}": value for name, value in values.items()}
    summary["optimal_is_stable"] = None if findings.fastest is None else bool(findings.fastest.stable)
    for kind in ("pitchfork", "fold"):
        summary[kind] = None
        if (point := findings.boundaries.get(kind)) is not None:
            omega, delta = (
                float(point.value),
                _crossing(findings.curves.get(kind), findings.car.omega, findings.car.delta),
            )
            summary[kind] = {
                "omega": omega,
                "angular_frequency": omega * rate,
                "frequency_distance": float(vehicle.angular_frequency) - omega * rate,
                "delta": delta,
                "rotor_position": delta * length,
                "position_distance": float(vehicle.rotor_position) - delta * length,
            } | ({"subcritical": bool(point.subcritical)} if kind == "pitchfork" else {})
    table = findings.sensitivities
    summary |= {
        "sensitivities": {
            str(name): dict(zip(table.parameter.values.tolist(), row.values.tolist(), strict=True))
            for name, row in table.items()
        },
        "vehicle": {name: float(value) for name, value in scalar_parameters(vehicle).items()},
        "dimensionless": {name: float(getattr(findings.car, name)) for name in SI_NAMES}
        | {"mean_v": speed / speed_unit},
        "tolerances": {
            "orbit": float(orbit.tolerance),
            "map": findings.map.attrs["tolerance"],
            "bifurcations": findings.diagram.tolerance,
        },
        "orbit_error": float(orbit.error),
        "notes": list(findings.notes),
    }
    return _without_nan(summary)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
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


def verdict(summary: dict[str, Any]) -> list[str]:
    """The findings in plain words: what it does and how fast, then what to change."""
    speed = f"{summary['mean_speed']:.4g} m/s"
    first = {
        "straight": f"The vehicle runs straight, at {speed}.",
        "bistable": f"The vehicle is bistable: it can run straight, at {speed}, but a push can send it into circles.",
        "circling": f"The vehicle circles. Straight running, at {speed}, is unstable.",
    }[summary["regime"]]
    advice, edge = [], summary["fold"] or summary["pitchfork"]
    if summary["regime"] != "straight" and edge and edge["frequency_distance"] < 0:
        advice.append(f"To stop it circling, raise the frequency above {edge['angular_frequency']:.4g} rad/s.")
    if summary["optimal_delta"] is None:
        return [first, *advice]
    position, gain = summary["best_stable_rotor_position"], summary["best_stable_gain"]
    if position is None:
        advice.append("No rotor position on the body was found at which straight running is stable at this frequency.")
    else:
        change = "" if gain is None else f" ({gain:+.1%})"
        advice.append(
            f"The best stable rotor position is {position:.4g} m, "
            f"for {summary['best_stable_mean_speed']:.4g} m/s{change}."
        )
    if not summary["optimal_is_stable"]:
        advice.append(f"The fastest position, {summary['optimal_rotor_position']:.4g} m, differs: it is unstable.")
        if position is not None:
            advice.append("The recommended position is on the edge of stability, so leave a margin.")
    fold = summary["fold"] and summary["fold"]["rotor_position"]
    if position is not None and fold and fold > position:
        advice.append(f"It is bistable there; the bistable zone ends at about {fold:.3g} m.")
    return [first, *advice]


def results_table(summary: dict[str, Any]) -> Table:
    """A row for each result: its name, its SI value, and the dimensionless value or a remark."""
    s, model = summary, summary["dimensionless"]
    rows = [
        ["regime", s["regime"], f"δ = {model['delta']:.4g}, ω = {model['omega']:.4g}"],
        ["straight running", "stable" if s["stable"] else "unstable", f"leading multiplier {s['spectral_radius']:.6g}"],
        ["mean speed", f"{s['mean_speed']:.6g} m/s", f"v = {model['mean_v']:.6g}"],
        ["advance per period", f"{s['advance_per_period']:.4g} m", ""],
        ["mean power", f"{s['mean_power']:.4g} W", f"{s['energy_per_metre']:.4g} J/m"],
        ["peak torque", f"{s['peak_torque']:.4g} N m", ""],
        ["peak steering angle", f"{s['peak_steering_angle']:.4g} rad", ""],
        [
            "peak lateral force",
            f"rear {s['peak_rear_lateral_force']:.4g} N",
            f"front {round(s['peak_front_lateral_force'], 12):.4g} N",
        ],
    ]
    positions = (
        [("best rotor position", "optimal")]
        if s["optimal_is_stable"]
        else [("fastest position (unstable)", "optimal"), ("best stable position", "best_stable")]
    )
    for title, key in positions:
        if s[f"{key}_delta"] is not None:
            gain = "" if s[f"{key}_gain"] is None else f", gain {s[f'{key}_gain']:+.1%}"
            rows.append([title, f"{s[f'{key}_rotor_position']:.6g} m", f"δ = {s[f'{key}_delta']:.6g}{gain}"])
    for kind, title in (("pitchfork", "pitchfork (unstable below)"), ("fold", "fold (can circle below)")):
        if (point := s[kind]) is None:
            rows.append([kind, "none found", ""])
            continue
        side = f"{abs(point['frequency_distance']):.3g} rad/s {'above' if point['frequency_distance'] > 0 else 'below'}"
        rows.append(
            [title, f"{point['angular_frequency']:.6g} rad/s", f"ω = {point['omega']:.6g}; the vehicle is {side}"]
        )
    return rows


def sensitivities_table(summary: dict[str, Any]) -> Table:
    """A heading, then a row for each parameter that matters."""
    columns = {name: column for name, column in summary["sensitivities"].items() if None not in column.values()}
    matter = [name for name in summary["vehicle"] if any(abs(column[name]) > 1e-9 for column in columns.values())]
    return [
        ["parameter", *columns],
        *([name, *(f"{round(column[name], 3) + 0:+.3f}" for column in columns.values())] for name in matter),
    ]
