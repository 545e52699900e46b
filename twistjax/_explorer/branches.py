"""The bifurcation diagram, and where the verdict's motions are in it."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Diagram
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem
from twistjax._explorer.failures import in_plain_words
from twistjax._explorer.knobs import Knob
from twistjax._explorer.outlook import Gait, own_orbit
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._study.round_off import signal_sizes

_SLACK = 1e-3  # of a signal's size, by which a mean may lie outside the stretch of a branch that it is on


class Branches(NamedTuple):
    """`sizes` are those of the signals, as in `signal_sizes`."""

    diagram: Diagram
    sizes: dict[str, float]


def branches(system: ForcedSystem, knob: Knob) -> Branches:
    """From the system's own orbit, over the slider's range."""
    with in_plain_words(system):
        orbit = own_orbit(system)
        guess = None if orbit.symmetric else orbit
        diagram = bifurcation_diagram(system, knob.name, (knob.low, knob.high), guess, depth=1)
    return Branches(diagram, signal_sizes(system, orbit.state))


def stable_orbits(system: ForcedSystem, gaits: list[Gait]) -> dict[str, Orbit | None]:
    """Those of the verdict's lasting motions, by name. None stands for one that has no orbit to draw."""
    found: dict[str, Orbit | None] = {}
    for gait in gaits:
        if gait.remark != "unstable" and gait.name != "from rest":
            orbit = on_host(find_orbit(system, gait.start, gait.periods, throw=False)) if gait.periods else None
            found[gait.name] = orbit if orbit is not None and orbit.ok else None
    return found


def is_drawn(found: Branches, value: float, orbit: Orbit) -> bool:
    """Whether a branch passes this value of the parameter with the orbit's means, and is stable there."""
    for branch in found.diagram.branches:
        offsets = branch.values - value
        for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0) if branch.periods == orbit.periods else ():
            ends = {name: branch.mean[name][i : i + 2] for name in orbit.system.state_names}
            if branch.stable[i : i + 2].any() and all(_is_near(orbit, name, ends[name], found.sizes) for name in ends):
                return True
    return False


def _is_near(orbit: Orbit, name: str, ends: np.ndarray, sizes: dict[str, float]) -> bool:
    """A branch is curved between two points, so the mean may be as far from their middle as they are apart."""
    miss = float(orbit.mean[name]) - ends.mean()
    if name in orbit.system.angles:
        miss = (miss + np.pi) % (2 * np.pi) - np.pi
    return bool(abs(miss) <= np.ptp(ends) + _SLACK * sizes[name])
