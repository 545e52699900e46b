"""The bifurcation diagram, and where the verdict's motions are in it."""

from typing import NamedTuple

import numpy as np

from twistjax._attractors.gait import own_orbit
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Diagram
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem, offset
from twistjax._explorer.failures import in_plain_words
from twistjax._explorer.knobs import Knob
from twistjax._explorer.verdict import Gait
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.round_off import SAMPLES, signal_sizes
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.speed import can_slip
from twistjax._orbits.trajectory import simulate
from twistjax._sweeps.speeds import diagram_with_speeds, orbit_with_speed

_SLACK = 1e-3  # of a signal's size, by which an orbit may lie outside the stretch of a branch that it is on


class Branches(NamedTuple):
    """`sizes` are those of the signals, as in `signal_sizes`."""

    diagram: Diagram
    sizes: dict[str, float]


class Lasting(NamedTuple):
    """A stable orbit, and its state at the start of each of its periods."""

    orbit: Orbit
    starts: np.ndarray


def branches(system: ForcedSystem, knob: Knob) -> Branches:
    """From the system's own orbit, over the slider's range."""
    with in_plain_words(system):
        orbit = own_orbit(system)
        guess = None if orbit.symmetric else orbit
        diagram = bifurcation_diagram(system, knob.name, (knob.low, knob.high), guess, depth=1)
    return Branches(diagram_with_speeds(diagram), signal_sizes(system, orbit.state))


def stable_orbits(system: ForcedSystem, gaits: list[Gait]) -> dict[str, Lasting | None]:
    """Those of the verdict's lasting motions, by name. None stands for one that has no orbit to draw."""
    found: dict[str, Lasting | None] = {}
    for gait in gaits:
        if gait.remark != "unstable" and gait.name != "from rest":
            orbit = on_host(find_orbit(system, gait.start, gait.periods, throw=False)) if gait.periods else None
            found[gait.name] = _lasting(orbit) if orbit is not None and orbit.ok else None
    return found


def _lasting(orbit: Orbit) -> Lasting:
    run = simulate(orbit.system, orbit.state, int(orbit.periods), samples_per_period=SAMPLES)
    return Lasting(orbit_with_speed(orbit) if can_slip(orbit.system) else orbit, np.asarray(run.states)[::SAMPLES])


def is_drawn(found: Branches, value: float, motion: Lasting) -> bool:
    """Whether a branch passes through the orbit at this value of the parameter, and is stable there."""
    orbit, starts = motion
    system, periods = orbit.system, int(orbit.periods)
    slack = _SLACK * np.array([found.sizes[name] for name in system.state_names])
    for branch in found.diagram.branches:
        offsets = branch.values - value
        for i in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0) if branch.periods == periods else ():
            # A branch is curved between two points, so the orbit may be as far from their middle as they are apart.
            ends = branch.states[i : i + 2]
            is_near = abs(offset(system, starts, ends.mean(axis=0))) <= np.ptp(ends, axis=0) + slack
            if branch.stable[i : i + 2].any() and is_near.all(axis=1).any():
                return True
    return False
