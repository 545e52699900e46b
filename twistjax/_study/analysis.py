"""The whole study of a vehicle, as one result."""

import json
import os
import pathlib
import warnings
from collections.abc import Callable
from typing import Any

import xarray as xr

from twistjax._bifurcations.results import Curve, Diagram
from twistjax._compile.program import on_device
from twistjax._core.arrays import is_traced
from twistjax._core.system import with_arrays
from twistjax._files.atomic import atomic_folder
from twistjax._files.results import save_from
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._study import findings as of_a_car
from twistjax._study import gait, report
from twistjax._study.behaviour import missing_outputs, takes_advice
from twistjax._study.findings import Findings
from twistjax._study.gait import GaitFindings
from twistjax._study.obstacles import obstacles_named
from twistjax._study.summary import summarise
from twistjax._study.wording import verdict

_DATA = ("curves", "diagram", "path", "sweep")
_FIGURES = ("speed_map", "speed_vs_delta", "diagram", "time_histories", "orbit", "sensitivities")
# All that `write_files` may write.
FILE_NAMES = ("report.html", "summary.json", *(f"{name}.nc" for name in _DATA), *(f"{name}.png" for name in _FIGURES))


class Analysis:
    """What `analyze` found. Printed, or in a notebook, it shows its verdict."""

    def __init__(self, findings: Findings | GaitFindings) -> None:
        self._findings = findings

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        return summarise(self._findings)

    @property
    def verdict(self) -> str:
        """What the vehicle does and what to change, in plain words, and then whatever could not be computed."""
        return "\n".join([*verdict(self.summary), *self._findings.notes])

    @property
    def orbit(self) -> Orbit:
        """The vehicle's own gait, stable or not, in SI units. With a mirror, that is straight running."""
        return on_device(self._findings.orbit)

    @property
    def path(self) -> Path:
        """One period of it."""
        return on_device(self._findings.path)

    @property
    def sweep(self) -> xr.Dataset | None:
        """The dimensionless map over δ and ω, of a `Vehicle` with its mirror."""
        return self._findings.map if isinstance(self._findings, Findings) else None

    @property
    def diagram(self) -> Diagram | None:
        """The diagram in frequency: dimensionless where there is such a map, and else in the vehicle's units."""
        return self._findings.diagram

    @property
    def curves(self) -> list[Curve]:
        """The pitchfork and the fold over the map, where the vehicle has them."""
        return list(self._findings.curves.values()) if isinstance(self._findings, Findings) else []

    def write(self, folder: str | os.PathLike) -> None:
        """Write the files of `twistjax analyze`. They appear together once all are written.

        They replace the unchanged files of an earlier analysis. Any other file in their way is renamed, with a warning.
        """
        kept: list[str] = []
        with atomic_folder(pathlib.Path(folder), "analyze", kept.append) as drafts:
            write_files(self._findings, drafts, f"a {type(self._findings.vehicle).__name__} made in Python")
        for news in kept:
            warnings.warn(news, stacklevel=2)

    def __repr__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        return report.digest(self.summary)


def analyze(vehicle: NonholonomicVehicle) -> Analysis:
    """All that `twistjax analyze` computes: the gait, its speed, stability, loads, bifurcations and sensitivities.

    A `Vehicle` with its mirror also gets a map, and advice on where its rotor should go. A subclass is analysed with
    its own physics. If the gait is not found, it raises `SolveError`.
    """
    if not isinstance(vehicle, NonholonomicVehicle):
        raise TypeError(
            f"analyze needs a Vehicle of any kind, not {type(vehicle).__name__}. "
            "See symmetric_orbit, sweep and bifurcation_diagram."
        )
    if is_traced(vehicle):
        raise TypeError("analyze cannot be traced. For derivatives, see `sensitivities` and `symmetric_orbit`.")
    return Analysis(study(with_arrays(vehicle)))


def study(
    vehicle: NonholonomicVehicle, announce: Callable[[str, int], None] = lambda *_: None
) -> Findings | GaitFindings:
    """The study that applies. Each step is announced, with the number of all."""
    if missing := missing_outputs(vehicle):
        raise ValueError(
            f"analyze needs the outputs of a vehicle, and {type(vehicle).__name__} lacks {', '.join(missing)}."
        )
    with obstacles_named(vehicle):
        if takes_advice(vehicle):
            return of_a_car.study(vehicle, lambda step: announce(step, of_a_car.STEPS))
        return gait.study_gait(vehicle, lambda step: announce(step, gait.STEPS))


def write_files(findings: Findings | GaitFindings, folder: pathlib.Path, source: str) -> None:
    """The summary, the data, the figures and the report. `source` says where the vehicle came from."""
    from twistjax._study import figures  # Matplotlib loads slowly

    summary, analysis = summarise(findings), Analysis(findings)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    results: dict[str, Any] = {"diagram": findings.diagram, "path": findings.path}
    if isinstance(findings, Findings):
        results |= {"sweep": analysis.sweep, "curves": analysis.curves}
    for name, result in results.items():
        if result is not None:
            save_from("analyze", result, folder / f"{name}.nc")
    captions = {}
    for name, (draw, caption) in figures.of_a_study(findings).items():
        file = folder / f"{name}.png"
        figures.write(draw(findings), file)
        captions[file] = caption
    page = report.page(summary, type(findings.vehicle), source, captions)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
