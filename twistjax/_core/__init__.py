"""`ForcedSystem`, statuses and small numerical helpers. Every other layer imports this one."""

import jax

jax.config.update("jax_enable_x64", True)
