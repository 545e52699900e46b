"""The plain method. Diffrax integrates, `jacfwd` differentiates, Optimistix's Newton solves, and `vmap` sweeps."""
