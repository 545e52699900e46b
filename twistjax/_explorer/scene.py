"""One motion, as its signals over a period and as the frames that `views/film.js` plays."""

import base64
import json
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._core.arrays import on_host
from twistjax._core.parameters import unit_of
from twistjax._core.system import ForcedSystem, whole_turns
from twistjax._explorer.outlook import Gait
from twistjax._explorer.signals import is_vehicle
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import GAP
from twistjax._models.vehicle import in_unit_sizes
from twistjax._orbits.path import path
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax.plot._animation import outlines_at, style_of

LONG_RUN = 120  # periods of a motion that does not repeat
_SAMPLES, _SAMPLES_OF_A_LONG_RUN = 128, 16  # in a period
_STRIDE = 4  # samples of a gait in a frame


class Scene(NamedTuple):
    """`signals` has the times `t` and each state, output and drive, over the gait's period or a long run's last."""

    signals: dict[str, np.ndarray]
    film: str  # JSON, and empty for what is no vehicle


def scene(system: ForcedSystem, gait: Gait) -> Scene:
    """The gait, integrated afresh from its start."""
    if gait.periods:
        shown = run = on_host(simulate(system, gait.start, gait.periods, samples_per_period=_SAMPLES))
    else:
        run = on_host(simulate(system, gait.start, LONG_RUN, samples_per_period=_SAMPLES_OF_A_LONG_RUN))
        last = run.states[-1 - _SAMPLES_OF_A_LONG_RUN]
        last = last - whole_turns(system, last)
        shown = on_host(simulate(system, last, 1, samples_per_period=_SAMPLES))
    signals = {"t": shown.t, **dict(zip(system.state_names, shown.states.T, strict=True)), **shown.outputs}
    if isinstance(system, NonholonomicVehicle):
        signals = on_host(jax.vmap(system.prescribed)(shown.t)) | signals
    return Scene(signals, _film(run, gait) if is_vehicle(system) else "")


def _film(run: Trajectory, gait: Gait) -> str:
    """A frame is the place, the heading, and the outline's points. Lengths are in units of the outline's `size`."""
    route, stride = on_host(path(run)), _STRIDE if gait.periods else 1
    car: Any = run.system
    outlines = outlines_at(
        car if isinstance(car, NonholonomicVehicle) else in_unit_sizes(car), route, np.arange(0, len(route.t), stride)
    )
    parts = {name: _padded([outline[name] for outline in outlines]) for name in outlines[0]}
    points = np.hstack(list(parts.values()))
    size = float(np.nanmax(abs(points)))
    pose = route.x[::stride] / size, route.y[::stride] / size, route.theta[::stride]
    frames = np.column_stack([*pose, np.ascontiguousarray(points / size).view(float)])
    return json.dumps(
        {
            "frames": base64.b64encode(frames.astype("<f4").tobytes()).decode(),
            "parts": [[*style_of(name), lines.shape[1]] for name, lines in parts.items()],
            "periods": gait.periods or LONG_RUN,
            "repeats": bool(gait.periods),
            "period": float(run.system.period),
            "size": size,
            "si": unit_of(run.system, "x") == "m",
        }
    )


def _padded(lines: list[np.ndarray]) -> np.ndarray:
    """A row for each line, however many points it has."""
    rows = np.full((len(lines), max(map(len, lines))), GAP)
    for row, line in zip(rows, lines, strict=True):
        row[: len(line)] = line
    return rows
