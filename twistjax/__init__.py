"""Differentiable simulation and design of periodically forced vehicles.

Importing this package turns on JAX's 64-bit floats and changes nothing else in the process.
"""

import importlib as _importlib
import os.path as _path
import sys as _sys
import typing as _typing

from twistjax._version import __version__ as __version__

# Every public name and where it lives. Each is imported on first use, since xarray and Matplotlib are slow to load.
_HOMES = {
    "ForcedSystem": "_core.system",
    "SolveError": "_core.status",
    "Status": "_core.status",
    "NonholonomicVehicle": "_models.mechanics",
    "Twistcar": "_models.twistcar",
    "Vehicle": "_models.vehicle",
    "monodromy": "_orbits.flow",
    "poincare_map": "_orbits.flow",
    "Orbit": "_orbits.orbit",
    "find_orbit": "_orbits.shooting",
    "symmetric_orbit": "_orbits.shooting",
    "Trajectory": "_orbits.trajectory",
    "simulate": "_orbits.trajectory",
    "Path": "_orbits.path",
    "path": "_orbits.path",
    "harmonic_balance": "_orbits.harmonic",
    "sweep": "_sweeps.sweep",
    "Basins": "_sweeps.basins",
    "basins": "_sweeps.basins",
    "coexisting_orbits": "_sweeps.coexisting",
    "lyapunov_exponents": "_orbits.lyapunov",
    "Bifurcation": "_bifurcations.results",
    "Curve": "_bifurcations.results",
    "Diagram": "_bifurcations.results",
    "bifurcation_curve": "_bifurcations.curve",
    "bifurcation_diagram": "_bifurcations.diagram",
    "find_bifurcation": "_bifurcations.locate",
    "Design": "_design.design",
    "optimal_delta": "_design.optimal_delta",
    "maximize": "_design.maximize",
    "bistability_margin": "_design.criteria",
    "energy_per_metre": "_design.criteria",
    "floquet_margin": "_design.criteria",
    "mean_limit": "_design.criteria",
    "mean_speed": "_design.criteria",
    "peak_limit": "_design.criteria",
    "sensitivities": "_design.sensitivities",
    "load": "_files.results",
    "save": "_files.results",
}
_SUBPACKAGES = ("asymptotics", "plot")
__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBPACKAGES:
        return _importlib.import_module(f"twistjax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'twistjax' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"twistjax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


# Loading JAX takes longer than `twistjax --help` may, so the command loads it once it has work to do.
_as_command = _path.basename("".join(_sys.argv[:1])) in ("twistjax", "twistjax.exe")
if not _as_command and _sys.orig_argv[1:3] != ["-m", "twistjax"]:
    _importlib.import_module("twistjax._core")
