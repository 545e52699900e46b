"""The vehicles that `twistjax optimize` compares: as a table, as warnings, and as a figure."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from twistjax import plot
from twistjax._attractors.motions import Motion, periodic_motion
from twistjax._attractors.regime import coexistence_of
from twistjax._attractors.search import Coexistence
from twistjax._core.arrays import on_host
from twistjax._core.parameters import unit_of, value_of
from twistjax._design.criteria import peak_limit
from twistjax._design.design import Design
from twistjax._design.limits import PEAKS, capped_signals
from twistjax._models.applicability import Applicability
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit, symmetric_orbit
from twistjax._orbits.units import searched_form
from twistjax._study import figures
from twistjax._study.behaviour import failed_pushes
from twistjax._study.wording import headline
from twistjax.plot._style import BLUE, GREEN, ORANGE, PURPLE, RED, legend_once

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Candidate(NamedTuple):
    """A vehicle's gait, and what a builder should know of it."""

    orbit: Orbit
    motion: Motion
    found: Coexistence  # of the vehicle's `searched_form`
    applicability: Applicability | None

    @classmethod
    def of(cls, orbit: Orbit) -> "Candidate":
        orbit = on_host(orbit)
        motion = periodic_motion(orbit)
        form, units = searched_form(orbit.system)
        gait = (symmetric_orbit if orbit.symmetric else find_orbit)(form, orbit.state / units)
        needs: Any = orbit.system._mechanism()._applicability(motion.route)
        return cls(orbit, motion, coexistence_of(on_host(gait)), needs)

    def warnings(self, subject: str) -> list[str]:
        is_plain = self.found.stability == "stable" and self.motion.keeps_its_course
        texts = [] if is_plain else [headline(self.found.stability, self.motion, subject=subject)]
        return texts + failed_pushes(self.found) + (self.applicability.warnings(subject) if self.applicability else [])

    def column(self, varied: list[str]) -> dict[str, str]:
        """The table's entries, by row."""
        orbit = self.orbit
        vehicle: Any = orbit.system
        route: Any = self.motion.route
        with_unit = lambda name: f"{name} [{unit}]" if (unit := unit_of(vehicle, name)) else name
        values = {with_unit(name): value_of(vehicle, name) for name in varied} | {
            "mean speed [m/s]": self.motion.mean_speed,
            "mean power [W]": orbit.mean["power"],
            "energy per metre [J/m]": route.energy_per_metre,
        }
        peak = lambda name: route.peak[name] if name in route.peak else -peak_limit(name, 0.0)(orbit)
        values |= {PEAKS[flag]: max(map(peak, names)) for flag, names in capped_signals(vehicle).items() if names}
        values["turning radius [m]"] = self.motion.turning_radius if self.motion.kind == "circling" else np.inf
        if needs := self.applicability:
            values["friction coefficient needed"] = max(needs.rear_friction, needs.front_friction)
        return {row: f"{value:.6g}" for row, value in values.items()} | {
            "spectral radius": f"{orbit.spectral_radius:.6f} ({self.found.stability})"
        }


def comparison(candidates: dict[str, Candidate], varied: list[str]) -> list[list[str]]:
    """A heading and the rows. The turning radius is left out if all run straight."""
    columns = [candidate.column(varied) for candidate in candidates.values()]
    rows = [[row, *(column[row] for column in columns)] for row in columns[0]]
    return [["", *candidates], *(row for row in rows if set(row[1:]) != {"inf"} or "radius" not in row[0])]


def figure_of(design: Design, goal_label: str, candidates: dict[str, Candidate], torque_cap: float | None) -> "Figure":
    """The search; and each candidate's speed, waveform and torque over a period."""
    figure, (search, speed, wave, torque) = figures.panels(rows=2, columns=2)
    figure.set_figheight(5.9)
    plot.design(design, ax=search).set_ylabel(goal_label)
    for (text, candidate), colour in zip(candidates.items(), (ORANGE, BLUE, GREEN, PURPLE), strict=False):
        route: Any = candidate.motion.route
        style: dict[str, Any] = {"color": colour, "label": text, "linestyle": "-" if candidate.orbit.stable else "--"}
        plot.trajectory(route, "v", ax=speed, **style)
        plot.waveform(candidate.orbit, ax=wave, **style)
        figures.together(torque, route, "torque", **style)
    for cap in () if torque_cap is None else (torque_cap, -torque_cap):
        torque.axhline(cap, color=RED, linestyle=":", label="cap")
    for ax in (speed, torque):
        legend_once(ax)
    return figure
