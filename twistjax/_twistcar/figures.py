"""The figures of the Twistcar's section. They are drawn in the paper's units, and their axes then show SI units."""

import dataclasses
import functools

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from twistjax import plot
from twistjax._core.parameters import value_of
from twistjax._study.figures import Drawing, in_si_axis, legend_below, panels, plain_ticks
from twistjax._study.findings import Findings, is_wide
from twistjax._twistcar.advice import Advice
from twistjax._twistcar.map_labels import name_regions
from twistjax._twistcar.speed_map import SpeedMap
from twistjax._twistcar.wording import TITLES
from twistjax.plot._style import BLUE, GREEN, ORANGE, PURPLE, RED

_MARKS = {"vehicle": ("o", RED), "optimal": ("^", BLUE), "best_stable": ("s", PURPLE), "recommended": ("D", GREEN)}
_HATCH = "////"
_WIDE_SPEEDS = 1e5  # the most that a logarithmic scale of speeds spans


def drawings(chart: SpeedMap, advice: Advice) -> dict[str, Drawing]:
    """By the name of each one's file."""
    regions = "The mean speed of straight running, and where that is the only stable motion, bistable, or unstable."
    positions = "The mean speed against the rotor's position, at this frequency."
    return {
        "speed_map": (functools.partial(_speed_map, chart, advice), regions),
        "speed_vs_delta": (functools.partial(_speed_against_delta, chart, advice), positions),
    }


def _speed_map(chart: SpeedMap, advice: Advice, findings: Findings) -> Figure:
    """Mean speed over the rotor's position and the frequency, with the regions and the vehicle marked."""
    car = findings.vehicle._dimensionless()
    figure, (ax,) = panels()
    figure.set_figheight(5.0)
    cells = chart.cells.assign(mean_v=chart.cells.mean_v * float(findings.vehicle._scale("v")))
    plot.sweep(cells, "mean_v", ax=ax)
    limits = {"xlim": cells.delta.values[[0, -1]], "ylim": cells.omega.values[[0, -1]]}
    if is_wide(*limits["ylim"]) and (fastest := float(cells.mean_v.max())) > 0:
        ax.set_yscale("log")
        plain_ticks(ax.yaxis)
        slowest = max(float(cells.mean_v.min()), fastest / _WIDE_SPEEDS)
        ax.collections[0].set_norm(LogNorm(slowest, fastest, clip=True))
    figure.axes[-1].set_ylabel("mean speed of straight running [m/s]")
    for line in ax.lines if "pitchfork" in chart.curves else ():
        line.set_label("pitchfork")  # which is the sweep's stability boundary
    for kind, curve in chart.curves.items():
        upright = dataclasses.replace(curve, parameters=("omega", "delta"))  # it may have been followed in either
        plot.curve(upright, ax=ax, color=ORANGE if kind == "fold" else "white", linewidth=1.5)
    omega = float(value_of(car, "omega"))
    places = {key: position.delta for key, position in advice.distinct().items() if position.stable}
    places["vehicle"] = float(value_of(car, "delta"))
    for key, delta in places.items():
        _mark(ax, delta, omega, key)
    ax.set(**limits)
    in_si_axis(ax, "bottom", findings, "rotor_position")
    in_si_axis(ax, "left", findings, "angular_frequency")
    _show_regions(figure, ax, chart, [(delta, omega) for delta in places.values()])
    return figure


def _show_regions(figure: Figure, ax: Axes, chart: SpeedMap, markers: list[tuple[float, float]]) -> None:
    """Hatch the bistable cells, which may be too few to hold a name."""
    cells = chart.cells.sel(delta=chart.bistable.delta, omega=chart.bistable.omega)
    bistable = chart.bistable.values
    entries: dict[str, Artist] = {}
    if bistable.any():
        hatched = ax.contourf(cells.delta, cells.omega, bistable.T, [0.5, 1.5], colors="none", hatches=[_HATCH])
        hatched.set(edgecolor=ORANGE, linewidth=0)
        entries["bistable"] = Patch(facecolor="none", edgecolor=ORANGE, hatch=_HATCH)
    legend_below(figure, ax, entries, facecolor="0.7")
    figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine("none")
    stable = cells.stable.values
    regions = {"straight": stable & ~bistable, "bistable": bistable, "circling\nor stalled": cells.ok.values & ~stable}
    name_regions(ax, regions, markers)


def _speed_against_delta(chart: SpeedMap, advice: Advice, findings: Findings) -> Figure:
    """Mean speed against the rotor's position, at the vehicle's frequency."""
    car = findings.vehicle._dimensionless()
    figure, (ax,) = panels()
    unit = float(findings.vehicle._scale("v"))
    plot.sweep(chart.against_delta, "mean_v", ax=ax)
    _mark(ax, float(value_of(car, "delta")), findings.behaviour.gait.mean_speed / unit, "vehicle")
    for key, position in advice.distinct().items():
        _mark(ax, position.delta, position.mean_speed / unit, key)
    legend_below(figure, ax)
    in_si_axis(ax, "bottom", findings, "rotor_position")
    in_si_axis(ax, "left", findings, "mean_v")
    return figure


def _mark(ax: Axes, x: float, y: float, what: str) -> None:
    marker, colour = _MARKS[what]
    text = TITLES.get(what, "this vehicle")
    ax.plot(x, y, marker, color=colour, markeredgecolor="white", markersize=8, zorder=4, label=text, clip_on=False)
