"""A system's equations as JAX traces them, and all that is read from those traces."""
