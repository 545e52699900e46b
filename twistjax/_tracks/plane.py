"""From positions and rotations in space to a pose on the floor. Points there are complex numbers."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from twistjax._tracks.units import option

_UP = {"y": 1, "z": 2}
_CLEAR = 5.0  # the factor by which one reading must be steadier than another
_MOVES = {"tilt": 0.01, "height": 0.002}  # rad and m; any less may be noise
_LEVEL, _ROUND_OFF = 0.3, 1e-9  # rad
_SAME_HEADING = 1e-3  # rad
_WRAP = 0.75 * math.tau  # a smaller step may be a true one, as of a square wave
_CHORDS = 100  # along a path, few enough that noise does not lengthen it
_ALONG = 0.9  # the share of a path that runs along a heading which follows it
_ROUNDING = 0.01  # rad, which takes in that to whole degrees


def on_floor(vectors: np.ndarray, up: str) -> np.ndarray:
    """As seen from above, with x kept."""
    return vectors[:, 0] + 1j * (vectors[:, 1] if up == "z" else -vectors[:, 2])


def matrices(values: np.ndarray, meaning: str) -> np.ndarray:
    """Of rows that are a "quaternion" XYZW, a "matrix", a "helical" vector, or angles in one of SciPy's orders."""
    known = np.isfinite(values).all(axis=1) & (values.any(axis=1) | (meaning not in ("quaternion", "matrix")))
    result, rows = np.full((len(values), 3, 3), np.nan), values[known]
    if not known.any():
        return result
    if meaning == "quaternion":
        result[known] = Rotation.from_quat(rows).as_matrix()
    elif meaning == "matrix":
        result[known] = rows.reshape(-1, 3, 3)
    elif meaning == "helical":
        result[known] = Rotation.from_rotvec(rows).as_matrix()
    else:
        result[known] = Rotation.from_euler(
            meaning, rows[:, ["xyz".index(axis) for axis in meaning.lower()]]
        ).as_matrix()
    return result


def _unsteadiness(values: np.ndarray) -> float:
    """The range of the column that changes most, without its outliers."""
    return float(np.ptp(np.nanpercentile(values, [5, 95], axis=0), axis=0).max())


def _tilt(rotations: np.ndarray, up: str) -> float:
    """A body that stays on the floor always sees the vertical in the same direction."""
    return _unsteadiness(rotations[:, _UP[up]])


def up_axis(points: Sequence[np.ndarray], readings: Sequence[np.ndarray], custom: str | None) -> str:
    """The axis that the body turns about or does not move along. If the motion does not show it, the `custom` one."""
    height = {axis: max(_unsteadiness(each[:, column]) for each in points) for axis, column in _UP.items()}
    tilt = {axis: min((_tilt(rotations, axis) for rotations in readings), default=0.0) for axis in _UP}
    for changes, least in ((tilt, _MOVES["tilt"]), (height, _MOVES["height"])):
        steady, moving = sorted(changes, key=changes.__getitem__)
        if changes[moving] > max(_CLEAR * changes[steady], least):
            return steady
    if custom is None and height["z"] > height["y"]:
        raise ValueError(f"it is not clear which axis points up. Give y or z as {option('up')}.")
    return custom or "z"


def heading(readings: dict[str, np.ndarray], up: str, usual: str | None = None) -> np.ndarray:
    """That of the body's x axis, or of its y axis if x is upright.

    Three angles can be read in several ways. Where those differ, the right one is that in which the body stays level.
    The `usual` one goes first, if the body stays about as level in that.
    """
    ranked = sorted(readings, key=lambda meaning: _tilt(readings[meaning], up))
    as_level = min(max(_CLEAR * _tilt(readings[ranked[0]], up), _ROUND_OFF), _LEVEL)
    if usual in readings and _tilt(readings[usual], up) <= as_level:
        ranked = [usual]
    axis = int(np.nanmedian(abs(readings[ranked[0]][:, _UP[up], 0])) > 0.9)
    best, *others = (on_floor(readings[meaning][:, :, axis], up) for meaning in ranked)
    for meaning, other in zip(ranked[1:], others, strict=True):
        differs = _unsteadiness(unwrapped(np.angle(other * best.conj()))) > _SAME_HEADING
        if differs and _tilt(readings[meaning], up) < _CLEAR * _tilt(readings[ranked[0]], up):
            raise ValueError(
                f"the three angles can be read in several ways. Give {option('rotation')}: helical, or an order such "
                "as XYZ about the body's own axes or xyz about fixed ones."
            )
    return np.angle(best)


def unwrapped(angles: np.ndarray) -> np.ndarray:
    """With no jumps of a whole turn, also across gaps."""
    result, known = angles.copy(), np.isfinite(angles)
    result[known] = np.unwrap(angles[known])
    return result


def without_wraps(angles: np.ndarray) -> np.ndarray:
    """An encoder's angles, from within half a turn of zero. These very ones if none jumps by nearly a whole turn."""
    known = angles[np.isfinite(angles)]
    if np.ptp(known) > math.tau + _ROUNDING or not (abs(np.diff(known)) > _WRAP).any():
        return angles
    return unwrapped(angles) - math.tau * np.round(known[0] / math.tau)


def is_unset(angles: np.ndarray, place: np.ndarray) -> bool:
    """Whether a heading never changes, though the path leaves its line. Zero, the usual default, means the x axis."""
    angles = angles[np.isfinite(angles)]
    path = place[np.isfinite(place)]
    if not angles.size or not path.size or np.ptp(angles) > 0:
        return not angles.size
    path = path - path[0]
    reach = path[abs(path).argmax()]
    line = np.angle(reach) if angles[0] else 0.0
    return bool(abs((path * np.exp(-1j * line)).imag).max() > _ROUND_OFF * abs(reach))


def turns_against(angles: np.ndarray, place: np.ndarray) -> bool:
    """Whether a heading follows the path only in a mirror, as a compass's does, or one beside a picture's rows."""
    known = np.flatnonzero(np.isfinite(angles) & np.isfinite(place))
    known = known[:: len(known) // _CHORDS + 1]
    steps = np.diff(place[known])
    middles = (angles[known][1:] + angles[known][:-1]) / 2
    advance = lambda sense: abs(np.sum(steps * np.exp(-1j * sense * middles)))
    return bool(advance(-1) > _ALONG * abs(steps).sum() > advance(1) / _ALONG)


def is_bearing(angles: np.ndarray, place: np.ndarray) -> bool:
    """Whether these, in degrees or radians, are only the direction from the origin, as Tracker's θ is."""
    known = np.isfinite(angles) & np.isfinite(place)
    miss = lambda unit: np.percentile(abs(np.angle(place[known] * np.exp(-1j * unit * angles[known]))), 75)
    return bool(known.any() and min(miss(1.0), miss(np.pi / 180)) < _ROUNDING)
