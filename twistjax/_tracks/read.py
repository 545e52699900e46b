"""A tracked run as a `Dataset` in SI units."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from twistjax._tracks import plane, units
from twistjax._tracks.choice import ANGLES, MATRIX, POSITION, QUATERNION, Body, Choice, Needs, Request, choose
from twistjax._tracks.clock import check_no_time
from twistjax._tracks.gaps import LEAST_LIKELIHOOD, are_placeholders
from twistjax._tracks.labels import Column
from twistjax._tracks.layouts import TableLayout, layout_of, sections
from twistjax._tracks.samples import Measurements
from twistjax._tracks.symbols import unit_named
from twistjax._tracks.table import Table, open_table
from twistjax._tracks.units import option

_SI = {"t": "s", "x": "m", "y": "m", "theta": "rad"}
_WIDEST_WITHOUT_HEADER = 1000  # columns


def read_track(
    path: str | os.PathLike,
    *,
    body: str | None = None,
    markers: Sequence[str] | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    length_unit: str | float | None = None,
    angle_unit: str | None = None,
    time_unit: str | None = None,
    rate: float | None = None,
    up: str | None = None,
    rotation: str | None = None,
) -> xr.Dataset:
    """A measured run, as `x`, `y` and any heading `theta` along the times `t`; or with no position, all its signals.

    It reads plain tables, the exports of motion capture, video trackers and data loggers, and ROS messages.
    All is in SI units and seen from above. The heading is unwrapped, and a gap is NaN or a missing row. What the file
    leaves in doubt is refused, with the option that settles it. What was taken for granted, such as SI units where
    none are stated, is in the attribute `notes`.

    - `body`: which of several bodies, markers or runs. `"car:front"` names some rows, and a marker in them.
    - `markers`: the rear and the front one, whose middle is the position.
    - `columns`: a column's label, or its number from 1, for `t`, `frame`, `x`, `y`, `z` or `theta`; or for a further
      signal, as in `{"phi": "steering"}`. `{"theta": None}` leaves the heading out, `{"frame": None}` counts the
      rows whatever the other columns hold, and `body` names the column that says whose each row is.
    - The three units, where the header has none. A length may be a number of metres, as for pixels.
    - `rate`: samples per second, if there are no times. `up`: "y" or "z".
    - `rotation`: what three angles mean: "helical", or an order such as "XYZ" (the body's axes) or "xyz" (fixed ones).
    """
    kinds = {"length_unit": length_unit, "angle_unit": angle_unit, "time_unit": time_unit}
    options = {"body": body, "markers": markers, "columns": columns, "rate": rate, "up": up, "rotation": rotation}
    return read_for(Needs(), path, options | kinds)


def read_for(needs: Needs, path: str | os.PathLike, options: Mapping[str, Any]) -> xr.Dataset:
    """`read_track` with any of its `options`, and with the columns that a fit `needs`."""
    body, markers, rate, up, rotation = map(options.get, ("body", "markers", "rate", "up", "rotation"))
    columns = options.get("columns") or {}
    _check_options(markers, rate, up, rotation)
    sizes = {kind: units.given_size(kind, options.get(f"{kind}_unit")) for kind in units.SI_NAMES}
    try:
        table = open_table(path, sections(markers is not None))
        layout = layout_of(table)
        table = table.with_labels(len(layout.columns))
        layout = layout._replace(rate=rate or layout.rate, rotations=(rotation,) if rotation else layout.rotations)
        known = layout.columns or [Column(place, "") for place in range(_WIDEST_WITHOUT_HEADER)]
        choice = choose(known, table, Request(columns, body, markers, layout.rate is not None, needs))
        if rate is not None and choice.clock and choice.clock.quantity == "t":
            raise ValueError(f"it has times, so leave {option('rate')} out. Only if they are wrong, add --column t=.")
        reader = _Reader(table, layout, choice, sizes, {*columns, *needs.inputs})
        track = reader.track(up and up.lower())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for name in _SI.keys() & track.variables.keys():
        track[name].attrs["units"] = _SI[name]
    return track.assign_attrs(source=os.path.basename(path), notes=" ".join(dict.fromkeys(reader.notes)))


def _check_options(markers: Any, rate: Any, up: Any, rotation: Any) -> None:
    if markers is not None and (isinstance(markers, str) or len(markers) != 2 or markers[0] == markers[1]):
        raise ValueError(f"{option('markers')} must be two names, the rear marker's and the front's, not {markers!r}.")
    if rate is not None and not (isinstance(rate, numbers.Real) and 0 < float(rate) < math.inf):
        raise ValueError(f"{option('rate')} must be a positive number of frames per second, not {rate!r}.")
    if up not in (None, "y", "z", "Y", "Z"):
        raise ValueError(f"{option('up')} must be y or z, not {up!r}.")
    if rotation not in (None, "helical") and "".join(sorted(str(rotation))) not in ("xyz", "XYZ"):
        raise ValueError(f"{option('rotation')} must be helical, or an order such as XYZ or xyz, not {rotation!r}.")


class _Reader:
    """The chosen columns' numbers, and `notes` on what had to be assumed of them."""

    def __init__(
        self, table: Table, layout: TableLayout, choice: Choice, sizes: dict[str, float | None], asked: set[str]
    ) -> None:
        self.layout, self.choice, self.sizes, self.asked = layout, choice, sizes, asked
        self.notes: list[str] = []
        self.samples = Measurements.of(table, choice, self.notes)
        self.raw = self.samples.raw

    def track(self, up: str | None) -> xr.Dataset:
        signals = self._pose(up)
        for name, column in self.choice.signals.items():
            signals[name] = self._further(column, name in self.asked)
        return xr.Dataset({name: ("t", values) for name, values in signals.items()}, {"t": self._times()})

    def _further(self, column: Column, is_asked_for: bool) -> np.ndarray:
        if not column.unit:
            if any(self.sizes[kind] not in (None, 1.0) for kind in ("length", "angle")):
                raise ValueError(f"{column.label!r} has no unit, and the flags do not cover it. Add one to its header.")
            self.notes.append(f"No unit is stated for {column.label!r}, so it is taken to be SI.")
        if (size := units.size_of_any(column.label, column.unit, column.is_acceleration)) is None:
            if is_asked_for:
                raise ValueError(f"the unit {column.unit!r} of {column.label!r} is not known. Give it in SI units.")
            self.notes.append(f"The unit of {column.label!r} is not known, so that column is left as it is.")
        values, unit = self.raw[column.place] * (size or 1.0), unit_named(column.unit)
        if unit is not None and unit.kind == "angle" and (smooth := plane.without_wraps(values)) is not values:
            self.notes.append(f"{column.label!r} jumps by whole turns, so it is unwrapped.")
            return smooth
        return values

    def _in_si(self, kind: str, columns: list[Column]) -> tuple[np.ndarray, bool]:
        """The columns side by side, and whether their unit is known."""
        sizes, is_known = self._size(kind, columns)
        return np.column_stack([self.raw[column.place] for column in columns]) * sizes, is_known

    def _size(self, kind: str, columns: list[Column]) -> tuple[list[float], bool]:
        sizes = [units.size_of(kind, column.label, column.unit, self.sizes[kind]) for column in columns]
        if any(sizes) and not all(sizes):
            raise units.unsure(kind, f"{columns[sizes.index(None)].label!r} has no unit, unlike the columns beside it")
        if not any(sizes):
            units.check_titles(kind, self.layout.titles)
            label = f" for {columns[0].label!r}" if columns[0].label else ""
            self.notes.append(f"No {kind} unit is stated{label}, so it is taken to be {units.SI_NAMES[kind]}.")
        return [size or 1.0 for size in sizes], all(sizes)

    def _times(self) -> np.ndarray:
        clock, ticks = self.choice.clock, self.samples.ticks
        if clock is None or clock.quantity != "t":
            if self.layout.rate is None:
                raise ValueError(f"it has frames and no times. Give the frames per second as {option('rate')}.")
            if clock is not None and clock.quantity not in ("frame", "counter"):
                self.notes.append(f"{clock.label or clock.place + 1!r} is taken to number the frames.")
            if self.layout.start is not None:
                self.notes.append("The header's start and increment are taken to be in seconds.")
                return self.layout.start + ticks / self.layout.rate
            return (ticks - self.samples.first_tick) / self.layout.rate
        size, is_known = self._size("time", [clock])
        if not is_known:
            units.check_seconds(ticks)
        return (ticks - self.samples.first_tick * self.layout.counts_from_start) * size[0]

    def _pose(self, up: str | None) -> dict[str, np.ndarray]:
        first = self.choice.bodies[0]
        if "x" not in first or not first.keys() & {"y", "z"}:  # it moves along one line, if at all
            along = {axis: self._points({axis: first[axis]}, first)[:, 0] for axis in ("x", "y") if axis in first}
            return along | ({"theta": self._heading(first["theta"], None)} if "theta" in first else {})
        if "y" not in first and up != "y":
            raise ValueError(f"it has x and z, and no y. If y points up, say so with {option('up')}.")
        points, readings = [self._points(body, body) for body in self.choice.bodies], self._rotations(first)
        points = [each if "y" in first else np.insert(each, 1, 0.0, axis=1) for each in points]
        if up is None and "z" in first:
            up = plane.up_axis(points, list(readings.values()), self.layout.up)
            self.notes.append(f"The {up} axis is taken to point up.")
        if units.is_pixels(first["x"].unit):
            self.notes.append("y is read as it stands. If it counts a picture's rows downward, the run is mirrored.")
        places = [plane.on_floor(each, up if up and "z" in first else "z") for each in points]
        place = np.mean(places, axis=0)
        pose = {"x": np.where(np.isnan(place), np.nan, place.real), "y": np.where(np.isnan(place), np.nan, place.imag)}
        if len(places) == 2:
            return pose | {"theta": plane.unwrapped(np.angle(places[1] - places[0]))}
        theta = self._heading_beside(place, first, readings, up or "z")
        if theta is None:
            self.notes.append("No heading is read. --markers REAR,FRONT or --column theta=NAME gives one.")
        return pose if theta is None else pose | {"theta": theta}

    def _heading_beside(
        self, place: np.ndarray, body: Body, readings: dict[str, np.ndarray], up: str
    ) -> np.ndarray | None:
        """None if the body has none, or if its numbers are no heading."""
        if readings:
            theta = plane.unwrapped(plane.heading(readings, up, self.layout.usual_rotation))
        elif "theta" not in body:
            return None
        elif self.choice.may_be_bearing and plane.is_bearing(self.raw[body["theta"].place], place):
            self.notes.append(f"{body['theta'].label!r} is only the direction from the origin.")
            return None
        else:
            theta = self._heading(body["theta"], place)
        if "theta" not in self.asked and plane.is_unset(theta, place):
            self.notes.append("The orientation never changes, so it is taken never to have been set.")
            return None
        if plane.turns_against(theta, place):
            raise ValueError(
                "its heading turns one way where its path turns the other, as when y counts the rows of a picture or "
                "the heading is a compass's. Change the sign of one, or leave the heading out with --column theta=."
            )
        return theta

    def _points(self, axes: Body, body: Body) -> np.ndarray:
        """Along these of the body's axes. Where the body was lost, all its columns become gaps."""
        points, is_known = self._in_si("length", [axes[axis] for axis in POSITION if axis in axes])
        lost = are_placeholders(points)
        if lost.any():
            self.notes.append(f"{lost.sum():,} rows hold a placeholder such as 0 for a lost marker, and are gaps.")
        if "likelihood" in body and (unsure := self.raw[body["likelihood"].place] < LEAST_LIKELIHOOD).any():
            self.notes.append(f"{unsure.sum():,} rows have a likelihood below {LEAST_LIKELIHOOD}, and are gaps.")
            lost |= unsure
        if "score" in body and (unseen := self.raw[body["score"].place] <= 0).any():
            self.notes.append(f"{unseen.sum():,} rows have a score of zero or less, and are gaps.")
            lost |= unseen
        if lost.all():
            raise ValueError(f"its marker is lost in every row. {self.notes[-1]}")
        for values in (points, *(self.raw[column.place] for column in body.values())):
            values[lost] = np.nan
        if not is_known:
            units.check_metres(points)
        if not is_known and self.choice.clock is None and self.layout.rate and len(axes) > 1:
            check_no_time(axes["x"], points, self.layout.rate)
        return points

    def _heading(self, column: Column, place: np.ndarray | None) -> np.ndarray:
        values, is_known = self._in_si("angle", [column])
        if not is_known:
            units.check_radians(values[:, 0], place)
        return plane.unwrapped(values[:, 0])

    def _rotations(self, body: Body) -> dict[str, np.ndarray]:
        """The body's matrices, by each meaning that its numbers may have."""
        if set(QUATERNION) <= body.keys():
            values = np.column_stack([self.raw[body[part].place] for part in QUATERNION])
            if (unset := are_placeholders(values[:, :3])).any():
                self.notes.append(f"{unset.sum():,} rows jump to an orientation that was not set, and have no heading.")
                values[unset] = np.nan
            return {"quaternion": plane.matrices(values, "quaternion")} if np.nansum(abs(values)) else {}
        if set(MATRIX) <= body.keys():
            values = np.column_stack([self.raw[body[part].place] for part in MATRIX])
            return {"matrix": plane.matrices(values, "matrix")} if np.nansum(abs(values)) else {}
        if not set(ANGLES) <= body.keys():
            return {}
        angles, is_known = self._in_si("angle", [body[part] for part in ANGLES])
        if not is_known:
            raise units.unsure("angle", "the rotations have no unit")
        return {meaning: plane.matrices(angles, meaning) for meaning in self.layout.rotations}
