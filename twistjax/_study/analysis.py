"""The whole study of a vehicle, as one result."""

import json
import os
import pathlib
import warnings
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
from twistjax._parallel.progress import shows_progress
from twistjax._study import report
from twistjax._study.findings import Findings, study
from twistjax._study.summary import summarise

_DATA = ("curves", "diagram", "path", "sweep")
_FIGURES = ("speed_map", "speed_vs_delta", "diagram", "time_histories", "section", "orbit", "sensitivities")
# All that `write_files` may write.
FILE_NAMES = ("report.html", "summary.json", *(f"{name}.nc" for name in _DATA), *(f"{name}.png" for name in _FIGURES))


class Analysis:
    """What `analyze` found. Printed, or in a notebook, it shows its verdict."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        return summarise(self._findings)

    @property
    def verdict(self) -> str:
        """What the vehicle does and what to change, in plain words, and then whatever could not be computed."""
        return "\n".join([*self._findings.verdict(), *self._findings.notes])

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
        return _results(self._findings).get("sweep")

    @property
    def diagram(self) -> Diagram | None:
        """The diagram in frequency: dimensionless where there is such a map, and else in the vehicle's units."""
        return self._findings.diagram

    @property
    def curves(self) -> list[Curve]:
        """The pitchfork and the fold over the map, where the vehicle has them."""
        return list(_results(self._findings).get("curves", []))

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
        return report.digest(self._findings)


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


def _results(findings: Findings) -> dict[str, Any]:
    return {"diagram": findings.diagram, "path": findings.path} | (findings.section.results if findings.section else {})


@shows_progress("Figures and report")
def write_files(findings: Findings, folder: pathlib.Path, source: str) -> None:
    """The summary, the data, the figures and the report. `source` says where the vehicle came from."""
    from twistjax._study import figures  # Matplotlib loads slowly

    summary = summarise(findings)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
    for name, result in _results(findings).items():
        if result is not None:
            save_from("analyze", result, folder / f"{name}.nc")
    captions = {}
    for name, (draw, caption) in figures.of_a_study(findings).items():
        file = folder / f"{name}.png"
        figures.write(draw(findings), file)
        captions[file] = caption
    page = report.page(findings, source, captions)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
