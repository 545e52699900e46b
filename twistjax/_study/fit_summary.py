"""A fit as the numbers of `fit.json`, and those in words and tables."""

import math
from typing import Any

from twistjax._core.parameters import scalar_parameters, unit_of
from twistjax._core.printing import with_error
from twistjax._fitting.colour import Remainder
from twistjax._fitting.result import OFFSET, Fit
from twistjax._fitting.uncertainty import Uncertainty
from twistjax._models.catalogue import name_of_model
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._schema.results import FORMAT_VERSION
from twistjax._study.prediction import predict
from twistjax._study.summary import without_nan
from twistjax._study.wording import PHRASES, Summary, Table, own_gait_is
from twistjax._version import __version__

_SURE = 2.0  # standard errors


def summarise_fit(fit: Fit, uncertainty: Uncertainty, inputs: dict[str, str], notes: list[str]) -> Summary:
    """In SI units. An error is None where the runs do not decide the value."""
    vehicle: Any = fit.system
    unit = lambda name: "m" if name in OFFSET else unit_of(vehicle, name)
    fixed = {
        name: value for name, value in scalar_parameters(vehicle).items() if name not in (*uncertainty.names, *inputs)
    }
    start = fit.residuals[0].attrs
    has_a_gait = isinstance(vehicle, NonholonomicVehicle) and not inputs and math.isfinite(start["period"])
    summary = {
        "format_version": FORMAT_VERSION,
        "twistjax_version": __version__,
        "parameters": {
            name: {"value": value, "error": fit.errors[name], "unit": unit(name)} for name, value in fit.values.items()
        },
        "correlation": fit.correlation.tolist(),
        "model": name_of_model(type(vehicle)),
        "fixed": {name: {"value": float(value), "unit": unit(name)} for name, value in fixed.items()},
        "inputs": inputs,
        "verdict": fit.verdict,
        "explained": fit.explained,
        "remainder": fit.remainder,
        "model_fits": fit.remainder != Remainder.MISSING_PHYSICS.words,
        "undecided": uncertainty.undecided(),
        "warnings": list(fit.warnings),
        "runs": [_run(fit, number) for number in range(len(fit.residuals))],
        **dict.fromkeys(("gait", "regime", "instead", "boundaries")),
        **(predict(vehicle, uncertainty, start["state"], notes) if has_a_gait else {}),
        "notes": notes,
    }
    return without_nan(summary)


def _run(fit: Fit, number: int) -> Summary:
    residuals, state_names = fit.residuals[number], fit.system.state_names
    start = residuals.attrs
    own = lambda name: {"value": float(fit.per_run[name][number]), "error": float(fit.per_run_errors[name][number])}
    return {
        "source": start["source"],
        "samples": residuals.sizes["t"],
        "seconds": float(residuals.t[-1] - residuals.t[0]),
        "angular_frequency": 2 * math.pi / start["period"],
        "phase": start["phase"],
        "state": dict(zip(state_names, start["state"].tolist(), strict=True)),
        "pose": start["pose"].tolist() if "pose" in start else None,
        "heading_bias": start.get("heading_bias"),
        "parameters": {name: own(name) for name in fit.per_run},
        "signals": {str(name): dict(values.attrs) for name, values in residuals.items()},
    }


def _with_error(value: float, error: float | None) -> str:
    return f"{value:.4g} (error unknown)" if error is None else with_error(value, error)


def _motion(motion: Summary) -> str:
    does = PHRASES[motion["motion"]].doing
    radius = "" if motion["turning_radius"] is None else f", with a turning radius of {motion['turning_radius']:.3g} m"
    return f"{does}, at {_with_error(motion['mean_speed'], motion['mean_speed_error'])} m/s{radius}"


def fit_verdict(summary: Summary) -> list[str]:
    """Whether the fit can be believed, and then what the vehicle does."""
    lines = [summary["verdict"], *summary["warnings"]]
    if gait := summary["gait"]:
        lines.append(own_gait_is("The fitted vehicle's", gait["stable"], _motion(gait)))
    if summary["regime"] == "bistable":
        lines.append("It is bistable: a push can send it into another motion.")
    if summary["instead"]:
        lines.append(f"From the first run's start it ends up {_motion(summary['instead'])}.")
    lines += map(_boundary, summary["boundaries"] or ())
    if summary["boundaries"] == []:
        lines.append("No boundary was found near its frequency.")
    return lines


def _boundary(point: Summary) -> str:
    distance, error, kind = point["distance"], point["distance_error"], point["kind"].replace("_", " ")
    side = f"{_with_error(abs(distance), error)} {'above' if distance > 0 else 'below'}"
    text = f"Its {point['parameter']} is {side} the {kind}, which is at {point['value']:.5g}."
    return text if error is not None and abs(distance) > _SURE * error else f"{text} So it may be on the other side."


def values_table(summary: Summary) -> Table:
    """A heading, and a row for each free parameter; or for each run, if it has a value in each."""
    rows = [["parameter", "value ± standard error", "unit"]]
    for name, shared in summary["parameters"].items():
        by_run = {
            f"{name}, run {number}": run["parameters"][name]
            for number, run in enumerate(summary["runs"], start=1)
            if name in run["parameters"]
        }
        for title, entry in (by_run or {name: shared}).items():
            value, error = entry["value"], entry["error"]
            text = f"{value:.4g} (not decided)" if error is None else with_error(value, error)
            rows.append([title, text, shared["unit"] or ""])
    return rows


def fixed_table(summary: Summary) -> Table:
    """A heading, and a row for each parameter that was taken as exact, or from a column."""
    rows = [[name, f"{entry['value']:.6g}", entry["unit"] or ""] for name, entry in summary["fixed"].items()]
    inputs = [[name, f"follows {column}", ""] for name, column in summary["inputs"].items()]
    return [["parameter", "value", "unit"], *rows, *inputs]


def runs_table(summary: Summary) -> Table:
    """A heading, and a row for each run."""
    rows = [["run", "file", "samples", "frequency [rad/s]"]]
    for number, run in enumerate(summary["runs"], start=1):
        frequency = "no drive" if run["angular_frequency"] is None else f"{run['angular_frequency']:.6g}"
        rows.append([str(number), run["source"], f"{run['samples']:,}", frequency])
    return rows


def signals_table(summary: Summary) -> Table:
    """A heading, and a row for each signal of each run."""
    rows = [["run", "signal", "noise", "outliers", "explained"]]
    for number, run in enumerate(summary["runs"], start=1):
        for name, signal in run["signals"].items():
            noise = f"{signal['noise']:.2g} {signal.get('units', '')}".strip()
            rows.append([str(number), name, noise, str(signal["outliers"]), f"{signal['explained']:.2%}"])
    return rows


def correlation_table(summary: Summary) -> Table:
    """The matrix, with its names."""
    names = list(summary["parameters"])
    number = lambda value: "" if value is None else f"{value:+.3f}"
    return [["", *names], *([name, *map(number, row)] for name, row in zip(names, summary["correlation"], strict=True))]
