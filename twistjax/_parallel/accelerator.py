"""An accelerator's memory, and its failures."""

import contextlib
import os
from collections.abc import Iterator

import jax

from twistjax._compile.xla import platform

_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)


def share_the_gpu() -> None:
    """Have JAX take a GPU's memory as it needs it, and not 75 % at once, unless the user has chosen a way.

    JAX reads this when it first looks for devices.
    """
    if not any(name in os.environ for name in _MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


@contextlib.contextmanager
def device_errors_naming(machine: str) -> Iterator[None]:
    """Add to an error of XLA's where it happened, and what to try."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        error.add_note(f"That was on the {platform().upper()} of {machine}.")
        if platform() != "cpu":
            error.add_note("If it is out of memory, end what else uses it. With JAX_PLATFORMS=cpu it is not used.")
        raise
