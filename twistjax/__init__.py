"""Differentiable simulation and design of periodically forced vehicles.

Importing this package turns on JAX's 64-bit floats and changes nothing else in the process.
"""

import importlib as _importlib
import os.path as _path
import sys as _sys

import lazy_loader as _lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use, since xarray and Matplotlib load slowly.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

# Loading JAX takes longer than `twistjax --help` may, so the command loads it only once it has work to do.
_as_script = _path.basename("".join(_sys.argv[:1])) in ("twistjax", "twistjax.exe")
_as_module = _sys.argv[:1] == ["-m"] and _sys.orig_argv[-len(_sys.argv) :][:1] == ["twistjax"]
if not (_as_script or _as_module):
    _importlib.import_module("twistjax._core")
