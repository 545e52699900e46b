"""A study's numbers: as `summary.json`, and as tables."""

import math
from typing import Any

import numpy as np

from twistjax._attractors.motions import Motion, advance_of, turn_of
from twistjax._core.fields import settings
from twistjax._core.parameters import scalar_parameters, unit_of
from twistjax._core.printing import with_error
from twistjax._models.catalogue import name_of_model
from twistjax._orbits.speed import can_slip
from twistjax._schema.results import FORMAT_VERSION
from twistjax._study.findings import Findings
from twistjax._study.wording import Summary, Table, heading_of, speed_of
from twistjax._version import __version__

_SAME_SPEED = 0.1  # relative


def summarise(findings: Findings) -> Summary:
    """SI units, except under the paper's symbols and `dimensionless`. What the vehicle lacks is None."""
    vehicle = findings.vehicle
    orbit = findings.orbit
    behaviour = findings.behaviour
    table = findings.sensitivities
    chosen = {name: np.asarray(getattr(vehicle, name)).tolist() for name in settings(type(vehicle))}
    section = findings.section.entries if findings.section else {}
    of_diagram = {"bifurcations": findings.diagram.tolerance} if findings.diagram else {}
    summary = {
        "format_version": FORMAT_VERSION,
        "twistjax_version": __version__,
        "model": name_of_model(type(vehicle)),
        "regime": behaviour.regime,
        "from_rest": as_entry(behaviour.from_rest),
        "other_motions": [as_entry(motion) for motion in behaviour.others],
        "applicability": behaviour.applicability and behaviour.applicability._asdict(),
        "smallest_push": behaviour.knock and behaviour.knock._asdict(),
        "stable": bool(orbit.stable),
        "spectral_radius": float(orbit.spectral_radius),
        "mean_speed": behaviour.gait.mean_speed,
        "advance_per_period": advance_of(findings.path),
        "mean_power": float(orbit.mean["power"]),
        "energy_per_metre": _energy_per_metre(findings),
        **{f"peak_{name}": peak for name, (peak, _) in _peaks(findings).items()},
        "gait": as_entry(behaviour.gait),
        "turn_per_period": 0.0 if behaviour.gait.keeps_its_course else turn_of(findings.path),
        "turning_radius": behaviour.gait.turning_radius,
        "loads": {name: unit_of(vehicle, name) for name in _loads(findings)},
        "bifurcations": [
            {"kind": each.kind, "parameter": each.parameter, "value": each.value} for each in findings.boundaries
        ],
        **section,
        "tolerances": {"orbit": float(orbit.tolerance)} | section.get("tolerances", {}) | of_diagram,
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


def as_entry(motion: Motion) -> Summary:
    """A motion, as a summary holds it."""
    entry: Summary = {"motion": motion.kind}
    entry |= {name: getattr(motion, name) for name in ("mean_speed", "mean_steering_angle", "turning_radius")}
    if (found := motion.attractor) is not None:
        names = "turn_rate", "turn_rate_error", "exponent", "exponent_error"
        entry |= {"mean_speed_error": float(found.speed_error)} | {name: float(getattr(found, name)) for name in names}
    if not math.isnan(motion.mean_heading):
        entry["mean_heading"] = motion.mean_heading
    if motion.keeps_its_course and (route := motion.route) is not None:
        over_ground = advance_of(route) / float(route.t[-1])
        if can_slip(route.system) or not math.isclose(over_ground, abs(motion.mean_speed), rel_tol=_SAME_SPEED):
            entry["ground_speed"] = over_ground
    return entry


def without_nan(value: Any) -> Any:
    """With None for each number that JSON lacks."""
    if isinstance(value, list):
        return [without_nan(entry) for entry in value]
    if isinstance(value, dict):
        return {key: without_nan(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _loads(findings: Findings) -> list[str]:
    return [name for name in findings.path.outputs if name not in ("power", "v")]


def _energy_per_metre(findings: Findings) -> float:
    return float(findings.path.energy_per_metre) if advance_of(findings.path) else math.inf  # type: ignore[arg-type]


def _peaks(findings: Findings) -> dict[str, tuple[float, str]]:
    """Those of the steering angle and the loads, with their units. An impulse's is infinite."""
    route = findings.path
    steering = {"steering_angle": (float(route.peak["phi"]), "rad")} if "phi" in route.peak else {}
    return steering | {name: (float(route.peak[name]), unit_of(route.system, name) or "") for name in _loads(findings)}


def results_table(findings: Findings) -> Table:
    """A row for each result: its name, its SI value, and a remark."""
    orbit = findings.orbit
    behaviour = findings.behaviour
    turn = "" if behaviour.gait.keeps_its_course else f"turning by {turn_of(findings.path):.4g} rad"
    rows = [
        ["regime", behaviour.regime, ""],
        _motion_row("gait", behaviour.gait),
        _motion_row("from rest", behaviour.from_rest),
        ["stability", "stable" if orbit.stable else "unstable", f"leading multiplier {orbit.spectral_radius:.6g}"],
        ["mean speed", f"{behaviour.gait.mean_speed:.6g} m/s", ""],
        ["advance per period", f"{advance_of(findings.path):.4g} m", turn],
        ["mean power", f"{orbit.mean['power']:.4g} W", _if_finite(_energy_per_metre(findings), "{:.4g} J/m")],
    ]
    for name, (peak, unit) in _peaks(findings).items():
        value = f"{peak:.4g} {unit}".strip() if math.isfinite(peak) else "unbounded"
        rows.append([f"peak {name.replace('_', ' ')}", value, ""])
    if needs := behaviour.applicability:
        rows.append(
            ["friction coefficient needed", f"rear {needs.rear_friction:.3g}", f"front {needs.front_friction:.3g}"]
        )
    places = {(each.kind, each.place(findings.vehicle, 6)): each.meaning for each in findings.boundaries}
    rows += [[kind.replace("_", " "), place, meaning] for (kind, place), meaning in places.items()]
    return rows + (findings.section.rows if findings.section else [])


def _motion_row(title: str, motion: Motion) -> list[str]:
    if motion.attractor is not None:
        exponent = with_error(motion.attractor.exponent, motion.attractor.exponent_error)
        return [title, f"{motion.kind}, {speed_of(motion)}", f"largest Lyapunov exponent {exponent} per second"]
    does = motion.kind + _if_finite(motion.mean_speed, ", {:.4g} m/s")
    return [title, does, _if_finite(motion.turning_radius, "turning radius {:.4g} m") or heading_of(motion)]


def _if_finite(value: float, form: str) -> str:
    return form.format(value) if math.isfinite(value) else ""


def sensitivities_table(summary: Summary) -> Table:
    """A heading, then a row for each parameter that matters."""
    columns = {name: column for name, column in summary["sensitivities"].items() if None not in column.values()}
    matter = [name for name in summary["vehicle"] if any(abs(column[name]) > 1e-9 for column in columns.values())]
    return [
        ["parameter", *columns],
        *([name, *(f"{round(column[name], 3) + 0:+.3f}" for column in columns.values())] for name in matter),
    ]
