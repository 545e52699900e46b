"""Detect and locate the bifurcations between two neighbouring points of a branch."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.step import Station
from twistjax._bifurcations.walker import Walker

# A conservative system's multipliers stay on the unit circle, and must not count as leaving it.
_OFF_CIRCLE = 1e-8


class Event(NamedTuple):
    """An eigenvalue on the unit circle. `name` is "fold", "crossing", "flip" or "pair"."""

    share: float
    name: str
    station: Station
    multiplier: complex
    multiple: bool = False  # several eigenvalues cross together


def _shifted(station: Station, multiplier: float) -> float:
    return float(np.prod(station.eigenvalues - multiplier).real)


def _orientation(station: Station) -> float:
    """Changes sign where another branch crosses, and not at a fold."""
    return float(np.linalg.det(np.vstack([station.jacobian, station.tangent])))


def _excess(station: Station) -> np.ndarray:
    return np.sort(np.abs(station.eigenvalues))[::-1] - 1


def tests(station: Station) -> np.ndarray:
    """The functions whose zeros are bifurcations."""
    excess = _excess(station)
    return np.array([_shifted(station, 1), _shifted(station, -1), *np.where(np.abs(excess) > _OFF_CIRCLE, excess, 0)])


def events(walker: Walker, old: Station, new: Station) -> list[Event]:
    """The bifurcations over one step, in order."""
    flips = lambda test: (test(old) > 0) != (test(new) > 0)
    at_one, at_minus_one = (lambda s: _shifted(s, 1)), (lambda s: _shifted(s, -1))
    found = []
    if flips(_orientation):
        share, station = walker.locate_singular(old, new, _orientation, 2e-3)
        found.append(Event(share, "crossing", station, 1))
    elif flips(at_one):
        share, station = walker.locate(old, new, at_one)
        found.append(Event(share, "fold", station, 1))
    if flips(at_minus_one):
        share, station = walker.locate(old, new, at_minus_one)
        found.append(Event(share, "flip", station, -1))

    # Two eigenvalues that cross together leave those signs alone, so count the ones outside the circle as well.
    fewer, more = sorted(int(np.sum(_excess(station) > _OFF_CIRCLE)) for station in (old, new))
    if more - fewer > flips(at_one) + flips(at_minus_one):
        for rank in range(fewer, more):
            if not any(abs(_excess(event.station)[rank]) < 1e-9 and event.name == "pair" for event in found):
                event = _crossing_of_rank(walker, old, new, rank)
                found += [event] * all(abs(event.share - other.share) > 1e-5 for other in found)
    return sorted(found, key=lambda event: event.share)


def _crossing_of_rank(walker: Walker, old: Station, new: Station, rank: int) -> Event:
    """Where the eigenvalue with `rank` larger ones leaves the unit circle."""
    ranked = lambda station: station.eigenvalues[np.argsort(-np.abs(station.eigenvalues))[rank]]
    edge = _OFF_CIRCLE if min(abs(_excess(old)[rank]), abs(_excess(new)[rank])) <= _OFF_CIRCLE else 0.0
    test = lambda station: _excess(station)[rank] - edge
    if not edge and all(abs(ranked(end).imag) < 1e-9 < ranked(end).real for end in (old, new)):
        share, station = walker.locate_singular(old, new, test, 2e-3)
    else:
        share, station = walker.locate(old, new, test)
    value = ranked(station)
    if abs(value.imag) > 1e-5:
        return Event(share, "pair", station, complex(value.real, abs(value.imag)))
    if value.real < 0:
        return Event(share, "flip", station, -1, multiple=True)
    return Event(share, "fold" if old.tangent[-1] * new.tangent[-1] < 0 else "crossing", station, 1, multiple=True)
