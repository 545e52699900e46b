"""One motion, as its signals over a period and as the frames that `views/film.js` plays."""

import base64
import json
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._core.arrays import on_host
from twistjax._core.parameters import unit_of
from twistjax._core.system import ForcedSystem, whole_turns
from twistjax._explorer.signals import is_vehicle
from twistjax._explorer.verdict import Gait
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import GAP
from twistjax._orbits.path import path
from twistjax._orbits.round_off import SAMPLES, signal_sizes, without_round_off
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax.plot._animation import outlines_at, style_of

LONG_RUN = 120  # periods of a motion that does not repeat
START_UP = 12  # periods of a start from rest, after which the film skips to how it ends
_SAMPLES_OF_A_LONG_RUN = 16  # in a period
_STRIDE = 4  # samples of a gait in a frame
_ROUND_OFF = 1e-11  # of a signal's size


class Scene(NamedTuple):
    """`signals` has the times `t` and each state, output and drive, over one period of the motion as it ends."""

    signals: dict[str, np.ndarray]
    film: str  # JSON, and empty for what is no vehicle


def scene(system: ForcedSystem, gait: Gait) -> Scene:
    """The gait, integrated afresh from its start."""
    last = gait.ending or gait
    if last.periods:
        shown = run = on_host(simulate(system, last.start, last.periods, samples_per_period=SAMPLES))
    else:
        run = on_host(simulate(system, last.start, LONG_RUN, samples_per_period=_SAMPLES_OF_A_LONG_RUN))
        state = run.states[-1 - _SAMPLES_OF_A_LONG_RUN]
        shown = on_host(simulate(system, state - whole_turns(system, state), 1, samples_per_period=SAMPLES))
    if not is_vehicle(system):
        return Scene(_signals(shown), "")
    film = _film(run, last.periods)
    if gait.ending is not None:
        start_up = on_host(simulate(system, gait.start, START_UP, samples_per_period=_SAMPLES_OF_A_LONG_RUN))
        film = _film(start_up, 0, film["size"]) | {"then": film}
    return Scene(_signals(shown), json.dumps(film))


def _signals(run: Trajectory) -> dict[str, Any]:
    system, sizes = run.system, signal_sizes(run.system, run.states[0])
    raw = dict(zip(system.state_names, run.states.T, strict=True)) | run.outputs
    signals = {name: without_round_off(values, sizes[name], _ROUND_OFF) for name, values in raw.items()}
    drives = on_host(jax.vmap(system.prescribed)(run.t)) if isinstance(system, NonholonomicVehicle) else {}
    return drives | signals | {"t": np.asarray(run.t)}


def _film(run: Trajectory, periods: int, size: float | None = None) -> dict[str, Any]:
    """Of a run that repeats after so many periods, or with 0 does not.

    A frame is the place, the heading, and the outline's points. Lengths are in units of `size`, or the outline's.
    """
    route, stride = on_host(path(run)), _STRIDE if periods else 1
    car: Any = run.system
    drawn_as = car._hints().drawn_as
    outlines = outlines_at(drawn_as() if drawn_as else car, route, np.arange(0, len(route.t), stride))
    parts = {name: _padded([outline[name] for outline in outlines]) for name in outlines[0]}
    points = np.hstack(list(parts.values()))
    size = size or float(np.nanmax(abs(points)))
    pose = route.x[::stride] / size, route.y[::stride] / size, route.theta[::stride]
    frames = np.column_stack([*pose, np.ascontiguousarray(points / size).view(float)])
    return {
        "frames": base64.b64encode(frames.astype("<f4").tobytes()).decode(),
        "parts": [[*style_of(name), lines.shape[1]] for name, lines in parts.items()],
        "periods": round(float(run.t[-1] / car.period)),
        "repeats": bool(periods),
        "period": float(car.period),
        "size": size,
        "si": unit_of(car, "x") == "m",
    }


def _padded(lines: list[np.ndarray]) -> np.ndarray:
    """A row for each line, however many points it has."""
    rows = np.full((len(lines), max(map(len, lines))), GAP)
    for row, line in zip(rows, lines, strict=True):
        row[: len(line)] = line
    return rows
