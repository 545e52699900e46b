"""Differentiable simulation and design of periodically forced vehicles.

Importing this package turns on JAX's 64-bit floats and changes nothing else in the process.
"""

import jax as _jax
import lazy_loader as _lazy_loader

_jax.config.update("jax_enable_x64", True)

# The public names are listed in __init__.pyi. Each is imported on first use, since Diffrax and xarray load slowly.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
