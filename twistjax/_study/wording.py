"""The numbers of `summary.json` in words and tables."""

import math
from typing import Any

from twistjax._models.applicability import Applicability
from twistjax._twistcar.advice import FREQUENCY_MARGIN

Summary = dict[str, Any]
Table = list[list[str]]

_DOES = {
    "circling": "circles",
    "stalled": "stalls",
    "unsettled": "does not settle",
    "straight": "runs straight only in another gait",
}
_PUSH = {
    "circling": "send it into circles",
    "stalled": "stall it",
    "unsettled": "send it into a motion that does not settle",
    "straight": "send it into another gait",
}
NEAR = 0.05  # the share of a parameter within which a bifurcation is pointed out
_BELOW = {"fold": "a push can send it into circles", "pitchfork": "straight running is unstable"}
_IN_A_TABLE = {"straight": "only straight running", "bistable": "bistable", "circling": "unstable"}


def verdict(summary: Summary) -> list[str]:
    """The findings in plain words: what it does and how fast, whether that can be believed, then what to change."""
    lines = [headline(summary), *_nearness(summary), f"From rest it ends up {ending(summary['from_rest'])}."]
    for motion in summary["other_motions"]:
        if not _same(motion, summary["from_rest"]):
            lines.append(f"After a push it can end up {ending(motion)}.")
    lines += _knock(summary.get("smallest_push"))
    if warnings := summary["applicability"] and _warnings(summary["applicability"], "This vehicle"):
        lines += [*warnings, "The model assumes otherwise, so its results may not apply."]
    if (frequency := summary.get("straight_above_angular_frequency")) is not None:
        lines.append(f"To run straight from any start, raise the frequency above {frequency:.4g} rad/s.")
    return lines if summary.get("optimal_delta") is None else lines + _advice(summary)


def _nearness(summary: Summary) -> list[str]:
    """Of a stable gait to the nearest frequency at which the vehicle behaves otherwise, if that is close."""
    if not summary["stable"]:
        return []
    places = [(each["kind"], each["parameter"], each["value"]) for each in summary.get("bifurcations", ())]
    places += [(kind, "angular_frequency", summary[kind]["angular_frequency"]) for kind in _BELOW if summary.get(kind)]
    shares = {(kind, name, value): summary["vehicle"][name] / value - 1 for kind, name, value in places}
    nearest = min(shares, key=lambda place: abs(shares[place]), default=None)
    if nearest is None or abs(share := shares[nearest]) > NEAR:
        return []
    kind, name, value = nearest
    place = f"{abs(share):.1%} {'above' if share > 0 else 'below'} a {kind.replace('_', ' ')}"
    if "gait" in summary:
        return [f"Its {name.replace('_', ' ')} is only {place} at {value:.4g}, where gaits appear or lose stability."]
    return [f"Its frequency is only {place} at {value:.4g} rad/s, below which {_BELOW[kind]}."]


def _knock(sizes: Summary | None) -> list[str]:
    """What it takes to end a bistable vehicle's gait. A size that is missing or infinite is over half a turn."""
    if sizes is None:
        return []
    angles = {
        key: f"{size:.3g} rad ({math.degrees(size):.3g}°)" for key, size in sizes.items() if size and size < math.inf
    }
    if not angles:
        return ["A knock on the steering alone does not end its gait: that takes a skid or a stop as well."]
    differs = angles.get("at_start", angles["at_worst"]) != angles["at_worst"]
    at_start = f" As the drive starts a cycle, it takes {angles['at_start']}." if differs else ""
    return [f"A knock that turns the steering by {angles['at_worst']} at the worst moment is enough.{at_start}"]


def headline(summary: Summary) -> str:
    """The verdict's first line. It needs `other_motions` only of a stable gait, and `from_rest` of an unstable one."""
    if "gait" in summary:
        return _headline_of_a_gait(summary)
    speed = f"{summary['mean_speed']:.4g} m/s"
    if summary["regime"] == "straight":
        return f"The vehicle runs straight, at {speed}."
    if summary["regime"] == "bistable":
        push = _PUSH[summary["other_motions"][0]["motion"]]
        return f"The vehicle is bistable: it can run straight, at {speed}, but a push can {push}."
    return f"The vehicle {_DOES[summary['from_rest']['motion']]}. Straight running, at {speed}, is unstable."


def _headline_of_a_gait(summary: Summary) -> str:
    gait = ending(summary["gait"])
    if not summary["stable"]:
        return f"The vehicle's own gait is unstable. It would be {gait}."
    if summary["regime"] == "bistable":
        return f"The vehicle is bistable: its own gait is {gait}, but a push can end that."
    return f"The vehicle's gait is stable: {gait}."


def ending(motion: Summary) -> str:
    """A motion, as the end of a sentence."""
    kind, speed = motion["motion"], motion["mean_speed"]
    if kind == "stalled":
        return "stalled, with its front wheel sideways"
    if kind == "unsettled":
        return "unsettled: no repeating motion was found" + (
            "" if speed is None else f", and its speed is about {speed:.2g} m/s"
        )
    if kind == "straight" and speed == 0 and not motion.get("ground_speed"):
        return "getting nowhere, at a mean speed of 0 m/s"
    if kind == "straight":
        reversed_link = " with its front link reversed" if math.cos(motion["mean_steering_angle"] or 0) < 0 else ""
        heading = f" on the {_heading(motion)}" if "mean_heading" in motion else ""
        ground = _number(motion.get("ground_speed"), " along its own axis, and {:.4g} m/s over the ground")
        return f"running straight{heading}{reversed_link}, at {speed:.4g} m/s{ground}"
    radius = motion["turning_radius"]
    return f"circling, at {speed:.4g} m/s" + (
        "" if radius in (None, math.inf) else f" with a turning radius of {radius:.4g} m"
    )


def _heading(motion: Summary) -> str:
    return f"heading {round(motion['mean_heading'], 3) + 0:g} rad" if "mean_heading" in motion else ""


def _same(motion: Summary, other: Summary) -> bool:
    """Whether they are one motion, or mirror images."""
    if motion["motion"] != other["motion"] or motion["motion"] == "unsettled":
        return motion["motion"] == other["motion"]
    headings = (abs(each.get("mean_heading", 0.0)) for each in (motion, other))
    is_as_fast = math.isclose(motion["mean_speed"], other["mean_speed"], rel_tol=1e-4, abs_tol=1e-10)
    return is_as_fast and math.isclose(*headings, abs_tol=1e-4)


def _warnings(entry: Summary, subject: str) -> list[str]:
    values: Summary = {name: math.inf if value is None else value for name, value in entry.items()}
    return Applicability(**values).warnings(subject)


def _advice(summary: Summary) -> list[str]:
    """The position to build comes first, and then the faster ones, with what is wrong with them."""
    lines, stable, recommended = [], summary["best_stable_delta"], summary["recommended_delta"]
    if recommended is not None and recommended != stable:
        lines += _offer(summary, "recommended", "The recommended rotor position")
        lines.insert(1, f"It is the best {_merit(summary)}, with {FREQUENCY_MARGIN:.1%} of the frequency to spare.")
    elif recommended is None and stable is not None:
        lines.append("No rotor position on the body was found at which the vehicle runs straight from any start.")
    if stable is None:
        lines.append("No rotor position on the body was found at which straight running is stable at this frequency.")
    else:
        lines += _offer(summary, "best_stable", "The best stable rotor position")
    if not summary["optimal_is_stable"]:
        lines.append(f"The fastest position, {summary['optimal_rotor_position']:.4g} m, differs: it is unstable.")
    return lines


def _merit(summary: Summary) -> str:
    """What the recommended position has that the best stable one lacks."""
    other, merits = summary["best_stable_applicability"] or {}, ["is not bistable"]
    if other.get("tips_over") and not summary["recommended_applicability"]["tips_over"]:
        merits.append("does not tip over")
    return f"position{' on the body' if other.get('rotor_off_body') else ''} that {' and '.join(merits)}"


def _offer(summary: Summary, key: str, title: str) -> list[str]:
    """A position, and all that speaks against it."""
    position, gain = f"{summary[f'{key}_rotor_position']:.4g} m", _gain(summary, key)
    lines = [f"{title} is {position}, for {summary[f'{key}_mean_speed']:.4g} m/s{gain and f' ({gain})'}."]
    if summary[f"{key}_regime"] == "bistable":
        lines.append("The vehicle is bistable there: a push can end its straight running.")
    if key == "best_stable" and not summary["optimal_is_stable"]:
        lines.append("That position is on the edge of stability.")
    return lines + _warnings(summary[f"{key}_applicability"], f"With the rotor at {position}, the vehicle")


def _gain(summary: Summary, key: str) -> str:
    """Nothing if the vehicle is unstable or tips over, since it then never has the speed that is compared with."""
    gain = summary[f"{key}_gain"]
    return (
        f"{gain:+.1%}" if gain is not None and summary["stable"] and not summary["applicability"]["tips_over"] else ""
    )


def results_table(summary: Summary) -> Table:
    """A row for each result: its name, its SI value, and the dimensionless value or a remark."""
    if "gait" in summary:
        return _results_of_a_gait(summary)
    s, model, rest = summary, summary["dimensionless"], summary["from_rest"]
    regime = rest["motion"] if s["regime"] == "circling" and rest["motion"] != "straight" else s["regime"]
    rows = [
        ["regime", regime, f"δ = {model['delta']:.4g}, ω = {model['omega']:.4g}"],
        _motion_row("from rest", rest),
        ["straight running", "stable" if s["stable"] else "unstable", f"leading multiplier {s['spectral_radius']:.6g}"],
        ["mean speed", f"{s['mean_speed']:.6g} m/s", f"v = {model['mean_v']:.6g}"],
        ["advance per period", f"{s['advance_per_period']:.4g} m", ""],
        ["mean power", f"{s['mean_power']:.4g} W", _number(s["energy_per_metre"], "{:.4g} J/m")],
        ["peak torque", _peak(s["peak_torque"], "N m"), ""],
        ["peak steering angle", f"{s['peak_steering_angle']:.4g} rad", ""],
        [
            "peak lateral force",
            "rear " + _peak(s["peak_rear_lateral_force"], "N"),
            "front " + _peak(s["peak_front_lateral_force"], "N"),
        ],
        _friction_row(s["applicability"]),
    ]
    return rows + _positions(s) + [_boundary(s, kind) for kind in ("pitchfork", "fold")]


def _results_of_a_gait(s: Summary) -> Table:
    rows = [
        _motion_row("gait", s["gait"]),
        _motion_row("from rest", s["from_rest"]),
        ["stability", "stable" if s["stable"] else "unstable", f"leading multiplier {s['spectral_radius']:.6g}"],
        ["mean forward speed", f"{s['mean_speed']:.6g} m/s", "backward" if s["mean_speed"] < 0 else ""],
        ["advance per period", f"{s['advance_per_period']:.4g} m", f"turning by {s['turn_per_period']:.4g} rad"],
        ["mean power", f"{s['mean_power']:.4g} W", _number(s["energy_per_metre"], "{:.4g} J/m")],
    ]
    units = ({"steering_angle": "rad"} if "peak_steering_angle" in s else {}) | s["loads"]
    for name, unit in units.items():
        rows.append([f"peak {name.replace('_', ' ')}", _peak(s[f"peak_{name}"], unit), ""])
    if s["applicability"]:
        rows.append(_friction_row(s["applicability"]))
    points = dict.fromkeys((each["kind"], f"{each['parameter']} = {each['value']:.6g}") for each in s["bifurcations"])
    return rows + [[kind.replace("_", " "), place, ""] for kind, place in points]


def _number(value: float | None, form: str, otherwise: str = "") -> str:
    return otherwise if value is None else form.format(value)


def _peak(value: float | None, unit: str | None) -> str:
    """A summary has None for the impulse at a corner of the drive."""
    return "unbounded" if value is None else f"{value:.4g} {unit or ''}".strip()


def _motion_row(title: str, motion: Summary) -> list[str]:
    does = motion["motion"] + _number(motion["mean_speed"], ", {:.4g} m/s")
    return [title, does, _number(motion["turning_radius"], "turning radius {:.4g} m", _heading(motion))]


def _friction_row(needs: Summary) -> list[str]:
    axles = (f"{axle} {_number(needs[f'{axle}_friction'], '{:.3g}', 'inf')}" for axle in ("rear", "front"))
    return ["friction coefficient needed", *axles]


def _positions(summary: Summary) -> Table:
    titles = {
        "optimal": "fastest position",
        "best_stable": "best stable position",
        "recommended": "recommended position",
    }
    last_with = {summary[f"{key}_delta"]: key for key in titles if summary[f"{key}_delta"] is not None}
    rows = []
    for delta, key in last_with.items():
        gain = _gain(summary, key)
        remarks = [f"δ = {delta:.6g}", _IN_A_TABLE[summary[f"{key}_regime"]], gain and f"gain {gain}"]
        if summary[f"{key}_applicability"]["tips_over"]:
            remarks.append("tips over")
        rows.append([titles[key], f"{summary[f'{key}_rotor_position']:.6g} m", ", ".join(filter(None, remarks))])
    return rows


def _boundary(summary: Summary, kind: str) -> list[str]:
    if (point := summary[kind]) is None:
        return [kind, "none found", "at this rotor position"]
    title = {"pitchfork": "pitchfork (unstable below)", "fold": "fold (can circle below)"}[kind]
    side = f"{abs(point['frequency_distance']):.3g} rad/s {'above' if point['frequency_distance'] > 0 else 'below'}"
    return [title, f"{point['angular_frequency']:.6g} rad/s", f"ω = {point['omega']:.6g}; the vehicle is {side}"]


def sensitivities_table(summary: Summary) -> Table:
    """A heading, then a row for each parameter that matters."""
    columns = {name: column for name, column in summary["sensitivities"].items() if None not in column.values()}
    matter = [name for name in summary["vehicle"] if any(abs(column[name]) > 1e-9 for column in columns.values())]
    return [
        ["parameter", *columns],
        *([name, *(f"{round(column[name], 3) + 0:+.3f}" for column in columns.values())] for name in matter),
    ]
