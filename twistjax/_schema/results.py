"""Format 1: the kinds of result that a file can hold, and for each the fields that are stored.

A stored name never changes its meaning. A field may be added if its class gives it a default, which a file that
lacks it then gets. Any other change needs a new `FORMAT_VERSION`, a migration in `load`, and new fixtures.
"""

from typing import NamedTuple

FORMAT_VERSION = 1

# What a field's unit is the unit of, where that is not a name that the system knows, such as "t" or "x".
PURE = "<a pure number>"
STATES = "<each state>"
KEY = "<its key in the dictionary>"
PARAMETER = "<the parameter that is varied>"
ENERGY_PER_METRE = "<power over speed>"


class Field(NamedTuple):
    """The names of an array's axes, after any of a batch, and what has the same unit."""

    axes: str = ""
    unit: str | None = None


def _plain(*names: str) -> dict[str, Field]:
    return dict.fromkeys(names, Field())


_ORBIT = _plain("status", "system", "error", "tolerance", "periods", "symmetric", "method") | {
    "multiplier_error": Field("", PURE),
    "_small_multipliers": Field("n", PURE),
    "_across_level": Field("n n"),
    "_period": Field("", "t"),
    "state": Field("n", STATES),
    "mean": Field("", KEY),
    "monodromy": Field("n n"),
}
_RUN = _plain("status", "system", "tolerance") | {
    "t": Field("time", "t"),
    "states": Field("time n", STATES),
    "outputs": Field("time", KEY),
    "schedule": Field("time", KEY),
    "_joints": Field("time", KEY),
}

RESULTS: dict[str, dict[str, Field]] = {
    "Orbit": _ORBIT,
    "FourierOrbit": _ORBIT | {"coefficients": Field("harmonic n", STATES), "turns": Field("n", STATES)},
    "Trajectory": _RUN
    | _plain("error", "method", "_unbounded", "_pose_error", "impacts")
    | {"_poses": Field("time pose"), "_peaks": Field("", KEY)},
    "Impacts": _plain("names")
    | {"t": Field("impact", "t"), "before": Field("impact n", STATES), "after": Field("impact n", STATES)},
    "Path": _RUN
    | _plain("error", "impacts")
    | {
        "x": Field("time", "x"),
        "y": Field("time", "y"),
        "theta": Field("time", "theta"),
        "peak": Field("", KEY),
        "advance": Field("", "x"),
        "turn": Field("", "theta"),
        "centre": Field("xy", "x"),
        "turning_radius": Field("", "x"),
        "energy_per_metre": Field("", ENERGY_PER_METRE),
    },
    "Bifurcation": _plain("status", "kind", "parameter", "orbit", "subcritical", "error")
    | {"value": Field("", PARAMETER)},
    "Branch": _plain("periods", "symmetric", "depth", "ends")
    | {
        "values": Field("point", PARAMETER),
        "states": Field("point n", STATES),
        "mean": Field("point", KEY),
        "multipliers": Field("point n", PURE),
        "multiplier_error": Field("point", PURE),
        "period": Field("point", "t"),
        "error": Field("point"),
    },
    "Diagram": _plain("system", "parameter", "bounds", "branches", "bifurcations", "tolerance"),
    "SpecialPoint": _plain("kind") | {"values": Field("", KEY), "state": Field("n", STATES)},
    "Curve": _plain("system", "kind", "parameters", "special_points", "ends", "tolerance")
    | {
        "values": Field("point", KEY),
        "states": Field("point n", STATES),
        "subcritical": Field("point"),
        "period": Field("point", "t"),
        "error": Field("point"),
    },
    "Basins": _plain("system", "attractors", "max_periods", "tolerance")
    | {"states": Field("start n", STATES), "labels": Field("start"), "uncertain": Field("start")},
    "Attractor": _plain("kind", "system", "orbit", "exponent", "exponent_error", "turn_rate", "turn_rate_error")
    | {"state": Field("n", STATES), "section": Field("period n", STATES)}
    | {"mean": Field("", KEY), "mean_error": Field("", KEY), "speed": Field("", "v"), "speed_error": Field("", "v")},
    "Fit": _plain("status", "system", "values", "errors", "residuals", "warnings")
    | {"correlation": Field("free free"), "per_run": Field("run", KEY), "per_run_errors": Field("run", KEY)},
    "RegimeChart": _plain("system", "parameters", "curves", "notes")
    | {"axes": Field("cell", KEY), "found": Field("first second"), "undecided": Field("first second")}
    | {"chaotic": Field("first second"), "quasiperiodic": Field("first second")},
    "Push": _plain("status", "orbit", "direction", "phase", "size", "error", "largest", "ends", "outcome"),
    "Design": _plain("status", "system", "orbit", "value", "residual", "constraints", "multipliers", "violated")
    | _plain("nominal_value", "_worst_applicability")
    | {"parameters": Field("", KEY), "worst_case": Field("", KEY), "history": Field("iterate", KEY)}
    | {"flat_direction": Field("", KEY)},
    "ParetoFront": _plain("status", "system", "designs", "labels")
    | {"costs": Field("point"), "values": Field("point"), "unsolved": Field("cap")},
}
