"""Which device runs a kernel.

A kernel that is marked `batched` runs on JAX's default backend, which is an accelerator if there is one. Any other is a
small loop, which an accelerator would run many times more slowly, and so it stays on the CPU. A `jax.default_device` or
a mesh of the user's overrides both. A traced kernel is part of the user's own program, and runs where that does.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from twistjax._compile.xla import is_documented_only

_batch_device: contextvars.ContextVar[Any] = contextvars.ContextVar("batch_device", default=None)


class Place(NamedTuple):
    """Where and how a kernel is compiled and run."""

    default: Any  # JAX's default device while it is compiled, whose platform decides on the marks and the cache
    device: Any  # that runs it, or None for that default
    documented_only: bool


def place_for(batched: bool, synchronous: bool) -> Place:
    """The place of a kernel that is called now. A `synchronous` one may run on a CPU in the caller's thread."""
    default = jax.default_device.value
    documented_only = is_documented_only()
    if default is not None and default is not host() or not jax.sharding.get_abstract_mesh().empty:
        return Place(default, None, documented_only)
    if default is None and batched and (device := _batch_device.get()) is not None:
        return Place(None, device, documented_only)
    if default is None and jax.default_backend() != "cpu" and (batched or (default := host()) is None):
        return Place(None, None, documented_only)
    return Place(default, _synchronous_device() if synchronous and not documented_only else None, documented_only)


def serial_work() -> contextlib.AbstractContextManager:
    """A context for JAX's operations outside kernels, in which they run where a kernel that is not batched would."""
    return jax.default_device(place_for(batched=False, synchronous=False).default)


def uploaded(array: Any) -> jax.Array:
    """The array on the device of this thread's batched kernels, for one that many calls will read."""
    return jax.device_put(array, place_for(batched=True, synchronous=True).device)


def batch_devices() -> list[Any]:
    """The devices among which batches can be shared."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


@contextlib.contextmanager
def batches_on(device: Any) -> Iterator[None]:
    """In the block, this thread's batched kernels run on this device. Its other kernels stay on the CPU."""
    token = _batch_device.set(device)
    try:
        yield
    finally:
        _batch_device.reset(token)


@functools.cache
def host() -> Any:
    """The CPU; or None if the user has left it out of `JAX_PLATFORMS`."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@functools.cache
def _synchronous_device() -> Any:
    """A CPU that runs a program in the caller's thread.

    JAX's own hands each program to another thread, and waking that costs more than a short integration. This one
    belongs to a client of its own, so that the user's setting of asynchronous dispatch stays as it is.
    """
    from jaxlib.xla_client import make_cpu_client  # which a later version may lack

    client: Any = make_cpu_client(asynchronous=False)
    return client.devices()[0]
