"""Differentiable simulation and design of periodically forced vehicles.

Importing this package turns on JAX's 64-bit floats and changes nothing else in the process.
"""

import lazy_loader as _lazy_loader

from twistjax import _double_precision

_double_precision.turn_on()

# The public names are listed in __init__.pyi. Each is imported on first use, since JAX and xarray load slowly.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
