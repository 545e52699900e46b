"""`jax.jit` for whole solvers, with the compiler's options that the package uses for its own small programs."""

import functools

import jax

from twistjax._compile.xla import quick_options

jit = functools.partial(jax.jit, compiler_options=quick_options())
